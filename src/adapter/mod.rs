//! A store behind the [`ObjectStore`] trait.
//!
//! Invariant: every call into the store, a `drop` included, is made on a blocking thread, and
//! every read or listing first catches up with what other processes have committed.

mod attributes;
mod blocking;
mod errors;
mod list;
mod multipart;
mod read;

use std::fmt;
use std::io::Write;
use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::{self, BoxStream, StreamExt};
use object_store::path::Path;
use object_store::{
    CopyMode, CopyOptions, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta,
    ObjectStore, PutMode, PutMultipartOptions, PutOptions, PutPayload, PutResult, RenameOptions,
    RenameTargetMode, Result,
};

use self::blocking::{DropAside, unblock};
use self::errors::translate;
use crate::{Batch, Condition, Error, ErrorKind, Info, Store, Writer};

/// How many deletes share a commit.
const DELETES_PER_COMMIT: usize = 1_000;

/// A larger put is written to packs before its commit, so its condition is tried first.
const CHECKED_FIRST_BYTES: usize = 32 << 10;

/// A [`Store`] as an [`ObjectStore`], for Parquet, DataFusion, SlateDB and the like.
///
/// Each put, copy and rename is atomic, and durable when it returns. Copies and renames move no
/// data. Reads and listings show every commit that has returned, those of other processes too, and
/// listings are in byte order. No method blocks the runtime, and any executor will do.
///
/// A [`duplet::Error`](Error) is the `source` of each error that comes from the store.
///
/// ```
/// use duplet::{DupletStore, Store};
/// use object_store::{ObjectStoreExt, path::Path};
///
/// # let dir = tempfile::tempdir()?;
/// # let dir = dir.path().join("data");
/// let objects = DupletStore::new(Store::create(dir, &"simplex:3".parse()?)?);
/// let path = Path::from("logs/today");
/// let bytes = futures::executor::block_on(async {
///     objects.put(&path, "hello, world".into()).await?;
///     objects.get_range(&path, 7..12).await
/// })?;
/// assert_eq!(bytes, "world");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct DupletStore {
    store: Arc<DropAside<Store>>,
}

impl DupletStore {
    /// Wraps `store`. Keep a clone of it for status and maintenance.
    pub fn new(store: Store) -> Self {
        Self { store: Arc::new(DropAside::new(store)) }
    }

    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Store) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let store = self.store.clone();
        unblock(move || work(&store)).await
    }

    /// Copies or renames, as `add` does.
    async fn link(
        &self,
        (from, to): (&Path, &Path),
        condition: Condition,
        add: fn(&mut Batch, &str, &str, Condition),
    ) -> Result<()> {
        let (from, to) = (from.clone(), to.clone());
        self.run(move |store| {
            let mut batch = Batch::new();
            add(&mut batch, from.as_ref(), to.as_ref(), condition);
            store.commit(batch).map(drop).map_err(|error| match error.kind() {
                ErrorKind::NotFound => translate(error, &from),
                _ => errors::of_commit(error, &to, condition),
            })
        })
        .await
    }

    /// Deletes in one commit, and gives an outcome for each of `paths`, in order.
    async fn delete_together(self, paths: Vec<Result<Path>>) -> Vec<Result<Path>> {
        let mut batch = Batch::new();
        // One path that cannot be a key, and so names nothing, must not fail the others.
        for path in paths.iter().flatten().filter(|path| is_key(path)) {
            batch.delete(path.as_ref(), Condition::Always);
        }
        if batch.is_empty() {
            return paths;
        }
        let failure = match self.run(move |store| Ok(store.commit(batch).err())).await {
            Ok(None) => return paths,
            Ok(Some(error)) => error,
            Err(error) => Error::new(ErrorKind::OutcomeUnknown, error.to_string()),
        };
        let fail = |path: Path| Err(translate(failure.clone(), &path));
        paths.into_iter().map(|path| path.and_then(fail)).collect()
    }
}

impl From<Store> for DupletStore {
    fn from(store: Store) -> Self {
        Self::new(store)
    }
}

impl fmt::Display for DupletStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("DupletStore")
    }
}

impl fmt::Debug for DupletStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DupletStore").finish_non_exhaustive()
    }
}

