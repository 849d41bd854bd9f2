//! The records on their way to one member. They reach it in order, whether or not anybody waits.
//!
//! Invariant: one job at a time writes a member's journal, and holds the node's lock until it has
//! written all that was queued. After a failure nothing more is written.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use super::append::{append, copy_of, count_failure, install, under_claim};
use crate::cluster::reserve::Spend;
use crate::format::{Epoch, FileName};
use crate::node::{Held, Node, Queue};
use crate::runtime::{Condvar, Mutex, MutexGuard, Round, while_blocked};

/// A slow disk takes about as long over one sync as over writing this much.
const BYTES_PER_SYNC: usize = 256 << 10;
/// What a new journal costs besides its bytes, in syncs.
const INSTALL_SYNCS: usize = 4;

/// A record for every member.
pub(super) struct Record {
    pub epoch: Epoch,
    /// The journal's length before it.
    pub offset: u64,
    pub bytes: Arc<Vec<u8>>,
    pub spend: Spend,
    pub round: Round,
    /// Set as soon as all of it may be on some node.
    pub may_have_landed: AtomicBool,
}

enum Write {
    Append(FileName, Arc<Record>),
    /// A new journal of these pieces, in place of many appends.
    Install(Epoch, FileName, Vec<Arc<Vec<u8>>>),
}

#[derive(Default)]
pub(super) struct Backlog {
    state: Mutex<State>,
    emptied: Condvar,
}

#[derive(Default)]
struct State {
    queued: VecDeque<Write>,
    /// Whether a [`Runner`] exists.
    is_busy: bool,
    /// The node's lock, for as long as one does.
    lock: Option<Arc<Held>>,
    failure: Option<io::Error>,
}

/// The duty to write a backlog out. Dropping it undone fails the backlog.
pub(super) struct Runner {
    backlog: Arc<Backlog>,
    is_done: bool,
}

impl Backlog {
    /// Queues a record for the member's journal, `file`. Gives a runner if none is at work.
    ///
    /// If the member is so far behind that a whole new journal is quicker, it gets one instead:
    /// `whole` gives a name for that, which becomes `file`, and the bytes before the record.
    pub fn push(
        self: &Arc<Self>,
        record: &Arc<Record>,
        file: &mut FileName,
        lock: Option<Arc<Held>>,
        whole: impl FnOnce() -> (FileName, Arc<Vec<u8>>),
    ) -> io::Result<Option<Runner>> {
        let mut state = self.state.lock();
        state.check()?;
        if let Some(Write::Install(.., pieces)) = state.queued.back_mut() {
            pieces.push(record.bytes.clone());
        } else if state.queued.len() > INSTALL_SYNCS + record.offset as usize / BYTES_PER_SYNC {
            let earlier;
            (*file, earlier) = whole();
            let pieces = vec![earlier, record.bytes.clone()];
            state.queued = [Write::Install(record.epoch, *file, pieces)].into();
        } else {
            state.queued.push_back(Write::Append(*file, record.clone()));
        }
        if std::mem::replace(&mut state.is_busy, true) {
            return Ok(None);
        }
        state.lock = lock;
        Ok(Some(Runner { backlog: self.clone(), is_done: false }))
    }

    /// Whether the member has every record that was queued, durably.
    pub fn is_clear(&self) -> bool {
        let state = self.state.lock();
        !state.is_busy && state.failure.is_none()
    }

    /// The node's lock, if a write under way still holds it.
    pub fn lock_in_use(&self) -> Option<Arc<Held>> {
        self.state.lock().lock.clone()
    }

    /// Waits until all that is queued has been written. Runs on the node's queue.
    pub fn wait(&self) -> io::Result<()> {
        while_blocked(|| {
            let mut state = self.state.lock();
            while state.is_busy {
                self.emptied.wait(&mut state);
            }
            state.check()
        })
    }
}

impl State {
    fn check(&self) -> io::Result<()> {
        self.failure.as_ref().map_or(Ok(()), |failure| Err(copy_of(failure)))
    }
}

impl Runner {
    /// Runs on the node's queue.
    pub fn run(mut self, node: &Node) -> io::Result<()> {
        let mut state = self.backlog.state.lock();
        while let Some(write) = state.queued.pop_front() {
            if let Err(error) = MutexGuard::unlocked(&mut state, || write.run(node)) {
                count_failure(node, &error);
                state.failure = Some(copy_of(&error));
                return Err(error);
            }
        }
        // In the same step as finding the queue empty, or a record could be left without a runner.
        (state.is_busy, self.is_done) = (false, true);
        let lock = state.lock.take();
        drop((state, lock));
        Ok(())
    }
}

