//! DataFusion writes Parquet to a store and answers SQL from it, before and after as many nodes
//! are wiped as the layout survives. Exits with an error if any answer is wrong.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, ensure};
use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use datafusion::prelude::SessionContext;
use duplet::{DupletStore, Layout, Store};

const ROWS: i64 = 400_000;
const SHOPS: i64 = 5;

#[tokio::main]
async fn main() -> Result<()> {
    let scratch = tempfile::tempdir()?;
    let dir = scratch.path().join("store");
    let layout: Layout = "simplex:3".parse()?;
    Store::create(&dir, &layout)?;

    let write = format!(
        "COPY (SELECT value AS id, value % {SHOPS} AS shop, value * 2654435761 % 1000003 AS cents
               FROM range({ROWS}))
         TO 'duplet://data/sales/' STORED AS PARQUET"
    );
    session(&dir)?.sql(&write).await?.collect().await?;

    let of_shop = |shop| (0..ROWS).filter(move |id| id % SHOPS == shop && *id >= 1_000);
    let cents = |id| id * 2_654_435_761 % 1_000_003;
    let expected: Vec<i64> = (0..SHOPS).map(|shop| of_shop(shop).map(cents).sum()).collect();

    let healthy = takings(&dir).await?;
    println!("takings by shop, on all nodes: {healthy:?}");
    ensure!(healthy == expected, "expected {expected:?}");

    for node in 0..layout.survives() {
        std::fs::remove_dir_all(dir.join(format!("node-{node}")))?;
    }
    let degraded = takings(&dir).await?;
    println!("takings by shop, {} nodes wiped: {degraded:?}", layout.survives());
    ensure!(degraded == expected, "expected {expected:?}");
    Ok(())
}

/// A new session on a new handle, so that nothing is answered from memory.
fn session(dir: &Path) -> Result<SessionContext> {
    let session = SessionContext::new();
    let objects = Arc::new(DupletStore::new(Store::open(dir)?));
    session.register_object_store(&"duplet://data".parse()?, objects);
    Ok(session)
}

async fn takings(dir: &Path) -> Result<Vec<i64>> {
    let session = session(dir)?;
    session.register_parquet("sales", "duplet://data/sales/", Default::default()).await?;
    let query = "SELECT sum(cents) FROM sales WHERE id >= 1000 GROUP BY shop ORDER BY shop";
    let batches = session.sql(query).await?.collect().await?;
    let sums =
        batches.iter().flat_map(|batch| batch.column(0).as_primitive::<Int64Type>().values());
    Ok(sums.copied().collect())
}
