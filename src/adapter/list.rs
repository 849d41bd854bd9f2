//! Listings.
//!
//! Invariant: only a key that is exactly a valid path is listed, so that whatever is listed can be
//! read by that path. Any other key is passed over with a warning.

use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{ListResult, ObjectMeta};

use super::errors::translate;
use super::{DupletStore, meta_of};
use crate::{Info, Result, Store};

const PAGE_KEYS: usize = 1_000;

/// What the keys in `folder` begin with.
fn key_prefix(folder: &Path) -> String {
    if folder.is_root() { String::new() } else { format!("{folder}/") }
}

fn path_of(info: &Info) -> Option<Path> {
    let key = info.key();
    let path = Path::parse(key).ok().filter(|path| path.as_ref() == key);
    if path.is_none() {
        tracing::warn!(target: "duplet", "{key:?} is not listed: it is not a valid object store path");
    }
    path
}

/// Everything under `folder` after `offset`, a page at a time.
pub(super) fn recursive(
    adapter: DupletStore,
    folder: Option<&Path>,
    offset: Option<&Path>,
) -> BoxStream<'static, object_store::Result<ObjectMeta>> {
    let folder = folder.cloned().unwrap_or_default();
    let first = Page { is_first: true, after: offset.map(Path::to_string) };
    stream::try_unfold(Some(first), move |page| {
        let (adapter, folder) = (adapter.clone(), folder.clone());
        async move {
            let Some(page) = page else { return Ok(None) };
            let read = move |store: &Store| {
                page.read(store, &folder).map(Some).map_err(|error| translate(error, &folder))
            };
            adapter.run(read).await
        }
    })
    .map_ok(|objects| stream::iter(objects).map(Ok))
    .try_flatten()
    .boxed()
}

struct Page {
    is_first: bool,
    after: Option<String>,
}

impl Page {
    /// The page's objects, and the next page if there may be one.
    fn read(self, store: &Store, folder: &Path) -> Result<(Vec<ObjectMeta>, Option<Page>)> {
        if self.is_first {
            store.refresh()?;
        }
        let keys = store.list(&key_prefix(folder), self.after.as_deref());
        let infos = keys.take(PAGE_KEYS).collect::<Result<Vec<Info>>>()?;
        let last = infos.get(PAGE_KEYS - 1);
        let next = last.map(|last| Page { is_first: false, after: Some(last.key().to_owned()) });
        Ok((infos.iter().filter_map(|info| Some(meta_of(path_of(info)?, info))).collect(), next))
    }
}

/// The objects and folders directly in `folder`. It reads one key of each folder.
pub(super) fn one_level(store: &Store, folder: &Path) -> Result<ListResult> {
    store.refresh()?;
    let prefix = key_prefix(folder);
    let (mut objects, mut common_prefixes) = (Vec::new(), Vec::new());
    let mut keys = store.list(&prefix, None);
    while let Some(info) = keys.next().transpose()? {
        let Some(path) = path_of(&info) else { continue };
        match info.key()[prefix.len()..].split_once('/') {
            None => objects.push(meta_of(path, &info)),
            Some((name, _)) => {
                common_prefixes.push(path.parts().take(folder.parts_count() + 1).collect());
                // '0' is the byte after '/'.
                keys.skip_to(&format!("{prefix}{name}0"));
            }
        }
    }
    // "a-b/" comes before "a/" among keys, but after it once the slashes are gone.
    common_prefixes.sort_unstable();
    Ok(ListResult { common_prefixes, objects, extensions: Default::default() })
}
