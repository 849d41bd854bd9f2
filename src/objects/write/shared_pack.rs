//! A committed pack that its writer goes on appending to, so that a put creates no file.
//!
//! Invariant: only that writer appends, one segment at a time, and never again after a failure. A
//! commit names a segment only while the pack is still growing, with the same shards on the same
//! disks. So whoever copies or rebuilds a shard seals the pack first, and no segment can escape them.

use std::sync::Arc;

use super::new_pack::NewPack;
use super::open_pack::NODE_SHARE;
use crate::catalog::{Catalog, Draft, Needs, compaction_share};
use crate::cluster::{ClusterView, Disk};
use crate::format::{Extent, Geometry, MAX_SEGMENTS, PackId, PackRecord, Placement, Roster, Span};
use crate::objects::parts::Objects;
use crate::objects::placement::{Purpose, Room};
use crate::pack::{Identity, PackWriter};
use crate::runtime::Mutex;
use crate::{Layout, Result};

/// Segments whose commits have all failed count in no sum until a later one is named, so a pack takes
/// no more of them than this.
const UNNAMED_BYTES: u64 = 32 << 20;

/// The bounds on the user bytes at which a pack is [full](SharedPack::is_full).
const LEAST_FULL_BYTES: u64 = 512 << 10;
const MOST_FULL_BYTES: u64 = 64 << 20;

pub(super) struct SharedPack {
    pub id: PackId,
    pub layout: Layout,
    shards: Vec<Placement>,
    /// For each column, the disk that takes its shard, unless that seat has none at hand.
    disks: Vec<Option<Disk>>,
    /// The nodes among which it was placed.
    view: Arc<ClusterView>,
    roster: Arc<Roster>,
    /// What its shards hold. An append takes this, and puts it back only if every shard has grown.
    written: Mutex<Option<Geometry>>,
}

/// A shared pack as one append left it. All of that is durable.
#[derive(Clone)]
pub(super) struct Grown {
    pub pack: Arc<SharedPack>,
    pub geometry: Geometry,
}

impl SharedPack {
    /// Goes on with a pack that has just been committed, unless it lacks the shard of a node that is
    /// there. Later puts should try that node again.
    pub fn of(objects: &Objects, pack: &NewPack) -> Option<Self> {
        let (view, record) = (objects.catalog.view(), &pack.record);
        let mut columns = record.shards.iter().zip(&pack.disks);
        if columns.any(|(shard, disk)| disk.is_none() && view.holder(shard.seat).is_some()) {
            return None;
        }
        Some(Self {
            id: pack.id,
            layout: record.layout.clone(),
            shards: record.shards.clone(),
            disks: pack.disks.clone(),
            view,
            roster: objects.catalog.state().roster.clone(),
            written: Mutex::new(Some(record.geometry.clone())),
        })
    }

    /// Writes `contents`, none of them empty, as one segment, and syncs each shard once. Gives
    /// their extents, or `None` if the pack is to take no more.
    pub fn append(
        self: &Arc<Self>,
        objects: &Objects,
        contents: &[&[u8]],
    ) -> Option<(Grown, Vec<Extent>)> {
        let before = self.written.lock().take()?;
        let bytes = contents.iter().map(|bytes| bytes.len() as u64).sum();
        if !self.is_still_fit(objects, &before) || !self.has_room(objects, &before, bytes) {
            return None;
        }
        let mut offset = before.user_bytes;
        let mut writer = PackWriter::new(
            Identity { store: objects.catalog.state().store, pack: self.id },
            &self.layout,
            before,
            self.disks.iter().map(|disk| Some(disk.as_ref()?.node.clone())).collect(),
            Purpose::Put.spare(&self.layout, objects.format()),
            objects.catalog.cluster.config.policy,
            objects.environment().compute_workers(),
        );
        contents.iter().try_for_each(|bytes| writer.write_extent(bytes)).ok()?;
        if writer.has_failed() {
            return None;
        }
        let sealing = writer.seal().ok()?;
        if sealing.wait().iter().zip(&self.disks).any(|it| matches!(it, (Some(_), Some(_)))) {
            return None;
        }

        let mut extents = Vec::new();
        for (content, &crc) in contents.iter().zip(&sealing.extent_crcs) {
            let bytes = content.len() as u64;
            extents.push(Extent { pack: self.id, span: Span { offset, bytes, crc } });
            offset += bytes;
        }
        *self.written.lock() = Some(sealing.geometry.clone());
        Some((Grown { pack: self.clone(), geometry: sealing.geometry.clone() }, extents))
    }

