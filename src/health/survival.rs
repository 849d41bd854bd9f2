//! How many more nodes, and failure domains, a store can lose at worst.

use std::collections::{BTreeMap, BTreeSet};

use super::inventory::{Inventory, Presence};
use crate::Layout;
use crate::cluster::NodeState;
use crate::format::SeatId;
use crate::objects::Room;

/// Something that is kept on `seats`, and bears the loss of any `margin` of them.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Holding {
    seats: Vec<SeatId>,
    margin: usize,
}

/// The further losses of nodes, and of domains, that everything survives.
pub(super) fn survival(
    inventory: &Inventory,
    rooms: &[Room],
    default_layout: &Layout,
) -> (usize, usize) {
    let view = &inventory.view;
    let sound: Vec<_> = view.sound_seats().collect();
    let spare = view
        .roster
        .counts(sound.iter().copied())
        .map(|count| count.present.saturating_sub(count.read));
    let margin = spare.min().unwrap_or(0).min(default_layout.survives());
    let current = view.holders().filter(|(_, found)| found.state == NodeState::Online);
    let current: Vec<_> = current.map(|(seat, _)| seat).collect();
    let mut holdings = BTreeSet::from([
        Holding { seats: sound, margin },
        Holding { margin: current.len().saturating_sub(1), seats: current },
    ]);
    for pack in inventory.packs.values() {
        let whole = pack.shards().filter(|(_, it)| *it == Presence::Whole);
        let mut seats: Vec<_> = whole.map(|(seat, _)| seat).collect();
        seats.sort_unstable();
        holdings.insert(Holding { seats, margin: pack.margin().max(0) as usize });
    }
    let domains = |holding: &Holding| {
        let mut sizes: BTreeMap<Option<&str>, usize> = BTreeMap::new();
        for seat in &holding.seats {
            *sizes
                .entry(rooms.iter().find(|room| room.seat == *seat).map(|room| &*room.domain))
                .or_default() += 1;
        }
        let mut sizes: Vec<usize> = sizes.into_values().collect();
        sizes.sort_unstable_by(|one, two| two.cmp(one));
        let lost = sizes.iter().scan(0, |lost, size| {
            *lost += size;
            Some(*lost)
        });
        lost.take_while(|&lost| lost <= holding.margin).count()
    };
    let least = |of: &dyn Fn(&Holding) -> usize| holdings.iter().map(of).min().unwrap_or(0);
    (least(&|holding| holding.margin), least(&domains))
}
