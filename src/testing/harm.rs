//! Damages the bytes of one object, wherever they lie.
//!
//! Invariant: it damages as many nodes as it was asked to, or else fails and damages none.

use std::ops::Range;

use super::SimNode;
use super::disk::Flaw;
use crate::codec::BLOCK_BYTES;
use crate::format::{Area, Body, Entry, Extent, FileName, Geometry, PackRecord, SeatId, Slab};
use crate::layout::{Cell, Column, Layout, Part};
use crate::objects::find_entry;
use crate::{Error, Result, Store};

/// Damage to one object, on [`SimNode`]s.
///
/// It takes the nodes that matter most first: one that a read would go to, and then those that
/// could stand in for it. Blocks of 4 KiB are the unit of checksums, so the bytes that share a
/// block or a sum with the range suffer too, also those of other small objects.
///
/// An object of up to 32 KiB may still ride in the catalog, and then the damage is to the nodes'
/// copies of that. A handle has those in memory, so it shows in a status or after reopening. In the
/// last commit it looks like a torn write: with no good copy left, that commit is undone.
///
/// ```
/// use duplet::testing::{Harm, SimNode};
///
/// let disks = SimNode::many(7);
/// let store = duplet::Options::new().nodes(&disks).create_on_nodes(&"simplex:3".parse()?)?;
/// store.put("photo", &[7; 100_000])?;
/// Harm::object("photo").range(0..10).nodes(3).apply(&store, &disks)?;
/// assert_eq!(store.get("photo")?, [7; 100_000]);
/// Harm::object("photo").range(0..10).nodes(4).apply(&store, &disks)?;
/// assert_eq!(store.get("photo").unwrap_err().kind(), duplet::ErrorKind::Corrupt);
/// # Ok::<(), duplet::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use = "it does nothing until it is applied"]
pub struct Harm {
    key: String,
    range: Option<Range<u64>>,
    nodes: usize,
    flaw: Flaw,
}

/// The bytes to damage on one node.
struct Target<'a> {
    disk: &'a SimNode,
    places: Vec<(FileName, u64)>,
}

impl Harm {
    /// Flips a bit in each block of the object, on one node.
    pub fn object(key: impl Into<String>) -> Self {
        Self { key: key.into(), range: None, nodes: 1, flaw: Flaw::FlippedBit }
    }

    /// Damages only the blocks of this range.
    pub fn range(mut self, range: Range<u64>) -> Self {
        self.range = Some(range);
        self
    }

    /// Damages so many nodes. An object of several packs suffers on so many nodes of each.
    pub fn nodes(mut self, count: usize) -> Self {
        self.nodes = count;
        self
    }

    /// Makes reads of those blocks fail with an I/O error instead, as bad sectors do, until the
    /// file is written again.
    pub fn unreadable(mut self) -> Self {
        self.flaw = Flaw::BadSector;
        self
    }

    /// Does the damage to the version that `store` sees, and returns the nodes that suffered. They
    /// are among `disks`, so give only some to choose them. Doing it again undoes nothing.
    ///
    /// # Errors
    /// As for [`Store::info`]; [`InvalidInput`](crate::ErrorKind::InvalidInput), with nothing
    /// damaged, if the range is empty or passes the end, or too few of `disks` hold it.
    pub fn apply(&self, store: &Store, disks: &[SimNode]) -> Result<Vec<SimNode>> {
        let entry = find_entry(store.catalog(), &self.key)?;
        let size = entry.body.size();
        let range = self.range.clone().unwrap_or(0..size);
        if range.is_empty() || range.end > size || self.nodes == 0 {
            return Err(self.refusal(format_args!(
                "it has {size} bytes; give a range within those that is not empty, and at least one node"
            )));
        }
        let targets = match &entry.body {
            Body::Inline(_) => self.first_of(in_catalogs(&entry, &range, disks))?,
            Body::Extents(extents) => self.in_packs(store, extents, &range, disks)?,
        };
        let mut harmed: Vec<SimNode> = Vec::new();
        for Target { disk, places } in targets {
            for (file, offset) in places {
                disk.damage(file, offset as usize, self.flaw);
            }
            if !harmed.iter().any(|it| it.is(disk)) {
                harmed.push(disk.clone());
            }
        }
        Ok(harmed)
    }

