//! Opens a pack: its geometry, its nodes, and how large it may grow.

use std::sync::Arc;
use std::time::Duration;

use super::new_pack::NewPack;
use crate::catalog::Catalog;
use crate::cluster::Disk;
use crate::format::{Geometry, PackRecord, Placement, SeatId, default_cell_bytes};
use crate::log::Freshness;
use crate::node::Node;
use crate::objects::parts::Objects;
use crate::objects::placement::{Places, Purpose, check_width, too_few};
use crate::pack::{Identity, PackWriter};
use crate::{Layout, Result};

/// How old a view may be when a pack is placed by it.
const MAX_VIEW_AGE: Duration = Duration::from_secs(1);

/// A shard takes at most this share of its node, so that nodes fill evenly to the end.
pub(super) const NODE_SHARE: u64 = 64;

/// The seat of one column, and its disk unless that is away.
type Place = (SeatId, Option<Disk>);

/// A pack that is being written. The writer comes first, so that it stops before the pack's files
/// are removed.
pub(super) struct OpenPack {
    pub writer: PackWriter,
    pub pack: NewPack,
    /// The user bytes at which the pack is full.
    pub cap_bytes: u64,
    /// Where the extent that is being written starts.
    pub extent_start: u64,
    /// Its nodes that were not slow when it began, if a later pack could do without one of them.
    avoidable: Vec<Arc<Node>>,
}

/// The default layout, which another process may have changed while this handle was idle.
pub(super) fn latest_layout(objects: &Objects) -> Result<Layout> {
    refresh_if_due(&objects.catalog)?;
    Ok(objects.default_layout())
}

fn refresh_if_due(catalog: &Catalog) -> Result<()> {
    let (view, now) = (catalog.view(), catalog.cluster.config.environment.elapsed());
    let is_due = !view.is_complete() || now >= view.taken + MAX_VIEW_AGE;
    if is_due {
        catalog.refresh(Freshness::NodesForWriting)?;
    }
    Ok(())
}

/// The user bytes of a whole stripe of a new pack.
pub(super) fn stripe_bytes(objects: &Objects, layout: &Layout) -> u64 {
    Geometry::new(layout, cell_bytes(objects, layout), 0, false).stripe_bytes() as u64
}

fn cell_bytes(objects: &Objects, layout: &Layout) -> usize {
    let (view, settings) = (objects.catalog.view(), &objects.settings);
    let has_costly_requests =
        view.found.iter().any(|found| found.node.capabilities().has_costly_requests);
    // A handle's cell size need not suit the layout of a pack that it only rewrites, nor a
    // default layout that another process has set.
    match settings.cell_bytes {
        Some(bytes) if settings.check(layout).is_ok() => bytes,
        _ => default_cell_bytes(layout, has_costly_requests),
    }
}

