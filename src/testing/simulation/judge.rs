//! Holds what the processes saw in one round against the model and the promise.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;

use super::action::{Action, Bytes, Outcome, Reply, Stop};
use super::actor::content_of;
use super::fleet::Tenancy;
use super::model::{
    Answer, Content, Effect, FLEETING, KEYS, SnapshotChange, State, Verb, Write, contents,
};
use super::promise::{Promise, Slots};
use super::round::Weather;
use super::script::all_layouts;
use super::snapshots::seen_by;
use super::witness::Sighting;
use super::{Checked, Simulation};
use crate::format::{Format, max_cell_bytes};
use crate::{Error, ErrorKind, Info};

fn answer_of(outcome: &Outcome) -> Option<Answer> {
    match outcome.reply.as_ref().map_err(Error::kind) {
        Ok(_) => Some(Answer::Done),
        Err(ErrorKind::Conflict | ErrorKind::NotFound) => Some(Answer::TurnedDown),
        Err(ErrorKind::OutcomeUnknown) => Some(Answer::Unknown),
        // Every other error says that nothing was changed, and is held to it.
        Err(_) => None,
    }
}

fn write_of(outcome: &Outcome, answer: Option<Answer>) -> Option<Write> {
    let effect = match &outcome.action {
        Action::Commit(changes, _) => Effect::Batch(changes.clone()),
        Action::Snapshot(change) => Effect::Snapshot(*change),
        // As a commit of nothing, it ends the model's doubt: the next listing is then final.
        Action::Settle if outcome.reply.is_ok() => Effect::Batch(Vec::new()),
        _ => return None,
    };
    Some(Write { effect, answer: answer?, during: outcome.during.clone() })
}

impl Simulation {
    pub(super) fn judge(
        &mut self,
        outcomes: &[Outcome],
        sightings: &[Sighting],
        weather: &Weather,
    ) -> Checked {
        let writes: Vec<_> = outcomes.iter().filter_map(|it| write_of(it, answer_of(it))).collect();
        for outcome in outcomes {
            self.learn_versions(outcome);
            let checked = match outcome.action.only_reads() {
                true => {
                    self.judge_read(outcome, &self.model.visible(&writes, &outcome.during), weather)
                }
                false => self.judge_work(outcome, weather),
            };
            let checked =
                checked.and_then(|()| self.check_claims(outcome, outcomes, sightings, weather));
            let checked = checked.and_then(|()| self.judge_view(outcome, &writes, weather));
            checked.map_err(|what| format!("{what}: {outcome:?}"))?;
        }
        if !self.promise.owes_latest() {
            return Ok(());
        }
        self.judge_sightings(outcomes, sightings)?;
        let before = self.model.clone();
        self.model.advance(&writes);
        if self.model.states.is_empty() {
            return Err(format!(
                "no order of these writes explains their answers: {writes:?}, after {before:?}"
            ));
        }
        for outcome in outcomes.iter().filter(|_| writes.is_empty()) {
            if let Ok(Reply::Listing(seen)) = &outcome.reply {
                self.model.narrow(seen);
            } else if let Some((name, seen)) = seen_by(outcome) {
                self.model.narrow_snapshot(name, seen);
            }
        }
        Ok(())
    }

    /// Whenever a step changes the objects, a reader must be allowed to see the result.
    fn judge_sightings(&self, outcomes: &[Outcome], sightings: &[Sighting]) -> Checked {
        for Sighting { actor, tick, before, after } in sightings {
            if before.contents == after.contents {
                continue;
            }
            // A write that fails may be seen before it has returned.
            let write_of = |outcome: &Outcome| {
                let is_under_way = outcome.during.contains(tick);
                write_of(
                    outcome,
                    if is_under_way { Some(Answer::Unknown) } else { answer_of(outcome) },
                )
            };
            let writes: Vec<_> = outcomes.iter().filter_map(write_of).collect();
            let visible = self.model.visible(&writes, &(*tick..*tick));
            if !visible.iter().any(|state| contents(state) == after.contents) {
                return Err(format!(
                    "a step of process {actor} left the objects {:?}, which are not among {visible:?}",
                    after.contents
                ));
            }
        }
        Ok(())
    }

