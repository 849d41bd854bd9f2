//! What the catalog says at one moment, in the simulation's terms.

use std::collections::BTreeMap;

use crate::catalog::Catalog;
use crate::format::{FileName, Format, Geometry, PackRecord, Role, Seat};
use crate::testing::SimNode;
use crate::testing::simulation::model::{Content, Contents, KEYS};
use crate::testing::simulation::promise::Slots;
use crate::{Layout, Result};

pub(in crate::testing::simulation) struct Facts {
    pub contents: Contents,
    pub format: Format,
    pub default_layout: Layout,
    /// The layout of each extent that a convert would move, with its object's key.
    pub extent_layouts: Vec<(&'static str, Layout)>,
    pub seats: Vec<Seating>,
    pub(super) packs: Vec<Pack>,
    pub(super) runs: Vec<FileName>,
}

pub(in crate::testing::simulation) struct Seating {
    pub slot: usize,
    pub seat: Seat,
    /// The disk that readers take the seat's shards from.
    pub holder: Option<SimNode>,
}

pub(super) struct Pack {
    pub survives: usize,
    geometry: Geometry,
    /// Each with its slot.
    shards: Vec<(usize, FileName)>,
}

impl Pack {
    pub fn slots(&self) -> Slots {
        Slots::of(self.shards.iter().map(|&(slot, _)| slot))
    }
}

impl Facts {
    /// `disks` are those that the catalog was opened on, with their slots.
    pub(super) fn of(catalog: &Catalog, disks: &[(SimNode, usize)]) -> Result<Self> {
        let (mut contents, mut extents) = (Contents::default(), Vec::new());
        for (key, content) in KEYS.into_iter().zip(&mut contents) {
            let Some(entry) = catalog.get(key)? else { continue };
            *content = Some(Content::with_id(&entry.attributes, entry.body.size()));
            if !entry.is_pinned {
                extents.extend(entry.body.extents().iter().map(|extent| (key, extent.pack)));
            }
        }
        let (view, state) = (catalog.view(), catalog.state());
        let seating = |seat: &Seat| {
            let mut found = view.found.iter().zip(disks);
            let holder = view.holder(seat.id);
            let holder = holder.and_then(|holder| found.find(|(it, _)| std::ptr::eq(*it, holder)));
            let named = || disks.iter().find(|(disk, _)| disk.name() == seat.location);
            let holder = holder.map(|(_, listed)| listed);
            let (_, slot) = holder.or_else(named)?;
            Some(Seating { slot: *slot, seat: seat.clone(), holder: holder.map(|it| it.0.clone()) })
        };
        let seats: Vec<_> = state.roster.seats.iter().filter_map(seating).collect();
        let pack = |record: &PackRecord| {
            let slot_of = |seat| seats.iter().find(|it| it.seat.id == seat).map(|it| it.slot);
            let shard = |(seat, file)| (slot_of(seat).unwrap_or(Slots::NOWHERE), file);
            let (survives, geometry) = (record.layout.survives(), record.geometry.clone());
            Pack { survives, geometry, shards: record.files().map(shard).collect() }
        };
        let packs = catalog.packs(None).collect::<Result<BTreeMap<_, _>>>()?;
        let layout_of = |(key, pack)| Some((key, packs.get(&pack)?.layout.clone()));
        Ok(Self {
            contents,
            format: state.format,
            default_layout: state.default_layout().clone(),
            extent_layouts: extents.into_iter().filter_map(layout_of).collect(),
            packs: packs.values().map(|record| pack(record)).collect(),
            runs: state.runs.iter().map(|run| run.at.file()).collect(),
            seats,
        })
    }

    /// The slot's seat, unless it has none or the next commit takes that away.
    pub fn seating(&self, slot: usize) -> Option<&Seating> {
        self.seats.iter().find(|it| it.slot == slot && it.seat.role != Role::Leaving)
    }

    /// The slots whose seats had other disks in `before`.
    pub fn reseated_since(&self, before: &Self) -> Slots {
        let is_new = |now: &&Seating| {
            before.seating(now.slot).is_some_and(|then| then.seat.disk != now.seat.disk)
        };
        Slots::of(self.seats.iter().filter(is_new).map(|it| it.slot))
    }

    /// The slots whose disks now lack a shard that belongs there.
    pub fn slots_that_lack_shards(&self) -> Slots {
        self.packs.iter().fold(Slots::NONE, |slots, pack| slots | self.slots_that_lack(pack))
    }

    pub fn is_holder(&self, disk: &SimNode) -> bool {
        self.seats.iter().filter_map(|it| it.holder.as_ref()).any(|holder| holder.is(disk))
    }

    pub(super) fn slots_without_a_disk(&self) -> Slots {
        let empty = self.seats.iter().filter(|it| it.holder.is_none());
        Slots::of(empty.filter(|it| it.seat.role != Role::Leaving).map(|it| it.slot))
    }

    pub(super) fn slots_that_lack(&self, pack: &Pack) -> Slots {
        let is_lacking = |&&(slot, file): &&(usize, FileName)| {
            let seating = self.seats.iter().find(|it| it.slot == slot);
            let holder = seating.and_then(|it| it.holder.as_ref());
            let length =
                |disk: &SimNode| Some(disk.state().disk.files.get(&(file, None))?.bytes.len());
            // Only a shard that grows can fall short without a fault.
            let least_bytes =
                if pack.geometry.is_shared() { pack.geometry.shard_bytes() } else { 0 };
            holder.and_then(length).is_none_or(|bytes| (bytes as u64) < least_bytes)
        };
        Slots::of(pack.shards.iter().filter(is_lacking).map(|&(slot, _)| slot))
    }

    /// How many segments have been appended to the packs.
    pub fn appends(&self) -> usize {
        self.packs.iter().map(|pack| pack.geometry.segments() - 1).sum()
    }

    /// Whether some shared pack has this shard.
    pub(super) fn shares(&self, file: FileName) -> bool {
        let shared = self.packs.iter().filter(|pack| pack.geometry.is_shared());
        shared.flat_map(|pack| &pack.shards).any(|&(_, shard)| shard == file)
    }

    /// Whether some pack has this shard.
    pub(super) fn names(&self, file: FileName) -> bool {
        self.packs.iter().flat_map(|pack| &pack.shards).any(|&(_, shard)| shard == file)
    }
}
