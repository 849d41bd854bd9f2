//! Makes up what the processes do with snapshots.

use fastrand::Rng;

use super::Script;
use super::work::MOST_COMMITS;
use crate::format::Format;
use crate::testing::simulation::Simulation;
use crate::testing::simulation::action::Action;
use crate::testing::simulation::model::{SNAPSHOTS, SnapshotChange};
use crate::testing::simulation::round::Round;

impl Script {
    /// Puts some among the processes' actions, where the round's faults and traps may meet them.
    pub(super) fn add_snapshots(&mut self, simulation: &Simulation, round: &mut Round) {
        let facts = simulation.stage.witness().facts();
        if facts.is_none_or(|facts| facts.format != Format::Two) {
            return;
        }
        while let Some(rng) = &mut self.snapshots
            && rng.u8(..3) == 0
        {
            let (action, part) = (action(rng, simulation, round), rng.usize(..round.parts.len()));
            let at = rng.usize(..=round.parts[part].actions.len());
            self.try_adding(simulation, round, |round| {
                round.parts[part].actions.insert(at, action)
            });
        }
    }
}

fn action(rng: &mut Rng, simulation: &Simulation, round: &Round) -> Action {
    let name = rng.usize(..SNAPSHOTS.len());
    let is_there = simulation.model.snapshots().contains(&name);
    let writes =
        round.actions().filter(|it| matches!(it, Action::Commit(..) | Action::Snapshot(_)));
    // A restore finds its keys before its commit, so it is not atomic beside other changes to keys.
    let changes_keys = |action: &Action| {
        matches!(action, Action::Commit(..) | Action::Snapshot(SnapshotChange::Restore { .. }))
    };
    Action::Snapshot(match rng.u8(..8) {
        _ if writes.count() >= MOST_COMMITS - 1 => return Action::ReadSnapshot(name),
        1.. if !is_there => SnapshotChange::Create(name),
        0..4 if !round.actions().any(changes_keys) => {
            let folder = [None, None, Some("a"), Some("c")][rng.usize(..4)];
            SnapshotChange::Restore { name, folder, deletes: rng.bool() }
        }
        0 => SnapshotChange::Create(name),
        4 | 5 => SnapshotChange::Delete(name),
        _ => return Action::ReadSnapshot(name),
    })
}
