//! Disks that ignore one of the store's syncs, so that a test can show the sync to be needed.
//!
//! Invariant: the store is not changed, nor asked. Each sync is known by the steps that the same
//! process takes on the same disk just before and after it.

use std::collections::BTreeMap;

use crate::format::{Area, FileName};
use crate::testing::SimNode;
use crate::testing::port::Step;

/// One place in the store that syncs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Sync {
    /// Of a new file's bytes, before it gets its name.
    Bytes(Kind),
    /// Of a new file's name.
    Name(Kind),
    /// Of a record that is appended to a journal.
    Append,
    /// Of a segment of one stripe that is appended to a shard.
    Segment,
    /// Of names that a dead process may have left unsynced.
    InheritedName(Kind),
    /// A journal's last record is written and synced again before a new epoch appends to it.
    InheritedRecord,
}

/// The kinds of file that differ in what their syncs protect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Marker,
    Claim,
    Journal,
    Run,
    Shard,
    /// A note or a piece of the reserve, whose loss costs no data.
    Hint,
}

impl From<FileName> for Kind {
    fn from(file: FileName) -> Self {
        match file {
            FileName::Marker => Self::Marker,
            FileName::Claim(_) => Self::Claim,
            FileName::Journal(..) => Self::Journal,
            FileName::Run(..) => Self::Run,
            FileName::Shard(..) => Self::Shard,
            _ => Self::Hint,
        }
    }
}

pub(super) struct LostSyncs {
    lost: Sync,
    /// The last two steps of each process on each disk, the later one first.
    history: BTreeMap<(usize, String), [Option<Step>; 2]>,
}

impl LostSyncs {
    pub fn new(lost: Sync) -> Self {
        Self { lost, history: BTreeMap::new() }
    }

    /// Whether `disk` is to ignore this step of `process`.
    pub fn ignores(&mut self, process: usize, disk: &SimNode, step: Step) -> bool {
        let history = self.history.entry((process, disk.name().to_owned())).or_default();
        let [last, before_last] = std::mem::replace(history, [Some(step), history[0]]);

        // Only the next step tells which of two syncs of inherited names this is, so it is put off.
        if inherits_catalog(last, before_last) {
            let is_before_new_journal = matches!(step, Step::Create(FileName::Journal(..)));
            if !self.loses(Sync::InheritedName(if is_before_new_journal {
                Kind::Run
            } else {
                Kind::Journal
            })) {
                disk.state().disk.sync_area(Area::Catalog);
            }
        }
        let sync = match (step, last, before_last) {
            _ if inherits_catalog(Some(step), last) => return true,
            (Step::Write(_), Some(Step::Rewrite(_)), _) | (Step::Resync(_), ..) => {
                Sync::InheritedRecord
            }
            (Step::Sync(_), _, Some(Step::Append(FileName::Shard(..)))) => Sync::Segment,
            (Step::Sync(_), _, Some(Step::Append(_))) => Sync::Append,
            (Step::Sync(file), ..) => Sync::Bytes(file.into()),
            (Step::SyncArea(area), Some(Step::Publish(file)), _) if file.area() == area => {
                Sync::Name(file.into())
            }
            (Step::SyncArea(Area::Root), ..) => Sync::InheritedName(Kind::Marker),
            (Step::SyncArea(Area::Shards), ..) => Sync::InheritedName(Kind::Shard),
            _ => return false,
        };
        self.loses(sync)
    }

    fn loses(&self, sync: Sync) -> bool {
        // A run's name is synced twice, so the first sync is missed only if both go.
        self.lost == sync
            || (self.lost, sync) == (Sync::Name(Kind::Run), Sync::InheritedName(Kind::Run))
    }
}

/// Whether `step` syncs the catalog's folder, and not for a file that `previous` has just named.
fn inherits_catalog(step: Option<Step>, previous: Option<Step>) -> bool {
    let has_named = matches!(previous, Some(Step::Publish(file)) if file.area() == Area::Catalog);
    step == Some(Step::SyncArea(Area::Catalog)) && !has_named
}
