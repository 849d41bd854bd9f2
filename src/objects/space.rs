//! Measures how much room each node has.
//!
//! Invariant: between two measures, a node's free space is corrected by the shards that this
//! handle has written since, whether or not they are committed yet.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::placement::{Room, UNLIMITED_BYTES, join_domains};
use crate::catalog::Catalog;
use crate::cluster::{ClusterView, ProbedNode};
use crate::format::{PackRecord, Role, SeatId};
use crate::node::{NodeId, Queue, Site, ask_all};
use crate::runtime::{Mutex, Wait, most_answered};

/// How long a measure of free space is used.
const REMEASURE: Duration = Duration::from_secs(1);

/// New data leaves this much of a volume, or a sixteenth, to the catalog and to compaction.
const HEADROOM_BYTES: u64 = 256 << 20;

pub(crate) struct Space {
    catalog: Arc<Catalog>,
    /// Bytes of shards that this handle has written and not yet committed.
    staged: Mutex<BTreeMap<SeatId, u64>>,
    measure: Mutex<Option<Measure>>,
}

struct Measure {
    taken: Duration,
    /// Each node that answered, its site, and the bytes of its shards at the time.
    sites: Vec<(NodeId, Site, u64)>,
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

/// One node's part of its volume.
#[derive(Debug, PartialEq, Eq)]
struct Share {
    free_bytes: Option<u64>,
    headroom_bytes: u64,
    overdraft_bytes: u64,
    size_bytes: u64,
}

impl Space {
    pub fn new(catalog: Arc<Catalog>) -> Self {
        Self { catalog, staged: Mutex::default(), measure: Mutex::default() }
    }

    /// Counts the shards of a pack that is written but not yet committed.
    pub fn stage(&self, pack: &PackRecord) {
        let mut staged = self.staged.lock();
        for shard in &pack.shards {
            *staged.entry(shard.seat).or_default() += staged_bytes(pack);
        }
    }

    /// Undoes [`Self::stage`].
    pub fn unstage(&self, pack: &PackRecord) {
        let mut staged = self.staged.lock();
        for shard in &pack.shards {
            *staged.entry(shard.seat).or_default() -= staged_bytes(pack);
        }
    }

    /// Makes the next call of [`Self::rooms`] measure afresh.
    pub fn forget(&self) {
        *self.measure.lock() = None;
    }

    /// Like [`Self::rooms`], from a new measure.
    pub fn fresh_rooms(&self, view: &ClusterView) -> Vec<Room> {
        self.forget();
        self.rooms(view)
    }

    /// The nodes of `view` that answer, in seat order.
    pub fn rooms(&self, view: &ClusterView) -> Vec<Room> {
        let (usage, roster) = {
            let state = self.catalog.state();
            (state.usage.clone(), state.roster.clone())
        };
        let staged = self.staged.lock().clone();
        let used = |seat: SeatId| usage.on(seat) + staged.get(&seat).copied().unwrap_or(0);
        let holders: Vec<_> =
            view.holders().filter(|(seat, _)| roster.seat(*seat).is_some()).collect();
        let sites = self.measure(&holders, used);
        let measured = || {
            sites.iter().filter_map(|(node, site, used_then)| {
                let &(seat, found) = holders.iter().find(|it| it.1.node.id == *node)?;
                Some((seat, found, site, *used_then))
            })
        };

        let mut volumes: BTreeMap<&str, Volume> = BTreeMap::new();
        for (seat, found, site, used_then) in measured() {
            // One reading serves a whole volume, so that its nodes compare as equals.
            let fresh = Volume { bytes: site.free_bytes, ..Volume::default() };
            let volume = volumes.entry(&site.volume).or_insert(fresh);
            volume.bytes = volume.bytes.map(|bytes| bytes.saturating_add(used_then));
            volume.used_bytes += used(seat);
            volume.reserved_bytes += found.reserved_bytes();
            volume.nodes += 1;
        }

        let mut rooms = Vec::new();
        for (seat, found, site, _) in measured() {
            let (Some(disk), Some(seated)) = (found.disk(), roster.seat(seat)) else { continue };
            let (location, used_bytes) = (&found.node.location, used(seat));
            let Share { free_bytes, headroom_bytes, overdraft_bytes, size_bytes } = volumes
                [&*site.volume]
                .share(used_bytes, location.capacity_bytes, usage.largest_shard_bytes);
            rooms.push(Room {
                seat,
                disk,
                site: site.clone(),
                domain: location.domain.clone().unwrap_or_else(|| site.device.clone()),
                used_bytes,
                free_bytes,
                headroom_bytes,
                overdraft_bytes,
                reserved_bytes: found.reserved_bytes(),
                size_bytes,
                is_draining: matches!(seated.role, Role::Draining | Role::Leaving),
            });
        }
        join_domains(&mut rooms);
        rooms
    }

