//! Turns extents into durable packs that are ready to be named by a commit.
//!
//! Invariant: a new pack that lacks shards still survives one more loss, or is at least readable
//! if its layout survives only one. Data that is already safe moves only to whole packs.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::LiveSession;
use crate::catalog::{Extent, PackRecord, Placement, SeatId};
use crate::node::{Node, Ticket, is_local_fault, local_fault};
use crate::pack::{Geometry, Identity, PackWriter, Sealing, Span, default_cell_bytes};
use crate::sabotage::Defence;
use crate::store::Store;
use crate::store::placement::{Room, best};
use crate::{Error, ErrorKind, Layout, Result};

/// How old a view may be when a pack is placed by it.
const RESURVEY: Duration = Duration::from_secs(1);
/// A shard takes at most this share of its node, so that nodes fill evenly to the end.
const NODE_SHARE: u64 = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    Put,
    /// One uncapped pack, whose last stripe is padded in full.
    Pinned,
    Rewrite,
}

/// The seat of one column, and its node unless that is away.
type Place = (SeatId, Option<Arc<Node>>);

/// Shards that no record names. They are removed when this is dropped, unless it is kept.
pub(crate) struct NewPack {
    pub id: Ticket,
    pub record: PackRecord,
    pub extents: Vec<Extent>,
    /// Set once a record may name it.
    pub is_kept: bool,
    store: Store,
    _session: Arc<LiveSession>,
}

pub(crate) struct Packer {
    store: Store,
    layout: Layout,
    purpose: Purpose,
    open: Option<Open>,
    /// The last pack, whose syncs overlap the writing of the next.
    sealing: Option<(Sealing, NewPack)>,
    done: Vec<NewPack>,
}

/// The writer comes first, so that it stops before the pack's files are removed.
struct Open {
    writer: PackWriter,
    pack: NewPack,
    cap_bytes: u64,
    extent_start: u64,
}

impl Store {
    /// The default layout, which another process may have changed while this handle was idle.
    pub(super) fn latest_layout(&self) -> Result<Layout> {
        self.resurvey_if_due().map(|()| self.layout())
    }

    fn resurvey_if_due(&self) -> Result<()> {
        let (view, now) = (self.0.catalog.view(), self.0.options.environment.elapsed());
        let is_due = !view.is_complete() || now >= view.taken + RESURVEY;
        if is_due { self.0.catalog.refresh_for_writing() } else { Ok(()) }
    }
}

impl NewPack {
    fn count_as_staged(&self, by: fn(u64, u64) -> u64) {
        let PackRecord { geometry, shards, .. } = &self.record;
        if geometry.user_bytes > 0 {
            self.store.0.space.stage(
                shards.iter().map(|shard| shard.seat),
                geometry.shard_bytes(),
                by,
            );
        }
    }
}

impl Drop for NewPack {
    fn drop(&mut self) {
        self.count_as_staged(u64::saturating_sub);
        if !self.is_kept {
            self.store.0.remove_files(self.record.files());
        }
    }
}

impl Packer {
    pub fn new(store: &Store, layout: Layout, purpose: Purpose) -> Self {
        Self { store: store.clone(), layout, purpose, open: None, sealing: None, done: Vec::new() }
    }

    /// About what `user_bytes` take on all nodes together.
    pub fn coded_bytes(&self, user_bytes: u64) -> u64 {
        (user_bytes as f64 * self.layout.overhead()) as u64
    }

    /// Whether the open pack has no room for an extent of `bytes`.
    pub fn is_too_full_for(&self, bytes: u64) -> bool {
        self.open.as_ref().is_some_and(|open| {
            open.writer.geometry().user_bytes.saturating_add(bytes) > open.cap_bytes
        })
    }

    /// Makes sure that a pack is open which can take an extent of `bytes` unsplit.
    pub fn make_room(&mut self, bytes: u64) -> Result<()> {
        if self.is_too_full_for(bytes) {
            self.seal()?;
        }
        if self.open.is_none() {
            self.open = Some(self.open_pack(bytes)?);
        }
        Ok(())
    }

