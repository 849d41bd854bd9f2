//! A change to the catalog: the payload of one record. A checkpoint's is a change from nothing.
//!
//! Invariant: a delta gives new values and never differences, so applying it needs no lookup.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde_bytes::Bytes;

use super::disk_errors::DiskErrors;
use super::file_name::{PackId, Session};
use super::frame::Format;
use super::invalid::{Invalid, require};
use super::pack_record::{LayoutId, Layouts, PackRecord};
use super::roster::{DiskId, MAX_SEATS};
use super::snapshot::{Generation, Retention, SnapshotRecord};
use super::usage::Usage;
use super::wire;
use crate::layout::{Layout, Recipe};

/// The key of a row of the catalog's tree: an object's key, or one that [`super::rows`] makes.
pub(crate) type RowKey = Arc<str>;

/// A row's encoded value. `None` is a tombstone, which hides the older values of its key.
pub(crate) type Row = Option<Arc<[u8]>>;

#[derive(Clone, Debug, Default)]
pub(crate) struct Delta {
    pub summary: Summary,
    pub layouts: Layouts,
    /// Format 1 only. `None` drops the pack.
    pub packs: BTreeMap<PackId, Option<Arc<PackRecord>>>,
    /// Sessions whose unnamed shards no record may name any more.
    pub voided: BTreeSet<Session>,
    pub rows: BTreeMap<RowKey, Row>,
    /// Format 2 only, and only if it changes.
    pub usage: Option<Usage>,
    /// Format 2 only: the new totals of the disks that have had more errors.
    pub disk_errors: BTreeMap<DiskId, DiskErrors>,
    /// Format 2 only, and only if it changes.
    pub retention: Option<Retention>,
    /// Format 2 only. `None` deletes the snapshot.
    pub snapshots: BTreeMap<Generation, Option<Arc<SnapshotRecord>>>,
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

impl Delta {
    /// A delta that changes nothing in a catalog with this summary.
    pub fn empty(summary: Summary) -> Self {
        Self { summary, ..Self::default() }
    }

    /// About how many bytes it takes in a record.
    pub fn size(&self) -> u64 {
        let row =
            |(key, row): (&RowKey, &Row)| key.len() + 4 + row.as_ref().map_or(0, |it| it.len());
        let pack = |pack: &Option<Arc<PackRecord>>| {
            48 + pack.as_ref().map_or(0, |pack| 4 * pack.shards.len() + 16 * pack.lost.len())
        };
        let rows: usize = self.rows.iter().map(row).sum();
        (rows + self.packs.values().map(pack).sum::<usize>()) as u64
    }

    /// Lays a later delta over this one.
    pub fn absorb(&mut self, later: Delta) {
        self.summary = later.summary;
        self.layouts.extend(later.layouts);
        self.packs.extend(later.packs);
        self.voided.extend(later.voided);
        self.rows.extend(later.rows);
        self.disk_errors.extend(later.disk_errors);
        self.usage = later.usage.or(self.usage.take());
        self.retention = later.retention.or(self.retention.take());
        self.snapshots.extend(later.snapshots);
    }

    /// `known` are the layouts of the deltas before this one.
    pub fn encode(&self, format: Format, known: &Layouts) -> Vec<u8> {
        let mut all_layouts = known.clone();
        all_layouts.extend(self.layouts.clone());
        let layout = |layout: &Layout| match layout.recipe() {
            Recipe::Xor { spec, parts, columns } => wire::Layout::Xor { spec, parts, columns },
            Recipe::ReedSolomon { data, parity } => wire::Layout::ReedSolomon { data, parity },
        };
        let pack = |(&id, pack): (&PackId, &Option<Arc<PackRecord>>)| {
            (id.into(), pack.as_ref().map(|pack| pack.to_wire(id, &all_layouts)))
        };
        let Summary { default_layout, objects, bytes, inline_bytes, clock_nanos, void_before } =
            self.summary;
        let delta = wire::Delta {
            default_layout: default_layout.0,
            objects,
            bytes,
            inline_bytes,
            clock_nanos,
            void_before,
            layouts: self.layouts.iter().map(|(id, it)| (id.0, layout(it))).collect(),
            packs: self.packs.iter().map(pack).collect(),
            voided: self.voided.iter().map(|session| (session.begun, session.nonce)).collect(),
            entries: self
                .rows
                .iter()
                .map(|(key, row)| (&**key, row.as_deref().map(Bytes::new)))
                .collect(),
        };
        match format {
            Format::One => wire::encode(&delta),
            Format::Two => wire::encode(&(delta, self.tail())),
        }
    }