    /// Asks the holders for their sites, unless all of them have answered lately.
    fn measure(
        &self,
        holders: &[(SeatId, &ProbedNode)],
        used: impl Fn(SeatId) -> u64,
    ) -> Vec<(NodeId, Site, u64)> {
        let now = self.catalog.cluster.config.environment.elapsed();
        let mut last = self.measure.lock();
        if let Some(Measure { taken, sites }) = &*last
            && now < *taken + REMEASURE
            && sites.iter().map(|it| it.0).eq(holders.iter().map(|it| it.1.node.id))
        {
            return sites.clone();
        }
        let nodes: Vec<_> = holders.iter().map(|(_, found)| found.node.clone()).collect();
        let timeouts = self.catalog.cluster.config.timeouts(Wait::WriteProbe);
        let answers =
            ask_all(&nodes, Queue::Catalog, timeouts, most_answered, |_, node| node.io.site());
        let sites = holders
            .iter()
            .zip(answers)
            .filter_map(|((seat, found), site)| Some((found.node.id, site.ok()?, used(*seat))));
        last.insert(Measure { taken: now, sites: sites.collect() }).sites.clone()
    }
}

/// A pack that has not been sealed has no length yet, and does not count.
fn staged_bytes(pack: &PackRecord) -> u64 {
    if pack.geometry.user_bytes == 0 { 0 } else { pack.geometry.shard_bytes() }
}

impl Volume {
    /// The share of a node that holds `used_bytes`, and may have a declared `capacity`.
    fn share(self, used_bytes: u64, capacity: Option<u64>, largest_shard_bytes: u64) -> Share {
        let least = |one: Option<u64>, two: Option<u64>| one.into_iter().chain(two).min();
        let volume_free =
            self.bytes.map(|bytes| bytes.saturating_sub(self.used_bytes) / self.nodes);
        let free_bytes = least(volume_free, capacity.map(|bytes| bytes.saturating_sub(used_bytes)));
        let overdraft_bytes = capacity.map_or(0, |bytes| {
            let most = bytes.saturating_add(largest_shard_bytes).saturating_sub(used_bytes);
            most.min(volume_free.unwrap_or(u64::MAX)).saturating_sub(free_bytes.unwrap_or(0))
        });
        let kept = self.bytes.map_or(0, |bytes| (bytes / 16).min(HEADROOM_BYTES) / self.nodes);
        let headroom_bytes = free_bytes
            .zip(volume_free)
            .map_or(0, |(free, all)| free.saturating_sub(all.saturating_sub(kept)));
        // The reserve follows the shards, so leaving it out would make the size do so too.
        let volume_size = self.bytes.map(|it| it.saturating_add(self.reserved_bytes) / self.nodes);
        let size_bytes = least(volume_size, capacity).unwrap_or(UNLIMITED_BYTES);
        Share { free_bytes, headroom_bytes, overdraft_bytes, size_bytes }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nodes_on_one_volume_split_its_free_space_and_its_headroom() {
        let volume = Volume { bytes: Some(3200), used_bytes: 1200, reserved_bytes: 0, nodes: 2 };
        let share = Share {
            free_bytes: Some(1000),
            headroom_bytes: 100,
            overdraft_bytes: 0,
            size_bytes: 1600,
        };
        assert_eq!(volume.share(900, None, 50), share);
    }

    #[test]
    fn a_rewrite_may_pass_a_declared_capacity_by_one_shard_if_the_volume_has_room() {
        let volume = |bytes| Volume { bytes, used_bytes: 990, reserved_bytes: 0, nodes: 1 };
        let share = Share {
            free_bytes: Some(10),
            headroom_bytes: 0,
            overdraft_bytes: 50,
            size_bytes: 1000,
        };
        assert_eq!(volume(None).share(990, Some(1000), 50), share);
        assert_eq!(volume(Some(1020)).share(990, Some(1000), 50).overdraft_bytes, 20);
    }
}
