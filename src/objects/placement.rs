//! Which nodes get the shards of a pack. It does no I/O.
//!
//! Invariant: shards are spread over failure domains first, and then go to the nodes that are
//! least full, as a share of their size. Unequal disks therefore fill up together.

use std::collections::BTreeMap;

use crate::cluster::{ClusterView, Disk};
use crate::format::{Format, MAX_SEATS, Roster, SeatId};
use crate::node::Site;
use crate::{Error, ErrorKind, Layout, Remedy, Result};

/// Stands for the size of a node that has no limit.
pub(super) const UNLIMITED_BYTES: u64 = 1 << 60;
/// A node that is there, and its space.
#[derive(Clone)]
pub(crate) struct Room {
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
pub(crate) fn best<'a>(
    candidates: impl IntoIterator<Item = &'a Room>,
    taken: &[&Room],
) -> Option<&'a Room> {
    best_by(candidates, taken, |room| room.fill(1.0))
}

/// Failure domains come first, and then the least `fill`.
fn best_by<'a>(
    candidates: impl IntoIterator<Item = &'a Room>,
    taken: &[&Room],
    fill: impl Fn(&Room) -> f64,
) -> Option<&'a Room> {
    let free =
        candidates.into_iter().filter(|room| taken.iter().all(|other| other.seat != room.seat));
    let ranked = free.map(|room| ((room.is_draining, room.crowding(taken.iter().copied())), room));
    let best = ranked.min_by(|(one, a), (two, b)| one.cmp(two).then(fill(a).total_cmp(&fill(b))));
    best.map(|(_, room)| room)
}

/// Why a pack is written, which decides how many shards it may lack.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    Put,
    /// A put into one uncapped pack, whose last stripe is padded in full.
    Pinned,
    /// A rewrite that an operator asked for. It moves data only to whole packs.
    Rewrite,
    /// A rewrite that keeps the store within its bounds, and so must go on while nodes are unwell.
    /// The pack may lack a shard for each of those `unwell_nodes`, as far as a put's may.
    Upkeep {
        unwell_nodes: usize,
    },
}

impl Purpose {
    /// How many shards a pack may lack. A pack that lacks some still survives one more loss, or is
    /// at least readable if its layout survives only one.
    pub fn spare(self, layout: &Layout, format: Format) -> usize {
        let for_put = match format.planned_losses(layout) {
            survives @ (0 | 1) => survives,
            survives => survives - 1,
        };
        match self {
            Self::Put | Self::Pinned => for_put,
            Self::Rewrite => 0,
            Self::Upkeep { unwell_nodes } => for_put.min(unwell_nodes),
        }
    }

    pub fn demand(self, layout: &Layout, format: Format, shard_bytes: u64) -> Demand {
        let is_rewrite = matches!(self, Self::Rewrite | Self::Upkeep { .. });
        Demand {
            columns: layout.nodes(),
            spare: self.spare(layout, format),
            shard_bytes,
            is_rewrite,
        }
    }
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
pub(crate) struct Places<'a> {
    pub rooms: Vec<&'a Room>,
    /// The seats whose shards are left to a later repair.
    pub unwritten: Vec<SeatId>,
}

