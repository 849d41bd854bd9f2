//! Which nodes get the shards of a pack.
//!
//! Invariant: shards are spread over failure domains first, and then go to the nodes that are
//! least full, as a share of their size. Unequal disks therefore fill up together.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::Inner;
use crate::catalog::{ClusterView, Disk, Role, Roster, SeatId};
use crate::node::{Node, Queue, Site, ask_all, most_answered};
use crate::runtime::{Mutex, Wait};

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

/// The nodes that draw on the same free space, together.
#[derive(Clone, Copy, Default)]
struct Volume {
    /// Their shards and the free space, if that has a limit.
    bytes: Option<u64>,
    used_bytes: u64,
    reserved_bytes: u64,
    nodes: u64,
}

/// A node that is there, and its space.
#[derive(Clone)]
pub(super) struct Room {
    pub seat: SeatId,
    pub disk: Disk,
    pub site: Site,
    /// Equal for nodes that share a disk or a declared domain, even by way of a third.
    pub domain: String,
    pub used_bytes: u64,
    /// `None` if it has no limit.
    pub free_bytes: Option<u64>,
    /// The part of the free bytes that new data may not take.
    pub headroom_bytes: u64,
    /// How far a rewrite may go past its capacity, until the old pack is removed.
    pub overdraft_bytes: u64,
    /// What it holds back for when its disk is full.
    pub reserved_bytes: u64,
    /// What the node would hold if it were full.
    pub size_bytes: u64,
    pub is_draining: bool,
}

impl Room {
    pub fn free(&self) -> u64 {
        self.free_bytes.unwrap_or(UNLIMITED_BYTES)
    }

    /// Whether this process can write to it, as far as is known without trying.
    pub fn is_writable(&self) -> bool {
        self.hindrance().is_none()
    }

    /// Why this process cannot write to it, in words that follow its name.
    pub fn hindrance(&self) -> Option<&'static str> {
        if self.site.is_read_only {
            Some("is read-only")
        } else {
            self.site.is_denied.then_some("may not be written by this user")
        }
    }

    /// How full it would be with `more` bytes.
    pub fn fill(&self, more: f64) -> f64 {
        (self.used_bytes as f64 + more) / self.size_bytes.max(1) as f64
    }

    /// How many of `others` fail with it: in fact, and as the operator has declared.
    pub fn crowding<'a>(&self, others: impl IntoIterator<Item = &'a Room>) -> (usize, usize) {
        let near: Vec<_> = others.into_iter().filter(|other| other.domain == self.domain).collect();
        let label = self.declared_domain();
        (
            near.len(),
            near.iter().filter(|other| label.is_some() && other.declared_domain() == label).count(),
        )
    }

    /// The domain that the operator has declared, whatever its letter case and spacing.
    fn declared_domain(&self) -> Option<String> {
        let name = self.disk.node.location.domain.as_ref()?;
        Some(name.split_whitespace().collect::<String>().to_lowercase())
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

/// What a new pack asks of the nodes.
#[derive(Clone, Copy)]
pub(crate) struct Demand {
    pub columns: usize,
    /// How many of its shards it may lack.
    pub spare: usize,
    pub shard_bytes: u64,
    /// Whether it frees as much as it takes, and so may use the nodes' headroom.
    pub is_rewrite: bool,
}

/// Where the shards of a new pack go.
pub(super) struct Places<'a> {
    pub rooms: Vec<&'a Room>,
    /// The seats whose shards are left to a later repair.
    pub unwritten: Vec<SeatId>,
}

/// Why a pack has no place.
pub(super) struct Shortage {
    /// How many nodes it needs that are well and have room.
    pub needed: usize,
    pub reasons: Vec<(SeatId, String)>,
    pub has_full: bool,
}

impl Demand {
    /// The bytes of a room that the pack may take.
    pub fn free_in(&self, room: &Room) -> u64 {
        if self.is_rewrite {
            room.free().saturating_add(room.overdraft_bytes)
        } else {
            room.free() - room.headroom_bytes
        }
    }

