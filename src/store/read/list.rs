//! Listing keys.

use std::fmt;

use crate::Result;
use crate::catalog::Scan;
use crate::store::{Info, Store};

/// The objects of a [listing](Store::list). It ends after its first error.
pub struct List {
    store: Store,
    scan: Scan,
}

impl Store {
    /// Lists, in byte order, the objects whose keys start with `prefix` and come after `after`.
    /// The prefix matches bytes, not path segments: `a` covers `ab` too.
    ///
    /// It reads the catalog a page at a time, so its memory does not grow with the store. A key
    /// that exists throughout is met exactly once; one put or deleted meanwhile may or may not be.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let store = duplet::Store::create(dir.path(), &"simplex:2".parse()?)?;
    /// for key in ["a/1", "a/2", "b/1"] {
    ///     store.put(key, b"")?;
    /// }
    /// let rest = store.list("a/", Some("a/1")).collect::<duplet::Result<Vec<_>>>()?;
    /// assert_eq!(rest.iter().map(|info| info.key()).collect::<Vec<_>>(), ["a/2"]);
    /// # Ok::<(), duplet::Error>(())
    /// ```
    ///
    /// # Errors
    /// An item is an error if the catalog cannot be read, as for [`Store::info`].
    pub fn list(&self, prefix: &str, after: Option<&str>) -> List {
        let start = after.map_or_else(String::new, |after| format!("{after}\0"));
        List { store: self.clone(), scan: Scan::new(prefix, &start) }
    }
}

impl List {
    /// Passes over the keys that come before `key`, without reading them.
    pub fn skip_to(&mut self, key: &str) {
        self.scan.skip_to(key);
    }
}

impl Iterator for List {
    type Item = Result<Info>;

    fn next(&mut self) -> Option<Result<Info>> {
        let next = self.scan.next(&self.store.0.catalog).transpose()?;
        Some(next.map(|(key, entry)| Info::of(key, entry).0))
    }
}

impl fmt::Debug for List {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("List").finish_non_exhaustive()
    }
}