/// Why a pack has no place.
pub(crate) struct Shortage {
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
        /// A slow node is passed over until the others are this much fuller, so that no space is stranded.
        const SLOW_NODE_HANDICAP: f64 = 0.25;
        let is_slow = |room: &&Room| room.disk.node.pace().is_avoided();
        let slow: Vec<_> = rooms.iter().filter(is_slow).map(|room| room.seat).collect();
        let fill = |room: &Room| {
            room.fill(1.0) + if slow.contains(&room.seat) { SLOW_NODE_HANDICAP } else { 0.0 }
        };
        let mut chosen: Vec<&Room> = Vec::new();
        while chosen.len() < self.columns
            && let Some(room) =
                best_by(rooms.iter().filter(|it| roomy.contains(&it.seat)), &chosen, fill)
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

/// Gives one name to domains that are only spelt differently, and to those that share a disk,
/// whatever was declared.
pub(super) fn join_domains(rooms: &mut [Room]) {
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

/// The error for a pack that too few nodes took, or would take.
pub(crate) fn too_few(view: &ClusterView, layout: &Layout, shortage: &Shortage) -> Error {
    let Shortage { needed, reasons, has_full } = shortage;
    let describe = |(seat, why): &(SeatId, String)| match view.standing_for(*seat) {
        Some(found) => format!("{seat} at {:?}: {why}", found.node.location),
        None => format!("{seat}: {why}"),
    };
    let message = format!(
        "nothing was changed: a pack of {layout} needs {needed} nodes that are well and have room \
         ({}); bring nodes back or free space",
        reasons.iter().map(describe).collect::<Vec<_>>().join("; ")
    );
    Error::new(ErrorKind::NoQuorum, message)
        .with_remedy(Remedy::CheckStatus)
        .with_nodes(reasons.iter().map(|it| it.0.to_string()).collect())
        .for_lack_of_space(*has_full)
}

/// Checks that a store of `nodes` can hold packs of `layout`.
pub(crate) fn check_width(layout: &Layout, nodes: usize) -> Result<()> {
    let needed = layout.nodes();
    if needed.max(nodes) > MAX_SEATS {
        return Err(Error::invalid(format!(
            "a store has at most {MAX_SEATS} nodes, and this one would have {}; choose a layout \
             for fewer",
            needed.max(nodes)
        ))
        .with_remedy(Remedy::ChooseLayout));
    }
    if nodes >= needed {
        return Ok(());
    }
    let choices = crate::Advice::for_nodes(nodes, None).map(|advice| {
        advice
            .choices()
            .iter()
            .take(3)
            .map(|it| it.layout.to_string())
            .collect::<Vec<_>>()
            .join(", ")
    });
    let choices = choices.map(|choices| format!(", such as {choices}")).unwrap_or_default();
    Err(Error::invalid(format!(
        "the layout {layout} needs {needed} nodes, and there are {nodes}; add nodes, or choose a \
         layout that fits{choices}"
    ))
    .with_remedy(Remedy::ChooseLayout))
}

#[cfg(test)]
impl Room {
    /// A writable node that holds `used_bytes` of its `size_bytes`.
    pub fn sample(seat: u32, domain: &str, used_bytes: u64, size_bytes: u64) -> Self {
        let location = crate::Location::new("unused");
        let io = std::sync::Arc::new(crate::node::Directory::new("unused".into(), false));
        let node = crate::node::Node::new(location, io, &crate::runtime::System::new());
        Self {
            seat: SeatId(seat),
            disk: Disk { node: node.into(), id: crate::format::DiskId(seat.into()) },
            site: Site::default(),
            domain: domain.to_owned(),
            used_bytes,
            free_bytes: Some(size_bytes - used_bytes),
            headroom_bytes: 0,
            overdraft_bytes: 0,
            reserved_bytes: 0,
            size_bytes,
            is_draining: false,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::{Role, Seat};

    /// The seats that get shards and those that are left out, in a store of four seats.
    fn place(purpose: Purpose, layout: &str, rooms: &[Room]) -> Option<(Vec<u32>, usize)> {
        let seat = |id: u32| Seat {
            id: SeatId(id),
            disk: crate::format::DiskId(id.into()),
            role: Role::Member,
            location: String::new(),
            mount_depth: None,
        };
        let roster = Roster { seats: (0..4).map(seat).collect(), ..Roster::default() };
        let places =
            purpose.demand(&layout.parse().unwrap(), Format::Two, 10).place(rooms, &roster).ok()?;
        Some((places.rooms.iter().map(|room| room.seat.0).collect(), places.unwritten.len()))
    }

    #[test]
    fn shards_spread_over_domains_first_and_then_go_to_the_least_full_for_their_size() {
        let rooms = [("a", 10, 100), ("a", 50, 1000), ("b", 80, 100), ("b", 70, 100)];
        let rooms: Vec<_> =
            (0..).zip(rooms).map(|(seat, it)| Room::sample(seat, it.0, it.1, it.2)).collect();
        assert_eq!(place(Purpose::Put, "copies:3", &rooms), Some((vec![1, 3, 0], 0)));
    }

    #[test]
    fn a_put_and_upkeep_may_leave_out_a_node_that_is_away_but_not_one_that_is_full() {
        let mut rooms: Vec<_> = (0..3).map(|seat| Room::sample(seat, "a", 0, 100)).collect();
        let upkeep = |unwell_nodes| Purpose::Upkeep { unwell_nodes };
        let lacking = |purpose, rooms: &[Room]| place(purpose, "copies:4", rooms).map(|it| it.1);
        assert_eq!(lacking(Purpose::Put, &rooms), Some(1));
        assert_eq!(lacking(upkeep(1), &rooms), Some(1));
        assert_eq!(lacking(upkeep(0), &rooms), None);
        assert_eq!(lacking(Purpose::Rewrite, &rooms), None);
        assert_eq!(lacking(upkeep(3), &rooms[..1]), None, "a pack must survive one more loss");
        rooms.push(Room::sample(3, "a", 95, 100));
        assert_eq!(lacking(Purpose::Put, &rooms), None);
    }
}
