//! Counts what runs have done, to show that they did something.

use std::collections::BTreeMap;
use std::fmt;

use super::action::{Action, Outcome};
use super::model::{Change, SnapshotChange, Verb};
use super::stage::Event;
use super::witness::Sighting;
use crate::ErrorKind;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Count {
    Operations,
    AcknowledgedCommits,
    CommitsOfUnknownOutcome,
    Races,
    /// Races in which maintenance jobs of different processes overlapped.
    OverlappingJobs,
    Pauses,
    Crashes,
    JobsStoppedEarly,
    NodesHarmed,
    NewDisks,
    Probes,
    StatusChecks,
    RemediesRun,
    Upgrades,
    SnapshotsTaken,
    SnapshotsRestored,
    SnapshotsRead,
    /// Reads that were so late that other nodes were asked too.
    Hedges,
    /// Requests that a handle gave up waiting for.
    Timeouts,
    /// Records that took the puts of several threads.
    SharedCommits,
    /// Records that named a new segment of a shared pack.
    Appends,
    /// Steps of upkeep that a handle took on a thread of its own.
    BackgroundUpkeepSteps,
    /// Reads and listings through a view that was taken before a commit or a job.
    ViewReads,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Tally(pub BTreeMap<Count, u64>);

impl Tally {
    pub fn add(&mut self, count: Count, more: impl Into<u64>) {
        *self.0.entry(count).or_default() += more.into();
    }

    pub fn of(&self, count: Count) -> u64 {
        self.0.get(&count).copied().unwrap_or(0)
    }

    pub fn add_round(&mut self, outcomes: &[Outcome], events: &[Event], is_race: bool) {
        self.add(Count::Operations, outcomes.len() as u64);
        self.add(Count::Races, is_race);
        for outcome in outcomes {
            let failure = outcome.reply.as_ref().err().map(|error| error.kind());
            if matches!(outcome.action, Action::Commit(..)) {
                self.add(Count::AcknowledgedCommits, failure.is_none());
                self.add(
                    Count::CommitsOfUnknownOutcome,
                    failure == Some(ErrorKind::OutcomeUnknown),
                );
            }
            self.add(Count::ViewReads, outcome.through_view.len() as u64);
            match outcome.action {
                Action::Snapshot(SnapshotChange::Create(_)) => {
                    self.add(Count::SnapshotsTaken, failure.is_none());
                }
                Action::Snapshot(SnapshotChange::Restore { .. }) => {
                    self.add(Count::SnapshotsRestored, failure.is_none());
                }
                Action::ReadSnapshot(_) => self.add(Count::SnapshotsRead, failure.is_none()),
                _ => {}
            }
            self.add(Count::JobsStoppedEarly, outcome.is_unfinished());
        }
        let jobs = || outcomes.iter().filter(|it| !it.action.only_reads() && !it.action.is_write());
        let overlap = |one: &Outcome, two: &Outcome| {
            one.actor != two.actor && one.during.contains(&two.during.start)
        };
        self.add(Count::OverlappingJobs, jobs().any(|one| jobs().any(|two| overlap(one, two))));
        for event in events {
            self.add(Count::Crashes, matches!(event, Event::Kill | Event::PowerCut(_)));
            self.add(Count::Pauses, *event == Event::Pause);
        }
    }

    pub fn add_sightings(&mut self, outcomes: &[Outcome], sightings: &[Sighting]) {
        for Sighting { actor, before, after, .. } in sightings {
            self.add(Count::Upgrades, before.format < after.format);
            self.add(Count::Appends, before.appends() < after.appends());
            let is_new = |change: &Change| match change.verb {
                Verb::Put(content) => {
                    after.contents.contains(&Some(content))
                        && !before.contents.contains(&Some(content))
                }
                _ => false,
            };
            let is_in_record = |outcome: &&Outcome| match (&outcome.action, &outcome.reply) {
                (Action::Commit(changes, _), Ok(_)) => {
                    outcome.actor == *actor && changes.iter().any(is_new)
                }
                _ => false,
            };
            self.add(Count::SharedCommits, outcomes.iter().filter(is_in_record).count() > 1);
        }
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|(count, total)| writeln!(f, "{total:>12} {count:?}"))
    }
}
