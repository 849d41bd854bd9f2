//! Makes a simulation up as it goes: its store, its faults and its operations.
//!
//! Invariant: unless a run is reckless, a fault is imposed only if the store still owes safety
//! under it. Each run also favours its own few kinds of trouble, since rare states are reached by
//! much of one thing and not by a little of everything.

mod concurrency;
mod snapshots;
mod trouble;
mod work;

use std::sync::LazyLock;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use self::concurrency::Concurrency;
use super::action::{Action, Outcome};
use super::actor::{Actor, Profile};
use super::choices::Choices;
use super::fleet::{Fault, Hardware};
use super::honesty::{Conditions, Exam};
use super::promise::{Promise, Slots};
use super::round::Round;
use super::stage::Jobs;
use super::{ACTORS, Checked, Setup, Simulation, TUNING};
use crate::Layout;
use crate::codec::BLOCK_BYTES;
use crate::format::Format;
use crate::format::max_cell_bytes;
use crate::store::Tuning;

const MOST_SLOTS: usize = 10;

/// Small ones come twice, since their quorums are the easiest to split.
static LAYOUTS: LazyLock<Vec<Layout>> = LazyLock::new(|| {
    layouts(
        "simplex:2 simplex:2 copies:2 copies:3 copies:3 copies:4 fvy rs:2+2 rs:3+2 best:5,3 best:6,3 simplex:3",
    )
});

/// Codes that survive more than k - 1 losses, and a few others to convert from and to. `layered:5,3`
/// and `layered:6,4` survive more than a majority quorum does.
static WITH_LAYERED: LazyLock<Vec<Layout>> = LazyLock::new(|| {
    layouts(
        "layered:4,2 layered:4,2 layered:5,3 layered:5,3 layered:5,3 layered:6,4 layered:5,2,3 layered:6,3,3 layered:7,3 simplex:2 copies:3",
    )
});

fn layouts(specs: &str) -> Vec<Layout> {
    specs.split(' ').map(|spec| spec.parse().expect("it is a layout")).collect()
}

pub(super) fn all_layouts() -> impl Iterator<Item = &'static Layout> {
    LAYOUTS.iter().chain(WITH_LAYERED.iter())
}

/// One in how many times each kind of trouble comes.
#[derive(Debug)]
struct Temper {
    fault: usize,
    trap: usize,
    race: usize,
    harm: usize,
    maintenance: usize,
    reshaping: usize,
    /// The replacing of a disk that is well.
    swap: usize,
    /// A job that is cancelled, or runs out of time.
    stop: usize,
    long_put: usize,
    /// A process with options of its own.
    profile: usize,
    probe: usize,
    /// Whether faults may go beyond the promise.
    is_reckless: bool,
    only_wipes: bool,
}

impl Temper {
    fn new(choices: &mut Choices) -> Self {
        let is_reckless = choices.one_in(8);
        let only_wipes = is_reckless && choices.one_in(2);
        let mut rate = |often| choices.pick(&[250, 8, often]);
        Self {
            fault: rate(2),
            trap: rate(2),
            race: rate(2),
            harm: rate(4),
            maintenance: rate(3),
            reshaping: rate(4),
            swap: rate(4) * 2,
            stop: rate(2),
            long_put: rate(4),
            profile: rate(1),
            probe: rate(3),
            is_reckless,
            only_wipes,
        }
    }
}

pub(super) struct Script {
    choices: Choices,
    temper: Temper,
    layouts: &'static [Layout],
    concurrency: Concurrency,
    /// One in how many rounds has an upgrade, if any does.
    pub upgrade: Option<usize>,
    /// It follows from the seed, and takes no draw.
    pub takes_detours: bool,
    /// Whether many rounds have an append to a shared pack. It too follows from the seed.
    pub favours_sharing: bool,
    /// Draws all that concerns snapshots, if the run has any. It too follows from the seed.
    pub snapshots: Option<fastrand::Rng>,
    /// The faults of the last round, which tend to go on.
    faults: Vec<(usize, Fault)>,
    /// The last job that did not finish, which tends to be run again.
    unfinished: Option<Action>,
}

