//! What users say of a snapshot, and are told of it.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use crate::format::SnapshotRecord;

/// How long a new snapshot lasts.
#[derive(Clone, Copy, Debug, Default)]
pub struct SnapshotOptions {
    pub(super) lifetime: Option<Duration>,
    pub(super) gives_way: bool,
}

impl SnapshotOptions {
    /// A snapshot that stays until it is deleted.
    pub fn new() -> Self {
        Self::default()
    }

    /// Has the snapshot deleted once it is this old, by the first [upkeep](crate::Upkeep),
    /// [`compact`](crate::Store::compact) or [`maintain`](crate::Store::maintain) after that. It can be
    /// read until then.
    #[must_use]
    pub fn expires_in(mut self, lifetime: Duration) -> Self {
        self.lifetime = Some(lifetime);
        self
    }

    /// Lets a write that finds the store full delete the snapshot, with a warning, and go on. The
    /// oldest goes first, and none goes unless that helps to free something. None goes for an object
    /// whose size is [known](crate::Writer::expect_bytes) and is more than the nodes would then have free together.
    #[must_use]
    pub fn gives_way(mut self, gives_way: bool) -> Self {
        self.gives_way = gives_way;
        self
    }
}

/// A named snapshot, without its objects.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Snapshot(pub(crate) Arc<SnapshotRecord>);

impl Snapshot {
    /// Its name. Another snapshot may take that once this one is deleted.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// When it was taken, on the clock of [`Info::committed`](crate::Info::committed).
    pub fn created(&self) -> SystemTime {
        time(self.0.created_nanos)
    }

    /// When it [expires](SnapshotOptions::expires_in), if it does.
    pub fn expires(&self) -> Option<SystemTime> {
        self.0.expires_nanos.map(time)
    }

    /// Whether it [gives way](SnapshotOptions::gives_way) to a write that needs its space.
    pub fn gives_way(&self) -> bool {
        self.0.gives_way
    }
}

fn time(nanos: u64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_nanos(nanos)
}
