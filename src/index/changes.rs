//! One transaction's changes to objects and packs, laid over a state and the transactions before it.
//! This is where a pack is dropped.
//!
//! Invariant: a pack's live bytes are those of the extents that entries hold, whether those are
//! objects or are retained for snapshots. A pack left with none is dropped in the same commit, and no
//! later commit can name it, since its id is never issued again. A count that would fall below zero
//! is an error, and never a dropped pack.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::holders::{add_holder, remove_holder};
use super::reader::{IndexReader, Packs, unlisted};
use super::snapshots::SnapshotTable;
use super::state::State;
use crate::format::rows::{self, Holders, Table};
use crate::format::{
    Delta, Entry, Extent, FileName, Format, LayoutId, Layouts, PackId, PackRecord, Retention,
    RowKey, SeatId,
};
use crate::layout::Layout;
use crate::{Error, Result};

pub(crate) struct Changes<'a> {
    index: &'a IndexReader<'a>,
    /// What the earlier transactions of the same record have changed.
    pub earlier: &'a Delta,
    pub own: Delta,
    packs: BTreeMap<PackId, PackChange>,
    /// How many more live rows the table of extents has.
    added_rows: i64,
}

struct PackChange {
    /// `None` for a pack that this transaction adds.
    old: Option<Arc<PackRecord>>,
    new: Arc<PackRecord>,
}

/// A finished transaction.
pub(crate) struct Drafted {
    pub delta: Delta,
    /// The packs that it drops, whose shards may be removed once it is committed.
    pub dropped: Packs,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Count {
    Up,
    Down,
}

impl Count {
    fn apply(self, sum: &mut u64, amount: u64, what: &str) -> Result<()> {
        let changed =
            if self == Self::Up { sum.checked_add(amount) } else { sum.checked_sub(amount) };
        *sum = changed.ok_or_else(|| {
            Error::corrupt(format!(
                "the catalog's count of {what} is {sum}, which cannot change by {amount}"
            ))
        })?;
        Ok(())
    }
}

impl<'a> Changes<'a> {
    pub fn new(index: &'a IndexReader<'a>, earlier: &'a Delta) -> Self {
        Self {
            index,
            earlier,
            own: Delta::empty(earlier.summary),
            packs: BTreeMap::new(),
            added_rows: 0,
        }
    }

    /// The state that the record's changes are laid over.
    pub fn state(&self) -> &'a State {
        &self.index.state
    }

    pub fn entry(&self, key: &str) -> Result<Option<Entry>> {
        self.row(key, |value| Entry::decode(key, value))
    }

    pub fn pack(&self, id: PackId) -> Result<Option<Arc<PackRecord>>> {
        if let Some(change) = self.packs.get(&id) {
            return Ok(Some(change.new.clone()));
        }
        match self.state().format {
            Format::One => self
                .earlier
                .packs
                .get(&id)
                .map_or_else(|| self.index.pack(id), |pack| Ok(pack.clone())),
            Format::Two => self.row(&Table::Packs.key(id), |value| {
                rows::decode_pack(id, value, &self.layouts()).map(Arc::new)
            }),
        }
    }

    pub fn pack_mut(&mut self, id: PackId) -> Result<Option<&mut PackRecord>> {
        if !self.packs.contains_key(&id)
            && let Some(pack) = self.pack(id)?
        {
            self.packs.insert(id, PackChange { old: Some(pack.clone()), new: pack });
        }
        Ok(self.packs.get_mut(&id).map(|change| Arc::make_mut(&mut change.new)))
    }

    /// Objects must then hold extents of the pack, or it is dropped again.
    pub fn add_pack(&mut self, id: PackId, pack: PackRecord) -> Result<()> {
        self.register(&pack.layout)?;
        self.packs.insert(id, PackChange { old: None, new: Arc::new(pack) });
        Ok(())
    }

