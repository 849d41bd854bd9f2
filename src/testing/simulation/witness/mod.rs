//! Checks the disks after every step of every process: each committed object must be readable,
//! and no shard may be lacking unless a fault on its slot explains that.
//!
//! Invariant: the witness changes nothing and draws on no chance, so a run is the same without it.
//! It sees through passing faults, since what a kill at that step would leave is what it judges.
//!
//! Few steps can change what a reader finds, and only those cost anything: the first copy of a
//! journal record, a marker, the removal of a file that is in use, and a write to a shared pack.

mod facts;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use rustc_hash::FxHashSet;

pub(super) use self::facts::Facts;
use super::Checked;
use super::fleet::Fleet;
use super::model::KEYS;
use super::promise::{Promise, Slots};
use crate::catalog::Catalog;
use crate::format::FileName;
use crate::log::Freshness;
use crate::node::Node;
use crate::runtime::Environment;
use crate::testing::SimNode;
use crate::testing::port::{Process, Step};
use crate::{Error, Options, Result};

pub(super) struct Witness {
    process: Arc<Process>,
    /// The listed disks with their slots, and the edition of that list.
    disks: Vec<(SimNode, usize)>,
    edition: Option<u32>,
    /// What is owed in this round, or `None` while the witness is off duty.
    promise: Option<Promise>,
    /// `None` after anything that a reader's catalog cannot follow, such as a power cut.
    catalog: Option<Catalog>,
    /// The checksums of the journals that `catalog` has been shown, each with the name of its
    /// disk if that holds no seat.
    journals: FxHashSet<(Option<u32>, Option<String>)>,
    facts: Option<Arc<Facts>>,
    last_step: Option<LastStep>,
    sightings: Vec<Sighting>,
    breach: Option<String>,
    pub checks: u64,
}

struct LastStep {
    actor: usize,
    disk: SimNode,
    step: Step,
    tick: u64,
}

/// A step that changed the catalog as a reader sees it.
pub(super) struct Sighting {
    pub actor: usize,
    pub tick: u64,
    pub before: Arc<Facts>,
    pub after: Arc<Facts>,
}

impl Witness {
    pub fn new() -> Self {
        Self {
            process: Process::observer(),
            disks: Vec::new(),
            edition: None,
            promise: None,
            catalog: None,
            journals: FxHashSet::default(),
            facts: None,
            last_step: None,
            sightings: Vec::new(),
            breach: None,
            checks: 0,
        }
    }

    /// Starts on a round in which `promise` holds.
    pub fn begin(&mut self, fleet: &Fleet, promise: Promise) -> Checked {
        if self.edition.replace(fleet.edition) != Some(fleet.edition) {
            self.disks.clear();
            for (index, slot) in fleet.slots.iter().enumerate() {
                self.disks.extend(slot.disks[slot.shelved..].iter().map(|it| (it.clone(), index)));
            }
            self.forget();
        }
        if promise.is_void {
            self.forget();
            self.facts = None;
            return Ok(());
        }
        self.promise = Some(Promise { faulty: Slots::NONE, ..promise });
        if self.catalog.is_some() {
            return Ok(());
        }
        self.look().map_err(|what| format!("before a round, {what}"))
    }

    /// Ends the round, and returns the changes to the catalog that it saw.
    pub fn end(&mut self) -> Checked<Vec<Sighting>> {
        self.check_last_step();
        self.promise = None;
        let sightings = std::mem::take(&mut self.sightings);
        self.breach.take().map_or(Ok(sightings), Err)
    }

    /// The store as it was last seen, unless too much was harmed for that.
    pub fn facts(&self) -> Option<Arc<Facts>> {
        self.facts.clone()
    }

    /// The disks have changed behind the store's back, so the next look starts afresh.
    pub fn forget(&mut self) {
        self.catalog = None;
        self.journals.clear();
    }

    /// `actor` is about to take a step that changes `disk`.
    pub fn note_step(&mut self, actor: usize, disk: &SimNode, step: Step, tick: u64) {
        if self.promise.is_some() && self.breach.is_none() {
            self.last_step = Some(LastStep { actor, disk: disk.clone(), step, tick });
        }
    }

    /// Called before any further step, when the last one has had its effect.
    pub fn check_last_step(&mut self) {
        let Some(LastStep { actor, disk, step, tick }) = self.last_step.take() else { return };
        if !self.may_matter(&disk, step) {
            return;
        }
        let before = self.facts.clone();
        let (checked, mut reseated) = (self.look(), Slots::NONE);
        if let (Some(before), Some(after)) = (before, self.facts.clone()) {
            reseated = after.reseated_since(&before);
            self.sightings.push(Sighting { actor, tick, before, after });
        }
        if let Err(what) = checked {
            let disk = disk.name();
            self.breach = Some(format!(
                "after process {actor} on {disk} ({step}), which gave {reseated:?} new disks, {what}"
            ));
        }
    }

