//! Finds objects and packs in one state. It hides where each format keeps its packs.

use std::ops::Bound;
use std::sync::Arc;

use super::merge::Merge;
use super::run_reader::RunReader;
use super::state::State;
use crate::format::rows::{self, Holders, Table};
use crate::format::{Entry, Extent, Format, PackId, PackRecord, RowKey};
use crate::{Error, Result};

pub(crate) type Packs = Vec<(PackId, Arc<PackRecord>)>;

pub(crate) struct IndexReader<'a> {
    pub state: Arc<State>,
    pub(super) runs: &'a RunReader,
}

/// The live rows whose keys have one prefix, in order.
pub(crate) struct Rows<'a> {
    merge: Merge<'a>,
    prefix: &'a str,
}

impl Rows<'_> {
    pub fn next(&mut self) -> Result<Option<(RowKey, Arc<[u8]>)>> {
        while let Some((key, row)) = self.merge.next()?
            && key.starts_with(self.prefix)
        {
            if let Some(value) = row {
                return Ok(Some((key, value)));
            }
        }
        Ok(None)
    }
}

impl IndexReader<'_> {
    /// What `decode` makes of the key's value, if the key has one.
    pub(super) fn row<T>(
        &self,
        key: &str,
        decode: impl FnOnce(&[u8]) -> Result<T>,
    ) -> Result<Option<T>> {
        if let Some(row) = self.state.memtable.rows.get(key) {
            return row.as_deref().map(decode).transpose();
        }
        for run in self.state.runs.iter() {
            let Some(listed) = self.runs.seek(run, key)?.blocks.first() else { continue };
            let block = self.runs.block(run, listed)?;
            if let Some((found, value)) = block.row(block.seek(key))
                && found == key
            {
                return value.map(decode).transpose();
            }
        }
        Ok(None)
    }

    /// Starts at the first key that is not below `start`.
    pub fn rows<'s>(&'s self, prefix: &'s str, start: &str) -> Result<Rows<'s>> {
        let start = start.max(prefix);
        let memtable = self.state.memtable.rows.range(RowKey::from(start)..);
        let memtable = memtable.map(|(key, row)| (key.clone(), row.clone()));
        Ok(Rows { merge: Merge::new(self.runs, memtable, &self.state.runs, start)?, prefix })
    }

    pub fn entry(&self, key: &str) -> Result<Option<Entry>> {
        self.row(key, |value| Entry::decode(key, value))
    }

    /// Whether only retained entries hold the extent.
    pub fn is_only_retained(&self, extent: &Extent) -> Result<bool> {
        let key = rows::extent_key(extent.pack, extent.span.offset);
        let holders = self.row(&key, |value| Holders::decode(&key, value))?;
        Ok(holders.is_some_and(|holders| holders.are_all_retained()))
    }

    pub fn pack(&self, id: PackId) -> Result<Option<Arc<PackRecord>>> {
        match self.state.format {
            Format::One => Ok(self.state.packs.get(&id).cloned()),
            Format::Two => self.row(&Table::Packs.key(id), |value| {
                rows::decode_pack(id, value, &self.state.layouts).map(Arc::new)
            }),
        }
    }

    /// The pack of the shard that was moved to a file with this id, if there is one.
    pub fn pack_of_moved_shard(&self, id: PackId) -> Result<Option<PackId>> {
        match self.state.format {
            Format::One => Ok(self.state.moved_shards.get(&id).copied()),
            Format::Two => {
                let key = Table::MovedShards.key(id);
                self.row(&key, |value| rows::decode_moved(&key, value))
            }
        }
    }

    /// The next `limit` packs in order of id.
    pub fn packs_after(&self, after: Option<PackId>, limit: usize) -> Result<Packs> {
        if self.state.format == Format::One {
            let start = after.map_or(Bound::Unbounded, Bound::Excluded);
            let packs = self.state.packs.range((start, Bound::Unbounded)).take(limit);
            return Ok(packs.map(|(&id, pack)| (id, pack.clone())).collect());
        }
        let start = after.map_or_else(String::new, |id| Table::Packs.key(id) + "\0");
        let (mut table, mut packs) = (self.rows(Table::Packs.prefix(), &start)?, Vec::new());
        while packs.len() < limit
            && let Some((key, value)) = table.next()?
        {
            let id = Table::Packs.pack_in(&key)?;
            packs.push((id, Arc::new(rows::decode_pack(id, &value, &self.state.layouts)?)));
        }
        Ok(packs)
    }

    /// Up to `limit` packs that have garbage, those with the greatest share of it first.
    pub fn emptiest_packs(&self, limit: usize) -> Result<Packs> {
        let mut packs = match self.state.format {
            Format::One => self.packs_in_memory(|pack| pack.dead_bytes() > 0, usize::MAX),
            Format::Two => self.packs_listed_in(Table::Garbage, limit)?,
        };
        let share = |pack: &PackRecord| pack.dead_bytes() as f64 / pack.geometry.user_bytes as f64;
        packs.sort_by(|one, two| share(&two.1).total_cmp(&share(&one.1)));
        packs.truncate(limit);
        Ok(packs)
    }

    /// Up to `limit` packs that are worth merging with others.
    pub fn small_packs(&self, limit: usize) -> Result<Packs> {
        match self.state.format {
            Format::One => Ok(self.packs_in_memory(PackRecord::is_small, limit)),
            Format::Two => self.packs_listed_in(Table::SmallPacks, limit),
        }
    }

    fn packs_in_memory(&self, is_wanted: impl Fn(&PackRecord) -> bool, limit: usize) -> Packs {
        let packs = self.state.packs.iter().filter(|(_, pack)| is_wanted(pack)).take(limit);
        packs.map(|(&id, pack)| (id, pack.clone())).collect()
    }

    fn packs_listed_in(&self, table: Table, limit: usize) -> Result<Packs> {
        let (mut listed, mut packs) = (self.rows(table.prefix(), "")?, Vec::new());
        while packs.len() < limit
            && let Some((key, _)) = listed.next()?
        {
            let id = table.pack_in(&key)?;
            packs.push((id, self.pack(id)?.ok_or_else(|| unlisted(id))?));
        }
        Ok(packs)
    }
}

pub(super) fn unlisted(pack: PackId) -> Error {
    Error::corrupt(format!("the catalog names a pack, {pack}, that it does not list"))
}