    /// Whether some pack has its shard in this file on this seat.
    pub fn names_shard(&self, seat: SeatId, file: FileName) -> Result<bool> {
        let FileName::Shard(id, _) = file else { return Ok(false) };
        let has_it = |pack: &PackRecord| pack.files().any(|it| it == (seat, file));
        // A shard is filed under the id of its pack, unless it has moved.
        let mut candidates = vec![id];
        candidates.extend(self.packs.iter().filter(|(_, it)| has_it(&it.new)).map(|(&id, _)| id));
        match self.state().format {
            Format::One => {
                let earlier = self
                    .earlier
                    .packs
                    .iter()
                    .filter(|(_, pack)| pack.as_deref().is_some_and(has_it));
                candidates
                    .extend(earlier.map(|(&id, _)| id).chain(self.index.pack_of_moved_shard(id)?));
            }
            Format::Two => {
                let key = Table::MovedShards.key(id);
                candidates.extend(self.row(&key, |value| rows::decode_moved(&key, value))?);
            }
        }
        for candidate in candidates {
            if self.pack(candidate)?.is_some_and(|pack| has_it(&pack)) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The number that stands for a layout, which is listed now if it is new.
    pub fn register(&mut self, layout: &Layout) -> Result<LayoutId> {
        let known = self.layouts();
        if let Some((&id, _)) = known.iter().find(|(_, known)| *known == layout) {
            return Ok(id);
        }
        let id = LayoutId(known.last_key_value().map_or(0, |(id, _)| id.0 + 1));
        // As a reader will see it, without the directory of a layout file.
        self.own.layouts.insert(id, Layout::from_recipe(layout.recipe())?);
        Ok(id)
    }

    pub fn snapshots(&self) -> SnapshotTable {
        let mut snapshots = self.state().snapshots.clone();
        snapshots.apply(self.earlier);
        snapshots.apply(&self.own);
        snapshots
    }

    pub fn retention(&self) -> &Retention {
        let changed = self.own.retention.as_ref().or(self.earlier.retention.as_ref());
        changed.unwrap_or(&self.state().retention)
    }

    pub fn retention_mut(&mut self) -> &mut Retention {
        let earlier = self.earlier.retention.as_ref().unwrap_or(&self.index.state.retention);
        self.own.retention.get_or_insert_with(|| earlier.clone())
    }

    /// The keys of the entries that hold an extent, up to about `limit`, and perhaps of some that held it
    /// until this record. Format 1 knows of none.
    pub fn holders(&self, extent: &Extent, limit: usize) -> Result<Vec<String>> {
        let key = rows::extent_key(extent.pack, extent.span.offset);
        let Some(holders) = self.row(&key, |value| Holders::decode(&key, value))? else {
            return Ok(Vec::new());
        };
        let mut found = Vec::from_iter(holders.first);
        if holders.count > found.len() as u64 {
            let first_row = format!("{key}\0");
            let mut stored = self.index.rows(&key, &first_row)?;
            while found.len() < limit
                && let Some((row, _)) = stored.next()?
            {
                found.push(row[key.len()..].to_owned());
            }
            for delta in [self.earlier, &self.own] {
                let rows = delta.rows.range(RowKey::from(&*first_row)..);
                found.extend(rows.map_while(|(row, _)| Some(row.strip_prefix(&key)?.to_owned())));
            }
        }
        Ok(found)
    }

    /// Puts `new` in the place of `old`, which must be what [`Self::entry`] gives for the key. Unless
    /// they have the same version, `old` is retained if a snapshot sees it.
    pub fn replace(&mut self, key: &str, old: Option<&Entry>, new: Option<&Entry>) -> Result<()> {
        let now = self.retention().generation;
        let moved = old.filter(|old| new.is_some_and(|new| new.version == old.version));
        let generation = moved.map_or(now, |old| old.generation);
        match new {
            Some(new) if new.generation != generation => {
                self.set_entry(key, old, Some(&Entry { generation, ..new.clone() }))?;
            }
            _ => self.set_entry(key, old, new)?,
        }
        if let Some(old) = old
            && moved.is_none()
            && rows::is_object(key)
            && old.generation < now
            && self.snapshots().any_sees(old.generation..now)
        {
            self.set_entry(&rows::retained_key(key, now), None, Some(old))?;
        }
        Ok(())
    }

    /// Only the extents in which the two differ cost anything.
    fn set_entry(&mut self, key: &str, old: Option<&Entry>, new: Option<&Entry>) -> Result<()> {
        let mut uses: BTreeMap<Extent, [u64; 2]> = BTreeMap::new();
        for (side, entry, count) in [(1, new, Count::Up), (0, old, Count::Down)] {
            let Some(entry) = entry else { continue };
            let (summary, inline_bytes) = (&mut self.own.summary, entry.body.inline_bytes());
            count.apply(&mut summary.inline_bytes, inline_bytes, "inline bytes")?;
            if rows::is_object(key) {
                count.apply(&mut summary.objects, 1, "objects")?;
                count.apply(&mut summary.bytes, entry.body.size(), "bytes")?;
            } else {
                let retention = self.retention_mut();
                count.apply(&mut retention.entries, 1, "retained entries")?;
                count.apply(&mut retention.inline_bytes, inline_bytes, "retained inline bytes")?;
            }
            for &extent in entry.body.extents() {
                uses.entry(extent).or_default()[side] += 1;
            }
        }
        for (extent, [before, after]) in uses {
            let count = if after > before { Count::Up } else { Count::Down };
            let times = match self.state().format {
                Format::One => after.abs_diff(before),
                Format::Two if before > 0 && after > 0 => 0,
                Format::Two => self.change_holders(extent, key, count)?,
            };
            if times > 0 {
                let pack = self.pack_mut(extent.pack)?.ok_or_else(|| unlisted(extent.pack))?;
                count.apply(
                    &mut pack.live_bytes,
                    times * extent.span.bytes,
                    "a pack's live bytes",
                )?;
            }
        }
        if old.is_some() || new.is_some() {
            self.own.rows.insert(key.into(), new.map(Entry::encode));
        }
        Ok(())
    }

    /// Adds or removes a holder. Returns 1 if that makes the extent live or dead, and otherwise 0.
    fn change_holders(&mut self, extent: Extent, object: &str, count: Count) -> Result<u64> {
        let key = rows::extent_key(extent.pack, extent.span.offset);
        // The extents of a new pack can have no rows but this transaction's, which spares a lookup.
        let is_in_new_pack =
            self.packs.get(&extent.pack).is_some_and(|change| change.old.is_none());
        let old = if is_in_new_pack && !self.own.rows.contains_key(&*key) {
            None
        } else {
            self.row(&key, |value| Holders::decode(&key, value))?
        };
        let change = match count {
            Count::Up => add_holder(&key, old, object),
            Count::Down => remove_holder(&key, old, object)?,
        };
        self.own.rows.extend(change.rows);
        self.added_rows += change.added_rows;
        if let [was, is] = change.only_retained
            && was != is
        {
            let pack = self.pack(extent.pack)?.ok_or_else(|| unlisted(extent.pack))?;
            let (count, bytes) = (
                if is { Count::Up } else { Count::Down },
                pack.layout.coded_bytes(extent.span.bytes),
            );
            count.apply(&mut self.retention_mut().coded_bytes, bytes, "retained bytes")?;
        }
        Ok(change.changes_liveness.into())
    }

    pub fn finish(mut self) -> Result<Drafted> {
        let (state, mut dropped) = (self.state(), Vec::new());
        if self.packs.is_empty() && self.added_rows == 0 {
            return Ok(Drafted { delta: self.own, dropped });
        }
        let (layouts, mut usage) =
            (self.layouts(), self.earlier.usage.as_ref().unwrap_or(&state.usage).clone());
        for (id, PackChange { old, new }) in self.packs {
            if new.live_bytes == 0 {
                dropped.push((id, new.clone()));
            }
            let new = (new.live_bytes > 0).then_some(new);
            if state.format == Format::One {
                self.own.packs.insert(id, new);
                continue;
            }
            let counted = usage.replace(old.as_deref(), new.as_deref(), &layouts);
            counted.map_err(|invalid| invalid.within("the catalog"))?;
            let rows_of = |pack: Option<Arc<PackRecord>>| {
                pack.map_or_else(Vec::new, |pack| rows::of_pack(id, &pack, &layouts))
            };
            let (old_rows, new_rows) = (rows_of(old), rows_of(new));
            self.added_rows += new_rows.len() as i64 - old_rows.len() as i64;
            for (key, _) in old_rows.iter().filter(|row| !new_rows.contains(row)) {
                self.own.rows.insert(key.clone(), None);
            }
            for (key, value) in new_rows.into_iter().filter(|row| !old_rows.contains(row)) {
                self.own.rows.insert(key, Some(value));
            }
        }
        if state.format == Format::Two {
            // This count only steers merges.
            usage.index_rows = usage.index_rows.saturating_add_signed(self.added_rows);
            self.own.usage = Some(usage);
        }
        Ok(Drafted { delta: self.own, dropped })
    }

    fn row<T>(&self, key: &str, decode: impl FnOnce(&[u8]) -> Result<T>) -> Result<Option<T>> {
        match self.own.rows.get(key).or_else(|| self.earlier.rows.get(key)) {
            Some(row) => row.as_deref().map(decode).transpose(),
            None => self.index.row(key, decode),
        }
    }

    fn layouts(&self) -> Layouts {
        let all = self.state().layouts.iter().chain(&self.earlier.layouts).chain(&self.own.layouts);
        all.map(|(&id, layout)| (id, layout.clone())).collect()
    }
}
