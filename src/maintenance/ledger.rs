//! What tasks say of their work, and the sum of that for one operation.

use std::collections::{BTreeMap, BTreeSet};

use super::report::{Damage, Report};
use super::scrub_log::Scrubbed;
use crate::Error;
use crate::format::{PackId, ScrubCursor, SeatId};
use crate::health::Finding;

/// One thing that a task did or found. A task that ends early still hands over those so far.
pub(super) enum Outcome {
    /// A step failed, and was passed over.
    Failed(Error),
    Damaged(Damage),
    /// A shard was rebuilt in its place.
    Rebuilt,
    /// A shard of this length was moved, and the old file removed.
    Moved {
        bytes: u64,
    },
    /// A commit pointed objects at new packs.
    Rewritten {
        new_packs: usize,
        freed_bytes: u64,
    },
    /// A pack was read in full. `scrubbed` is for the catalog, unless a node was out of reach.
    Verified {
        scrubbed: Option<Scrubbed>,
    },
    /// The check of a pack that was to be read has come to its end.
    Checked(PackId),
    /// The reading of a pack was left between two stripes.
    Paused(ScrubCursor),
    /// What can be read of a pack with faults.
    Judged(Finding),
    /// A node that is there would not give a shard or a run to be verified.
    Unverified,
    /// No node can give some of the pack's blocks, so its shards cannot be rebuilt.
    BeyondMending(PackId),
    /// The seat's disk took a shard that did not read back.
    Unsound(SeatId),
}

/// The outcomes of an operation so far.
pub(super) struct Ledger {
    pub report: Report,
    /// Whether the store is no longer as the operation found it.
    pub has_changed: bool,
    pub has_unverified: bool,
    pub new_packs: usize,
    /// The results of readings that the catalog has yet to be told of.
    pub scrubbed: Vec<Scrubbed>,
    pub checked: BTreeSet<PackId>,
    pub paused: BTreeMap<PackId, ScrubCursor>,
    pub findings: Vec<Finding>,
    pub beyond_mending: BTreeSet<PackId>,
    pub unsound: BTreeSet<SeatId>,
}

impl Ledger {
    pub fn new() -> Self {
        Self {
            report: Report::new(),
            has_changed: false,
            has_unverified: false,
            new_packs: 0,
            scrubbed: Vec::new(),
            checked: BTreeSet::new(),
            paused: BTreeMap::new(),
            findings: Vec::new(),
            beyond_mending: BTreeSet::new(),
            unsound: BTreeSet::new(),
        }
    }

    pub fn record(&mut self, outcome: Outcome) {
        match outcome {
            Outcome::Failed(error) => self.pass_over(error),
            Outcome::Damaged(damage) => self.report.damage.push(damage),
            Outcome::Rebuilt => {
                self.report.shards_rebuilt += 1;
                self.has_changed = true;
            }
            Outcome::Moved { bytes } => {
                self.report.shards_rebuilt += 1;
                self.count_freed(bytes);
            }
            Outcome::Rewritten { new_packs, freed_bytes } => {
                self.new_packs += new_packs;
                self.has_changed = true;
                self.count_freed(freed_bytes);
            }
            Outcome::Verified { scrubbed } => {
                self.report.packs_verified += 1;
                self.scrubbed.extend(scrubbed);
            }
            Outcome::Checked(pack) => {
                self.checked.insert(pack);
            }
            Outcome::Paused(cursor) => {
                self.paused.insert(cursor.pack, cursor);
            }
            Outcome::Judged(finding) => self.findings.push(finding),
            Outcome::Unverified => self.has_unverified = true,
            Outcome::BeyondMending(pack) => {
                self.beyond_mending.insert(pack);
            }
            Outcome::Unsound(seat) => {
                self.unsound.insert(seat);
            }
        }
    }

    pub fn count_freed(&mut self, bytes: u64) {
        self.report.bytes_freed += bytes;
        self.has_changed |= bytes > 0;
    }

    /// Notes a step that failed, so that the operation can go on.
    pub fn pass_over(&mut self, error: Error) {
        tracing::debug!(target: "duplet", "passing over a step that failed: {error}");
        self.report.failures.push(error.of_one_step());
    }

    pub fn has_failures(&self) -> bool {
        !self.report.failures.is_empty()
    }
}
