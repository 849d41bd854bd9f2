//! A change to the catalog: what one record holds.
//!
//! Invariant: a delta gives new values and never differences, so applying it needs no lookup.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use super::entry::Stored;
use super::roster::SeatId;
use crate::format::{FileName, Geometry, PackId, Session};
use crate::layout::Layout;

/// Stands for a layout in the records of packs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct LayoutId(pub u32);

#[derive(Clone, Debug, Default)]
pub(crate) struct Delta {
    pub summary: Summary,
    pub layouts: BTreeMap<LayoutId, Layout>,
    /// `None` drops the pack.
    pub packs: BTreeMap<PackId, Option<Arc<PackRecord>>>,
    /// Sessions whose unnamed shards no record may name any more.
    pub voided: BTreeSet<Session>,
    pub entries: BTreeMap<String, Stored>,
}

/// The single values of a catalog. Every record carries them all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Summary {
    pub default_layout: LayoutId,
    pub objects: u64,
    pub bytes: u64,
    pub inline_bytes: u64,
    /// The latest commit time given out.
    pub clock_nanos: u64,
    /// Every session begun before this sequence number is void.
    pub void_before: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct PackRecord {
    pub layout: Layout,
    pub geometry: Geometry,
    /// The bytes of the extents that name the pack, counting copies again. At zero it is dropped.
    pub live_bytes: u64,
    /// One for each column, on distinct seats.
    pub shards: Vec<Placement>,
    /// When a scrub last read all of it, in nanoseconds since 1970.
    pub verified_nanos: Option<u64>,
    /// The user bytes that this scrub could not recover.
    pub lost: Vec<Range<u64>>,
}

/// Where a shard belongs. Whether it is there is for a listing of the node to say.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Placement {
    pub seat: SeatId,
    /// The pack's own, until the shard is moved. So a late removal never hits a newer file.
    pub ticket: PackId,
}

impl PackRecord {
    /// The seat and file of each shard, by column.
    pub fn files(&self) -> impl Iterator<Item = (SeatId, FileName)> {
        self.shards
            .iter()
            .zip(0..)
            .map(|(it, column)| (it.seat, FileName::Shard(it.ticket, column)))
    }

    /// The user bytes that no extent names any more.
    pub fn dead_bytes(&self) -> u64 {
        self.geometry.user_bytes.saturating_sub(self.live_bytes)
    }

    /// The bytes of all its shards.
    pub fn stored_bytes(&self) -> u64 {
        self.geometry.shard_bytes() * self.shards.len() as u64
    }
}

impl Delta {
    /// About how many bytes it takes in a record.
    pub fn size(&self) -> u64 {
        let entry = |(key, stored): (&String, &Stored)| {
            key.len() + 4 + stored.as_ref().map_or(0, |bytes| bytes.len())
        };
        let pack = |pack: &Option<Arc<PackRecord>>| {
            48 + pack.as_ref().map_or(0, |pack| 4 * pack.shards.len() + 16 * pack.lost.len())
        };
        let entries: usize = self.entries.iter().map(entry).sum();
        (entries + self.packs.values().map(pack).sum::<usize>()) as u64
    }

    /// Lays a later delta over this one.
    pub fn absorb(&mut self, later: Delta) {
        self.summary = later.summary;
        self.layouts.extend(later.layouts);
        self.packs.extend(later.packs);
        self.voided.extend(later.voided);
        self.entries.extend(later.entries);
    }
}
