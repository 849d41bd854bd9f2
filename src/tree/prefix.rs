//! Prefixes that match whole path segments.

use std::fmt;

use super::source::Source;
use crate::{Error, ErrorKind, Info, Listed, Remedy, Result};

/// A place among the keys, by whole path segments: `photos`, with or without its last slash, covers
/// the key `photos` and all of `photos/`, and never `photos-2019/a`. The empty prefix covers all.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Prefix {
    /// Empty, or ends with a slash.
    folder: String,
}

impl Prefix {
    /// Any text will do, though no key may match it.
    pub fn new(text: &str) -> Self {
        let folder = match text.strip_suffix('/').unwrap_or(text) {
            "" => String::new(),
            stem => format!("{stem}/"),
        };
        Self { folder }
    }

    /// Whether it is the empty prefix.
    pub fn is_everything(&self) -> bool {
        self.folder.is_empty()
    }

    /// What the keys below the prefix start with.
    pub fn folder(&self) -> &str {
        &self.folder
    }

    /// The key that is the prefix itself.
    pub(super) fn stem(&self) -> Option<&str> {
        self.folder.strip_suffix('/')
    }

    /// Every object that the prefix covers, in byte order of keys.
    pub fn objects(&self, source: &dyn Source) -> impl Iterator<Item = Result<Info>> + use<> {
        self.itself(source).into_iter().chain(source.list(&self.folder, None))
    }

    /// Like [`objects`](Self::objects), down to `depth` segments below the prefix. Each folder at that
    /// depth is one item, and what it holds is not read. At depth 0 that is the prefix's own folder.
    pub fn list<'a>(
        &self,
        source: &'a dyn Source,
        depth: usize,
    ) -> impl Iterator<Item = Result<Listed>> + use<'a> {
        let top = source.list(&self.folder, None).next();
        let mut top = top.map(|first| first.map(|_| Listed::Folder(self.folder.clone())));
        let mut open = Vec::<crate::ListFolder>::new();
        let below = std::iter::from_fn(move || {
            loop {
                let item = match top.take() {
                    Some(item) => Some(item),
                    None => open.last_mut()?.next(),
                };
                match item {
                    None => drop(open.pop()),
                    Some(Ok(Listed::Folder(folder))) if open.len() < depth => {
                        open.push(source.list_folder(&folder, None));
                    }
                    Some(Ok(item)) => return Some(Ok(item)),
                    Some(Err(error)) => {
                        open.clear();
                        return Some(Err(error));
                    }
                }
            }
        });
        self.itself(source).map(|info| info.map(Listed::Object)).into_iter().chain(below)
    }

    /// Catches a mistyped prefix. The empty one always passes.
    ///
    /// # Errors
    /// [`NotFound`](ErrorKind::NotFound) if it covers no key, or as for [`Source::list`].
    pub fn check_exists(&self, source: &dyn Source) -> Result<()> {
        if self.is_everything() || self.objects(source).next().transpose()?.is_some() {
            return Ok(());
        }
        let message = format!("no key is under {self}; a prefix matches whole path segments");
        Err(Error::new(ErrorKind::NotFound, message).with_remedy(Remedy::ListKeys))
    }

    /// Like [`check_exists`](Self::check_exists), and refuses a key with nothing below it.
    pub(super) fn check_is_tree(&self, source: &dyn Source) -> Result<()> {
        self.check_exists(source)?;
        if self.is_everything() || source.list(&self.folder, None).next().is_some() {
            return Ok(());
        }
        Err(Error::invalid(format!("{self} is a key, not a tree")).with_remedy(Remedy::GetOne))
    }

    fn itself(&self, source: &dyn Source) -> Option<Result<Info>> {
        // If the stem is a key, it sorts before all else that starts with it.
        let stem = self.stem()?;
        source.list(stem, None).next().filter(|it| !it.as_ref().is_ok_and(|it| it.key() != stem))
    }
}

/// Quoted, and without its last slash.
impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}", self.stem().unwrap_or_default())
    }
}
