//! Opens a pack: its geometry, its nodes, and how large it may grow.

use super::{NewPack, Open, Packer, Purpose};
use crate::catalog::{PackRecord, Placement, SeatId};
use crate::node::Node;
use crate::pack::{Geometry, Identity, PackWriter, default_cell_bytes};
use crate::store::Store;
use crate::store::placement::{Room, best};
use crate::{Layout, Result};
use std::sync::Arc;
use std::time::Duration;

/// How old a view may be when a pack is placed by it.
const RESURVEY: Duration = Duration::from_secs(1);

/// A shard takes at most this share of its node, so that nodes fill evenly to the end.
const NODE_SHARE: u64 = 64;

/// The seat of one column, and its node unless that is away.
type Place = (SeatId, Option<Arc<Node>>);

impl Store {
    /// The default layout, which another process may have changed while this handle was idle.
    pub(in crate::store::write) fn latest_layout(&self) -> Result<Layout> {
        self.resurvey_if_due().map(|()| self.layout())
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
        let cell_bytes =
            options.cell_bytes.unwrap_or_else(|| default_cell_bytes(layout, has_buckets));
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
        let (seats, nodes): (Vec<_>, Vec<_>) = places.into_iter().unzip();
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
        let free = |room: &Room| {
            room.free() - if self.purpose == Purpose::Rewrite { 0 } else { room.headroom_bytes }
        };
        let mut rooms = inner.rooms(&view);
        if rooms.iter().any(|room| free(room) < shard_bytes) {
            inner.space.forget();
            rooms = inner.rooms(&view);
        }
        fastrand::Rng::with_seed(inner.options.environment.random()).shuffle(&mut rooms);
        let mut chosen: Vec<&Room> = Vec::new();
        while chosen.len() < self.layout.nodes()
            && let Some(room) = best(rooms.iter().filter(|room| free(room) >= shard_bytes), &chosen)
        {
            chosen.push(room);
        }
        // Only a node that is away may be left to a later repair. A full one would stay without.
        let away = roster
            .seats
            .iter()
            .map(|seat| seat.id)
            .filter(|&seat| rooms.iter().all(|room| room.seat != seat));
        let lacking = self.layout.nodes() - chosen.len();
        if lacking > self.spare().min(away.clone().count()) {
            let full = rooms
                .iter()
                .filter(|room| free(room) < shard_bytes)
                .map(|room| (room.seat, "it is full".to_owned()));
            let mut failures: Vec<_> =
                away.clone().map(|seat| (seat, "it is away".to_owned())).chain(full).collect();
            failures.sort();
            let has_full = failures.len() > away.clone().count();
            let needed = self.layout.nodes() - self.spare().min(away.count());
            return Err(self.too_few(needed, &failures).for_lack_of_space(has_full));
        }
        let room_bytes =
            chosen.iter().map(|room| free(room).min(room.size_bytes / NODE_SHARE)).min();
        let places = chosen.iter().map(|room| (room.seat, Some(room.node.clone())));
        Ok((
            places.chain(away.take(lacking).map(|seat| (seat, None))).collect(),
            room_bytes.unwrap_or(0),
        ))
    }
}