impl OpenPack {
    pub fn create(
        objects: &Arc<Objects>,
        layout: &Layout,
        purpose: Purpose,
        first_extent_bytes: u64,
    ) -> Result<Self> {
        let (catalog, settings) = (&objects.catalog, &objects.settings);
        refresh_if_due(catalog)?;
        let cell_bytes = cell_bytes(objects, layout);
        let geometry = Geometry::new(layout, cell_bytes, 0, purpose == Purpose::Pinned);
        let stripe_bytes = geometry.stripe_bytes() as u64;
        let shard_bytes = |user_bytes| {
            Geometry::new(layout, cell_bytes, user_bytes, geometry.is_pinned).shard_bytes()
        };
        // A pack would sooner wait for a disk to wake than lack a shard.
        let (cluster, view) = (&catalog.cluster, catalog.view());
        if view.holders().count() < layout.nodes() && cluster.has_a_sleeper_woken(&view) {
            catalog.refresh(Freshness::NodesForWriting)?;
        }
        let (mut places, room_bytes) =
            place(objects, layout, purpose, shard_bytes(first_extent_bytes))?;
        // A varying order spreads the columns that reads prefer over all the disks.
        fastrand::Rng::with_seed(objects.environment().random()).shuffle(&mut places);
        let stripes = settings
            .pack_bytes
            .div_ceil(stripe_bytes)
            .min(room_bytes / shard_bytes(stripe_bytes))
            .max(1);

        let session = objects.sessions.current();
        let id = session.new_id();
        let identity = Identity { store: catalog.state().store, pack: id };
        let (seats, disks): (Vec<_>, Vec<_>) = places.into_iter().unzip();
        let nodes = disks.iter().map(|disk| Some(disk.as_ref()?.node.clone())).collect();
        let writer = PackWriter::new(
            identity,
            layout,
            geometry.clone(),
            nodes,
            purpose.spare(layout, objects.format()),
            catalog.cluster.config.policy,
            objects.environment().compute_workers(),
        );
        let mut avoidable = Vec::new();
        if !geometry.is_pinned && view.holders().count() > layout.nodes() {
            avoidable.extend(disks.iter().flatten().map(|disk| disk.node.clone()));
            avoidable.retain(|node| !node.pace().is_avoided());
        }
        let cap_bytes =
            if geometry.is_pinned { u64::MAX } else { stripes.saturating_mul(stripe_bytes) };
        let record = PackRecord {
            layout: layout.clone(),
            geometry,
            live_bytes: 0,
            shards: seats.into_iter().map(|seat| Placement { seat, ticket: id }).collect(),
            verified_nanos: None,
            lost: Vec::new(),
            is_growing: false,
        };
        let pack = NewPack {
            id,
            record,
            disks,
            purpose,
            extents: Vec::new(),
            is_kept: false,
            objects: objects.clone(),
            _session: session,
        };
        Ok(Self { writer, pack, cap_bytes, extent_start: 0, avoidable })
    }

    /// Makes the pack full at the end of a stripe if one of its nodes has turned slow.
    pub fn end_early_if_slowed(&mut self) {
        let geometry = self.writer.geometry();
        if geometry.user_bytes > 0
            && geometry.user_bytes.is_multiple_of(geometry.stripe_bytes() as u64)
            && self.avoidable.iter().any(|node| node.pace().is_avoided())
        {
            self.cap_bytes = geometry.user_bytes;
        }
    }
}

/// Chooses a seat for each column, and says how large the shards may grow.
fn place(
    objects: &Objects,
    layout: &Layout,
    purpose: Purpose,
    shard_bytes: u64,
) -> Result<(Vec<Place>, u64)> {
    let (view, roster) = (objects.catalog.view(), objects.catalog.state().roster.clone());
    let holders: Vec<_> = view.holders().map(|(seat, _)| seat).collect();
    if !roster.is_write_quorum(holders.iter().copied()) {
        return Err(view.too_few_to_write(&roster, &holders, &[]));
    }
    check_width(layout, roster.seats.len())?;
    let demand = purpose.demand(layout, objects.format(), shard_bytes);
    let mut rooms = objects.space.rooms(&view);
    // A disk that answered the probe from its cache may have slept through the measuring.
    let is_short = rooms.len() < holders.len().min(layout.nodes());
    if is_short {
        objects.catalog.cluster.wait_for_sleepers();
    }
    if is_short
        || rooms.iter().any(|room| demand.free_in(room) < shard_bytes || !room.is_writable())
    {
        rooms = objects.space.fresh_rooms(&view);
    }
    fastrand::Rng::with_seed(objects.environment().random()).shuffle(&mut rooms);
    let Places { rooms, unwritten } =
        demand.place(&rooms, &roster).map_err(|it| too_few(&view, layout, &it))?;
    let room_bytes = rooms.iter().map(|it| demand.free_in(it).min(it.size_bytes / NODE_SHARE));
    let places = rooms.iter().map(|room| (room.seat, Some(room.disk.clone())));
    let places = places.chain(unwritten.into_iter().map(|seat| (seat, None)));
    Ok((places.collect(), room_bytes.min().unwrap_or(0)))
}
