//! What each key may hold, given when its writes began and how they ended.
//!
//! Invariant: a write is entered before its process starts, and closed after that process has
//! ended. The model's intervals thus contain the real ones, and it never forbids a correct read.

use std::collections::BTreeMap;
use std::fmt::{self, Debug};

/// A reading of the model's clock, which advances with every event.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tick(u64);

/// Stands for an object's bytes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Digest {
    size: u64,
    crc: u32,
}

impl Digest {
    pub fn of(bytes: &[u8]) -> Self {
        Self { size: bytes.len() as u64, crc: crc32fast::hash(bytes) }
    }
}

impl Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} bytes with CRC {:08x}", self.size, self.crc)
    }
}

/// What a command said of a key.
#[derive(Clone, Copy, Debug)]
pub enum Seen {
    Absent,
    Bytes(Digest),
    /// A listing gives only the size.
    Size(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Acknowledged,
    /// The command said that it changed nothing.
    Refused,
    /// The command was killed, or could not tell. The next commit settles it.
    Unknown,
}

#[derive(Clone, Copy, Debug)]
struct Write {
    /// `None` for a delete.
    value: Option<Digest>,
    began: Tick,
    ended: Option<(Tick, Outcome)>,
}

impl Write {
    fn ended_before(&self, tick: Tick) -> bool {
        self.ended.is_some_and(|(ended, _)| ended < tick)
    }

    fn had_outcome_before(&self, outcome: Outcome, tick: Tick) -> bool {
        self.ended.is_some_and(|(ended, actual)| ended < tick && actual == outcome)
    }

    fn gives(&self, seen: Seen) -> bool {
        match seen {
            Seen::Absent => self.value.is_none(),
            Seen::Bytes(digest) => self.value == Some(digest),
            Seen::Size(size) => self.value.is_some_and(|digest| digest.size == size),
        }
    }
}

/// A write that has begun.
pub struct WriteId {
    key: String,
    index: usize,
}

pub struct Model {
    clock: Tick,
    histories: BTreeMap<String, Vec<Write>>,
}

impl Model {
    /// A store that may come to hold `keys`, and is empty.
    pub fn new(keys: impl IntoIterator<Item = String>) -> Self {
        let mut model = Self { clock: Tick::default(), histories: BTreeMap::new() };
        for key in keys {
            model.settle(&key, None);
        }
        model
    }

    pub fn now(&mut self) -> Tick {
        self.clock.0 += 1;
        self.clock
    }

    pub fn begin_write(&mut self, key: &str, value: Option<Digest>) -> WriteId {
        let began = self.now();
        let history = self.histories.get_mut(key).unwrap();
        history.push(Write { value, began, ended: None });
        WriteId { key: key.into(), index: history.len() - 1 }
    }

    pub fn end_write(&mut self, write: WriteId, outcome: Outcome) {
        let ended = self.now();
        self.histories.get_mut(&write.key).unwrap()[write.index].ended = Some((ended, outcome));
    }

    /// Ends a write that was never tried, so that not even a read at the same time may see it.
    pub fn withdraw(&mut self, write: WriteId) {
        let ended = Some((Tick::default(), Outcome::Refused));
        self.histories.get_mut(&write.key).unwrap()[write.index].ended = ended;
    }

    /// From now on the key has this value and no other. No command may be running.
    pub fn settle(&mut self, key: &str, value: Option<Digest>) {
        let began = self.now();
        let ended = Some((began, Outcome::Acknowledged));
        self.histories.insert(key.into(), vec![Write { value, began, ended }]);
    }

    /// Checks a read that began at `began`, and has just ended.
    pub fn check_read(&self, key: &str, began: Tick, seen: Seen) -> Result<(), String> {
        let history = &self.histories[key];
        let is_overwritten = |old: &Write| {
            history.iter().any(|new| {
                old.ended_before(new.began) && new.had_outcome_before(Outcome::Acknowledged, began)
            })
        };
        let allowed = history.iter().filter(|write| {
            !write.had_outcome_before(Outcome::Refused, began) && !is_overwritten(write)
        });
        if allowed.clone().any(|write| write.gives(seen)) {
            return Ok(());
        }
        let allowed: Vec<_> = allowed.map(|write| write.value).collect();
        let origin = match history.iter().rfind(|write| write.gives(seen)) {
            Some(write) if write.had_outcome_before(Outcome::Refused, began) => "a refused write",
            Some(_) => "an overwritten version",
            None => "no write since the store was last at rest",
        };
        Err(format!("{key} reads as {seen:?}, which is from {origin}; allowed are {allowed:?}"))
    }

    /// Whether the key's version may have changed since `began`.
    pub fn may_have_changed(&self, key: &str, began: Tick) -> bool {
        self.histories[key].iter().any(|write| !write.ended_before(began))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn model_after(writes: &[(&str, Outcome)]) -> Model {
        let mut model = Model::new(["key".to_owned()]);
        for &(text, outcome) in writes {
            let write = model.begin_write("key", Some(Digest::of(text.as_bytes())));
            model.end_write(write, outcome);
        }
        model
    }

    /// Which of the values `a` to `c` a read that began at `began` may give.
    fn allowed(model: &Model, began: Tick) -> String {
        let is_allowed = |text: &&str| {
            model.check_read("key", began, Seen::Bytes(Digest::of(text.as_bytes()))).is_ok()
        };
        ["a", "b", "c"].into_iter().filter(is_allowed).collect()
    }

    #[test]
    fn only_an_acknowledged_write_rules_out_earlier_ones() {
        use Outcome::{Acknowledged, Refused, Unknown};
        for (outcomes, expected) in [
            ([Acknowledged, Unknown, Acknowledged], "c"),
            ([Acknowledged, Acknowledged, Unknown], "bc"),
            ([Acknowledged, Refused, Unknown], "ac"),
        ] {
            let writes: Vec<_> = ["a", "b", "c"].into_iter().zip(outcomes).collect();
            let mut model = model_after(&writes);
            let began = model.now();
            assert_eq!(allowed(&model, began), expected, "{outcomes:?}");
            assert!(model.check_read("key", began, Seen::Absent).is_err());
            assert!(!model.may_have_changed("key", began));
        }
    }

    #[test]
    fn a_read_may_give_either_side_of_a_write_that_it_overlaps() {
        let mut model = model_after(&[("a", Outcome::Acknowledged)]);
        let write = model.begin_write("key", Some(Digest::of(b"b")));
        let during = model.now();
        model.end_write(write, Outcome::Acknowledged);
        let after = model.now();
        assert_eq!([allowed(&model, during), allowed(&model, after)], ["ab", "b"]);
        assert!(model.may_have_changed("key", during));
    }
}
