//! The status of a store: what is wrong, and what mends it.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::problems::{
    is_writable, join_replacements, nearly_full, node_problems, overall_problems, read_only,
    shared_disks,
};
use super::survival::survival;
use super::{Census, Holes, Presence};
use crate::catalog::{Found, NodeState, Role, SeatId};
use crate::node::Queue;
use crate::store::Store;
use crate::{Layout, Result};

/// A node whose reads have made no progress for this long is called hung.
const HUNG_AFTER: Duration = Duration::from_secs(1);

/// How a store stands.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Status {
    /// The layout of puts that name none.
    pub layout: Layout,
    /// How many objects there are.
    pub objects: u64,
    /// Their sizes together.
    pub bytes: u64,
    /// What deleted and overwritten objects still take on all nodes, which compaction frees.
    pub garbage_bytes: u64,
    /// How many more nodes can be lost, whichever they are, with everything still readable.
    pub survives: usize,
    /// The same for failure domains. Nodes that share a disk are one domain.
    pub survives_domains: usize,
    /// Whether every node is online and every shard is there, with no known damage.
    pub healthy: bool,
    /// Whether enough nodes are there for a commit, and are not mounted read-only.
    pub writable: bool,
    /// The keys that are known not to be readable from the nodes at hand.
    pub unreadable: Vec<String>,
    /// Each seat in order, and then any listed location that holds none.
    pub nodes: Vec<NodeStatus>,
    /// What is wrong, the worst first.
    pub problems: Vec<Problem>,
    /// What is worth knowing but is no fault, such as nodes that share a disk.
    pub warnings: Vec<String>,
    /// When the pack that has waited longest was last scrubbed; `None` if one never was, or
    /// there is none.
    pub oldest_scrub: Option<SystemTime>,
    /// How many packs have never been scrubbed.
    pub unscrubbed_packs: u64,
}

/// How one node stands.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NodeStatus {
    /// The seat's name, such as `node-0`, or `None` for a location that holds no seat.
    pub name: Option<String>,
    /// Where it is, or was last seen.
    pub location: String,
    /// Its condition.
    pub state: NodeState,
    /// The name of its failure domain; `None` if it is away and none was declared.
    pub domain: Option<String>,
    /// The bytes of the shards that belong on it.
    pub used_bytes: u64,
    /// Its share of its volume's free space; `None` if it is away or has no limit.
    pub free_bytes: Option<u64>,
    /// Shards that belong on it and are not there. Zero while it is away.
    pub missing_shards: u64,
    /// Shards of it that a read or a scrub found damaged.
    pub damaged_shards: u64,
}

/// Something that is wrong.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Problem {
    /// What it is, in a sentence.
    pub what: String,
    /// The command that mends it, with `STORE` for the store's directory.
    pub remedy: Option<String>,
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.what)?;
        self.remedy.iter().try_for_each(|remedy| write!(f, "; run `{remedy}`"))
    }
}

impl Store {
    /// Looks at every node, and compares the shards that it lists with the catalog. It reads no
    /// object's bytes and changes nothing, so it knows only of damage that has been met.
    ///
    /// # Errors
    /// [`NoQuorum`](crate::ErrorKind::NoQuorum) if too few nodes are sound, unless the store was
    /// opened with [`stale_ok`](crate::Options::stale_ok).
    pub fn status(&self) -> Result<Status> {
        Ok(self.assess(Holes::default())?.0)
    }

