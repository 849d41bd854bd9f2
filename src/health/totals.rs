//! Adds up what a status says of all packs, one pack at a time.

use std::collections::BTreeMap;

use super::inventory::{ListedPack, Presence};
use super::problems::ShardFaults;
use crate::Layout;
use crate::format::SeatId;

#[derive(Default)]
pub(super) struct Totals {
    pub faults: BTreeMap<SeatId, ShardFaults>,
    /// The live bytes of the packs in each layout.
    pub layouts: Vec<(Layout, u64)>,
    pub unscrubbed_packs: u64,
    /// The earliest time at which any of the other packs was last verified.
    pub oldest_scrub_nanos: Option<u64>,
}

impl Totals {
    /// A pack `is_stuck` if no repair could mend its shards as things stand.
    pub fn add(&mut self, pack: &ListedPack, is_stuck: bool) {
        let live_bytes = pack.record.geometry.user_bytes - pack.record.dead_bytes();
        match self.layouts.iter_mut().find(|(layout, _)| *layout == pack.record.layout) {
            Some((_, bytes)) => *bytes = bytes.saturating_add(live_bytes),
            None => self.layouts.push((pack.record.layout.clone(), live_bytes)),
        }
        match pack.record.verified_nanos {
            Some(nanos) => {
                self.oldest_scrub_nanos =
                    Some(self.oldest_scrub_nanos.map_or(nanos, |it| it.min(nanos)))
            }
            None => self.unscrubbed_packs += 1,
        }
        for (seat, presence) in pack.shards().filter(|(_, presence)| presence.needs_mending()) {
            let faults = self.faults.entry(seat).or_default();
            faults.missing += u64::from(presence == Presence::Missing);
            faults.damaged += u64::from(presence == Presence::Damaged);
            faults.denied += u64::from(presence == Presence::Denied);
            if !is_stuck {
                let least_bytes = faults.least_mendable_bytes.get_or_insert(u64::MAX);
                *least_bytes = pack.record.geometry.shard_bytes().min(*least_bytes);
            }
        }
    }
}
