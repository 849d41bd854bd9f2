//! Batches: changes that take effect together or not at all.

use std::collections::BTreeMap;
use std::sync::Arc;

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
    /// Some object has the key.
    Present,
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
    /// Why it can never be committed, once that is so.
    pub(super) spent: Option<&'static str>,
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
    Edit(Edit),
}

/// A change that brings no new bytes.
#[derive(Clone, Debug)]
pub(super) enum Edit {
    Check,
    Delete {
        must_exist: bool,
    },
    Copy {
        from: String,
        removes_source: bool,
    },
    Join {
        parts: Vec<String>,
    },
    SetAttributes(BTreeMap<String, String>),
    /// Moves this version of an inline object, which has these bytes, into a pack. A commit adds it
    /// for each such part of a join.
    Repack(Version, Arc<Vec<u8>>),
}

impl Batch {
    /// An empty batch.
    pub fn new() -> Self {
        Self::default()
    }

    pub(crate) fn of_strict_delete(key: &str) -> Self {
        let mut batch = Self::new();
        batch.push(key, Condition::Always, Action::Edit(Edit::Delete { must_exist: true }));
        batch
    }

    /// Gives a staged object its key, in place of any object there.
    pub fn put(&mut self, key: impl Into<String>, object: Staged, condition: Condition) {
        self.push(key, condition, Action::Put(object));
    }

    /// Deletes an object. With [`Condition::Always`], a key that has none is no error.
    pub fn delete(&mut self, key: impl Into<String>, condition: Condition) {
        self.push(key, condition, Action::Edit(Edit::Delete { must_exist: false }));
    }

    /// Copies an object with its attributes, moving no data. The condition is on `to`.
    pub fn copy(&mut self, from: impl Into<String>, to: impl Into<String>, condition: Condition) {
        self.push(
            to,
            condition,
            Action::Edit(Edit::Copy { from: from.into(), removes_source: false }),
        );
    }

    /// Like [`copy`](Self::copy), and deletes `from`, whatever its version.
    pub fn rename(&mut self, from: impl Into<String>, to: impl Into<String>, condition: Condition) {
        self.push(
            to,
            condition,
            Action::Edit(Edit::Copy { from: from.into(), removes_source: true }),
        );
    }

    /// Changes nothing, but fails the batch unless the condition holds.
    pub fn check(&mut self, key: impl Into<String>, condition: Condition) {
        self.push(key, condition, Action::Edit(Edit::Check));
    }

    /// Gives an object these attributes in the place of all that it has, moving no data. It gets a
    /// new version, so that a condition can guard the change.
    pub fn set_attributes(
        &mut self,
        key: impl Into<String>,
        attributes: impl IntoIterator<Item = (impl Into<String>, impl Into<String>)>,
        condition: Condition,
    ) {
        let attributes = attributes.into_iter().map(|(name, value)| (name.into(), value.into()));
        self.push(key, condition, Action::Edit(Edit::SetAttributes(attributes.collect())));
    }

    /// Makes `to` the bytes of `parts`, one after another, with the first part's attributes. The
    /// parts stay, and share their data with it. The condition is on `to`, which may be a part too.
    ///
    /// No data moves, except that a part which still rides in the catalog (32 KiB at most) goes into
    /// a pack. A [pinned](crate::PutOptions::pinned) object cannot be a part. An object can have
    /// 262,144 pieces, where each put makes one for every pack that it fills or starts.
    ///
    /// ```
    /// use duplet::{Batch, Condition};
    /// # let dir = tempfile::tempdir()?;
    /// # let store = duplet::Store::create(dir.path(), &"simplex:2".parse()?)?;
    /// let parts = [store.put("part/1", b"hello, ")?, store.put("part/2", b"world")?];
    /// let mut batch = Batch::new();
    /// batch.join(parts.iter().map(|part| part.key()), "whole", Condition::Absent);
    /// batch.set_attributes("whole", [("type", "text/plain")], Condition::Always);
    /// for part in &parts {
    ///     batch.delete(part.key(), Condition::Is(part.version()));
    /// }
    /// store.commit(batch)?;
    /// assert_eq!(store.get("whole")?, b"hello, world");
    /// # Ok::<(), duplet::Error>(())
    /// ```
    pub fn join(
        &mut self,
        parts: impl IntoIterator<Item: Into<String>>,
        to: impl Into<String>,
        condition: Condition,
    ) {
        let parts = parts.into_iter().map(Into::into).collect();
        self.push(to, condition, Action::Edit(Edit::Join { parts }));
    }

    /// The objects of its puts, in order. After [`try_commit`](crate::Store::try_commit) has met a
    /// conflict, they can go into another batch without being written again.
    pub fn into_staged(self) -> Vec<Staged> {
        let staged = |change: Change<Staged>| match change.action {
            Action::Put(staged) => Some(staged),
            Action::Edit(_) => None,
        };
        self.changes.into_iter().filter_map(staged).collect()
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
            (Self::Present, None) => "does not exist".to_owned(),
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
