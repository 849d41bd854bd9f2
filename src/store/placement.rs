//! Which nodes get the shards of a pack.
//!
//! Invariant: shards are spread over failure domains first, and then go to the nodes that are
//! least full, as a share of their size. Unequal disks therefore fill up together.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::Inner;
use crate::catalog::{Role, SeatId, View};
use crate::node::{Node, Queue, Site, ask_all, successes};

/// How long a measure of free space is used, corrected by this handle's own writes.
const REMEASURE: Duration = Duration::from_secs(1);
const UNLIMITED_BYTES: u64 = 1 << 60;
/// New data leaves this much of a volume, or a sixteenth, to the catalog and to compaction.
const HEADROOM_BYTES: u64 = 256 << 20;

#[derive(Default)]
pub(super) struct Space {
    /// Bytes of shards that this handle has written and not yet committed.
    staged: Mutex<BTreeMap<SeatId, u64>>,
    measure: Mutex<Option<Measure>>,
}

struct Measure {
    taken: Duration,
    /// Each holder, its site, and its used bytes at the time.
    sites: Vec<(Arc<Node>, Site, u64)>,
}

/// A node that is there, and its space.
#[derive(Clone)]
pub(super) struct Room {
    pub seat: SeatId,
    pub node: Arc<Node>,
    pub site: Site,
    /// Equal for nodes that share a disk or a declared domain, even by way of a third.
    pub domain: String,
    pub used_bytes: u64,
    /// `None` if it has no limit.
    pub free_bytes: Option<u64>,
    /// The part of the free bytes that new data may not take.
    pub headroom_bytes: u64,
    /// What the node would hold if it were full.
    pub size_bytes: u64,
    pub is_draining: bool,
}

impl Room {
    pub fn free(&self) -> u64 {
        self.free_bytes.unwrap_or(UNLIMITED_BYTES)
    }

    /// How full it would be with `more` bytes.
    pub fn fill(&self, more: f64) -> f64 {
        (self.used_bytes as f64 + more) / self.size_bytes.max(1) as f64
    }

    /// How many of `others` fail with it: in fact, and as the operator has declared.
    pub fn crowding<'a>(&self, others: impl IntoIterator<Item = &'a Room>) -> (usize, usize) {
        let near: Vec<_> = others.into_iter().filter(|other| other.domain == self.domain).collect();
        let label = &self.node.location.domain;
        (
            near.len(),
            near.iter()
                .filter(|other| label.is_some() && other.node.location.domain == *label)
                .count(),
        )
    }

    /// Books `bytes` more, or fewer if negative.
    pub fn book(&mut self, bytes: i64) {
        self.used_bytes = self.used_bytes.saturating_add_signed(bytes);
        self.free_bytes = self.free_bytes.map(|free| free.saturating_add_signed(-bytes));
    }
}

/// The best of `candidates` for one more shard of a pack that has shards on `taken`.
pub(super) fn best<'a>(
    candidates: impl IntoIterator<Item = &'a Room>,
    taken: &[&Room],
) -> Option<&'a Room> {
    let free =
        candidates.into_iter().filter(|room| taken.iter().all(|other| other.seat != room.seat));
    let ranked = free.map(|room| ((room.is_draining, room.crowding(taken.iter().copied())), room));
    let best =
        ranked.min_by(|(one, a), (two, b)| one.cmp(two).then(a.fill(1.0).total_cmp(&b.fill(1.0))));
    best.map(|(_, room)| room)
}

impl Space {
    /// Counts shards that are written but not committed, or stops counting them.
    pub fn stage(&self, seats: impl Iterator<Item = SeatId>, bytes: u64, by: fn(u64, u64) -> u64) {
        let mut staged = self.staged.lock();
        for seat in seats {
            let total = staged.entry(seat).or_default();
            *total = by(*total, bytes);
        }
    }

    /// Makes the next placement measure afresh.
    pub fn forget(&self) {
        *self.measure.lock() = None;
    }
}