    fn in_packs<'a>(
        &self,
        store: &Store,
        extents: &[Extent],
        range: &Range<u64>,
        disks: &'a [SimNode],
    ) -> Result<Vec<Target<'a>>> {
        let view = store.catalog().view();
        let disk_of = |seat: SeatId| {
            let name = view.standing_for(seat)?.node.location.to_string();
            disks.iter().find(|disk| disk.name() == name)
        };
        let (mut targets, mut start) = (Vec::new(), 0);
        for Extent { pack, span } in extents {
            let within = |at: u64| span.offset + at.saturating_sub(start).min(span.bytes);
            let in_pack = within(range.start)..within(range.end);
            start += span.bytes;
            if !in_pack.is_empty() {
                let pack = store.catalog().pack(*pack)?;
                let pack = pack.ok_or_else(|| self.refusal("it has just been moved; try again"))?;
                targets.extend(self.first_of(in_shards(&pack, in_pack, disk_of))?);
            }
        }
        Ok(targets)
    }

    fn first_of<'a>(&self, mut targets: Vec<Target<'a>>) -> Result<Vec<Target<'a>>> {
        if targets.len() < self.nodes {
            let (asked, holders) = (self.nodes, targets.len());
            return Err(self.refusal(format_args!(
                "{asked} nodes were asked for, and {holders} of those given hold its bytes"
            )));
        }
        targets.truncate(self.nodes);
        Ok(targets)
    }

    fn refusal(&self, why: impl std::fmt::Display) -> Error {
        Error::invalid(format!("nothing of {:?} was damaged: {why}", self.key)).with_key(&self.key)
    }
}

/// The nodes whose journals or runs have an inline entry, which ends in the object's bytes.
fn in_catalogs<'a>(entry: &Entry, range: &Range<u64>, disks: &'a [SimNode]) -> Vec<Target<'a>> {
    let encoded = entry.encode();
    let head_bytes = encoded.len() as u64 - entry.body.size();
    let target = |disk: &'a SimNode| {
        let place = |file| {
            let bytes = disk.state().disk.files.get(&(file, None))?.bytes_before_flips();
            let at = bytes.windows(encoded.len()).rposition(|it| *it == *encoded)?;
            Some((file, at as u64 + head_bytes + range.start))
        };
        Target {
            disk,
            places: disk.files_in(Area::Catalog).into_iter().filter_map(place).collect(),
        }
    };
    disks.iter().map(target).filter(|target| !target.places.is_empty()).collect()
}

/// The nodes that have a shard of the pack, in the order of their weight for the range's first byte.
fn in_shards<'a>(
    pack: &PackRecord,
    range: Range<u64>,
    disk_of: impl Fn(SeatId) -> Option<&'a SimNode>,
) -> Vec<Target<'a>> {
    let (part, offsets) = shard_offsets(&pack.geometry, range);
    let mut columns: Vec<_> = (0..).map(Column).zip(pack.files()).collect();
    columns.sort_by_key(|&(column, _)| distance(&pack.layout, column, part));
    let target = |(_, (seat, file))| {
        let disk = disk_of(seat).filter(|disk| disk.files_in(Area::Shards).contains(&file))?;
        Some(Target { disk, places: offsets.iter().map(|&offset| (file, offset)).collect() })
    };
    columns.into_iter().filter_map(target).collect()
}

/// The part in which `range` starts, and where in every shard one byte of each of its blocks is.
fn shard_offsets(geometry: &Geometry, range: Range<u64>) -> (Part, Vec<u64>) {
    let (mut first_part, mut offsets) = (None, Vec::new());
    for stripe in 0..geometry.stripes() {
        let (user, cell_bytes) = (geometry.user_range(stripe), geometry.whole(stripe).bytes());
        let mut at = range.start.max(user.start);
        while at < range.end.min(user.end) {
            let in_stripe = (at - user.start) as usize;
            let (block, in_block) = (in_stripe % cell_bytes / BLOCK_BYTES, in_stripe % BLOCK_BYTES);
            first_part.get_or_insert(Part((in_stripe / cell_bytes) as u16));
            let slab = Slab { stripe, blocks: block..block + 1 };
            let rows = 0..geometry.rows as u16;
            offsets.extend(rows.map(|row| geometry.cell_offset(&slab, row) + in_block as u64));
            at += (BLOCK_BYTES - in_block) as u64;
        }
    }
    (first_part.expect("an extent lies within its pack"), offsets)
}

/// Zero if the column has the part itself, one if it has a sum with the part, and otherwise two.
fn distance(layout: &Layout, column: Column, part: Part) -> u8 {
    let of_cell = |row| match layout.terms(Cell { column, row }) {
        [(only, _)] if *only == part => 0,
        terms if terms.iter().any(|(it, _)| *it == part) => 1,
        _ => 2,
    };
    (0..layout.cells() as u16).map(of_cell).min().unwrap_or(2)
}
