//! Which packs a scrub or a repair checks, and in what order.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::format::{PackId, PackRecord, ScrubCursor, SeatId};
use crate::health::{ListedPack, Presence};
use crate::layout::Column;
use crate::maintenance::options::Maintenance;
use crate::maintenance::tasks::{Check, Priority, Reading, Turn};

type Packs = BTreeMap<PackId, ListedPack>;

/// Mends what a listing shows to be wrong on the seats that are `wanted`.
pub fn mend_known(
    packs: &Packs,
    is_wanted: impl Fn(SeatId) -> bool,
    has_holes: impl Fn(PackId) -> bool,
) -> Vec<Check> {
    let mut checks = Vec::new();
    for (&id, pack) in packs {
        let (mut missing, mut reading) = (Vec::new(), Reading::IfDamageIsMet);
        for (column, (_, presence)) in (0..).zip(pack.shards()).filter(|(_, it)| is_wanted(it.0)) {
            if matches!(presence, Presence::Missing | Presence::Denied) {
                missing.push(Column(column));
            }
            // Only reading all of a pack shows which of its blocks are bad, or good again.
            if presence == Presence::Damaged || !pack.record.lost.is_empty() {
                reading = Reading::Whole;
            }
        }
        if reading == Reading::Whole || !missing.is_empty() {
            let stored_bytes = pack.record.stored_bytes();
            let priority = Priority::Mend { has_holes: has_holes(id), margin: pack.margin() };
            checks.push(Check { pack: id, priority, stored_bytes, missing, reading, mends: true });
        }
    }
    checks.sort_by_key(|check| check.priority);
    checks
}

/// What a scrub is to read, as of its start.
#[derive(Clone, Copy)]
pub struct Scrub<'a> {
    options: &'a Maintenance,
    now_nanos: u64,
    /// Where an earlier scrub stopped, and when that pack was last verified.
    stopped: Option<(ScrubCursor, Option<u64>)>,
}

impl<'a> Scrub<'a> {
    pub fn new(options: &'a Maintenance, now_nanos: u64) -> Self {
        Self { options, now_nanos, stopped: None }
    }

    /// Makes it go on from `cursor`, where an earlier scrub stopped in the pack of `record`.
    pub fn resumed(self, cursor: ScrubCursor, record: &PackRecord) -> Self {
        // A node that could not be written may keep a cursor long after its pack was finished.
        let is_finished = self.verified(record) >= Some(cursor.begun_nanos);
        if is_finished || self.options.known_only || !self.is_old(record) {
            return self;
        }
        Self { stopped: Some((cursor, self.verified(record))), ..self }
    }

    /// Reads those of `packs` that are due, without mending them.
    pub fn checks(self, packs: &Packs) -> Vec<Check> {
        let is_due = |pack: &ListedPack| {
            if self.options.known_only { pack.is_suspect() } else { self.is_old(&pack.record) }
        };
        let due = packs.iter().filter(|(_, pack)| is_due(pack));
        let mut checks: Vec<_> = due.map(|(&id, pack)| self.check(id, pack)).collect();
        checks.sort_by_key(|check| check.priority);
        checks
    }

    fn check(self, id: PackId, pack: &ListedPack) -> Check {
        let (verified_nanos, mut from) = (self.verified(&pack.record), None);
        let turn = match self.stopped {
            Some((cursor, _)) if cursor.pack == id => {
                // Whoever sets no limit is told of all that is wrong now, so then every pack is read whole.
                let is_within = (1..pack.record.geometry.stripes()).contains(&cursor.stripe);
                from = (self.options.max_time.is_some() && is_within).then_some(cursor);
                Turn::Stopped
            }
            Some((cursor, then)) if (verified_nanos, id) < (then, cursor.pack) => {
                if pack.has_node_away() { Turn::Untimed } else { Turn::New }
            }
            _ => Turn::Later,
        };
        Check {
            pack: id,
            priority: Priority::Read { turn, verified_nanos },
            stored_bytes: pack.record.stored_bytes(),
            missing: Vec::new(),
            reading: if pack.is_suspect() { Reading::Whole } else { Reading::Resumable(from) },
            mends: false,
        }
    }

    /// A time in the future is from a wrong clock, and says nothing.
    fn verified(self, record: &PackRecord) -> Option<u64> {
        record.verified_nanos.filter(|&then| then <= self.now_nanos)
    }

