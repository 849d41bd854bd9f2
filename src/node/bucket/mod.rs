//! A node in a bucket: any [`ObjectStore`] behind the I/O seam.
//!
//! Invariant: an object is whole and durable once its request has succeeded, and is never changed
//! in part. So a file is one object that appears at `publish`, a journal is one object a record,
//! and there is nothing to sync. Conditional writes serve the leases alone, on which no data rests.

#[cfg(any(test, all(feature = "s3", feature = "_internals")))]
pub(crate) mod contract;
mod failure;
mod journal;
mod lease;
mod names;
mod progress;
mod read;
pub(crate) mod runtime;
#[cfg(feature = "s3")]
mod s3;
#[cfg(test)]
mod tests;
mod tracked;
mod upload;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use futures::{StreamExt, stream};
use object_store::multipart::MultipartStore;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};
use parking_lot::Mutex;

use self::failure::{explain, is_missing, is_unreachable};
use self::names::{ObjectName, Piece};
use self::progress::Progress;
#[cfg(feature = "s3")]
pub(crate) use self::s3::open_s3;
use super::{Capabilities, Listed, Lock, LockGuard, NodeIo, Sink, Site};
use crate::format::{Area, FileName, Session};

#[cfg(any(test, feature = "object-store"))]
impl super::Location {
    /// A node kept in any [`ObjectStore`]: Azure, Google Cloud, S3 with credentials of your own
    /// choosing, or memory. Wrap it in a [`PrefixStore`](object_store::prefix::PrefixStore) to use
    /// a part of it.
    ///
    /// `name` stands for the node in messages and is its failure domain, so give each node its
    /// own. The store's reads and listings must show every write that has returned. Its requests
    /// run on a small runtime of duplet's own, with the retries that you gave it: keep them short.
    ///
    /// ```
    /// use std::sync::Arc;
    ///
    /// use duplet::{Location, Options};
    /// use object_store::memory::InMemory;
    ///
    /// let nodes = ["a", "b", "c"].map(|name| Location::object_store(name, Arc::new(InMemory::new())));
    /// let store = Options::new().nodes(nodes.clone()).create_on_nodes(&"simplex:2".parse()?)?;
    /// store.put("greeting", b"hello")?;
    ///
    /// let again = Options::new().nodes(nodes).open_on_nodes()?;
    /// assert_eq!(again.get("greeting")?, b"hello");
    /// # Ok::<(), duplet::Error>(())
    /// ```
    pub fn object_store(name: &str, objects: Arc<dyn ObjectStore>) -> Self {
        let site = site(name, format!("object-store:{name}"));
        Self::custom(name, Arc::new(BucketNode::new(objects, Extras::default(), Path::ROOT, site)))
    }
}

/// A bucket has no free space to report, and shares none with another.
fn site(host: &str, address: String) -> Site {
    Site { device: host.into(), real_path: (&address).into(), volume: address, ..Site::default() }
}

/// The files that `objects`, which are sorted, make up.
fn listing_of(objects: &[(ObjectName, u64)]) -> Vec<Listed> {
    let mut files = Vec::new();
    for pieces in objects.chunk_by(|(a, _), (b, _)| a.file == b.file) {
        let file = pieces[0].0.file;
        files.extend(journal::Chain::of(pieces).listed(file));
        files.extend(pieces.iter().filter_map(|(name, _)| match name.piece {
            Piece::Upload(owner) => Some(Listed { file, bytes: 0, unfinished: Some(owner) }),
            _ => None,
        }));
    }
    files
}

/// The synchronous face of a [`Bucket`].
struct BucketNode {
    bucket: Arc<Bucket>,
    site: Site,
}

/// The objects of one node.
struct Bucket {
    objects: Arc<dyn ObjectStore>,
    extras: Extras,
    root: Path,
    journals: Mutex<journal::Memory>,
    clock: lease::Clock,
    /// What the service has refused to do, and is not asked for again.
    lacks_bulk_delete: AtomicBool,
    lacks_conditions: AtomicBool,
}