    /// Chooses a seat for each column. Among equals, the first of `rooms` wins.
    pub fn place<'a>(&self, rooms: &'a [Room], roster: &Roster) -> Result<Places<'a>, Shortage> {
        let (mut roomy, mut away, mut reasons) = (Vec::new(), Vec::new(), Vec::new());
        for seat in &roster.seats {
            let room = rooms.iter().find(|room| room.seat == seat.id);
            if let Some(why) = room.map_or(Some("is away"), Room::hindrance) {
                away.push(seat.id);
                reasons.push((seat.id, format!("it {why}")));
            } else if room.is_some_and(|room| self.free_in(room) < self.shard_bytes) {
                reasons.push((seat.id, "it is full".to_owned()));
            } else {
                roomy.push(seat.id);
            }
        }
        let mut chosen: Vec<&Room> = Vec::new();
        while chosen.len() < self.columns
            && let Some(room) = best(rooms.iter().filter(|it| roomy.contains(&it.seat)), &chosen)
        {
            chosen.push(room);
        }
        // Only a node that is away may be left to a later repair. A full one would stay without.
        let (lacking, spare) = (self.columns - chosen.len(), self.spare.min(away.len()));
        if lacking > spare {
            let has_full = reasons.len() > away.len();
            return Err(Shortage { needed: self.columns - spare, reasons, has_full });
        }
        away.truncate(lacking);
        Ok(Places { rooms: chosen, unwritten: away })
    }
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
    pub fn rooms(&self, view: &ClusterView) -> Vec<Room> {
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
            let timeouts = self.catalog.config.timeouts(Wait::Maintenance);
            let sites =
                ask_all(&nodes, Queue::Catalog, timeouts, most_answered, |_, node| node.io.site());
            let sites = holders.iter().zip(sites).filter_map(|((seat, found), site)| {
                Some((found.node.clone(), site.ok()?, used(*seat)))
            });
            Measure { taken: now, sites: sites.collect() }
        });
        let measure = guard.insert(measure);
        let holder_at = |node: &Arc<Node>| holders.iter().find(|it| Arc::ptr_eq(&it.1.node, node));
        let mut volumes: BTreeMap<&str, Volume> = BTreeMap::new();
        for (node, site, used_then) in &measure.sites {
            let Some(&(seat, found)) = holder_at(node) else { continue };
            // One reading serves a whole volume, so that its nodes compare as equals.
            let fresh = Volume { bytes: site.free_bytes, ..Volume::default() };
            let volume = volumes.entry(&site.volume).or_insert(fresh);
            volume.bytes = volume.bytes.map(|bytes| bytes.saturating_add(*used_then));
            volume.used_bytes += used(seat);
            volume.reserved_bytes += found.reserved_bytes();
            volume.nodes += 1;
        }
        let room = |(node, site, _): &(Arc<Node>, Site, u64)| {
            let &(seat, found) = holder_at(node)?;
            let Volume { bytes: volume_bytes, used_bytes: used_now, reserved_bytes, nodes } =
                volumes[&*site.volume];
            let share = |bytes: u64| bytes / nodes;
            let volume_free = volume_bytes.map(|bytes| share(bytes.saturating_sub(used_now)));
            let capacity = node.location.capacity_bytes;
            let free_bytes = [volume_free, capacity.map(|bytes| bytes.saturating_sub(used(seat)))]
                .into_iter()
                .flatten()
                .min();
            let overdraft_bytes = capacity.map_or(0, |bytes| {
                let most =
                    bytes.saturating_add(usage.largest_shard_bytes).saturating_sub(used(seat));
                most.min(volume_free.unwrap_or(u64::MAX)).saturating_sub(free_bytes.unwrap_or(0))
            });
            let kept = volume_bytes.map_or(0, |bytes| share((bytes / 16).min(HEADROOM_BYTES)));
            Some(Room {
                seat,
                disk: found.disk()?,
                site: site.clone(),
                reserved_bytes: found.reserved_bytes(),
                domain: node.location.domain.clone().unwrap_or_else(|| site.device.clone()),
                used_bytes: used(seat),
                free_bytes,
                overdraft_bytes,
                headroom_bytes: free_bytes
                    .zip(volume_free)
                    .map_or(0, |(free, all)| free.saturating_sub(all.saturating_sub(kept))),
                // The reserve follows the shards, so leaving it out would make the size do so too.
                size_bytes: [
                    volume_bytes.map(|it| share(it.saturating_add(reserved_bytes))),
                    capacity,
                ]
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

/// Gives one name to domains that are only spelt differently, and to those that share a disk,
/// whatever was declared.
fn join_domains(rooms: &mut [Room]) {
    let mut spellings: BTreeMap<String, String> = BTreeMap::new();
    for room in rooms.iter_mut() {
        if let Some(declared) = room.declared_domain() {
            room.domain = spellings.entry(declared).or_insert(room.domain.clone()).clone();
        }
    }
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