    fn learn_versions(&mut self, outcome: &Outcome) {
        if let (Action::Commit(changes, _), Ok(Reply::Committed(infos))) =
            (&outcome.action, &outcome.reply)
        {
            let stamps =
                changes.iter().filter(|it| !matches!(it.verb, Verb::Delete)).map(|it| it.stamp);
            self.versions.extend(stamps.zip(infos.iter().map(Info::version)));
        }
    }

    /// A view shows the moment at which it was taken. It may fail only because of another process,
    /// a commit in doubt or a node, since what it alone holds is neither repaired nor moved.
    fn judge_view(&self, outcome: &Outcome, writes: &[Write], weather: &Weather) -> Checked {
        let is_owed = weather.is_undisturbed
            && !weather.reshapes
            && !self.model.is_in_doubt
            && self.promise.unwell() == Slots::NONE;
        for read in &outcome.through_view {
            let has_failed = read.reply.as_ref().is_err_and(|it| it.kind() != ErrorKind::NotFound);
            if is_owed || !has_failed {
                self.judge_read(read, &self.model.visible(writes, &read.during), weather)
                    .map_err(|what| format!("through a view, {what}"))?;
            }
        }
        Ok(())
    }

    fn judge_read(
        &self,
        outcome: &Outcome,
        visible: &BTreeSet<State>,
        weather: &Weather,
    ) -> Checked {
        let may_be_stale = !self.promise.owes_latest();
        let require =
            |is_seen: &dyn Fn(&State) -> bool| match may_be_stale || visible.iter().any(is_seen) {
                true => Ok(()),
                false => Err(format!("a read saw a state that is not among {visible:?}")),
            };
        if let Ok(Reply::Snapshot(objects)) = &outcome.reply
            && objects.iter().flatten().any(|(content, bytes)| content.bytes() != bytes.0)
        {
            return Err("wrong bytes".to_owned());
        }
        if let Some((name, seen)) = seen_by(outcome) {
            return require(&|state| state.snapshots[name] == seen);
        }
        let failure = match (&outcome.action, &outcome.reply) {
            (&Action::Get(key), Ok(Reply::Bytes(Bytes(bytes)))) => {
                let is_it = |content: &Content| {
                    content.size as usize == bytes.len() && content.bytes() == *bytes
                };
                if !self.contents.iter().any(is_it) {
                    return Err("wrong bytes".to_owned());
                }
                return require(&|state| state[key].is_some_and(|(content, _)| is_it(&content)));
            }
            (_, Ok(Reply::Listing(seen))) => return require(&|state| contents(state) == *seen),
            (_, Ok(Reply::Held(info, offset, Ok(Bytes(bytes))))) => {
                let is_right = content_of(info).bytes()[*offset..] == *bytes;
                return if is_right { Ok(()) } else { Err("wrong bytes".to_owned()) };
            }
            (_, Ok(Reply::Held(info, _, Err(error)))) => {
                let key = KEYS.iter().position(|key| *key == info.key()).unwrap_or_default();
                let has_it = |(_, stamp)| self.versions.get(&stamp) == Some(&info.version());
                let lacks_it = |state: &State| !state[key].is_some_and(has_it);
                if error.kind() == ErrorKind::Changed {
                    return require(&lacks_it);
                }
                // No repair mends the packs that only a view holds.
                if self.stage.takes_detours.load(Relaxed) && visible.iter().any(lacks_it) {
                    return Ok(());
                }
                error
            }
            (&Action::Get(key) | &Action::Hold(key), Err(error))
                if error.kind() == ErrorKind::NotFound =>
            {
                return require(&|state| state[key].is_none());
            }
            // This opens the object through a view, which knows nothing of another process's merges.
            (Action::Hold(_), Err(error))
                if error.kind() == ErrorKind::Changed
                    && weather.is_race
                    && self.stage.takes_detours.load(Relaxed) =>
            {
                return Ok(());
            }
            (_, Err(error)) => error,
            (_, Ok(_)) => return Ok(()),
        };
        let is_owed = match outcome.action {
            _ if weather.has_killed(outcome.actor) => false,
            Action::List | Action::Hold(_) | Action::Status => self.promise.owes_listing(),
            _ => self.promise.owes_reads(),
        };
        if is_owed {
            Err(format!("a read failed ({failure}) under {:?}", self.promise))
        } else {
            Ok(())
        }
    }