impl Inner {
    /// The nodes of `view` that answer, in seat order.
    pub fn rooms(&self, view: &View) -> Vec<Room> {
        let (usage, roster) = {
            let state = self.catalog.state();
            (state.usage.clone(), state.roster.clone())
        };
        let staged = self.space.staged.lock().clone();
        let used = |seat: SeatId| usage.on(seat) + staged.get(&seat).copied().unwrap_or(0);
        let holders: Vec<_> =
            view.holders().filter(|(seat, _)| roster.seat(*seat).is_some()).collect();
        let now = self.catalog.config.environment.elapsed();
        let mut guard = self.space.measure.lock();
        let is_good = |measure: &Measure| {
            let nodes = measure.sites.iter().map(|site| Arc::as_ptr(&site.0));
            now < measure.taken + REMEASURE
                && nodes.eq(holders.iter().map(|it| Arc::as_ptr(&it.1.node)))
        };
        let measure = guard.take().filter(is_good).unwrap_or_else(|| {
            let nodes: Vec<_> = holders.iter().map(|(_, found)| found.node.clone()).collect();
            let patience = self.catalog.config.patience(Duration::from_secs(2));
            let sites = ask_all(
                &nodes,
                Queue::Catalog,
                patience,
                |it| successes(it).next().is_some(),
                |_, node| node.io.site(),
            );
            let sites = holders.iter().zip(sites).filter_map(|((seat, found), site)| {
                Some((found.node.clone(), site.ok()?, used(*seat)))
            });
            Measure { taken: now, sites: sites.collect() }
        });
        let measure = guard.insert(measure);
        let seat_of = |node: &Arc<Node>| {
            holders.iter().find(|it| Arc::ptr_eq(&it.1.node, node)).map(|it| it.0)
        };
        let room = |(node, site, _): &(Arc<Node>, Site, u64)| {
            let seat = seat_of(node)?;
            let sharers = measure.sites.iter().filter(|other| other.1.volume == site.volume);
            let sharers: Vec<_> =
                sharers.filter_map(|other| Some((other, used(seat_of(&other.0)?)))).collect();
            let used_then: u64 = sharers.iter().map(|(other, _)| other.2).sum();
            let used_now: u64 = sharers.iter().map(|(_, used)| used).sum();
            // One reading serves a whole volume, so that its nodes compare as equals.
            let volume_bytes = sharers[0].0.1.free_bytes.map(|free| free.saturating_add(used_then));
            let share = |bytes: u64| bytes / sharers.len() as u64;
            let volume_free = volume_bytes.map(|bytes| share(bytes.saturating_sub(used_now)));
            let capacity = node.location.capacity_bytes;
            let free_bytes = [volume_free, capacity.map(|bytes| bytes.saturating_sub(used(seat)))]
                .into_iter()
                .flatten()
                .min();
            let kept = volume_bytes.map_or(0, |bytes| share((bytes / 16).min(HEADROOM_BYTES)));
            Some(Room {
                seat,
                node: node.clone(),
                site: site.clone(),
                domain: node.location.domain.clone().unwrap_or_else(|| site.device.clone()),
                used_bytes: used(seat),
                free_bytes,
                headroom_bytes: free_bytes
                    .zip(volume_free)
                    .map_or(0, |(free, all)| free.saturating_sub(all.saturating_sub(kept))),
                size_bytes: [volume_bytes.map(share), capacity]
                    .into_iter()
                    .flatten()
                    .min()
                    .unwrap_or(UNLIMITED_BYTES),
                is_draining: matches!(roster.seat(seat)?.role, Role::Draining | Role::Leaving),
            })
        };
        let mut rooms: Vec<Room> = measure.sites.iter().filter_map(room).collect();
        join_domains(&mut rooms);
        rooms
    }
}

/// Gives one name to domains that share a disk, whatever was declared.
fn join_domains(rooms: &mut [Room]) {
    for one in 0..rooms.len() {
        for two in one + 1..rooms.len() {
            if rooms[one].site.device == rooms[two].site.device
                && rooms[one].domain != rooms[two].domain
            {
                let names = [rooms[one].domain.clone(), rooms[two].domain.clone()];
                let joined = rooms[one].site.device.clone();
                rooms
                    .iter_mut()
                    .filter(|room| names.contains(&room.domain))
                    .for_each(|room| room.domain = joined.clone());
            }
        }
    }
}
