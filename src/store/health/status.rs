//! The status of a store: what is wrong, and what mends it.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::holes::Losses;
use super::problems::{
    Outlook, ShardFaults, is_unfit, join_replacements, nearly_full, node_problem, overall_problems,
    read_only, shard_problem, shared_disks, unused_location, weaker_data,
};
use super::survival::survival;
use super::{Finding, Holes, Inventory, Presence};
use crate::catalog::{NodeState, ProbedNode, Role, Seat, SeatId};
use crate::node::Queue;
use crate::store::Store;
use crate::store::placement::Room;
use crate::{Layout, Result};

/// A node whose reads have made no progress for this long is called hung.
const HUNG_AFTER: Duration = Duration::from_secs(1);
/// The most that a status reads of packs that are in doubt.
pub(crate) const DOUBT_BUDGET_BYTES: u64 = 1 << 30;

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
    /// Whether a put of 1 MiB in the default layout would work. If not, a problem says why. A
    /// store that is full or read-only is not writable, but may be healthy.
    pub writable: bool,
    /// The keys that are known not to be readable from the nodes at hand.
    pub unreadable: Vec<String>,
    /// How many packs have so many damaged shards that they may hold more such keys, and were too
    /// much to read for this status. A repair reads them.
    pub doubtful_packs: u64,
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
    /// Shards of it that are known to be damaged, or that this process may not open.
    pub damaged_shards: u64,
}

/// Something that is wrong.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Problem {
    /// What it is, in a sentence.
    pub what: String,
    /// The command that mends it, with `STORE` for the store's directory and `NEW` for an empty
    /// one. There is none if no command would help as things stand.
    pub remedy: Option<String>,
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.what)?;
        self.remedy.iter().try_for_each(|remedy| write!(f, "; run `{remedy}`"))
    }
}

impl Store {
    /// Looks at every node, and compares the shards that it lists with the catalog. It changes no
    /// data, and knows only of damage that has been met. It reads a pack only if so many of its
    /// shards are known to be damaged that nothing else can tell what is left, and then 1 GiB at most.
    ///
    /// # Errors
    /// [`NoQuorum`](crate::ErrorKind::NoQuorum) if too few nodes are sound, unless the store was
    /// opened with [`stale_ok`](crate::Options::stale_ok).
    pub fn status(&self) -> Result<Status> {
        Ok(self.assess(&[], DOUBT_BUDGET_BYTES)?.0)
    }

