//! `DupletStore` beside `LocalFileSystem` with fsync on, on the same disk.
//!
//! The two take turns, round by round, and each figure is a median, so that other load on the
//! machine falls on both alike. Usage: `cargo bench --no-default-features [-- DIR]`.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Result, ensure};
use arrow_array::{ArrayRef, Float64Array, Int64Array, RecordBatch, StringArray};
use bytes::Bytes;
use duplet::{DupletStore, Store};
use futures::future::{BoxFuture, try_join_all};
use futures::{FutureExt, TryFutureExt, TryStreamExt};
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};
use parquet::arrow::arrow_reader::ArrowReaderOptions;
use parquet::arrow::async_reader::AsyncFileReader;
use parquet::arrow::{ArrowWriter, ParquetRecordBatchStreamBuilder};
use parquet::basic::Compression;
use parquet::errors::ParquetError;
use parquet::file::metadata::{ParquetMetaData, ParquetMetaDataReader};
use parquet::file::properties::WriterProperties;

const ROUNDS: usize = 21;
const ROWS: usize = 4 << 20;
const ROWS_PER_BATCH: usize = 1 << 16;
const PUTS_PER_WRITER: usize = 16;

type Objects = Arc<dyn ObjectStore>;

#[tokio::main]
async fn main() -> Result<()> {
    let dir = std::env::args().skip(1).find(|argument| !argument.starts_with('-'));
    let scratch = tempfile::tempdir_in(dir.map_or_else(std::env::temp_dir, Into::into))?;
    let files = scratch.path().join("files");
    std::fs::create_dir(&files)?;
    let local = LocalFileSystem::new_with_prefix(files)?.with_fsync(true);
    let store = Store::create(scratch.path().join("store"), &"simplex:3".parse()?)?;
    let pair: [Objects; 2] = [Arc::new(DupletStore::new(store)), Arc::new(local)];

    println!("{:<32}{:>10}{:>17}{:>8}  middle half", "", "duplet", "LocalFileSystem", "ratio");
    for (name, compression) in
        [("snappy", Compression::SNAPPY), ("plain", Compression::UNCOMPRESSED)]
    {
        let (path, file) = (Path::from(name), parquet_file(compression)?);
        for objects in &pair {
            objects.put(&path, file.clone().into()).await?;
        }
        let bytes = file.len() as u64;
        let label = format!("scan {} MB, {name} (MB/s)", bytes / 1_000_000);
        compare(&label, bytes as f64 / 1e6, &pair, async |objects, _| {
            scan(Remote { objects: objects.clone(), path: path.clone(), bytes }).await
        })
        .await?;
    }
    for writers in [64, 1] {
        let label = format!("4 KiB puts, {writers} at once (1/s)");
        let count = (writers * PUTS_PER_WRITER) as f64;
        compare(&label, count, &pair, async |objects, round| puts(objects, writers, round).await)
            .await?;
    }
    Ok(())
}

/// Prints each store's rate at `work`, which does `amount` units of it.
async fn compare(
    label: &str,
    amount: f64,
    pair: &[Objects; 2],
    work: impl AsyncFn(&Objects, usize) -> Result<()>,
) -> Result<()> {
    let mut rates = Vec::new();
    for round in 0..=ROUNDS {
        let mut rate = [0.0; 2];
        for side in [round % 2, 1 - round % 2] {
            let start = Instant::now();
            work(&pair[side], round).await?;
            rate[side] = amount / start.elapsed().as_secs_f64();
        }
        // The first round fills the caches.
        rates.extend((round > 0).then_some(rate));
    }
    let quartiles = |of: fn(&[f64; 2]) -> f64| {
        let mut values: Vec<f64> = rates.iter().map(of).collect();
        values.sort_by(f64::total_cmp);
        [1, 2, 3].map(|quarter| values[quarter * (ROUNDS - 1) / 4])
    };
    let (ours, theirs) = (quartiles(|rate| rate[0])[1], quartiles(|rate| rate[1])[1]);
    let [low, ratio, high] = quartiles(|rate| rate[0] / rate[1]);
    println!("{label:<32}{ours:>10.0}{theirs:>17.0}{ratio:>7.2}x  {low:.2} to {high:.2}");
    Ok(())
}

async fn puts(objects: &Objects, writers: usize, round: usize) -> Result<()> {
    let payload: Bytes = std::iter::repeat_with(|| fastrand::u8(..)).take(4096).collect();
    let tasks = (0..writers).map(|writer| {
        let (objects, payload) = (objects.clone(), payload.clone());
        tokio::spawn(async move {
            for put in 0..PUTS_PER_WRITER {
                let path = Path::from(format!("small/{writers}-{round}-{writer}-{put}"));
                objects.put(&path, payload.clone().into()).await?;
            }
            anyhow::Ok(())
        })
    });
    try_join_all(tasks).await?.into_iter().collect()
}

/// A table of sales: a serial number, a shop, a price and a product's name.
fn parquet_file(compression: Compression) -> Result<Bytes> {
    let batch = |first: usize| {
        let rows = first..first + ROWS_PER_BATCH;
        let mut random = fastrand::Rng::with_seed(first as u64);
        let id = Int64Array::from_iter_values(rows.clone().map(|row| row as i64));
        let shop = Int64Array::from_iter_values(rows.clone().map(|_| random.i64(0..500)));
        let price = Float64Array::from_iter_values(rows.clone().map(|_| random.f64() * 100.0));
        let name = StringArray::from_iter_values(rows.map(|_| format!("item-{}", random.u32(..))));
        let columns: [(_, ArrayRef); 4] = [
            ("id", Arc::new(id)),
            ("shop", Arc::new(shop)),
            ("price", Arc::new(price)),
            ("name", Arc::new(name)),
        ];
        RecordBatch::try_from_iter(columns)
    };
    let properties = WriterProperties::builder().set_compression(compression).build();
    let mut writer = ArrowWriter::try_new(Vec::new(), batch(0)?.schema(), Some(properties))?;
    for first in (0..ROWS).step_by(ROWS_PER_BATCH) {
        writer.write(&batch(first)?)?;
    }
    Ok(writer.into_inner()?.into())
}

/// Decodes every column of every row.
async fn scan(file: Remote) -> Result<()> {
    let batches =
        ParquetRecordBatchStreamBuilder::new(file).await?.with_batch_size(8_192).build()?;
    let rows = batches.try_fold(0, async |rows, batch| Ok(rows + batch.num_rows())).await?;
    ensure!(rows == ROWS, "read {rows} rows");
    Ok(())
}

/// A Parquet file in an object store.
struct Remote {
    objects: Objects,
    path: Path,
    bytes: u64,
}

type Fetch<'a, T> = BoxFuture<'a, Result<T, ParquetError>>;

impl AsyncFileReader for Remote {
    fn get_bytes(&mut self, range: Range<u64>) -> Fetch<'_, Bytes> {
        self.objects.get_range(&self.path, range).err_into().boxed()
    }

    fn get_byte_ranges(&mut self, ranges: Vec<Range<u64>>) -> Fetch<'_, Vec<Bytes>> {
        async move { Ok(self.objects.get_ranges(&self.path, &ranges).await?) }.boxed()
    }

    fn get_metadata(&mut self, _: Option<&ArrowReaderOptions>) -> Fetch<'_, Arc<ParquetMetaData>> {
        let bytes = self.bytes;
        ParquetMetaDataReader::new().load_and_finish(self, bytes).map_ok(Arc::new).boxed()
    }
}
