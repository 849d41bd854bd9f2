//! How many more nodes, and failure domains, a store can lose at worst.

use std::collections::{BTreeMap, BTreeSet};

use super::inventory::{ListedPack, Presence};
use crate::Layout;
use crate::cluster::{ClusterView, NodeState};
use crate::format::SeatId;
use crate::objects::Room;

/// The further losses of nodes, and of domains, that everything so far survives.
#[derive(Clone, Copy)]
pub(super) struct Survival {
    pub nodes: usize,
    pub domains: usize,
}

/// Something that is kept on `seats`, and bears the loss of any `margin` of them.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Holding {
    seats: Vec<SeatId>,
    margin: usize,
}

impl Survival {
    pub const OF_NOTHING: Self = Self { nodes: usize::MAX, domains: usize::MAX };

    pub fn add_catalog(&mut self, view: &ClusterView, default_layout: &Layout, rooms: &[Room]) {
        let sound: Vec<_> = view.sound_seats().collect();
        let counts = view.roster.counts(sound.iter().copied());
        let spare = counts.map(|count| count.present.saturating_sub(count.read)).min();
        let margin = spare.unwrap_or(0).min(default_layout.survives());
        self.add(&Holding { seats: sound, margin }, rooms);
        let current = view.holders().filter(|(_, found)| found.state == NodeState::Online);
        let current: Vec<_> = current.map(|(seat, _)| seat).collect();
        self.add(&Holding { margin: current.len().saturating_sub(1), seats: current }, rooms);
    }

    pub fn add_packs<'a>(&mut self, packs: impl Iterator<Item = &'a ListedPack>, rooms: &[Room]) {
        // Many packs lie on the same seats.
        let mut holdings = BTreeSet::new();
        for pack in packs {
            let whole = pack.shards().filter(|(_, it)| *it == Presence::Whole);
            let mut seats: Vec<_> = whole.map(|(seat, _)| seat).collect();
            seats.sort_unstable();
            holdings.insert(Holding { seats, margin: pack.margin().max(0) as usize });
        }
        for holding in holdings {
            self.add(&holding, rooms);
        }
    }

    fn add(&mut self, holding: &Holding, rooms: &[Room]) {
        let mut sizes: BTreeMap<Option<&str>, usize> = BTreeMap::new();
        for seat in &holding.seats {
            let domain = rooms.iter().find(|room| room.seat == *seat).map(|room| &*room.domain);
            *sizes.entry(domain).or_default() += 1;
        }
        let mut sizes: Vec<usize> = sizes.into_values().collect();
        sizes.sort_unstable_by(|one, two| two.cmp(one));
        let lost = sizes.iter().scan(0, |lost, size| {
            *lost += size;
            Some(*lost)
        });
        self.nodes = self.nodes.min(holding.margin);
        self.domains = self.domains.min(lost.take_while(|&lost| lost <= holding.margin).count());
    }
}
