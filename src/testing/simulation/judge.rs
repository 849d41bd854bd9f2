//! Holds what the processes saw in one round against the model and the promise.

use std::collections::BTreeSet;

use super::actor::{Action, Bytes, Outcome, Reply, content_of};
use super::fleet::Tenancy;
use super::model::{Answer, Content, KEYS, State, Verb, Write, contents};
use super::promise::Slots;
use super::round::Weather;
use super::{Checked, Simulation};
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

impl Simulation {
    pub(super) fn judge(&mut self, outcomes: &[Outcome], weather: &Weather) -> Checked {
        let write_of = |outcome: &Outcome| match &outcome.action {
            Action::Commit(changes, _) => Some(Write {
                changes: changes.clone(),
                answer: answer_of(outcome)?,
                during: outcome.during.clone(),
            }),
            _ => None,
        };
        let writes: Vec<_> = outcomes.iter().filter_map(write_of).collect();
        for outcome in outcomes {
            self.learn_versions(outcome);
            let checked = match outcome.action.only_reads() {
                true => {
                    self.judge_read(outcome, &self.model.visible(&writes, &outcome.during), weather)
                }
                false => self.judge_work(outcome, weather),
            };
            checked.map_err(|what| format!("{what}: {outcome:?}"))?;
        }
        if !self.promise.owes_latest() {
            return Ok(());
        }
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
            (_, Ok(Reply::Held(info, _, Err(error)))) if error.kind() == ErrorKind::Changed => {
                let key = KEYS.iter().position(|key| *key == info.key()).unwrap_or_default();
                let has_it = |(_, stamp)| self.versions.get(&stamp) == Some(&info.version());
                return require(&|state| !state[key].is_some_and(has_it));
            }
            (&Action::Get(key) | &Action::Hold(key), Err(error))
                if error.kind() == ErrorKind::NotFound =>
            {
                return require(&|state| state[key].is_none());
            }
            (_, Err(error) | Ok(Reply::Held(_, _, Err(error)))) => error,
            (_, Ok(_)) => return Ok(()),
        };
        let is_owed = match outcome.action {
            _ if weather.has_killed(outcome.actor) => false,
            Action::List | Action::Hold(_) => self.promise.owes_listing(),
            _ => self.promise.owes_reads(),
        };
        if is_owed {
            Err(format!("a read failed ({failure}) under {:?}", self.promise))
        } else {
            Ok(())
        }
    }

    fn judge_work(&self, outcome: &Outcome, weather: &Weather) -> Checked {
        let (promise, is_put) =
            (&self.promise, matches!(outcome.action, Action::Commit(..) | Action::Stage(_)));
        let failures = match &outcome.reply {
            Err(_) if is_put && answer_of(outcome) == Some(Answer::TurnedDown) => return Ok(()),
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
            Action::Commit(..) | Action::Stage(_) => promise.owes_writes(self.fleet.seated().len()),
            Action::Replace => {
                promise.owes_reads() && promise.faulty == Slots::NONE && !weather.is_race
            }
            _ => promise.owes_reads() && promise.unwell() == Slots::NONE,
        };
        // Shards under way may be taken for a dead writer's, or lose their seat.
        let is_draining = !self.fleet.with(&[Tenancy::Leaving]).is_empty();
        let may_be_busy = outcome.had_staged
            || (is_draining && promise.unwell() != Slots::NONE)
            || (weather.is_race && (weather.reshapes || promise.unwell() != Slots::NONE));
        // A rival that stalls while it holds some locks is walked around, which leaves no node spare.
        let may_lack_nodes = weather.is_race && promise.unwell() != Slots::NONE;
        let is_excused = |error: &&Error| match error.kind() {
            ErrorKind::Busy => may_be_busy,
            ErrorKind::NoQuorum => {
                may_lack_nodes && error.to_string().contains("it is not in this write")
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
}