/// What an `s3://` node has, and a plain [`ObjectStore`] does not.
#[derive(Default)]
struct Extras {
    /// The same service, which lets one process abort the upload of another.
    uploads: Option<Arc<dyn MultipartStore>>,
    /// The same service, asked to delete many objects a request.
    bulk_deleter: Option<Arc<dyn ObjectStore>>,
    /// The size of every part but the last, if the user has chosen one.
    part_bytes: Option<u64>,
}

impl BucketNode {
    fn new(objects: Arc<dyn ObjectStore>, extras: Extras, root: Path, site: Site) -> Self {
        let (journals, clock, lacks_bulk_delete, lacks_conditions) = Default::default();
        let bucket =
            Bucket { objects, extras, root, journals, clock, lacks_bulk_delete, lacks_conditions };
        Self { bucket: Arc::new(bucket), site }
    }
}

impl NodeIo for BucketNode {
    fn capabilities(&self) -> Capabilities {
        Capabilities::BUCKET
    }

    fn site(&self) -> io::Result<Site> {
        Ok(self.site.clone())
    }

    /// Folders need no making, and the bucket is the user's to create.
    fn prepare(&self) -> io::Result<()> {
        Ok(())
    }

    fn list(&self, area: Area) -> io::Result<Vec<Listed>> {
        self.bucket.run(async move |bucket| match area {
            Area::Shards => Ok(listing_of(&bucket.shard_objects().await?)),
            _ => Ok(listing_of(&bucket.objects_in(area).await?)),
        })
    }

    fn read_at(&self, file: FileName, offset: u64, out: &mut [u8]) -> io::Result<usize> {
        let end = offset.saturating_add(out.len() as u64);
        let path = self.bucket.path(ObjectName::whole(file));
        let chunks =
            self.bucket.run(async move |bucket| read::range(&bucket, &path, offset..end).await)?;
        let mut filled = 0;
        for chunk in chunks {
            let taken = chunk.len().min(out.len() - filled);
            out[filled..][..taken].copy_from_slice(&chunk[..taken]);
            filled += taken;
        }
        Ok(filled)
    }

    fn reads_fully(&self) -> bool {
        true
    }

    fn read_journal(&self, file: FileName, offset: u64, limit_bytes: u64) -> io::Result<Vec<u8>> {
        self.bucket
            .run(async move |bucket| journal::read(&bucket, file, offset, None, limit_bytes).await)
    }

    fn read_listed_journal(
        &self,
        file: FileName,
        offset: u64,
        listed_bytes: u64,
        limit_bytes: u64,
    ) -> io::Result<Vec<u8>> {
        self.bucket.run(async move |bucket| {
            journal::read(&bucket, file, offset, Some(listed_bytes), limit_bytes).await
        })
    }

    fn create(&self, file: FileName, owner: Session) -> io::Result<Box<dyn Sink>> {
        let upload = upload::Upload::new(self.bucket.clone(), ObjectName::whole(file), owner);
        Ok(match file {
            FileName::Journal(..) => Box::new(journal::Extension::start(upload)),
            _ => Box::new(upload),
        })
    }

    fn append(&self, file: FileName, offset: u64) -> io::Result<Box<dyn Sink>> {
        Ok(Box::new(journal::Extension::append(self.bucket.clone(), file, offset)?))
    }

    fn sync_area(&self, _area: Area) -> io::Result<()> {
        Ok(())
    }

    fn remove(&self, file: FileName, unfinished: Option<Session>) -> io::Result<()> {
        self.bucket.run(async move |bucket| match (file, unfinished) {
            (FileName::Journal(..), None) => journal::remove(&bucket, file).await,
            (FileName::Journal(..), Some(journal::NO_OWNER)) => {
                journal::remove_orphans(&bucket, file).await
            }
            (_, Some(owner)) => tracked::abort_abandoned(&bucket, file, owner).await,
            (_, None) => bucket.delete(vec![bucket.path(ObjectName::whole(file))]).await,
        })
    }

