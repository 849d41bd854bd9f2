//! `DupletStore`, through the `ObjectStore` trait alone.

#![cfg(all(feature = "object-store", feature = "testing"))]

mod listing;
mod reading;
mod suite;
mod writing;

use bytes::Bytes;
use duplet::testing::SimNode;
use duplet::{DupletStore, ErrorKind, Options, Store};
use futures::TryStreamExt;
use futures::stream::BoxStream;
use object_store::path::Path;
use object_store::{Error, ObjectMeta, ObjectStore, ObjectStoreExt};

const MIB: usize = 1 << 20;

/// A store on seven simulated nodes, which survives the loss of three.
struct Fixture {
    nodes: Vec<SimNode>,
    store: Store,
    objects: DupletStore,
}

impl Fixture {
    fn new() -> Self {
        let nodes = SimNode::many(7);
        let layout = "simplex:3".parse().unwrap();
        let store = Options::new().nodes(&nodes).create_on_nodes(&layout).unwrap();
        Self { nodes, objects: DupletStore::new(store.clone()), store }
    }

    /// A handle that shares no memory with the first, as in another process.
    fn other_handle(&self) -> Store {
        Options::new().nodes(&self.nodes).open_on_nodes().unwrap()
    }

    async fn get(&self, key: &str) -> object_store::Result<Bytes> {
        self.objects.get(&key.into()).await?.bytes().await
    }

    fn take_bytes_read(&self) -> u64 {
        self.nodes.iter().map(|node| node.take_counts().bytes_read).sum()
    }

    fn used_bytes(&self) -> u64 {
        self.nodes.iter().map(SimNode::used_bytes).sum()
    }
}

/// Bytes that differ from one block to the next.
fn pattern(length: usize) -> Bytes {
    let period: Vec<u8> = (0..251).collect();
    Bytes::from(period.repeat(length / period.len() + 1)).slice(..length)
}

async fn keys(listing: BoxStream<'static, object_store::Result<ObjectMeta>>) -> Vec<String> {
    listing.map_ok(|meta| meta.location.to_string()).try_collect().await.unwrap()
}

/// The kind of the store's own error inside a generic one.
fn inner_kind(error: &Error) -> ErrorKind {
    let Error::Generic { source, .. } = error else { panic!("not a generic error: {error}") };
    source.downcast_ref::<duplet::Error>().unwrap().kind()
}

fn run<T>(test: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap().block_on(test)
}
