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
use super::contract::*;
use super::{BucketNode, Extras};
use crate::format::Area;
use crate::node::{NodeIo, Site, contract};

fn node_on(objects: Arc<dyn ObjectStore>) -> BucketNode {
    BucketNode::new(objects, Extras::default(), Path::ROOT, Site::default())
}

fn watched_node() -> (Arc<Watched>, BucketNode) {
    let watched = Arc::new(Watched::default());
    (watched.clone(), node_on(watched))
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