    fn may_matter(&mut self, disk: &SimNode, step: Step) -> bool {
        let (Some(_), Some(facts)) = (&self.catalog, &self.facts) else {
            // Without a catalog to be read, only a change to one can help.
            let is_journal = matches!(step, Step::Publish(FileName::Journal(..)));
            return self.facts.is_some() || is_journal;
        };
        match step {
            Step::Publish(FileName::Marker) | Step::Remove(FileName::Marker) => true,
            Step::Write(FileName::Journal(..))
            | Step::Publish(FileName::Journal(..))
            | Step::Remove(FileName::Journal(..)) => {
                // One more copy of a record is no news, unless it reaches a disk without a seat.
                let outsider = (!facts.is_holder(disk)).then(|| disk.name().to_owned());
                let is_news = self.journals.insert((newest_journal(disk), outsider.clone()));
                if is_news && outsider.is_some() {
                    // Seats are changing hands, so nothing that was read before may be relied on.
                    self.catalog = None;
                }
                is_news
            }
            // A record that failed is cut off again, and a reader's state cannot go back.
            Step::Abandon(FileName::Journal(..)) => {
                self.forget();
                true
            }
            Step::Remove(file) if facts.runs.contains(&file) => {
                self.forget();
                true
            }
            Step::Remove(file) => facts.names(file),
            Step::Publish(file) | Step::Abandon(file) => facts.shares(file),
            _ => false,
        }
    }

    fn look(&mut self) -> Checked {
        let Some(promise) = self.promise else { return Ok(()) };
        self.checks += 1;
        let facts = match self.read_catalog() {
            Ok(facts) => Arc::new(facts),
            Err(error) if promise.owes_listing() => {
                return Err(format!("the catalog cannot be read ({error}) under {promise:?}"));
            }
            Err(_) => {
                self.forget();
                self.facts = None;
                return Ok(());
            }
        };
        self.facts = Some(facts.clone());
        let (mut lacking, mut is_in_danger) = (facts.slots_without_a_disk(), false);
        for pack in &facts.packs {
            let short = facts.slots_that_lack(pack);
            lacking = lacking | short;
            // A shard on a harmed slot may be there and still be of no use.
            is_in_danger |= (short | (pack.slots() & promise.harmed)).len() > pack.survives;
        }
        if is_in_danger && promise.owes_reads() {
            self.read_objects(&facts).map_err(|error| {
                format!("a committed object is unreadable ({error}) under {promise:?}")
            })?;
        }
        match lacking - (promise.unwell() | promise.missed) {
            Slots::NONE => Ok(()),
            slots => Err(format!("the disks that hold {slots:?} lack shards, under {promise:?}")),
        }
    }

    fn read_catalog(&mut self) -> Result<Facts> {
        let catalog = match self.catalog.take() {
            Some(catalog) => catalog.refresh(Freshness::Nodes).map(|_| catalog)?,
            None => self.open_catalog()?,
        };
        Facts::of(self.catalog.insert(catalog), &self.disks)
    }

    fn open_catalog(&self) -> Result<Catalog> {
        let options = self.options();
        let node = |(disk, _): &(SimNode, usize)| {
            let (location, io) = (self.process.location(disk), self.process.connect(disk));
            Arc::new(Node::new(location, io, &*options.environment))
        };
        let nodes = self.disks.iter().map(node).collect();
        Catalog::open(options.catalog_config(), nodes, None, None)
    }

    /// Reads every object through a handle of its own.
    fn read_objects(&self, facts: &Facts) -> Result<()> {
        let nodes = self.disks.iter().map(|(disk, _)| self.process.location(disk));
        let store = self.options().nodes(nodes).open_on_nodes()?;
        for (key, content) in KEYS.iter().zip(facts.contents) {
            if let Some(content) = content
                && store.get(key)? != content.bytes()
            {
                return Err(Error::corrupt(format!("{key:?} has the wrong bytes")));
            }
        }
        Ok(())
    }

    fn options(&self) -> Options {
        Options::new().environment(Arc::new(OwnClock::default()))
    }
}

/// A checksum of the disk's current journal. Every node gets the same bytes, so this tells a new
/// record from one more copy of it.
fn newest_journal(disk: &SimNode) -> Option<u32> {
    let state = disk.state();
    let mut files = state.disk.files.iter();
    let (_, newest) = files.rfind(|(name, _)| matches!(name, (FileName::Journal(..), None)))?;
    Some(crc32fast::hash(&newest.bytes))
}

/// Keeps the witness's handles away from the time and chance of the processes that it watches.
#[derive(Default)]
struct OwnClock(AtomicU64);

impl Environment for OwnClock {
    fn now(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + self.elapsed()
    }

    fn elapsed(&self) -> Duration {
        Duration::from_nanos(self.0.load(Relaxed))
    }

    fn sleep(&self, duration: Duration) {
        self.0.fetch_add(duration.as_nanos() as u64, Relaxed);
    }

    fn random(&self) -> u64 {
        0
    }

    fn is_serial(&self) -> bool {
        true
    }
}
