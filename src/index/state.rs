//! The catalog as of one commit: all of it but the rows that lie in runs.

use std::sync::Arc;

use imbl::{OrdMap, OrdSet};

use super::run_reader::Run;
use super::snapshots::SnapshotTable;
use crate::format::journal::Record;
use crate::format::{
    CheckpointHead, Delta, DiskErrors, DiskId, Format, Invalid, Layouts, PackId, PackRecord, Rank,
    Retention, Roster, Row, RowKey, Session, StoreId, Summary, Usage, rows,
};
use crate::layout::Layout;

/// Cloning it is cheap, since its maps share their nodes with the original's.
#[derive(Clone, Default)]
pub(crate) struct State {
    pub store: StoreId,
    pub format: Format,
    pub rank: Rank,
    /// The lengths of the journal and of the checkpoint that it starts with, and its records.
    pub journal_bytes: u64,
    pub checkpoint_bytes: u64,
    pub records: u64,
    /// The part of the checkpoint that is rows, which were carried over from the journal before.
    pub carried_bytes: u64,
    pub roster: Arc<Roster>,
    pub summary: Summary,
    pub usage: Usage,
    pub layouts: Layouts,
    pub voided: OrdSet<Session>,
    /// Format 2 only.
    pub disk_errors: OrdMap<DiskId, DiskErrors>,
    /// Format 2 only.
    pub snapshots: SnapshotTable,
    pub retention: Retention,
    pub memtable: Memtable,
    /// Newest first.
    pub runs: Arc<[Arc<Run>]>,
    /// Format 1 only, where packs are not rows.
    pub(super) packs: OrdMap<PackId, Arc<PackRecord>>,
    /// Format 1 only: the pack of each id under which a moved shard is filed.
    pub(super) moved_shards: OrdMap<PackId, PackId>,
}

/// The rows of the journal, which hide those of the runs.
#[derive(Clone, Default)]
pub(crate) struct Memtable {
    pub rows: OrdMap<RowKey, Row>,
    pub key_bytes: u64,
    pub value_bytes: u64,
    /// How many of the journal's rows are not entries, counting a key again each time it changes.
    pub index_writes: u64,
}

impl Memtable {
    fn insert(&mut self, key: RowKey, row: Row) {
        let length = |row: &Row| row.as_ref().map_or(0, |value| value.len() as u64);
        let key_bytes = key.len() as u64;
        self.index_writes += u64::from(!rows::has_entry(&key));
        self.value_bytes += length(&row);
        match self.rows.insert(key, row) {
            Some(old) => self.value_bytes -= length(&old),
            None => self.key_bytes += key_bytes,
        }
    }
}

impl State {
    /// The state before a checkpoint's own delta. It keeps the block indexes of the runs that stay.
    pub(super) fn restart(&self, head: &CheckpointHead) -> Self {
        let run = |&at| {
            self.runs.iter().find(|run| run.at == at).cloned().unwrap_or_else(|| Run::new(at))
        };
        Self { store: head.store, runs: head.runs.iter().map(run).collect(), ..Self::default() }
    }

    pub(super) fn apply(&mut self, record: &Record<'_>) -> Result<(), Invalid> {
        let (tip, delta) =
            (record.tip, Delta::decode(record.tip.format, record.payload, &self.layouts)?);

        (self.format, self.rank, self.journal_bytes) = (tip.format, tip.rank, tip.bytes);
        if let Some(roster) = &record.roster {
            self.roster = roster.clone();
        }
        self.snapshots.apply(&delta);
        if let Some(retention) = delta.retention {
            self.retention = retention;
        }
        if self.snapshots.newest().is_some_and(|newest| newest >= self.retention.generation) {
            return Err(Invalid::new("a snapshot is of a generation that has not ended"));
        }
        if let Some(usage) = delta.usage {
            self.usage = usage;
        }
        self.layouts.extend(delta.layouts);
        self.disk_errors.extend(delta.disk_errors);
        for (id, pack) in delta.packs {
            self.replace_pack(id, pack)?;
        }
        self.voided.extend(delta.voided);
        if delta.summary.void_before != self.summary.void_before {
            let is_implied = |session: &Session| session.begun < delta.summary.void_before;
            while self.voided.get_min().is_some_and(is_implied) {
                self.voided.remove_min();
            }
        }
        self.summary = delta.summary;
        for (key, row) in delta.rows {
            self.memtable.insert(key, row);
        }
        if record.offset == 0 {
            self.checkpoint_bytes = tip.bytes;
            self.carried_bytes = self.memtable.key_bytes + self.memtable.value_bytes;
        } else {
            self.records += 1;
        }
        Ok(())
    }