    fn judge_work(&self, outcome: &Outcome, weather: &Weather) -> Checked {
        let (promise, is_write) = (&self.promise, outcome.action.is_write());
        let failures = match &outcome.reply {
            Err(_) if is_write && answer_of(outcome) == Some(Answer::TurnedDown) => return Ok(()),
            // The store is there already. If it is not, the next operation will tell.
            Err(error)
                if matches!(outcome.action, Action::Init(_))
                    && error.kind() == ErrorKind::InvalidInput =>
            {
                return Ok(());
            }
            Err(error) => std::slice::from_ref(error),
            Ok(Reply::Report(report)) => {
                let is_owed = promise.owes_reads() && !weather.has_killed(outcome.actor);
                if is_owed && !(report.lost.is_empty() && report.unavailable.is_empty()) {
                    return Err(format!("data is called unreadable under {promise:?}"));
                }
                &report.failures
            }
            Ok(_) => &[],
        };
        let is_owed = match outcome.action {
            _ if weather.has_killed(outcome.actor)
                || weather.is_short_of_space
                || weather.is_free_for_all =>
            {
                false
            }
            _ if is_write => {
                // The faults that a long put has met since it began add up.
                let met = if outcome.had_staged { promise.missed } else { Slots::NONE };
                Promise { faulty: promise.faulty | met, ..*promise }
                    .owes_writes(self.fleet.seated().len())
            }
            Action::Replace(slots) => {
                let others = (promise.unwell() & promise.replacing) - slots;
                promise.owes_reads() && (promise.faulty | others) == Slots::NONE && !weather.is_race
            }
            _ => promise.owes_reads() && promise.unwell() == Slots::NONE,
        };
        // Shards under way may be taken for a dead writer's, or lose their seat.
        let is_draining = !self.fleet.with(&[Tenancy::Leaving]).is_empty();
        let may_be_busy = outcome.had_staged
            || (weather.is_race && self.fleet.hardware.is_lockless)
            || (is_draining && promise.unwell() != Slots::NONE)
            || (weather.is_race && (weather.reshapes || promise.unwell() != Slots::NONE));
        // A rival that is paused keeps its locks, and a stronger layout may need every node.
        let is_held_up =
            |error: &Error| weather.is_race && error.to_string().contains("holds the lock of");
        // A rival that stalls while it holds some locks is walked around, which leaves no node spare.
        let may_lack_nodes = weather.is_race && promise.unwell() != Slots::NONE;
        let is_excused = |error: &&Error| match error.kind() {
            ErrorKind::Busy => {
                may_be_busy
                    || is_held_up(error)
                    || ((weather.is_race || self.model.is_in_doubt)
                        && error.to_string().contains("before the join"))
            }
            ErrorKind::Changed => matches!(
                outcome.action,
                Action::Snapshot(SnapshotChange::Restore { name, .. })
                    if weather.is_race || name == FLEETING
            ),
            // The upgrade that a script has seen may not be final.
            ErrorKind::Unsupported => {
                matches!(outcome.action, Action::Snapshot(_)) && self.options.format == Format::One
            }
            ErrorKind::Cancelled => matches!(outcome.stop, Stop::Cancelled(_)),
            ErrorKind::InvalidInput => {
                // Another process may be adding the same disk.
                (weather.is_race && error.to_string().contains("or is about to"))
                    || (self.has_pinned && error.to_string().contains("cannot be joined"))
                    || self.has_cells_too_large(outcome.actor, error)
                    || self.slot_to_empty(error).is_some()
            }
            ErrorKind::NoQuorum => {
                let message = error.to_string();
                // A long put's shards may be swept as a dead one's, or leave with their old disks.
                let has_lost_shards = message.contains("entity not found")
                    || message.contains("replaced during the write");
                (outcome.had_staged && has_lost_shards)
                    || (may_lack_nodes && message.contains("it is not in this write"))
            }
            _ => false,
        };
        match failures.iter().find(|error| !is_excused(error)) {
            Some(failure) if is_owed => {
                Err(format!("an operation failed ({failure}) under {promise:?}"))
            }
            _ => Ok(()),
        }
    }

    /// Whether `error` refuses the process's cells, and they are too large for some layout.
    fn has_cells_too_large(&self, actor: usize, error: &Error) -> bool {
        let cell_bytes = self.actors[actor].profile.and_then(|profile| profile.cell_bytes);
        let message = error.to_string();
        all_layouts().any(|layout| {
            cell_bytes > Some(max_cell_bytes(layout))
                && message.contains(&format!("a cell of {layout} "))
        })
    }
}
