//! The plain map that a store is compared with, and a plain copy of it for each snapshot.
//!
//! Invariant: the store's contents are one of `Model::states`. There are several only after a
//! write whose outcome is unknown, or writes that raced, and a listing then tells which.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Index, IndexMut, Range};

use crate::Version;

/// Few, so that operations collide. Some are prefixes of others.
pub(super) const KEYS: [&str; 6] = ["a", "a/b", "ab", "b", "c/1", "c/2"];

/// An index into [`KEYS`].
pub(super) type Key = usize;

/// The bytes of one put, which no other put repeats.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Content {
    pub id: u32,
    pub size: u32,
}

impl Content {
    /// The content of an object, which every put names in the attribute `id`.
    pub fn with_id(attributes: &BTreeMap<String, String>, size: u64) -> Self {
        let id = attributes.get("id").and_then(|id| id.parse().ok());
        Self { id: id.unwrap_or(u32::MAX), size: size as u32 }
    }

    pub fn bytes(self) -> Vec<u8> {
        let mut bytes = vec![0; self.size as usize];
        fastrand::Rng::with_seed(self.id.into()).fill(&mut bytes);
        bytes
    }
}

/// Numbers each change, as a store's version does.
pub(super) type Stamp = u32;

pub(super) const SNAPSHOTS: [&str; 3] = ["first", "second", "fleeting"];

/// An index into [`SNAPSHOTS`].
pub(super) type Name = usize;

/// This one expires and gives way, so it may go at any moment.
pub(super) const FLEETING: Name = 2;

/// The stamp of a restored object, which no condition names.
const RESTORED: Stamp = 0;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct State {
    objects: [Option<(Content, Stamp)>; KEYS.len()],
    pub snapshots: [Option<Contents>; SNAPSHOTS.len()],
}

impl Index<Key> for State {
    type Output = Option<(Content, Stamp)>;

    fn index(&self, key: Key) -> &Self::Output {
        &self.objects[key]
    }
}

impl IndexMut<Key> for State {
    fn index_mut(&mut self, key: Key) -> &mut Self::Output {
        &mut self.objects[key]
    }
}

/// What a listing shows of a state.
pub(super) type Contents = [Option<Content>; KEYS.len()];