    /// The status given `found`, and its unreadable keys split into unavailable and lost.
    pub(in crate::store) fn assess(
        &self,
        found: Holes,
    ) -> Result<(Status, Vec<String>, Vec<String>)> {
        let (inner, catalog) = (&*self.0, &self.0.catalog);
        let census = inner.census(catalog.inspect()?, false)?;
        let mut holes = Holes::of(&census);
        holes.absorb(found);
        let (unavailable, lost) = holes.keys(catalog)?;
        inner.space.forget();
        let (view, layout) = (&*census.view, self.layout());
        let rooms = inner.rooms(view);
        let (summary, usage) = {
            let state = catalog.state();
            (state.summary, state.usage.clone())
        };

        let mut faults: BTreeMap<SeatId, [u64; 2]> = BTreeMap::new();
        for pack in census.packs.values() {
            for (shard, presence) in pack.shards.iter().zip(census.presence(pack)) {
                let [missing, damaged] = faults.entry(shard.seat).or_default();
                *missing += u64::from(presence == Presence::Missing);
                *damaged += u64::from(presence == Presence::Damaged);
            }
        }
        let mut problems = overall_problems(view, &unavailable, &lost);
        let mut nodes = Vec::new();
        for seat in &view.roster.seats {
            let (found, room) =
                (view.standing_for(seat.id), rooms.iter().find(|room| room.seat == seat.id));
            let [missing_shards, damaged_shards] =
                faults.get(&seat.id).copied().unwrap_or_default();
            let declared = || found?.node.location.domain.clone();
            let node = NodeStatus {
                name: Some(seat.id.to_string()),
                location: found
                    .map_or_else(|| seat.location.clone(), |found| found.node.location.to_string()),
                state: found.map_or(NodeState::Absent, |found| state_of(found, &census)),
                domain: room.map(|room| room.domain.clone()).or_else(declared),
                used_bytes: usage.on(seat.id),
                free_bytes: room.and_then(|room| room.free_bytes),
                missing_shards,
                damaged_shards,
            };
            problems.extend(node_problems(seat.id, &node, found));
            nodes.push(node);
        }
        join_replacements(&mut problems);
        let mut warnings = shared_disks(&rooms);
        warnings.extend(nearly_full(&nodes));
        warnings.extend(read_only(&rooms));
        let draining =
            view.roster.seats.iter().filter(|seat| seat.role == Role::Draining).map(|seat| seat.id);
        warnings.extend(draining.map(|seat| {
            format!(
                "{seat} is part-way drained; `duplet drain` finishes that, and `duplet add` ends it"
            )
        }));
        for found in &view.found {
            let stands =
                |seat| view.standing_for(seat).is_some_and(|it| Arc::ptr_eq(&it.node, &found.node));
            if !found.seat.is_some_and(stands) {
                let (location, state) = (&found.node.location, found.state);
                warnings.push(format!(
                    "{location:?} is listed but not used: {}",
                    found.remark.as_deref().unwrap_or_default()
                ));
                nodes.push(NodeStatus {
                    name: None,
                    location: location.to_string(),
                    state,
                    domain: None,
                    used_bytes: 0,
                    free_bytes: None,
                    missing_shards: 0,
                    damaged_shards: 0,
                });
            }
        }

        let mut unreadable = [unavailable.clone(), lost.clone()].concat();
        unreadable.sort_unstable();
        let (survives, survives_domains) =
            if unreadable.is_empty() { survival(&census, &rooms, &layout) } else { (0, 0) };
        let oldest_scrub = census.packs.values().map(|pack| pack.verified_nanos).min().flatten();
        let unscrubbed = census.packs.values().filter(|pack| pack.verified_nanos.is_none());
        let status = Status {
            unscrubbed_packs: unscrubbed.count() as u64,
            layout,
            objects: summary.objects,
            bytes: summary.bytes,
            garbage_bytes: usage.garbage_bytes,
            survives,
            survives_domains,
            healthy: problems.is_empty(),
            writable: is_writable(view, &rooms),
            unreadable,
            nodes,
            problems,
            warnings,
            oldest_scrub: oldest_scrub
                .map(|nanos| SystemTime::UNIX_EPOCH + Duration::from_nanos(nanos)),
        };
        Ok((status, unavailable, lost))
    }
}

fn state_of(found: &Found, census: &Census) -> NodeState {
    let is_listed = found.seat.is_some_and(|seat| census.listings.contains_key(&seat));
    let stalled = found.node.queue(Queue::Read).stalled_for().max(found.node.load.oldest_read());
    match found.state {
        state if !state.is_in_use() => state,
        _ if stalled >= HUNG_AFTER => NodeState::Hung,
        _ if !is_listed => NodeState::Absent,
        state => state,
    }
}
