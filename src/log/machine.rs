//! What the log asks of the state that is built from it.

use crate::Result;
use crate::format::journal::Record;
use crate::format::{CheckpointHead, Invalid, RunRef};

/// Makes a prepared state the current one. It cannot fail.
pub(crate) type Publish<'a> = Box<dyn FnOnce() + 'a>;

pub(crate) trait StateMachine: Send + Sync {
    /// Checks `records` and builds the state that they lead to, without publishing it. With a
    /// `checkpoint` they start from nothing, and otherwise from the current state.
    fn prepare(
        &self,
        checkpoint: Option<&CheckpointHead>,
        records: &[Record<'_>],
    ) -> Result<Publish<'_>, Invalid>;

    /// The payload of a record that changes nothing in the current state.
    fn empty_payload(&self) -> Vec<u8>;

    /// The runs of earlier states that are still being read, and so must not be removed yet.
    fn held_runs(&self) -> Vec<RunRef>;

    /// Gives all bytes of one of the checkpoint's runs to `take`, verified and in order.
    fn read_run(&self, run: RunRef, take: &mut dyn FnMut(Vec<u8>)) -> Result<()>;
}