    /// Lets `fill` put some bytes straight into the open pack's stripe, and returns how many.
    pub fn fill(&mut self, fill: impl FnOnce(&mut [u8]) -> Result<usize>) -> Result<usize> {
        let writer = &mut self.open.as_mut().expect("room was made").writer;
        let bytes = fill(writer.room())?;
        writer.advance(bytes)?;
        if writer.has_failed() {
            self.seal()?;
            self.await_sealing()?;
        }
        Ok(bytes)
    }

    /// Writes into the open pack, whatever its cap.
    pub fn write(&mut self, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            self.fill(|room| Ok(io::Read::read(&mut bytes, room)?))?;
        }
        Ok(())
    }

    /// Ends the extent that is being written, and says whether there was one.
    pub fn end_extent(&mut self) -> bool {
        let Some(open) = &mut self.open else { return false };
        let (offset, end) = (open.extent_start, open.writer.geometry().user_bytes);
        if end > offset {
            open.writer.end_extent();
            open.pack.extents.push(Extent {
                pack: open.pack.id,
                span: Span { offset, bytes: end - offset, crc: 0 },
            });
            open.extent_start = end;
        }
        end > offset
    }

    /// Makes all that was written durable. The packs' extents are in the order of writing.
    pub fn finish(&mut self) -> Result<Vec<NewPack>> {
        self.seal()?;
        self.await_sealing()?;
        Ok(std::mem::take(&mut self.done))
    }

    fn seal(&mut self) -> Result<()> {
        self.end_extent();
        let Some(Open { writer, mut pack, .. }) =
            self.open.take().filter(|open| open.extent_start > 0)
        else {
            return Ok(());
        };
        let sealing = writer.seal()?;
        pack.record.geometry = sealing.geometry;
        pack.count_as_staged(u64::saturating_add);
        pack.extents
            .iter_mut()
            .zip(&sealing.extent_crcs)
            .for_each(|(extent, &crc)| extent.span.crc = crc);
        let sealing = (sealing, pack);
        self.await_sealing()?;
        self.sealing = Some(sealing);
        Ok(())
    }

    fn await_sealing(&mut self) -> Result<()> {
        let Some(sealing) = self.sealing.take() else { return Ok(()) };
        let errors = sealing.0.wait();
        if let Some(error) = errors.iter().flatten().find(|error| is_local_fault(error)) {
            return Err(local_fault(error));
        }
        let seats = sealing.1.record.shards.iter().map(|shard| shard.seat);
        let failures: Vec<_> = seats
            .zip(errors)
            .filter_map(|(seat, error)| Some((seat, error?.to_string())))
            .collect();
        if failures.len() > self.spare() {
            self.store.0.space.forget();
            return Err(self.too_few(self.layout.nodes() - self.spare(), &failures));
        }
        for (seat, why) in failures {
            let node = seat.to_string();
            tracing::warn!(target: "duplet", node, "{node} missed a shard ({why}); run `duplet repair --known` once it is well");
        }
        self.done.push(sealing.1);
        Ok(())
    }

    /// How many shards a pack may lack.
    fn spare(&self) -> usize {
        match (self.purpose, self.layout.survives()) {
            (Purpose::Rewrite, _) => 0,
            (_, survives @ (0 | 1)) => survives,
            (_, survives) => survives - usize::from(Defence::Margin.stands()),
        }
    }

    fn too_few(&self, needed: usize, failures: &[(SeatId, String)]) -> Error {
        let view = self.store.0.catalog.view();
        let describe = |(seat, why): &(SeatId, String)| match view
            .found
            .iter()
            .find(|it| it.seat == Some(*seat))
        {
            Some(found) => format!("{seat} at {:?}: {why}", found.node.location),
            None => format!("{seat}: {why}"),
        };
        let message = format!(
            "nothing was changed: a pack of {} needs {needed} nodes that are well and have room \
             ({}); bring nodes back or free space, or see `duplet status`",
            self.layout,
            failures.iter().map(describe).collect::<Vec<_>>().join("; ")
        );
        Error::new(ErrorKind::NoQuorum, message)
            .with_nodes(failures.iter().map(|it| it.0.to_string()).collect())
    }

    fn open_pack(&self, first_extent_bytes: u64) -> Result<Open> {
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
            return Err(
                self.too_few(self.layout.nodes() - self.spare().min(away.count()), &failures)
            );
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