#[async_trait]
impl ObjectStore for DupletStore {
    async fn put_opts(
        &self,
        path: &Path,
        payload: PutPayload,
        opts: PutOptions,
    ) -> Result<PutResult> {
        let condition = match opts.mode {
            PutMode::Overwrite => Condition::Always,
            PutMode::Create => Condition::Absent,
            PutMode::Update(expected) => Condition::Is(errors::version_of(expected, path)?),
        };
        let (path, options) = (path.clone(), attributes::to_options(&opts.attributes)?);
        self.run(move |store| {
            let mut writer = begin(store, &path, options)?;
            if payload.content_length() > CHECKED_FIRST_BYTES {
                let checked = store.check(path.as_ref(), condition);
                checked.map_err(|error| errors::of_commit(error, &path, condition))?;
            }
            let batch =
                write(&mut writer, &payload).and_then(|()| finish(writer, &path, condition));
            commit(store, &mut batch.map_err(|error| translate(error, &path))?, &path, condition)
        })
        .await
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        opts: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        let (adapter, path) = (self.clone(), path.clone());
        let options = attributes::to_options(&opts.attributes)?;
        self.run(move |store| {
            let writer = begin(store, &path, options)?;
            Ok(Box::new(multipart::Upload::new(adapter, path, writer)) as _)
        })
        .await
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        let path = path.clone();
        self.run(move |store| read::get(store, &path, &options)).await
    }

    async fn get_ranges(&self, path: &Path, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        read::get_ranges(self, path, ranges).await
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        let adapter = self.clone();
        let commits = paths.ready_chunks(DELETES_PER_COMMIT);
        commits
            .then(move |paths| adapter.clone().delete_together(paths))
            .flat_map(stream::iter)
            .boxed()
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        list::recursive(self.clone(), prefix, None)
    }

    fn list_with_offset(
        &self,
        prefix: Option<&Path>,
        offset: &Path,
    ) -> BoxStream<'static, Result<ObjectMeta>> {
        list::recursive(self.clone(), prefix, Some(offset))
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        let folder = prefix.cloned().unwrap_or_default();
        self.run(move |store| {
            list::one_level(store, &folder).map_err(|error| translate(error, &folder))
        })
        .await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        let condition = match options.mode {
            CopyMode::Overwrite => Condition::Always,
            CopyMode::Create => Condition::Absent,
        };
        self.link((from, to), condition, |batch, from, to, condition| {
            batch.copy(from, to, condition);
        })
        .await
    }

    async fn rename_opts(&self, from: &Path, to: &Path, options: RenameOptions) -> Result<()> {
        let condition = match options.target_mode {
            RenameTargetMode::Overwrite => Condition::Always,
            RenameTargetMode::Create => Condition::Absent,
        };
        self.link((from, to), condition, |batch, from, to, condition| {
            batch.rename(from, to, condition);
        })
        .await
    }
}

fn is_key(path: &Path) -> bool {
    Store::check_key(path.as_ref()).is_ok()
}

/// Starts an object, having refused a bad key before any byte is written for it.
fn begin(store: &Store, path: &Path, options: crate::PutOptions) -> Result<Writer> {
    Store::check_key(path.as_ref())
        .and_then(|()| store.writer(options))
        .map_err(|error| translate(error, path))
}

fn write(writer: &mut Writer, payload: &PutPayload) -> crate::Result<()> {
    writer.expect_bytes(payload.content_length() as u64);
    Ok(payload.iter().try_for_each(|chunk| writer.write_all(chunk))?)
}

fn finish(writer: Writer, path: &Path, condition: Condition) -> crate::Result<Batch> {
    let mut batch = Batch::new();
    batch.put(path.as_ref(), writer.finish()?, condition);
    Ok(batch)
}

fn commit(
    store: &Store,
    batch: &mut Batch,
    path: &Path,
    condition: Condition,
) -> Result<PutResult> {
    let infos =
        store.try_commit(batch).map_err(|error| errors::of_commit(error, path, condition))?;
    let e_tag = Some(infos[0].version().to_string());
    Ok(PutResult { e_tag, version: None, extensions: Default::default() })
}

fn meta_of(location: Path, info: &Info) -> ObjectMeta {
    let (last_modified, e_tag) = (info.committed().into(), Some(info.version().to_string()));
    ObjectMeta { location, last_modified, size: info.size(), e_tag, version: None }
}