impl Drop for Runner {
    fn drop(&mut self) {
        if !self.is_done {
            let mut state = self.backlog.state.lock();
            state.failure.get_or_insert_with(|| io::Error::other("its write could not be started"));
            state.queued.clear();
            state.is_busy = false;
            let lock = state.lock.take();
            drop((state, lock));
        }
        self.backlog.emptied.notify_all();
    }
}

impl Write {
    fn run(&self, node: &Node) -> io::Result<()> {
        match self {
            Self::Append(file, record) => {
                let Record { epoch, offset, bytes, spend, round, may_have_landed } = &**record;
                let write = || append(node, *file, *offset, bytes, *spend, may_have_landed);
                node.race(Queue::Catalog, round, || under_claim(node, *epoch, write))
            }
            Self::Install(epoch, file, pieces) => {
                let slices: Vec<&[u8]> = pieces.iter().map(|piece| &piece[..]).collect();
                install(node, *epoch, *file, &slices)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Location;
    use crate::format::Area;
    use crate::log::append::owner;
    use crate::node::Lock;
    use crate::runtime::System;
    use crate::testing::SimNode;

    const EPOCH: Epoch = Epoch { round: 1, tie: 0 };

    /// A member whose journal is its number of records, one byte each, after a head of one byte.
    struct Rig {
        disk: SimNode,
        node: Node,
        backlog: Arc<Backlog>,
        file: FileName,
        journal: Vec<u8>,
    }

    impl Rig {
        fn new() -> Self {
            let (disk, file) = (SimNode::new("disk"), FileName::Journal(EPOCH, 0));
            let node = Node::new(Location::from(&disk), disk.io(), &System::new());
            node.io.prepare().unwrap();
            node.put(file, owner(EPOCH), &[&[0]]).unwrap();
            disk.take_counts();
            Self { disk, node, backlog: Arc::default(), file, journal: vec![0] }
        }

        fn push(&mut self) -> io::Result<Option<Runner>> {
            let (offset, earlier) = (self.journal.len() as u64, Arc::new(self.journal.clone()));
            self.journal.push(offset as u8);
            let record = Arc::new(Record {
                epoch: EPOCH,
                offset,
                bytes: Arc::new(vec![offset as u8]),
                spend: Spend::Nothing,
                round: Round::new(1),
                may_have_landed: AtomicBool::new(false),
            });
            let lock = Held::try_take(&self.node, Lock::Write).unwrap().map(Arc::new);
            let whole = || (FileName::Journal(EPOCH, offset), earlier);
            self.backlog.push(&record, &mut self.file, lock, whole)
        }

        fn is_locked(&self) -> bool {
            self.node.io.try_lock(Lock::Write).unwrap().is_none()
        }
    }

    #[test]
    fn a_few_records_are_appended_in_order_and_many_become_one_journal_all_under_the_lock() {
        for (records, syncs) in [(3, 3), (200, 3)] {
            let mut rig = Rig::new();
            let runner = rig.push().unwrap().unwrap();
            assert!((1..records).all(|_| rig.push().unwrap().is_none()));
            assert!(rig.is_locked() && !rig.backlog.is_clear());
            runner.run(&rig.node).unwrap();
            assert!(!rig.is_locked() && rig.backlog.is_clear());
            assert_eq!(rig.disk.take_counts().syncs, syncs);
            rig.push().unwrap().unwrap().run(&rig.node).unwrap();
            assert_eq!(rig.disk.files_in(Area::Catalog), [rig.file]);
            assert_eq!(rig.disk.file_bytes(rig.file).unwrap(), rig.journal);
        }
    }

    #[test]
    fn nothing_follows_a_record_that_failed_or_was_never_written() {
        for is_run in [true, false] {
            let mut rig = Rig::new();
            let runner = rig.push().unwrap().unwrap();
            rig.push().unwrap();
            rig.disk.fail_syncs(1);
            if is_run {
                runner.run(&rig.node).unwrap_err();
            } else {
                drop(runner);
            }
            assert!(rig.push().is_err() && rig.backlog.wait().is_err() && !rig.backlog.is_clear());
            assert!(!rig.is_locked());
            assert_eq!(rig.disk.file_bytes(rig.file).unwrap(), [0]);
        }
    }
}