    fn tail(&self) -> wire::DeltaTail<'_> {
        let (errors, snapshots) = (self.disk_errors.iter(), self.snapshots.iter());
        wire::DeltaTail {
            usage: self.usage.as_ref().map(Usage::to_wire),
            disk_errors: errors.map(|(id, it)| (id.0, it.reads, it.writes, it.checksums)).collect(),
            retention: self.retention.as_ref().map(Retention::to_wire),
            snapshots: snapshots
                .map(|(id, it)| (id.0, it.as_deref().map(SnapshotRecord::to_wire)))
                .collect(),
        }
    }

    /// `known` are the layouts of the deltas before this one.
    pub fn decode(format: Format, payload: &[u8], known: &Layouts) -> Result<Self, Invalid> {
        let (delta, tail): (wire::Delta<'_>, wire::DeltaTail<'_>) = match format {
            Format::One => (postcard::from_bytes(payload)?, wire::DeltaTail::default()),
            Format::Two => postcard::from_bytes(payload)?,
        };
        require!(
            format == Format::One || delta.packs.is_empty(),
            "a record of format 2 lists packs"
        );
        let (mut layouts, mut all_layouts) = (Layouts::new(), known.clone());
        for (id, layout) in delta.layouts {
            require!(
                id < u32::MAX && !known.contains_key(&LayoutId(id)),
                "layout {id} cannot be added"
            );
            layouts.insert(LayoutId(id), decode_layout(layout)?);
        }
        all_layouts.extend(layouts.clone());
        let mut packs = BTreeMap::new();
        for (id, pack) in delta.packs {
            let pack = pack.map(|pack| PackRecord::from_wire(id.into(), pack, &all_layouts));
            packs.insert(id.into(), pack.transpose()?.map(Arc::new));
        }
        let default_layout = LayoutId(delta.default_layout);
        require!(
            all_layouts.contains_key(&default_layout),
            "the default layout, {}, is not listed",
            default_layout.0
        );
        let mut snapshots = BTreeMap::new();
        for (generation, snapshot) in tail.snapshots {
            let snapshot = snapshot.map(SnapshotRecord::from_wire).transpose()?;
            snapshots.insert(Generation(generation), snapshot.map(Arc::new));
        }
        let rows =
            delta.entries.into_iter().map(|(key, row)| (key.into(), row.map(|it| it[..].into())));
        Ok(Self {
            summary: Summary {
                default_layout,
                objects: delta.objects,
                bytes: delta.bytes,
                inline_bytes: delta.inline_bytes,
                clock_nanos: delta.clock_nanos,
                void_before: delta.void_before,
            },
            layouts,
            packs,
            voided: delta
                .voided
                .into_iter()
                .map(|(begun, nonce)| Session { begun, nonce })
                .collect(),
            rows: rows.collect(),
            usage: tail.usage.map(|usage| Usage::from_wire(usage, &all_layouts)).transpose()?,
            retention: tail.retention.map(Retention::from_wire).transpose()?,
            snapshots,
            disk_errors: tail
                .disk_errors
                .into_iter()
                .map(|(disk, reads, writes, checksums)| {
                    (DiskId(disk), DiskErrors { reads, writes, checksums })
                })
                .collect(),
        })
    }
}

fn decode_layout(layout: wire::Layout) -> Result<Layout, Invalid> {
    let recipe = match layout {
        wire::Layout::Xor { spec, parts, columns } => {
            require!(
                columns.len() <= MAX_SEATS,
                "a layout has {} columns, over the limit of {MAX_SEATS}",
                columns.len()
            );
            Recipe::Xor { spec, parts, columns }
        }
        wire::Layout::ReedSolomon { data, parity } => Recipe::ReedSolomon { data, parity },
    };
    Layout::from_recipe(recipe)
        .map_err(|error| Invalid::new(format!("a layout is not valid ({error})")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_delta_must_name_layouts_that_are_listed() {
        let known = Layouts::from([(LayoutId(0), "copies:1".parse().unwrap())]);
        for format in [Format::One, Format::Two] {
            let decoded = |id| {
                let delta =
                    Delta::empty(Summary { default_layout: LayoutId(id), ..Summary::default() });
                Delta::decode(format, &delta.encode(format, &known), &known).map(drop)
            };
            assert_eq!(decoded(0), Ok(()));
            assert_eq!(decoded(1), Err(Invalid::new("the default layout, 1, is not listed")));
        }
    }
}
