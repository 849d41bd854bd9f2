//! The current state, which the log replaces with each commit.

use std::sync::Arc;
use std::sync::atomic::Ordering::Release;

use super::holds::Holds;
use super::reader::IndexReader;
use super::run_reader::{Run, RunReader};
use super::state::State;
use crate::Result;
use crate::cluster::Cluster;
use crate::format::journal::Record;
use crate::format::{CheckpointHead, Delta, Invalid, RunRef};
use crate::log::{Publish, StateMachine};
use crate::runtime::RwLock;

pub(crate) struct Index {
    pub runs: RunReader,
    pub holds: Holds,
    cluster: Arc<Cluster>,
    current: RwLock<Arc<State>>,
}

impl Index {
    pub fn new(cluster: Arc<Cluster>) -> Self {
        Self {
            runs: RunReader::new(cluster.clone()),
            holds: Holds::default(),
            cluster,
            current: RwLock::new(Arc::default()),
        }
    }

    pub fn state(&self) -> Arc<State> {
        self.current.read().clone()
    }

    /// Reads the current state, whatever is committed later.
    pub fn reader(&self) -> IndexReader<'_> {
        self.reader_of(self.state())
    }

    pub fn reader_of(&self, state: Arc<State>) -> IndexReader<'_> {
        IndexReader { state, runs: &self.runs }
    }

    /// The current state, whose runs and packs this handle keeps until it is released.
    pub fn hold_state(&self) -> Arc<State> {
        self.holds.hold_state(|| self.state())
    }

    fn publish(&self, new: Arc<State>, is_from_checkpoint: bool) {
        let old = std::mem::replace(&mut *self.current.write(), new.clone());
        if is_from_checkpoint || new.usage.moves != old.usage.moves {
            self.cluster.generation.fetch_add(1, Release);
        }
        if is_from_checkpoint {
            for run in old.runs.iter().filter(|run| new.runs.iter().all(|it| it.at != run.at)) {
                self.runs.forget(run);
            }
        }
    }
}

impl StateMachine for Index {
    fn prepare(
        &self,
        checkpoint: Option<&CheckpointHead>,
        records: &[Record<'_>],
    ) -> Result<Publish<'_>, Invalid> {
        let current = self.state();
        let mut next =
            checkpoint.map_or_else(|| State::clone(&current), |head| current.restart(head));
        for record in records {
            next.apply(record).map_err(|invalid| invalid.at(record.offset))?;
        }
        let is_from_checkpoint = checkpoint.is_some();
        Ok(Box::new(move || self.publish(Arc::new(next), is_from_checkpoint)))
    }

    fn empty_payload(&self) -> Vec<u8> {
        let state = self.state();
        Delta::empty(state.summary).encode(state.format, &state.layouts)
    }

    fn held_runs(&self) -> Vec<RunRef> {
        self.holds.runs()
    }

    fn read_run(&self, run: RunRef, take: &mut dyn FnMut(Vec<u8>)) -> Result<()> {
        self.runs.stream(&Run::new(run), None, take)
    }
}
