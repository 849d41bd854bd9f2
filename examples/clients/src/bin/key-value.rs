//! SlateDB writes to a store, is reopened and reads, before and after as many nodes are wiped as
//! the layout survives. Exits with an error if any value is wrong.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, ensure};
use duplet::{DupletStore, Layout, Store};
use slatedb::Db;

#[tokio::main]
async fn main() -> Result<()> {
    let scratch = tempfile::tempdir()?;
    let dir = scratch.path().join("store");
    let layout: Layout = "simplex:3".parse()?;
    Store::create(&dir, &layout)?;

    let mut random = fastrand::Rng::with_seed(1);
    let mut expected = BTreeMap::new();
    let db = open(&dir).await?;
    for step in 0..8_000 {
        let key = format!("user/{:04}", random.u32(..6_000)).into_bytes();
        if step % 10 == 0 {
            db.delete(&key).await?;
            expected.remove(&key);
        } else {
            let mut value = vec![0; random.usize(..1_000)];
            random.fill(&mut value);
            db.put(&key, &value).await?;
            expected.insert(key, value);
        }
        if step % 1_000 == 0 {
            db.flush().await?;
        }
    }
    db.close().await?;

    ensure!(everything(&dir).await? == expected, "the reopened database differs");
    println!("reopened: all {} values are right", expected.len());

    for node in 0..layout.survives() {
        std::fs::remove_dir_all(dir.join(format!("node-{node}")))?;
    }
    ensure!(everything(&dir).await? == expected, "the database differs after the loss");
    println!("{} nodes wiped: all {} values are right", layout.survives(), expected.len());
    Ok(())
}

/// SlateDB fences other writers with conditional puts, so opening it tries those too.
async fn open(dir: &Path) -> Result<Db> {
    Ok(Db::open("users", Arc::new(DupletStore::new(Store::open(dir)?))).await?)
}

async fn everything(dir: &Path) -> Result<BTreeMap<Vec<u8>, Vec<u8>>> {
    let db = open(dir).await?;
    let (mut rows, mut found) = (db.scan(..).await?, BTreeMap::new());
    while let Some(row) = rows.next().await? {
        found.insert(row.key.to_vec(), row.value.to_vec());
    }
    db.close().await?;
    Ok(found)
}
