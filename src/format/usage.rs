//! Sums over all packs. Format 2 stores them, and on format 1 each reader adds them up.

use std::collections::BTreeMap;

use super::invalid::{Invalid, require};
use super::pack_record::{LayoutId, Layouts, PackRecord};
use super::roster::SeatId;
use super::wire;

/// No true sum gets near this, so adding a few of them cannot overflow.
const MAX_SUM: u64 = 1 << 60;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Usage {
    /// The bytes of the shards on each seat that has any.
    seat_bytes: BTreeMap<SeatId, u64>,
    /// The number of packs in each layout that has any.
    pub layout_packs: BTreeMap<LayoutId, u64>,
    /// Coded bytes, on all nodes together.
    pub stored_bytes: u64,
    pub garbage_bytes: u64,
    pub small_packs: u64,
    /// No shard that compaction might rewrite is larger. It falls only once there is no pack left.
    pub largest_shard_bytes: u64,
    /// The live rows of the catalog's tree that are not objects.
    pub index_rows: u64,
    /// Rises whenever a pack is dropped or a shard moves, which tells readers to close old files.
    pub moves: u64,
}

impl Usage {
    /// The bytes of the shards that belong on a seat.
    pub fn on(&self, seat: SeatId) -> u64 {
        self.seat_bytes.get(&seat).copied().unwrap_or(0)
    }

    pub fn packs(&self) -> u64 {
        self.layout_packs.values().fold(0, |sum, &packs| sum.saturating_add(packs))
    }

    /// Counts `new` in the place of `old`. Either may be no pack at all.
    pub fn replace(
        &mut self,
        old: Option<&PackRecord>,
        new: Option<&PackRecord>,
        layouts: &Layouts,
    ) -> Result<(), Invalid> {
        if let Some(new) = new {
            self.count(new, layouts, |sum, more| sum.checked_add(more).filter(|&it| it < MAX_SUM))?;
            if !new.geometry.is_pinned {
                self.largest_shard_bytes = self.largest_shard_bytes.max(new.geometry.shard_bytes());
            }
        }
        if let Some(old) = old {
            self.count(old, layouts, u64::checked_sub)?;
            self.moves += u64::from(new.is_none_or(|new| new.shards != old.shards));
            self.seat_bytes.retain(|_, bytes| *bytes > 0);
            self.layout_packs.retain(|_, packs| *packs > 0);
        }
        if self.layout_packs.is_empty() {
            self.largest_shard_bytes = 0;
        }
        Ok(())
    }

    fn count(
        &mut self,
        pack: &PackRecord,
        layouts: &Layouts,
        by: fn(u64, u64) -> Option<u64>,
    ) -> Result<(), Invalid> {
        let change = |sum: &mut u64, amount: u64| -> Result<(), Invalid> {
            let problem = || {
                Invalid::new(format!(
                    "a pack's share, {amount}, does not fit the sum {sum} over all packs"
                ))
            };
            *sum = by(*sum, amount).ok_or_else(problem)?;
            Ok(())
        };
        let shard_bytes = pack.geometry.shard_bytes();
        for shard in &pack.shards {
            change(self.seat_bytes.entry(shard.seat).or_default(), shard_bytes)?;
        }
        change(self.layout_packs.entry(LayoutId::of(&pack.layout, layouts)).or_default(), 1)?;
        change(&mut self.stored_bytes, pack.layout.coded_bytes(pack.geometry.user_bytes))?;
        change(&mut self.garbage_bytes, pack.layout.coded_bytes(pack.dead_bytes()))?;
        change(&mut self.small_packs, pack.small_packs())
    }

    pub(super) fn to_wire(&self) -> wire::Usage {
        wire::Usage {
            stored_bytes: self.stored_bytes,
            garbage_bytes: self.garbage_bytes,
            small_packs: self.small_packs,
            largest_shard_bytes: self.largest_shard_bytes,
            index_rows: self.index_rows,
            moves: self.moves,
            seats: self.seat_bytes.iter().map(|(seat, &bytes)| (seat.0, bytes)).collect(),
            layouts: self.layout_packs.iter().map(|(id, &packs)| (id.0, packs)).collect(),
        }
    }

    pub(super) fn from_wire(usage: wire::Usage, known: &Layouts) -> Result<Self, Invalid> {
        let wire::Usage {
            stored_bytes,
            garbage_bytes,
            small_packs,
            largest_shard_bytes,
            index_rows,
            moves,
            seats,
            layouts,
        } = usage;
        let sums =
            [stored_bytes, garbage_bytes, small_packs, largest_shard_bytes, index_rows, moves];
        for sum in seats.iter().chain(&layouts).map(|pair| pair.1).chain(sums) {
            require!(sum < MAX_SUM, "a sum over the packs, {sum}, is over 2^60");
        }
        for &(id, _) in &layouts {
            require!(
                known.contains_key(&LayoutId(id)),
                "packs have layout {id}, which is not listed"
            );
        }
        Ok(Self {
            seat_bytes: seats.into_iter().map(|(seat, bytes)| (SeatId(seat), bytes)).collect(),
            layout_packs: layouts.into_iter().map(|(id, packs)| (LayoutId(id), packs)).collect(),
            stored_bytes,
            garbage_bytes,
            small_packs,
            largest_shard_bytes,
            index_rows,
            moves,
        })
    }
}
