//! How a caller follows and stops a tree operation.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::{fmt, fs};

use crate::Remedy;

type OnProgress<'a> = Box<dyn Fn(u64, Option<u64>) + Send + Sync + 'a>;
type OnEvent<'a> = Box<dyn Fn(Event<'_>) + Send + Sync + 'a>;

/// Follows and stops a tree operation. The callbacks run on the operation's threads, which wait for
/// them.
#[derive(Default)]
pub struct Watch<'a> {
    pub(super) on_progress: Option<OnProgress<'a>>,
    pub(super) on_event: Option<OnEvent<'a>>,
    pub(super) cancel: Arc<AtomicBool>,
}

/// Something that a tree operation tells of as it goes.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Event<'a> {
    /// The bytes of this regular file are about to go into the store.
    Storing(&'a Path, &'a fs::Metadata),
    /// Without the dry run, this key would be written.
    WouldStore(&'a str),
    /// Without the dry run, this key would be deleted.
    WouldDelete(&'a str),
    /// A remark that calls for nothing, such as that a socket was skipped.
    Note(&'a str),
    /// What the user should know although the operation goes on, and what can be done about it.
    Warning(&'a str, Option<&'a Remedy>),
}

impl<'a> Watch<'a> {
    /// Hears nothing, and lets the operation run to its end.
    pub fn new() -> Self {
        Self::default()
    }

    /// Calls `report` with the bytes dealt with so far, and their total once that is known. Working
    /// the total out takes a second walk of the tree.
    #[must_use]
    pub fn on_progress(mut self, report: impl Fn(u64, Option<u64>) + Send + Sync + 'a) -> Self {
        self.on_progress = Some(Box::new(report));
        self
    }

    /// Calls `report` with each event.
    #[must_use]
    pub fn on_event(mut self, report: impl Fn(Event<'_>) + Send + Sync + 'a) -> Self {
        self.on_event = Some(Box::new(report));
        self
    }

    /// Stops soon after the flag is set, with [`Cancelled`](crate::ErrorKind::Cancelled).
    #[must_use]
    pub fn cancel_when(mut self, flag: Arc<AtomicBool>) -> Self {
        self.cancel = flag;
        self
    }
}

impl fmt::Debug for Watch<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Watch").finish_non_exhaustive()
    }
}