    fn try_lock(&self, lock: Lock) -> io::Result<Option<LockGuard>> {
        lease::try_take(&self.bucket, lock, lease::TERM)
    }
}

impl Bucket {
    /// Does `work` on the private runtime, and waits for it.
    fn run<T, F>(self: &Arc<Self>, work: impl FnOnce(Arc<Self>) -> F) -> io::Result<T>
    where
        T: Send + 'static,
        F: Future<Output = io::Result<T>> + Send + 'static,
    {
        runtime::start(work(self.clone()))?.wait()
    }

    fn folder(&self, area: Area) -> Path {
        match area {
            Area::Root => self.root.clone(),
            _ => self.root.clone().join(area.folder()),
        }
    }

    fn path(&self, name: ObjectName) -> Path {
        self.folder(name.file.area()).join(name.to_string())
    }

    /// Duplet's own objects in `area` with their sizes, sorted. The client follows the pages.
    async fn objects_in(&self, area: Area) -> io::Result<Vec<(ObjectName, u64)>> {
        let found = if area == Area::Root {
            // The root may be a whole bucket, with any number of other people's objects.
            match self.objects.get(&self.path(ObjectName::whole(FileName::Marker))).await {
                Err(error) if is_missing(&error) => Vec::new(),
                marker => vec![marker.map_err(explain)?.meta],
            }
        } else {
            let folder = self.folder(area);
            self.objects.list_with_delimiter(Some(&folder)).await.map_err(explain)?.objects
        };
        let mut named: Vec<_> = found
            .iter()
            .filter_map(|meta| {
                Some((ObjectName::parse(area, meta.location.filename()?)?, meta.size))
            })
            .collect();
        named.sort_unstable();
        if area == Area::Catalog {
            self.journals.lock().listing.clone_from(&named);
        }
        Ok(named)
    }

    /// Like [`Self::objects_in`], for the one folder that may take many requests to list.
    async fn shard_objects(&self) -> io::Result<Vec<(ObjectName, u64)>> {
        let folder = self.folder(Area::Shards);
        let progress = Progress::current();
        let (mut found, mut named) = (self.objects.list(Some(&folder)), Vec::new());
        while let Some(meta) = found.next().await {
            let meta = meta.map_err(explain)?;
            progress.note();
            let name = meta.location.filename().and_then(|it| ObjectName::parse(Area::Shards, it));
            // This listing also goes into folders below, which are not duplet's.
            if let Some(name) = name.filter(|&name| self.path(name) == meta.location) {
                named.push((name, meta.size));
            }
        }
        named.sort_unstable();
        Ok(named)
    }

    /// Deletes in bulk where the service can. A missing object is no error.
    async fn delete(&self, paths: Vec<Path>) -> io::Result<()> {
        let is_worth_trying = paths.len() > 1 && !self.lacks_bulk_delete.load(Relaxed);
        let Some(bulk_deleter) = self.extras.bulk_deleter.as_ref().filter(|_| is_worth_trying)
        else {
            return delete_with(&*self.objects, paths, is_missing).await;
        };
        // Services that lack it refuse in many ways, of which 404 is one.
        match delete_with(&**bulk_deleter, paths.clone(), |_| false).await {
            Err(error) if !is_unreachable(&error) => {
                delete_with(&*self.objects, paths, is_missing).await?;
                self.lacks_bulk_delete.store(true, Relaxed);
                Ok(())
            }
            outcome => outcome,
        }
    }
}

async fn delete_with(
    objects: &dyn ObjectStore,
    paths: Vec<Path>,
    is_harmless: fn(&object_store::Error) -> bool,
) -> io::Result<()> {
    let mut results = objects.delete_stream(stream::iter(paths).map(Ok).boxed());
    while let Some(result) = results.next().await {
        match result {
            Err(error) if !is_harmless(&error) => return Err(explain(error)),
            _ => Progress::current().note(),
        }
    }
    Ok(())
}
