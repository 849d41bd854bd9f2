//! Prefixes as the command means them.
//!
//! Invariant: a prefix matches whole path segments, with or without its last slash. `photos`
//! covers the key `photos` and all of `photos/`, and never `photos-2019/a`.

use std::fmt;

use duplet::{ErrorKind, Info, Store};

use crate::failure::Failure;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Prefix {
    /// Empty, or ends with a slash.
    folder: String,
}

impl Prefix {
    pub fn new(text: &str) -> Self {
        let folder = match text.strip_suffix('/').unwrap_or(text) {
            "" => String::new(),
            stem => format!("{stem}/"),
        };
        Self { folder }
    }

    pub fn is_everything(&self) -> bool {
        self.folder.is_empty()
    }

    /// What the keys below the prefix start with.
    pub fn folder(&self) -> &str {
        &self.folder
    }

    /// The key that is the prefix itself.
    pub fn stem(&self) -> Option<&str> {
        self.folder.strip_suffix('/')
    }

    /// Every object that the prefix covers, in byte order of keys.
    pub fn objects(&self, store: &Store) -> impl Iterator<Item = duplet::Result<Info>> + use<> {
        let itself = self.stem().and_then(|stem| {
            // If the stem is a key, it sorts before all else that starts with it.
            let first = store.list(stem, None).next()?;
            Some(first).filter(|first| !first.as_ref().is_ok_and(|info| info.key() != stem))
        });
        itself.into_iter().chain(store.list(&self.folder, None))
    }

    pub fn matches_nothing(&self) -> Failure {
        let message = format!(
            "no key is under {self}; a prefix matches whole path segments, and `duplet ls` shows \
             the keys"
        );
        Failure::new(ErrorKind::NotFound, message)
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}", self.stem().unwrap_or_default())
    }
}