    /// Whether the next pack should be founded. This one takes appends meanwhile, so that nobody
    /// waits for the new files.
    ///
    /// A small store has small packs, since on a full disk a pack's garbage can be freed only if what
    /// is live in it fits the working space.
    pub fn is_full(&self, objects: &Objects, written: &Geometry) -> bool {
        let state = objects.catalog.state();
        let outgrows_working_space =
            |shard: &Placement| written.shard_bytes() >= compaction_share(&state, shard.seat);
        written.segments() >= MAX_SEGMENTS / 2
            || written.user_bytes >= MOST_FULL_BYTES.min(objects.settings.pack_bytes / 2)
            || (written.user_bytes >= LEAST_FULL_BYTES
                && self.shards.iter().any(outgrows_working_space))
    }

    /// Whether the store is as it was when the pack was placed, as far as this handle knows.
    fn is_still_fit(&self, objects: &Objects, written: &Geometry) -> bool {
        let (catalog, view) = (&objects.catalog, objects.catalog.view());
        let has_slow_node = view.holders().count() > self.layout.nodes()
            && self.disks.iter().flatten().any(|disk| disk.node.pace().is_avoided());
        let may_grow = |record: &PackRecord| {
            record.is_growing && written.user_bytes <= record.geometry.user_bytes + UNNAMED_BYTES
        };
        !has_slow_node
            && view.has_same_holders(&self.view)
            && catalog.state().roster == self.roster
            && matches!(catalog.pack(self.id), Ok(Some(record)) if may_grow(&record))
    }

    fn has_room(&self, objects: &Objects, written: &Geometry, bytes: u64) -> bool {
        let mut grown = written.with_new_segment();
        grown.user_bytes += bytes;
        let more_bytes = grown.shard_bytes() - written.shard_bytes();
        let demand = Purpose::Put.demand(&self.layout, objects.format(), more_bytes);
        let rooms = objects.space.rooms(&objects.catalog.view());
        let takes_it = |room: &Room| {
            room.is_writable()
                && demand.free_in(room) >= more_bytes
                && grown.shard_bytes() <= room.size_bytes / NODE_SHARE
        };
        let has_room = |(shard, disk): (&Placement, &Option<Disk>)| {
            disk.is_none() || rooms.iter().any(|room| room.seat == shard.seat && takes_it(room))
        };
        grown.user_bytes <= objects.settings.pack_bytes
            && grown.segments() <= MAX_SEGMENTS
            && self.shards.iter().zip(&self.disks).all(has_room)
    }
}

impl Grown {
    /// Names the segments so far, and says whether that may still be done.
    pub fn name(&self, draft: &mut Draft<'_>) -> Result<bool> {
        let SharedPack { id, shards, disks, .. } = &*self.pack;
        let mut columns = shards.iter().zip(disks);
        if columns.any(|(shard, disk)| draft.admit(*id, shard.seat, disk.as_ref()).is_err()) {
            return Ok(false);
        }
        let Some(record) = draft.pack_mut(*id)? else { return Ok(false) };
        if !record.is_growing || record.shards != *shards {
            return Ok(false);
        }
        // The commit of a later segment may have come first.
        if self.geometry.user_bytes > record.geometry.user_bytes {
            record.geometry = self.geometry.clone();
        }
        Ok(true)
    }
}

/// Ends the growth of a pack, if it is there.
pub(super) fn seal(draft: &mut Draft<'_>, id: PackId) -> Result<()> {
    if let Some(record) = draft.pack_mut(id)? {
        record.is_growing = false;
    }
    Ok(())
}

/// Makes sure that none of `packs` gains another segment. It commits only if one still could.
pub(crate) fn seal_packs(catalog: &Catalog, packs: impl IntoIterator<Item = PackId>) -> Result<()> {
    let mut growing = Vec::new();
    for id in packs {
        if catalog.pack(id)?.is_some_and(|record| record.is_growing) {
            growing.push(id);
        }
    }
    if !growing.is_empty() {
        let seal_all =
            move |draft: &mut Draft<'_>| growing.iter().try_for_each(|&id| seal(draft, id));
        catalog.commit(Needs::default(), seal_all)?;
    }
    Ok(())
}