impl Script {
    pub fn new(mut choices: Choices) -> (Self, Setup) {
        let temper = Temper::new(&mut choices);
        let layouts: &[Layout] = if choices.has_layered_codes() { &WITH_LAYERED } else { &LAYOUTS };
        let layout = choices.pick(layouts);
        let slots = layout.nodes() + choices.pick(&[0, 0, 1, 2]);
        let buckets = match choices.below(8) {
            6 => Slots::of((0..MOST_SLOTS).filter(|_| choices.one_in(2))),
            5 | 7 => Slots::of(0..MOST_SLOTS),
            _ => Slots::NONE,
        };
        let is_lockless = buckets != Slots::NONE && !choices.one_in(4);
        let hardware =
            Hardware { buckets, is_lockless, is_uncached: choices.one_in(2), lost_sync: None };
        let journal_bytes = choices.pick(&[1 << 20, 2000, 300]);
        let seed = choices.seed();
        choices.swap_streams();
        let jobs = choices.pick(&[Jobs::Inline, Jobs::OnThreads]);
        let concurrency = Concurrency::new(&mut choices);
        let format = choices.pick(&[Format::Two, Format::One]);
        let upgrade = (format == Format::One && choices.one_in(2)).then(|| choices.pick(&[3, 10]));
        choices.swap_streams();
        let setup = Setup { layout, slots, hardware, format, jobs, journal_bytes, seed };
        (
            Self {
                choices,
                temper,
                layouts,
                concurrency,
                upgrade,
                takes_detours: seed % 2 == 1,
                favours_sharing: !seed.is_multiple_of(3)
                    && format == Format::Two
                    && buckets == Slots::NONE,
                snapshots: (seed / 2 % 2 == 1).then(|| fastrand::Rng::with_seed(seed)),
                faults: Vec::new(),
                unfinished: None,
            },
            setup,
        )
    }

    pub fn run(mut self, simulation: &mut Simulation) -> Checked {
        simulation.stage.log(|| format!("{:?} {:?}", self.temper, self.concurrency));
        simulation.stage.takes_detours.store(self.takes_detours, Relaxed);
        simulation.init()?;
        for name in 1..ACTORS {
            self.restart(simulation, name);
        }
        for _ in 0..self.choices.most_steps() {
            if self.choices.is_exhausted() {
                break;
            }
            self.step(simulation)?;
        }
        simulation.read_all(0, Slots::NONE)?;
        self.examine(simulation, None)?;
        simulation.mend(1)?;
        self.probe(simulation)?;
        if self.choices.one_in(4) { simulation.empty() } else { Ok(()) }
    }

    /// Gives some process an open shared pack. That takes two puts in a row on one handle, which few
    /// runs would have by chance.
    fn found_shared_pack(&mut self, simulation: &mut Simulation) -> Checked<Option<usize>> {
        if !self.favours_sharing || simulation.model.is_in_doubt || !self.choices.one_in(3) {
            return Ok(None);
        }
        let actor = self.choices.below(ACTORS);
        for _ in 0..2 {
            let put = self.shareable_put(simulation);
            simulation.play(&Round::of(actor, [put]))?;
        }
        Ok(Some(actor))
    }

    fn step(&mut self, simulation: &mut Simulation) -> Checked {
        simulation.stage.pass_time(Duration::from_millis(self.choices.pick(&[1, 1, 1500, 20_000])));
        match self.choices.below(32) {
            24 => self.persist(simulation)?,
            25 => simulation.fleet.shelve_retired(),
            26 => simulation.fleet.attach_retired(),
            27 if simulation.promise.harmed == Slots::NONE => simulation.init()?,
            28 => simulation.stage.set_clock_back(),
            29 => simulation.fleet.back_up(self.choices.pick(&simulation.fleet.seated())),
            30 => {
                let name = self.choices.below(ACTORS);
                self.restart(simulation, name);
            }
            31 => simulation.mend(self.choices.below(ACTORS))?,
            _ => {}
        }
        if self.choices.one_in(self.temper.harm) {
            self.harm(simulation)?;
        }
        if self.choices.one_in(self.temper.trap * 4) {
            simulation.cut_power(self.loss());
        }
        let appender = self.found_shared_pack(simulation)?;
        let round = self.round(simulation, appender);
        let (outcomes, has_sprung) = simulation.play(&round)?;
        if let Some(job) = outcomes.iter().rfind(|it| it.is_unfinished()) {
            self.unfinished = Some(job.action.clone());
        }
        if let [job] = &outcomes[..]
            && job.report().is_some()
            && round.is_steady()
            && !has_sprung
            && self.choices.one_in(4)
        {
            self.examine(simulation, Some((&round, job)))?;
        }
        if simulation.model.is_in_doubt && self.choices.one_in(3) {
            self.settle(simulation)?;
        }
        if simulation.model.states.len() > 1 && !simulation.model.is_in_doubt {
            let snapshots = simulation.model.snapshots().into_iter().map(Action::ReadSnapshot);
            let reads = snapshots.chain([Action::List]);
            simulation.play(&Round::of(self.choices.below(ACTORS), reads))?;
        }
        match self.choices.one_in(self.temper.probe) {
            true if self.choices.one_in(6) => self.examine(simulation, None),
            true => self.probe(simulation),
            false => Ok(()),
        }
    }

