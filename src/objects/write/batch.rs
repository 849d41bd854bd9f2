//! Batches: changes that take effect together or not at all.

use super::writer::Staged;
use crate::format::Version;
use crate::{Error, ErrorKind, Result};

/// What must be true of a key for a change to it to go ahead.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Condition {
    /// Nothing.
    Always,
    /// No object has the key.
    Absent,
    /// The key has this version.
    Is(Version),
}

/// Changes for [`Store::commit`](crate::Store::commit). They apply in order, and each sees those before it.
///
/// ```
/// use duplet::{Batch, Condition, ErrorKind};
/// # let dir = tempfile::tempdir()?;
/// # let store = duplet::Store::create(dir.path(), &"simplex:2".parse()?)?;
/// store.put("draft", b"new")?;
/// store.put("final", b"old")?;
/// let mut batch = Batch::new();
/// batch.rename("draft", "final", Condition::Absent);
/// assert_eq!(store.commit(batch).unwrap_err().kind(), ErrorKind::Conflict);
/// assert_eq!(store.get("draft")?, b"new");
/// # Ok::<(), duplet::Error>(())
/// ```
#[derive(Debug, Default)]
pub struct Batch {
    pub(super) changes: Vec<Change<Staged>>,
}

#[derive(Debug)]
pub(super) struct Change<T> {
    pub key: String,
    pub condition: Condition,
    pub action: Action<T>,
}

#[derive(Debug)]
pub(super) enum Action<T> {
    Put(T),
    Delete { must_exist: bool },
    Copy { from: String, removes_source: bool },
}

impl Batch {
    /// An empty batch.
    pub fn new() -> Self {
        Self::default()
    }

    pub(crate) fn of_strict_delete(key: &str) -> Self {
        let mut batch = Self::new();
        batch.push(key, Condition::Always, Action::Delete { must_exist: true });
        batch
    }

    /// Gives a staged object its key, in place of any object there.
    pub fn put(&mut self, key: impl Into<String>, object: Staged, condition: Condition) {
        self.push(key, condition, Action::Put(object));
    }

    /// Deletes an object. With [`Condition::Always`], a key that has none is no error.
    pub fn delete(&mut self, key: impl Into<String>, condition: Condition) {
        self.push(key, condition, Action::Delete { must_exist: false });
    }

    /// Copies an object with its attributes, moving no data. The condition is on `to`.
    pub fn copy(&mut self, from: impl Into<String>, to: impl Into<String>, condition: Condition) {
        self.push(to, condition, Action::Copy { from: from.into(), removes_source: false });
    }

    /// Like [`copy`](Self::copy), and deletes `from`, whatever its version.
    pub fn rename(&mut self, from: impl Into<String>, to: impl Into<String>, condition: Condition) {
        self.push(to, condition, Action::Copy { from: from.into(), removes_source: true });
    }

    /// How many changes it holds.
    pub fn len(&self) -> usize {
        self.changes.len()
    }

    /// Whether it holds none.
    pub fn is_empty(&self) -> bool {
        self.changes.is_empty()
    }

    fn push(&mut self, key: impl Into<String>, condition: Condition, action: Action<Staged>) {
        self.changes.push(Change { key: key.into(), condition, action });
    }
}

impl Condition {
    pub(super) fn check(self, key: &str, found: Option<Version>) -> Result<()> {
        let how = match (self, found) {
            (Self::Absent, Some(_)) => "already exists".to_owned(),
            (Self::Is(wanted), None) => format!("does not exist, so it is not at version {wanted}"),
            (Self::Is(wanted), Some(found)) if found != wanted => {
                format!("is at version {found}, not {wanted}")
            }
            _ => return Ok(()),
        };
        Err(Error::new(ErrorKind::Conflict, format!("nothing was changed: {key:?} {how}"))
            .with_key(key)
            .with_current_version(found))
    }
}
