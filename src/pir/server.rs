//! Answers requests from one node.
//!
//! Invariant: a request is judged before it costs anything. One that passes costs at most one
//! verification and one scan of one shard, and only so many are admitted at a time.

use std::collections::HashMap;
use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;

use super::offer::Offer;
use super::shape::{MAX_QUERY_BYTES, MIN_SLICE_BYTES, Shape};
use super::wire::{self, Question, Reply};
use crate::objects::MAX_KEY_BYTES;
use crate::{Error, ErrorKind, Options, Result, Store};

const DEFAULT_MAX_QUERIES: usize = 32;

/// The most shards kept mapped. Any other is verified again when it is next asked for.
const MAX_OFFERS: usize = 4096;

/// Serves the pinned objects of one node, and needs no other node.
///
/// It follows the node: objects that are published, replaced, repaired or deleted while it runs
/// are seen at the next request. It writes nothing but a note that a shard is damaged. Shards are
/// read through memory maps, so a sector that fails in mid-scan kills the process.
///
/// See the [module](super) for an example.
pub struct Server {
    store: Store,
    offers: Mutex<HashMap<String, Arc<Offer>>>,
    /// Apart from the store's pool, since a scan of a cold shard waits on the disk.
    pool: rayon::ThreadPool,
    under_way: AtomicUsize,
    max_queries: usize,
}

impl Server {
    /// No valid request is longer, so a transport need not read past this.
    pub const MAX_REQUEST_BYTES: usize = MAX_QUERY_BYTES + MAX_KEY_BYTES + wire::FRAME_BYTES;

    /// Opens the node in the directory `node`.
    ///
    /// # Errors
    /// Those of [`Options::open_on_nodes`], such as a directory that is no node.
    pub fn open(node: impl AsRef<Path>) -> Result<Self> {
        let store = Options::new().nodes([node.as_ref()]).stale_ok(true).open_on_nodes()?;
        let pool = rayon::ThreadPoolBuilder::new()
            .thread_name(|number| format!("duplet-scan-{number}"))
            .build()
            .map_err(|cause| Error::io("start threads", std::io::Error::other(cause)))?;
        let (offers, under_way) = Default::default();
        Ok(Self { store, offers, pool, under_way, max_queries: DEFAULT_MAX_QUERIES })
    }

    /// Refuses requests while `count` are under way; 32 by default. They share one thread a core.
    #[must_use]
    pub fn max_queries(mut self, count: usize) -> Self {
        self.max_queries = count;
        self
    }

    /// Verifies each pinned object's shard now, so that its first client need not wait for that,
    /// and returns the keys that are ready. One that is not raises a `tracing` warning.
    ///
    /// # Errors
    /// Those of [`Store::list`].
    pub fn prepare(&self) -> Result<Vec<String>> {
        let mut ready = Vec::new();
        for info in self.store.list("", None) {
            let info = info?;
            let key = info.key();
            let Some(offer) = (if info.is_pinned() { self.offer(key)? } else { None }) else {
                continue;
            };
            match offer.shard() {
                Ok(_) => ready.push(key.to_owned()),
                Err(error) => tracing::warn!(target: "duplet", "cannot serve {key:?}: {error}"),
            }
        }
        Ok(ready)
    }

    /// The reply to the [message](super::Request::message) of a request. This blocks while it
    /// scans, and may be called from many threads.
    ///
    /// A key that is not pinned gets the same reply as one that does not exist.
    ///
    /// # Errors
    /// `InvalidInput` or `Unsupported` for a bad request, and `Busy` when too many are under way.
    /// Any other kind, such as `Corrupt`, is this node's own trouble, and its message may name
    /// local paths: log it, and tell the client only that the request failed.
    pub fn answer(&self, request: &[u8]) -> Result<Vec<u8>> {
        if request.len() > Self::MAX_REQUEST_BYTES {
            let limit = Self::MAX_REQUEST_BYTES;
            return Err(Error::invalid(format!("the request is over the limit of {limit} bytes")));
        }
        let question = wire::decode(request)?;
        let (Question::Describe { key } | Question::Query { key, .. }) = question;
        Store::check_key(key)?;
        self.refresh()?;
        let Some(offer) = self.offer(key)? else {
            return Ok(wire::encode(&Reply::NotPublished));
        };
        match question {
            Question::Describe { .. } => {
                // A client that hears of damage now plans without this node, and saves a retry.
                self.admit(|| offer.shard())?;
                let (column, object) = (offer.column.0, offer.object.clone());
                Ok(wire::encode(&Reply::Description { column, object }))
            }
            Question::Query { edition, column, .. }
                if (edition, column) != (offer.edition, offer.column.0) =>
            {
                Ok(wire::encode(&Reply::Replaced))
            }
            Question::Query { block_bytes, axes, slices, query, .. } => {
                let shape =
                    Shape::new(offer.geometry, block_bytes as usize, axes.into(), slices.into())?;
                check_query(shape, query)?;
                let answer = self.admit(|| offer.answer(shape, query, &self.pool))?;
                Ok(wire::encode(&Reply::Answer(&answer)))
            }
        }
    }

    /// Takes in other processes' commits, and lets go of shards that are no longer served: a map
    /// would keep the space of a removed file.
    fn refresh(&self) -> Result<()> {
        let before = self.store.pack_generation();
        self.store.refresh()?;
        if self.store.pack_generation() != before {
            let keys: Vec<String> = self.offers.lock().keys().cloned().collect();
            keys.iter().try_for_each(|key| self.offer(key).map(drop))?;
        }
        Ok(())
    }

    /// What the catalog says to serve under `key`. An offer that is still right keeps its map.
    fn offer(&self, key: &str) -> Result<Option<Arc<Offer>>> {
        let wanted = self.store.pinned_pack(key)?.and_then(|(info, pack)| Offer::new(&info, pack));
        let mut offers = self.offers.lock();
        let kept = offers.remove(key);
        let Some(wanted) = wanted else { return Ok(None) };
        let offer = kept.filter(|kept| kept.is_same(&wanted)).unwrap_or_else(|| Arc::new(wanted));
        if offers.len() >= MAX_OFFERS {
            let evicted = offers.keys().next().cloned();
            evicted.map(|key| offers.remove(&key));
        }
        offers.insert(key.to_owned(), offer.clone());
        Ok(Some(offer))
    }

    fn admit<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        struct Leave<'a>(&'a AtomicUsize);
        impl Drop for Leave<'_> {
            fn drop(&mut self) {
                self.0.fetch_sub(1, Ordering::Relaxed);
            }
        }
        let others = self.under_way.fetch_add(1, Ordering::Relaxed);
        let _leave = Leave(&self.under_way);
        if others >= self.max_queries {
            return Err(Error::new(ErrorKind::Busy, "too many queries are under way; try later"));
        }
        work()
    }
}

fn check_query(shape: Shape, query: &[u8]) -> Result<()> {
    if !shape.is_within_limits() {
        return Err(Error::invalid(format!(
            "a slice has at least {MIN_SLICE_BYTES} bytes, and a query at most {MAX_QUERY_BYTES}"
        )));
    }
    let (found, expected) = (query.len(), shape.query_bytes());
    if found != expected {
        return Err(Error::invalid(format!(
            "a query of that shape has {expected} bytes, not {found}"
        )));
    }
    Ok(())
}

impl fmt::Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Server").field("max_queries", &self.max_queries).finish_non_exhaustive()
    }
}