    /// Settles the commits of unknown outcome, with trouble like any other round.
    fn settle(&mut self, simulation: &mut Simulation) -> Checked {
        let mut round = Round::of(self.choices.below(ACTORS), [Action::Settle]);
        self.add_trouble(simulation, &mut round);
        simulation.play(&round).map(drop)
    }

    /// Finishes the last job that was stopped, if it has an end: a scrub starts over instead.
    fn persist(&mut self, simulation: &mut Simulation) -> Checked {
        match self.unfinished.take().filter(|job| work::may_resume(simulation, job)) {
            None | Some(Action::Scrub | Action::Repair { is_known_only: false }) => Ok(()),
            Some(job) => {
                let promise = Round::of(0, [job.clone()]).strain(simulation.promise, &[]);
                match promise.owes_reads() && promise.unwell() == Slots::NONE {
                    true => simulation.finish_in_instalments(self.choices.below(ACTORS), &job),
                    false => Ok(()),
                }
            }
        }
    }

    fn allows(&self, promise: Promise) -> bool {
        self.temper.is_reckless || promise.owes_safety()
    }

    /// Starts a process anew, perhaps with other options.
    fn restart(&mut self, simulation: &mut Simulation, name: usize) {
        let profile = self.choices.one_in(self.temper.profile).then(|| self.profile());
        simulation.stage.log(|| format!("process {name} starts with {profile:?}"));
        simulation.actors[name] = Actor::new(&simulation.stage, name, profile);
    }

    fn profile(&mut self) -> Profile {
        let choices = &mut self.choices;
        // The largest cell of one layout, which is too large for some of the others.
        let limit = max_cell_bytes(&choices.pick(self.layouts)) / BLOCK_BYTES * BLOCK_BYTES;
        let cells =
            [Some(BLOCK_BYTES), Some(2 * BLOCK_BYTES), Some(3 * BLOCK_BYTES), None, Some(limit)];
        Profile {
            cell_bytes: choices.pick(&cells),
            pack_bytes: choices.pick(&[20_000, 1, 1 << 28]),
            tuning: Tuning {
                inline_bytes: choices.pick(&[TUNING.inline_bytes, 0, 900]),
                staged_bytes: choices.pick(&[TUNING.staged_bytes, 1000, 50_000]),
                journal_bytes: choices.pick(&[1 << 20, 2000, 300]),
                garbage_bytes: choices.pick(&[TUNING.garbage_bytes, 0, 1 << 20]),
                small_packs: choices.pick(&[TUNING.small_packs, 2]),
                ..TUNING
            },
        }
    }

    /// Examines the store under the faults that a job has just met, or else under new ones.
    fn examine(&mut self, simulation: &mut Simulation, job: Option<(&Round, &Outcome)>) -> Checked {
        let conditions = match job {
            Some((round, _)) => Conditions { faults: round.faults.clone(), spared: round.spared },
            None => self.conditions(simulation),
        };
        let (job, seed) = (job.map(|(_, job)| job), self.choices.seed());
        simulation.examine(&Exam { conditions, job, seed })
    }

    /// With as many slots away as the store must bear, or else any number.
    fn probe(&mut self, simulation: &mut Simulation) -> Checked {
        let (mut away, is_bearable) = (Slots::NONE, !self.choices.one_in(3));
        let slots = simulation.fleet.slots.len();
        for _ in 0..slots {
            let promise = Promise {
                faulty: away | Slots::of([self.choices.below(slots)]),
                ..simulation.promise
            };
            if if is_bearable { promise.owes_reads() } else { self.allows(promise) } {
                away = promise.faulty;
            }
        }
        simulation.probe(self.loss(), away)
    }
}
