//! Puts that append to a shared pack, beside crashes and every kind of maintenance.

use super::crashes::{check_wreck, finish, lose_caches_or_not};
use super::{INLINE, SHARED};
use crate::format::{Area, Format};
use crate::testing::disk::Loss;
use crate::testing::simulation::action::{Action, Style};
use crate::testing::simulation::fleet::{Hardware, Harm};
use crate::testing::simulation::lost_syncs::Sync;
use crate::testing::simulation::model::Verb;
use crate::testing::simulation::promise::Slots;
use crate::testing::simulation::round::Round;
use crate::testing::simulation::stage::{Event, Jobs, Trap, Watch};
use crate::testing::simulation::tally::Count;
use crate::testing::simulation::{Checked, Simulation};

/// A copy of the disks, on which the first process has a shared pack open. Only key 0 lies in it.
fn with_an_open_pack(simulation: &Simulation, jobs: Jobs) -> Checked<Simulation> {
    let mut fork = simulation.fork_with(jobs);
    (0..3).try_for_each(|_| fork.put(0, SHARED, &[]))?;
    assert_eq!(fork.tally.of(Count::Appends), 1);
    Ok(fork)
}

#[test]
fn an_append_is_crashed_at_every_step() -> Checked {
    let simulation = Simulation::on("simplex:2", 3)?;
    for step in 0.. {
        for turn in 0..4 {
            let mut wreck = with_an_open_pack(&simulation, Jobs::Inline)?;
            // These make a segment of two stripes.
            let put = wreck.puts(&[(1, 5000), (2, 4000)]);
            if !wreck.interrupt(&put, Watch::Change, step, Event::Kill)? {
                assert!(step > 15 && wreck.tally.of(Count::Appends) == 2);
                return Ok(());
            }
            check_wreck(&mut wreck, step + turn)?;
            lose_caches_or_not(&mut wreck, turn);
            finish(&mut wreck, &put, step)?;
        }
    }
    unreachable!()
}

#[test]
fn a_power_cut_after_an_append_loses_nothing_unless_its_sync_is_ignored() {
    let story = |lost_sync| {
        let hardware = Hardware { lost_sync, ..Hardware::default() };
        let mut simulation = Simulation::blank(Format::Two, "simplex:2", 3, hardware);
        simulation.init()?;
        with_an_open_pack(&simulation, Jobs::Inline)?.probe_all()
    };
    assert_eq!(story(None), Ok(()));
    assert!(story(Some(Sync::Segment)).is_err());
}

/// Three threads put, some of them objects that could ride inline, while another process does a job.
fn race_with(slots: usize, prepare: fn(&mut Simulation) -> Action) -> Checked {
    let mut simulation = Simulation::on("simplex:2", slots)?;
    simulation.options.tuning.journal_bytes = 4000;
    let mut appends = 0;
    for seed in 0..30 {
        let mut fork = with_an_open_pack(&simulation, Jobs::OnThreads)?;
        let job = prepare(&mut fork);
        let mut puts = |key, sizes: [usize; 2]| sizes.map(|it| fork.puts(&[(key, it)])).to_vec();
        let mut round = Round { seed, ..Round::of(0, puts(1, [SHARED, 900])) };
        round.parts[0].other_threads = vec![puts(2, [700, INLINE]), puts(3, [INLINE, 5000])];
        round.parts.extend(Round::of(1, [job]).parts);
        round.traps =
            vec![Trap { watch: Watch::Change, after: seed as usize * 3, event: Event::Pause }];
        fork.play(&round).map_err(|what| format!("with seed {seed}, {what}"))?;
        fork.probe(Loss::Total, Slots::NONE)?;
        appends += fork.tally.of(Count::Appends) - 1;
    }
    assert!(appends > 0, "no put shared a pack");
    Ok(())
}

#[test]
fn appends_race_with_a_compaction() -> Checked {
    race_with(3, |_| Action::Compact)
}

#[test]
fn appends_race_with_a_conversion() -> Checked {
    race_with(3, |_| Action::Convert("copies:3".parse().unwrap(), None))
}

#[test]
fn appends_race_with_a_drain() -> Checked {
    race_with(4, |it| {
        let shards = |&slot: &usize| it.fleet.newest_disk(slot).files_in(Area::Shards).len();
        Action::Drain((0..4).max_by_key(shards).unwrap())
    })
}

#[test]
fn appends_race_with_a_replace() -> Checked {
    race_with(3, |it| {
        it.bring_new_disk(1);
        Action::Replace(Slots::of([1]))
    })
}

#[test]
fn appends_race_with_a_repair() -> Checked {
    race_with(3, |it| {
        it.harm(1, Harm::Rot(Area::Shards, 0));
        Action::Repair { is_known_only: false }
    })
}

#[test]
fn appends_race_with_the_deletion_of_all_that_is_in_their_pack() -> Checked {
    race_with(3, |it| Action::Commit(vec![it.change(Verb::Delete, 0)], Style::default()))
}