pub(super) fn contents(state: &State) -> Contents {
    state.objects.map(|entry| Some(entry?.0))
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Guard {
    Always,
    Absent,
    Is(Stamp, Version),
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Verb {
    Put(Content),
    Delete,
    Copy { from: Key },
    Rename { from: Key },
}

/// One line of a batch.
#[derive(Clone, Copy, Debug)]
pub(super) struct Change {
    pub verb: Verb,
    pub key: Key,
    pub guard: Guard,
    pub stamp: Stamp,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum SnapshotChange {
    Create(Name),
    Delete(Name),
    /// So few keys take one commit. `folder` is the first segment of the keys that it covers.
    Restore {
        name: Name,
        folder: Option<&'static str>,
        deletes: bool,
    },
}

#[derive(Clone, Debug)]
pub(super) enum Effect {
    Batch(Vec<Change>),
    Snapshot(SnapshotChange),
}

impl SnapshotChange {
    /// The state after it, or `None` if it must be turned down.
    fn apply(self, mut state: State) -> Option<State> {
        match self {
            Self::Create(name) if state.snapshots[name].is_some() => return None,
            Self::Create(name) => state.snapshots[name] = Some(contents(&state)),
            Self::Delete(name) => _ = state.snapshots[name].take()?,
            Self::Restore { name, folder, deletes } => {
                for (key, kept) in state.snapshots[name]?.into_iter().enumerate() {
                    let is_covered = folder.is_none() || KEYS[key].split('/').next() == folder;
                    if is_covered && (kept.is_some() || deletes) {
                        state[key] = kept.map(|content| (content, RESTORED));
                    }
                }
            }
        }
        Some(state)
    }
}

/// The state after a batch, or `None` if the batch must be turned down.
fn apply(mut state: State, changes: &[Change]) -> Option<State> {
    for &Change { verb, key, guard, stamp } in changes {
        let holds = match guard {
            Guard::Always => true,
            Guard::Absent => state[key].is_none(),
            Guard::Is(wanted, _) => state[key].is_some_and(|(_, stamp)| stamp == wanted),
        };
        holds.then_some(())?;
        state[key] = match verb {
            Verb::Put(content) => Some((content, stamp)),
            Verb::Delete => None,
            Verb::Copy { from } => Some((state[from]?.0, stamp)),
            Verb::Rename { from } => Some((state[from].take()?.0, stamp)),
        };
    }
    Some(state)
}

/// What a store said of a batch that may have had an effect, or that shows something.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Answer {
    Done,
    /// A condition failed, or a source was missing.
    TurnedDown,
    Unknown,
}

#[derive(Clone, Debug)]
pub(super) struct Write {
    pub effect: Effect,
    pub answer: Answer,
    /// From its call to its return, on a clock that all processes share.
    pub during: Range<u64>,
}

#[derive(Clone, Debug)]
pub(super) struct Model {
    pub states: BTreeSet<State>,
    /// Whether a failed write may still come or go, as it may until the next one succeeds.
    pub is_in_doubt: bool,
}

impl Model {
    pub fn new() -> Self {
        Self { states: [State::default()].into(), is_in_doubt: false }
    }

    /// What a read may see, given the writes that ran beside it.
    pub fn visible(&self, writes: &[Write], read: &Range<u64>) -> BTreeSet<State> {
        let begun = writes.iter().filter(|write| write.during.start < read.end).cloned();
        let as_known_then = |write: Write| match write.answer {
            Answer::Done if write.during.end > read.start => {
                Write { answer: Answer::Unknown, ..write }
            }
            _ => write,
        };
        let effective = begun.filter(|write| write.answer != Answer::TurnedDown);
        self.outcomes(&effective.map(as_known_then).collect::<Vec<_>>())
    }

    /// Takes in the writes of one round. No state is left if no order of them explains their answers.
    pub fn advance(&mut self, writes: &[Write]) {
        self.states = self.outcomes(writes);
        let with = |answer| writes.iter().filter(move |write| write.answer == answer);
        let last_doubt = with(Answer::Unknown).map(|write| write.during.end).max();
        let settles = |write: &Write| last_doubt.is_none_or(|end| write.during.start >= end);
        self.is_in_doubt =
            (self.is_in_doubt || last_doubt.is_some()) && !with(Answer::Done).any(settles);
    }

    /// Learns from a listing that was made while nothing was being written.
    pub fn narrow(&mut self, seen: &Contents) {
        if !self.is_in_doubt {
            self.states.retain(|state| contents(state) == *seen);
        }
    }

    /// Likewise for a snapshot, or for its absence.
    pub fn narrow_snapshot(&mut self, name: Name, seen: Option<Contents>) {
        // The commit that lets it go is not among the writes, and may be in doubt.
        if !self.is_in_doubt && name != FLEETING {
            self.states.retain(|state| state.snapshots[name] == seen);
        }
    }

    /// The snapshots that the store may have.
    pub fn snapshots(&self) -> Vec<Name> {
        let may_be_there = |name: &Name| self.states.iter().any(|it| it.snapshots[*name].is_some());
        (0..SNAPSHOTS.len()).filter(may_be_there).collect()
    }

    fn outcomes(&self, writes: &[Write]) -> BTreeSet<State> {
        let (mut ends, writes) = (BTreeSet::new(), writes.iter().collect::<Vec<_>>());
        self.states.iter().for_each(|&state| explore(state, &writes, &mut ends));
        ends
    }
}

/// Tries each order of `writes` in which none comes before one that had returned when it began.
fn explore(state: State, writes: &[&Write], ends: &mut BTreeSet<State>) {
    if writes.is_empty() {
        ends.insert(state);
    }
    if let Some(without) = SnapshotChange::Delete(FLEETING).apply(state) {
        explore(without, writes, ends);
    }
    for (index, write) in writes.iter().enumerate() {
        if writes.iter().any(|other| other.during.end < write.during.start) {
            continue;
        }
        let rest = [&writes[..index], &writes[index + 1..]].concat();
        let applied = match &write.effect {
            Effect::Batch(changes) => apply(state, changes),
            Effect::Snapshot(change) => change.apply(state),
        };
        let nexts = match write.answer {
            Answer::Done => [applied, None],
            Answer::TurnedDown => [applied.is_none().then_some(state), None],
            Answer::Unknown => [applied, Some(state)],
        };
        nexts.into_iter().flatten().for_each(|next| explore(next, &rest, ends));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn create(id: u32, answer: Answer, during: Range<u64>) -> Write {
        let verb = Verb::Put(Content { id, size: 1 });
        Write {
            effect: Effect::Batch(vec![Change { verb, key: 0, guard: Guard::Absent, stamp: id }]),
            answer,
            during,
        }
    }

    fn ids(states: &BTreeSet<State>) -> Vec<Option<u32>> {
        states.iter().map(|state| Some(state[0]?.0.id)).collect()
    }

    #[test]
    fn of_two_racing_creates_exactly_one_wins() {
        use Answer::{Done, TurnedDown, Unknown};
        let race = |first, second| {
            ids(&Model::new().outcomes(&[create(1, first, 0..2), create(2, second, 1..3)]))
        };
        assert_eq!(race(TurnedDown, Done), [Some(2)]);
        assert_eq!(race(Unknown, TurnedDown), [Some(1)]);
        assert_eq!(race(Done, Done), []);
        assert_eq!(race(TurnedDown, TurnedDown), []);
    }

    #[test]
    fn a_read_sees_a_write_that_has_returned_and_may_see_one_under_way() {
        let seen = |read| ids(&Model::new().visible(&[create(1, Answer::Done, 2..5)], &read));
        assert_eq!(
            (seen(0..1), seen(3..4), seen(6..7)),
            (vec![None], vec![None, Some(1)], vec![Some(1)])
        );
    }
}
