//! Bucket nodes, in memory and on a real server.

mod costs;
mod damage;
mod journals;
mod leases;
// The tests of the command use the rest of it.
#[cfg(feature = "s3")]
#[allow(dead_code)]
#[path = "../../../../tests/buckets/minio.rs"]
mod minio;
#[cfg(feature = "s3")]
mod s3;
mod uploads;
mod watched;

use std::sync::Arc;

use object_store::local::LocalFileSystem;
use object_store::memory::InMemory;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};

use self::watched::Watched;
use super::BucketNode;
use crate::format::{Area, Epoch, FileName, PackId, Session};
use crate::node::{NodeIo, Site, contract};

const OWNER: Session = Session { begun: 1, nonce: 2 };
const SHARD: FileName = FileName::Shard(PackId { session: OWNER, serial: 3 }, 4);
const JOURNAL: FileName = FileName::Journal(Epoch { round: 5, tie: 6 }, 7);
const MIB: usize = 1 << 20;

fn node_on(objects: Arc<dyn ObjectStore>) -> BucketNode {
    BucketNode::new(objects, None, Path::ROOT, Site::default())
}

fn watched_node() -> (Arc<Watched>, BucketNode) {
    let watched = Arc::new(Watched::default());
    (watched.clone(), node_on(watched))
}

fn wait<T: Send + 'static>(work: impl Future<Output = T> + Send + 'static) -> T {
    super::runtime::start(async { Ok(work.await) }).unwrap().wait().unwrap()
}

fn put(node: &dyn NodeIo, file: FileName, bytes: &[u8]) -> std::io::Result<()> {
    let mut sink = node.create(file, OWNER)?;
    bytes.chunks(3 * MIB + 1).try_for_each(|chunk| sink.write(&[chunk]))?;
    sink.sync()?;
    sink.publish()
}

/// Bytes that differ from one MiB to the next.
fn pattern(length: usize) -> Vec<u8> {
    let period: Vec<u8> = (0..251).collect();
    let mut bytes = period.repeat(length / period.len() + 1);
    bytes.truncate(length);
    bytes
}

#[test]
fn memory_meets_the_contract() {
    contract::check(|| Arc::new(node_on(Arc::new(InMemory::new()))));
}

#[test]
fn a_store_of_files_meets_the_contract() {
    let mut dirs = Vec::new();
    contract::check(|| {
        dirs.push(tempfile::tempdir().unwrap());
        let files = LocalFileSystem::new_with_prefix(dirs.last().unwrap()).unwrap();
        Arc::new(node_on(Arc::new(files)))
    });
}

#[test]
fn objects_of_others_are_not_listed() {
    let (watched, node) = watched_node();
    let strays = [
        "notes.txt".to_owned(),
        "shards/notes.txt".to_owned(),
        format!("shards/old/{SHARD}"),
        format!("shards/{SHARD}.at-00000000"),
        format!("catalog/{JOURNAL}.at-4"),
        format!("catalog/{SHARD}"),
    ];
    wait(async move {
        for stray in strays {
            watched.put(&stray.into(), "mine".into()).await.unwrap();
        }
    });
    for area in [Area::Root, Area::Shards, Area::Catalog] {
        assert_eq!(node.list(area).unwrap(), []);
    }
}

#[test]
fn a_node_can_be_called_from_another_runtime() {
    let (_, node) = watched_node();
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    runtime.block_on(async { put(&node, SHARD, b"bytes") }).unwrap();
    assert_eq!(node.list(Area::Shards).unwrap()[0].bytes, 5);
}
