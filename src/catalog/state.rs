//! The catalog in memory: all of it but the entries that lie in runs.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::delta::{Delta, LayoutId, PackRecord, Summary};
use super::entry::Stored;
use super::journal::{Rank, Tip};
use super::roster::{Roster, SeatId};
use super::run::Run;
use crate::format::{PackId, Session, StoreId};
use crate::layout::Layout;

/// A pack with fewer user bytes than this is worth merging with others.
pub(crate) const SMALL_PACK_BYTES: u64 = 2 << 20;

#[derive(Default)]
pub(crate) struct State {
    pub store: StoreId,
    pub rank: Rank,
    /// The lengths of the journal and of the checkpoint that it starts with, and its records.
    pub journal_bytes: u64,
    pub checkpoint_bytes: u64,
    pub records: u64,
    pub roster: Arc<Roster>,
    pub summary: Summary,
    pub layouts: BTreeMap<LayoutId, Layout>,
    pub packs: BTreeMap<PackId, Arc<PackRecord>>,
    pub voided: BTreeSet<Session>,
    /// The entries of the journal's records, which hide those of the runs.
    pub recent: BTreeMap<String, Stored>,
    /// The lengths of the keys of `recent`, together.
    pub recent_key_bytes: u64,
    /// Newest first.
    pub runs: Arc<[Arc<Run>]>,
    pub usage: Usage,
}

/// Sums over the packs.
#[derive(Clone, Debug, Default)]
pub(crate) struct Usage {
    pub seat_bytes: BTreeMap<SeatId, u64>,
    /// Coded bytes, on all nodes together.
    pub stored_bytes: u64,
    pub garbage_bytes: u64,
    pub small_packs: u64,
    /// The largest shard that compaction might rewrite, or has since the last checkpoint.
    pub largest_shard_bytes: u64,
}

impl PackRecord {
    pub fn is_small(&self) -> bool {
        self.geometry.user_bytes < SMALL_PACK_BYTES && !self.geometry.is_pinned
    }
}

impl Usage {
    fn change(&mut self, pack: &PackRecord, by: fn(u64, u64) -> u64) {
        let shard_bytes = pack.geometry.shard_bytes();
        for shard in &pack.shards {
            let bytes = self.seat_bytes.entry(shard.seat).or_default();
            *bytes = by(*bytes, shard_bytes);
        }
        self.stored_bytes =
            by(self.stored_bytes, pack.layout.coded_bytes(pack.geometry.user_bytes));
        self.garbage_bytes = by(self.garbage_bytes, pack.layout.coded_bytes(pack.dead_bytes()));
        self.small_packs = by(self.small_packs, pack.is_small().into());
        if !pack.geometry.is_pinned {
            self.largest_shard_bytes = self.largest_shard_bytes.max(shard_bytes);
        }
    }

    pub fn on(&self, seat: SeatId) -> u64 {
        self.seat_bytes.get(&seat).copied().unwrap_or(0)
    }
}

impl State {
    pub fn default_layout(&self) -> &Layout {
        &self.layouts[&self.summary.default_layout]
    }

    /// The default layout, and that of each pack.
    pub fn layouts_in_use(&self) -> impl Iterator<Item = &Layout> {
        [self.default_layout()].into_iter().chain(self.packs.values().map(|pack| &pack.layout))
    }

    /// About what a checkpoint writes on one node if it merges no run.
    pub fn recent_bytes(&self) -> u64 {
        let rows = (self.recent.len() + self.packs.len()) as u64;
        self.recent_key_bytes + 64 * rows + self.summary.inline_bytes.min(self.journal_bytes)
    }

    pub fn run_bytes(&self) -> u64 {
        self.runs.iter().map(|run| run.at.bytes()).fold(0, u64::saturating_add)
    }

    /// About what deleting every key would add to the journal, which is the keys themselves.
    pub fn deletion_bytes(&self) -> u64 {
        /// What an entry takes at least, besides its key and any inline bytes.
        const ENTRY_BYTES: u64 = 32;
        let entries = self.runs.iter().map(|run| run.at.entries).fold(0, u64::saturating_add);
        let values = entries.min(self.summary.objects).saturating_mul(ENTRY_BYTES);
        let inline = self.summary.inline_bytes.saturating_sub(self.journal_bytes);
        let in_runs = self.run_bytes().saturating_sub(values).saturating_sub(inline);
        in_runs.saturating_add(self.recent_key_bytes + 4 * self.recent.len() as u64)
    }

    /// Returns whether a shard has moved or gone.
    pub fn apply(&mut self, tip: Tip, roster: Option<Arc<Roster>>, delta: Delta) -> bool {
        match self.journal_bytes {
            0 => self.checkpoint_bytes = tip.bytes,
            _ => self.records += 1,
        }
        (self.rank, self.journal_bytes) = (tip.rank, tip.bytes);
        self.roster = roster.unwrap_or_else(|| self.roster.clone());
        self.layouts.extend(delta.layouts);
        let mut has_moved = false;
        for (id, new) in delta.packs {
            let old = match &new {
                Some(new) => self.packs.insert(id, new.clone()),
                None => self.packs.remove(&id),
            };
            new.iter().for_each(|new| self.usage.change(new, u64::saturating_add));
            old.iter().for_each(|old| self.usage.change(old, u64::saturating_sub));
            has_moved |= old.is_some_and(|old| new.is_none_or(|new| new.shards != old.shards));
        }
        self.voided.extend(delta.voided);
        if delta.summary.void_before != self.summary.void_before {
            self.voided.retain(|session| session.begun >= delta.summary.void_before);
        }
        self.summary = delta.summary;
        for (key, stored) in delta.entries {
            let key_bytes = key.len() as u64;
            if self.recent.insert(key, stored).is_none() {
                self.recent_key_bytes += key_bytes;
            }
        }
        has_moved
    }

    /// What a checkpoint holds: all but the entries, as a delta from nothing.
    pub fn as_delta(&self) -> Delta {
        let is_used = |layout: &Layout| self.layouts_in_use().any(|used| used == layout);
        let layouts = self.layouts.iter().filter(|(_, layout)| is_used(layout));
        Delta {
            summary: self.summary,
            layouts: layouts.map(|(&id, layout)| (id, layout.clone())).collect(),
            packs: self.packs.iter().map(|(&id, pack)| (id, Some(pack.clone()))).collect(),
            voided: self.voided.clone(),
            entries: BTreeMap::new(),
        }
    }
}