    fn is_old(self, record: &PackRecord) -> bool {
        let age = self.verified(record).map(|then| Duration::from_nanos(self.now_nanos - then));
        age.zip(self.options.older_than).is_none_or(|(age, least_age)| age >= least_age)
    }
}

/// The bytes of progress that `checks` are sure to make.
pub fn expected_bytes(checks: &[Check], packs: &Packs) -> u64 {
    let bytes = |check: &Check| {
        let rebuilt = packs[&check.pack].record.geometry.shard_bytes() * check.missing.len() as u64;
        rebuilt + if check.reading == Reading::IfDamageIsMet { 0 } else { check.stored_bytes }
    };
    checks.iter().map(bytes).sum()
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use Presence::{Away, Damaged, Missing, Whole};

    /// Packs of four stripes that survive two losses, each with its presence and time of verification.
    fn packs(all: &[([Presence; 3], Option<u64>)]) -> Packs {
        let pack = |(serial, &(presence, verified_nanos)): (u32, &([Presence; 3], Option<u64>))| {
            let (id, mut pack) = ListedPack::sample(serial, "copies:3", 4 * 4096);
            Arc::make_mut(&mut pack.record).verified_nanos = verified_nanos;
            (id, ListedPack { presence: presence.into(), ..pack })
        };
        (0..).zip(all).map(pack).collect()
    }

    fn scrub(packs: &Packs, options: &Maintenance, now_nanos: u64) -> Vec<Check> {
        Scrub::new(options, now_nanos).checks(packs)
    }

    fn order(checks: &[Check]) -> Vec<u32> {
        checks.iter().map(|check| check.pack.serial).collect()
    }

    #[test]
    fn a_repair_takes_the_most_endangered_pack_first_and_a_hopeless_pack_last() {
        let packs = packs(&[
            ([Missing, Missing, Missing], None),
            ([Whole, Whole, Missing], None),
            ([Whole, Whole, Away], None),
            ([Whole, Damaged, Away], None),
        ]);
        let checks = mend_known(&packs, |_| true, |id| id.serial == 0);
        assert_eq!(order(&checks), [3, 1, 0]);
        assert_eq!((&checks[0].missing[..], checks[0].reading), (&[][..], Reading::Whole));
        assert_eq!(
            (&checks[1].missing[..], checks[1].reading),
            (&[Column(2)][..], Reading::IfDamageIsMet)
        );

        let for_one_seat = mend_known(&packs, |seat| seat == SeatId(0), |_| false);
        assert_eq!(
            (order(&for_one_seat), &for_one_seat[0].missing[..]),
            (vec![0], &[Column(0)][..])
        );
    }

    #[test]
    fn a_scrub_takes_the_longest_unverified_first_and_distrusts_a_time_in_the_future() {
        let times = [Some(95), Some(50), Some(500), Some(10)];
        let mut all = times.map(|time| ([Whole; 3], time));
        all[1].0[0] = Damaged;
        let packs = packs(&all);
        let older_than = |nanos| Maintenance::new().older_than(Duration::from_nanos(nanos));
        assert_eq!(order(&scrub(&packs, &Maintenance::new(), 100)), [2, 3, 1, 0]);
        assert_eq!(order(&scrub(&packs, &older_than(50), 100)), [2, 3, 1]);
        let known = scrub(&packs, &older_than(1000).known_only(true), 100);
        assert_eq!((order(&known), known[0].reading), (vec![1], Reading::Whole));
    }

    #[test]
    fn only_a_scrub_with_a_time_limit_resumes_within_a_pack() {
        let (short, whole) = ([Whole, Whole, Away], [Whole; 3]);
        let packs = packs(&[(short, None), (whole, None), (whole, Some(10)), (whole, Some(20))]);
        let pack = *packs.keys().nth(2).unwrap();
        let cursor = ScrubCursor { begun_nanos: 50, pack, stripe: 2, crc: 7 };
        let plan = |options: &Maintenance, cursor| {
            Scrub::new(options, 100).resumed(cursor, &packs[&pack].record).checks(&packs)
        };

        let limited = Maintenance::new().max_time(Duration::from_secs(1));
        assert_eq!(order(&plan(&limited, cursor)), [2, 1, 3, 0]);
        assert_eq!(plan(&limited, cursor)[0].reading, Reading::Resumable(Some(cursor)));
        assert_eq!(plan(&Maintenance::new(), cursor)[0].reading, Reading::Resumable(None));
        let outdated = ScrubCursor { begun_nanos: 5, ..cursor };
        assert_eq!(plan(&limited, outdated), scrub(&packs, &limited, 100));
    }
}