    fn replace_pack(&mut self, id: PackId, new: Option<Arc<PackRecord>>) -> Result<(), Invalid> {
        let old = match &new {
            Some(new) => self.packs.insert(id, new.clone()),
            None => self.packs.remove(&id),
        };
        for moved in old.iter().flat_map(|old| old.moved_ids(id)) {
            self.moved_shards.remove(&moved);
        }
        for moved in new.iter().flat_map(|new| new.moved_ids(id)) {
            self.moved_shards.insert(moved, id);
        }
        self.usage.replace(old.as_deref(), new.as_deref(), &self.layouts)
    }

    /// The errors of a disk that commits have recorded.
    pub fn errors_of(&self, disk: DiskId) -> DiskErrors {
        self.disk_errors.get(&disk).copied().unwrap_or_default()
    }

    pub fn default_layout(&self) -> &Layout {
        &self.layouts[&self.summary.default_layout]
    }

    /// The default layout, and each that some pack has.
    pub fn layouts_in_use(&self) -> impl Iterator<Item = &Layout> {
        let of_packs = self.usage.layout_packs.keys().map(|id| &self.layouts[id]);
        [self.default_layout()].into_iter().chain(of_packs)
    }

    /// The k that data in `layout` calls for.
    pub fn k_for(&self, layout: &Layout) -> usize {
        self.format.planned_losses(layout) + 1
    }

    /// The k that the layouts in use call for.
    pub fn k_in_use(&self) -> usize {
        self.layouts_in_use().map(|layout| self.k_for(layout)).max().unwrap_or(1)
    }

    /// About what a checkpoint writes on one node if it merges no run.
    pub fn recent_bytes(&self) -> u64 {
        let rows = (self.memtable.rows.len() + self.packs.len()) as u64;
        self.memtable.key_bytes + 64 * rows + self.summary.inline_bytes.min(self.journal_bytes)
    }

    pub fn run_bytes(&self) -> u64 {
        self.runs.iter().map(|run| run.at.bytes()).fold(0, u64::saturating_add)
    }

    /// The rows of the runs, whether live or not.
    pub fn run_rows(&self) -> u64 {
        self.runs.iter().map(|run| run.at.entries).fold(0, u64::saturating_add)
    }

    pub fn live_rows(&self) -> u64 {
        self.entries().saturating_add(self.usage.index_rows)
    }

    /// The objects, and the entries that are retained for snapshots.
    pub fn entries(&self) -> u64 {
        self.summary.objects.saturating_add(self.retention.entries)
    }

    /// About what deleting every object would add to the journal, which is the rows' keys.
    pub fn deletion_bytes(&self) -> u64 {
        /// What an object's entry takes at least, besides its key and any inline bytes.
        const VALUE_BYTES: u64 = 32;
        let values = self.run_rows().min(self.entries()).saturating_mul(VALUE_BYTES);
        let inline = self.summary.inline_bytes.saturating_sub(self.journal_bytes);
        let in_runs = self.run_bytes().saturating_sub(values).saturating_sub(inline);
        in_runs.saturating_add(self.memtable.key_bytes + 4 * self.memtable.rows.len() as u64)
    }

    /// What a checkpoint holds besides rows, as a delta from nothing.
    pub fn as_delta(&self) -> Delta {
        let mut delta = Delta::empty(self.summary);
        delta.layouts = self.layouts.clone();
        delta.layouts.retain(|id, _| {
            *id == self.summary.default_layout || self.usage.layout_packs.contains_key(id)
        });
        delta.voided = self.voided.iter().copied().collect();
        let seated = self.disk_errors.iter().filter(|(disk, _)| self.roster.seats_disk(**disk));
        delta.disk_errors = seated.map(|(&disk, &errors)| (disk, errors)).collect();
        match self.format {
            Format::One => {
                delta.packs =
                    self.packs.iter().map(|(&id, pack)| (id, Some(pack.clone()))).collect()
            }
            Format::Two => {
                delta.usage = Some(self.usage.clone());
                delta.retention = Some(self.retention.clone());
                delta.snapshots =
                    self.snapshots.iter().map(|it| (it.generation, Some(it.record))).collect();
            }
        }
        delta
    }
}
