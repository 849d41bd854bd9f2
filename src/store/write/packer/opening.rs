//! Opens a pack: its geometry, its nodes, and how large it may grow.

use std::time::Duration;

use super::{NewPack, Open, Packer, Purpose, too_few};
use crate::catalog::{ClusterView, Disk, PackRecord, Placement, SeatId};
use crate::format::{Geometry, default_cell_bytes};
use crate::pack::{Identity, PackWriter};
use crate::store::Store;
use crate::store::placement::Places;
use crate::{Layout, Result};

/// How old a view may be when a pack is placed by it.
const RESURVEY: Duration = Duration::from_secs(1);

/// A shard takes at most this share of its node, so that nodes fill evenly to the end.
const NODE_SHARE: u64 = 64;

/// The seat of one column, and its disk unless that is away.
type Place = (SeatId, Option<Disk>);

impl Store {
    /// The default layout, which another process may have changed while this handle was idle.
    pub(in crate::store::write) fn latest_layout(&self) -> Result<Layout> {
        self.resurvey_if_due().map(|()| self.layout())
    }

    /// Refuses a layout in which, with the nodes that are well, no put could write a pack.
    pub(in crate::store) fn check_placeable(
        &self,
        view: &ClusterView,
        layout: &Layout,
    ) -> Result<()> {
        let rooms = self.0.rooms(view);
        let placed = Purpose::Put.demand(layout, 0).place(&rooms, &view.roster);
        placed.map(drop).map_err(|shortage| too_few(view, layout, &shortage))
    }

    fn resurvey_if_due(&self) -> Result<()> {
        let (view, now) = (self.0.catalog.view(), self.0.options.environment.elapsed());
        let is_due = !view.is_complete() || now >= view.taken + RESURVEY;
        if is_due { self.0.catalog.refresh_for_writing() } else { Ok(()) }
    }
}

impl Packer {
    pub(super) fn open_pack(&self, first_extent_bytes: u64) -> Result<Open> {
        let (inner, layout) = (&*self.store.0, &self.layout);
        let (catalog, options) = (&inner.catalog, &inner.options);
        self.store.resurvey_if_due()?;
        let has_buckets = catalog.view().found.iter().any(|found| found.node.is_bucket());
        // A handle's cell size need not suit the layout of a pack that it only rewrites, nor a
        // default layout that another process has set.
        let cell_bytes = match options.cell_bytes {
            Some(bytes) if options.check(layout).is_ok() => bytes,
            _ => default_cell_bytes(layout, has_buckets),
        };
        let geometry = Geometry::new(layout, cell_bytes, 0, self.purpose == Purpose::Pinned);
        let stripe_bytes = geometry.stripe_bytes() as u64;
        let shard_bytes = |user_bytes| Geometry { user_bytes, ..geometry }.shard_bytes();
        let (mut places, room_bytes) = self.place(shard_bytes(first_extent_bytes))?;
        // A varying order spreads the columns that reads prefer over all the disks.
        fastrand::Rng::with_seed(options.environment.random()).shuffle(&mut places);
        let stripes = options
            .pack_bytes
            .div_ceil(stripe_bytes)
            .min(room_bytes / shard_bytes(stripe_bytes))
            .max(1);

        let session = inner.session();
        let id = session.ticket();
        let identity = Identity { store: catalog.state().store, pack: id };
        let (seats, disks): (Vec<_>, Vec<_>) = places.into_iter().unzip();
        let nodes = disks.iter().map(|disk| Some(disk.as_ref()?.node.clone())).collect();
        let is_serial = options.environment.is_serial();
        let writer = PackWriter::new(
            identity,
            layout,
            geometry,
            nodes,
            self.spare(),
            options.io_timeout,
            is_serial,
        );
        let record = PackRecord {
            layout: layout.clone(),
            geometry,
            live_bytes: 0,
            shards: seats.into_iter().map(|seat| Placement { seat, ticket: id }).collect(),
            verified_nanos: None,
            lost: Vec::new(),
        };
        let pack = NewPack {
            id,
            record,
            disks,
            purpose: self.purpose,
            extents: Vec::new(),
            is_kept: false,
            store: self.store.clone(),
            _session: session,
        };
        let cap_bytes =
            if geometry.is_pinned { u64::MAX } else { stripes.saturating_mul(stripe_bytes) };
        Ok(Open { writer, pack, cap_bytes, extent_start: 0 })
    }

    /// Chooses a seat for each column, and says how large the shards may grow.
    fn place(&self, shard_bytes: u64) -> Result<(Vec<Place>, u64)> {
        let inner = &*self.store.0;
        let (view, roster) = (inner.catalog.view(), inner.catalog.state().roster.clone());
        let holders: Vec<_> = view.holders().map(|(seat, _)| seat).collect();
        if !roster.is_write_quorum(holders.iter().copied()) {
            return Err(view.too_few_to_write(&roster, &holders, &[]));
        }
        crate::store::open::check_width(&self.layout, roster.seats.len())?;
        let demand = self.purpose.demand(&self.layout, shard_bytes);
        let mut rooms = inner.rooms(&view);
        if rooms.iter().any(|room| demand.free_in(room) < shard_bytes || !room.is_writable()) {
            inner.space.forget();
            rooms = inner.rooms(&view);
        }
        fastrand::Rng::with_seed(inner.options.environment.random()).shuffle(&mut rooms);
        let Places { rooms, unwritten } =
            demand.place(&rooms, &roster).map_err(|it| too_few(&view, &self.layout, &it))?;
        let room_bytes = rooms.iter().map(|it| demand.free_in(it).min(it.size_bytes / NODE_SHARE));
        let places = rooms.iter().map(|room| (room.seat, Some(room.disk.clone())));
        let places = places.chain(unwritten.into_iter().map(|seat| (seat, None)));
        Ok((places.collect(), room_bytes.min().unwrap_or(0)))
    }
}