    /// The status, and its unreadable keys by cause. It takes the word of `findings` for the packs
    /// that have not changed since, and reads up to `budget_bytes` of other packs that are in doubt.
    pub(in crate::store) fn assess(
        &self,
        findings: &[Finding],
        budget_bytes: u64,
    ) -> Result<(Status, Losses)> {
        let (inner, catalog) = (&*self.0, &self.0.catalog);
        let inventory = inner.inventory(catalog.inspect()?, &[])?;
        let mut holes = Holes::of(&inventory);
        for found in findings.iter().filter(|it| inner.is_as_seen(it.pack, &it.record, &it.view)) {
            holes.set(found.pack, found.unreadable.clone(), found.is_unavailable);
        }
        inner.settle_doubts(&inventory, &mut holes, budget_bytes)?;
        let losses = holes.losses(catalog)?;
        let doubtful_packs = holes.unjudged_packs();
        inner.space.forget();
        let (view, layout) = (&*inventory.view, self.layout());
        let rooms = inner.rooms(view);
        let (summary, usage) = {
            let state = catalog.state();
            (state.summary, state.usage.clone())
        };
        let room_of = |seat: SeatId| rooms.iter().find(|room| room.seat == seat);
        let is_in_use = |room: &&Room| {
            view.standing_for(room.seat).is_some_and(|it| state_of(it, &inventory).is_in_use())
        };
        let well: Vec<_> = rooms.iter().filter(is_in_use).cloned().collect();
        let writability = self.writability(view, &well);
        let faults = shard_faults(&inventory, &losses, writability.obstacle.is_none());
        let faults_of = |seat: SeatId| faults.get(&seat).copied().unwrap_or_default();
        let node_status = |seat: &Seat| {
            let (found, room) = (view.standing_for(seat.id), room_of(seat.id));
            let declared = || found?.node.location.domain.clone();
            NodeStatus {
                name: Some(seat.id.to_string()),
                location: found
                    .map_or_else(|| seat.location.clone(), |it| it.node.location.to_string()),
                state: found.map_or(NodeState::Absent, |found| state_of(found, &inventory)),
                domain: room.map(|room| room.domain.clone()).or_else(declared),
                used_bytes: usage.on(seat.id),
                free_bytes: room.and_then(|room| room.free_bytes),
                missing_shards: faults_of(seat.id).missing,
                damaged_shards: faults_of(seat.id).damaged + faults_of(seat.id).denied,
            }
        };
        let mut nodes: Vec<_> = view.roster.seats.iter().map(node_status).collect();

        let outlook = Outlook {
            is_current: view.is_current,
            can_commit: writability.can_commit,
            is_being_seated: false,
            is_location_unfit: false,
            needs_absent: !losses.unavailable.is_empty() || doubtful_packs > 0,
        };
        let mut problems = overall_problems(view, &losses, doubtful_packs);
        let overall = problems.len();
        for (seat, node) in view.roster.seats.iter().map(|seat| seat.id).zip(&nodes) {
            let is_location_unfit = view.standing_for(seat).is_some_and(|found| {
                let shard_bytes = if found.is_blank() { node.used_bytes } else { 0 };
                (found.is_blank() || found.state == NodeState::Unmarked)
                    && inner.home.site_of(&found.node).is_ok_and(|it| is_unfit(&it, shard_bytes))
            });
            let is_being_seated = view.stand_in(seat).is_some();
            let outlook = Outlook { is_being_seated, is_location_unfit, ..outlook };
            problems.extend(node_problem(
                seat,
                node,
                view.standing_for(seat),
                room_of(seat),
                outlook,
            ));
            problems.extend(shard_problem(seat, faults_of(seat), room_of(seat), outlook));
        }
        join_replacements(&mut problems);
        let (healthy, writable) =
            (problems.is_empty(), view.is_current && writability.obstacle.is_none());
        problems.splice(overall..overall, writability.obstacle);

        let mut warnings = shared_disks(&rooms);
        warnings.extend(nearly_full(&nodes));
        warnings.extend(read_only(&rooms));
        warnings.extend(weaker_data(&inventory, &layout));
        warnings.extend(self.stalled_upkeep());
        for seat in view.roster.seats.iter().filter(|seat| seat.role == Role::Draining) {
            warnings.push(format!(
                "{} is part-way drained; `duplet drain` finishes that, and `duplet add` ends it",
                seat.id
            ));
        }
        for found in &view.found {
            let stands =
                |seat| view.standing_for(seat).is_some_and(|it| Arc::ptr_eq(&it.node, &found.node));
            if !found.seat.is_some_and(stands) {
                warnings.push(unused_location(found, healthy));
                nodes.push(NodeStatus::without_seat(found));
            }
        }

        let mut unreadable = [&losses.unavailable[..], &losses.lost].concat();
        unreadable.sort_unstable();
        let (survives, survives_domains) =
            if unreadable.is_empty() { survival(&inventory, &rooms, &layout) } else { (0, 0) };
        let oldest_scrub = inventory.packs.values().map(|pack| pack.verified_nanos).min().flatten();
        let unscrubbed = inventory.packs.values().filter(|pack| pack.verified_nanos.is_none());
        let status = Status {
            unscrubbed_packs: unscrubbed.count() as u64,
            layout,
            objects: summary.objects,
            bytes: summary.bytes,
            garbage_bytes: usage.garbage_bytes,
            survives,
            survives_domains,
            healthy,
            writable,
            unreadable,
            doubtful_packs,
            nodes,
            problems,
            warnings,
            oldest_scrub: oldest_scrub
                .map(|nanos| SystemTime::UNIX_EPOCH + Duration::from_nanos(nanos)),
        };
        Ok((status, losses))
    }
}

impl NodeStatus {
    fn without_seat(found: &ProbedNode) -> Self {
        Self {
            name: None,
            location: found.node.location.to_string(),
            state: found.state,
            domain: None,
            used_bytes: 0,
            free_bytes: None,
            missing_shards: 0,
            damaged_shards: 0,
        }
    }
}

fn shard_faults(
    inventory: &Inventory,
    losses: &Losses,
    can_put: bool,
) -> BTreeMap<SeatId, ShardFaults> {
    let mut all: BTreeMap<SeatId, ShardFaults> = BTreeMap::new();
    for (id, pack) in &inventory.packs {
        for (shard, presence) in pack.shards.iter().zip(inventory.presence(pack)) {
            if !presence.needs_mending() {
                continue;
            }
            let faults = all.entry(shard.seat).or_default();
            faults.missing += u64::from(presence == Presence::Missing);
            faults.damaged += u64::from(presence == Presence::Damaged);
            faults.denied += u64::from(presence == Presence::Denied);
            let can_salvage = || can_put && !pack.geometry.is_pinned && !inventory.has_absent(pack);
            let is_stuck = losses.beyond_repair.contains(id)
                || (losses.to_salvage.contains(id) && !can_put)
                || (inventory.is_past_rebuilding(*id, pack) && !can_salvage());
            if !is_stuck {
                let bytes = pack.geometry.shard_bytes();
                faults.least_mendable_bytes =
                    Some(faults.least_mendable_bytes.map_or(bytes, |it| it.min(bytes)));
            }
        }
    }
    all
}

fn state_of(found: &ProbedNode, inventory: &Inventory) -> NodeState {
    let is_listed = found.seat.is_some_and(|seat| inventory.listings.contains_key(&seat));
    let stalled = found.node.queue(Queue::Read).stalled_for().max(found.node.load.oldest_read());
    match found.state {
        state if !state.is_in_use() => state,
        _ if stalled >= HUNG_AFTER => NodeState::Hung,
        _ if !is_listed => NodeState::Absent,
        state => state,
    }
}
