//! One process's way to one simulated node: the I/O seam, with the node's faults applied.
//!
//! Invariant: every request passes [`Port::begin`] exactly once, so a watcher there sees, and can
//! crash at, every single step. A process that was killed changes nothing more, not even through
//! the destructors that a real one would never have run.

use std::fmt;
use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use super::node::State;
use super::sink::SimSink;
use super::{SimNode, director};
use crate::format::{Area, FileName, Session};
use crate::node::{Capabilities, Listed, Location, Lock, LockGuard, NodeIo, Sink, Site};
use crate::runtime::{Instant, Mutex, MutexGuard, sleep};

/// One request to a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Step {
    Site,
    Prepare,
    List(Area),
    Read(FileName),
    Create(FileName),
    Append(FileName),
    /// Bytes that the file has are about to be written over themselves.
    Rewrite(FileName),
    Write(FileName),
    Sync(FileName),
    /// The sync of bytes that were written over themselves.
    Resync(FileName),
    Publish(FileName),
    /// A sink was dropped unpublished.
    Abandon(FileName),
    SyncArea(Area),
    Remove(FileName),
    Lock(Lock),
}

impl Step {
    /// Whether the step can change what a node holds, now or after a power cut.
    pub fn is_change(self) -> bool {
        !matches!(self, Step::Site | Step::List(_) | Step::Read(_) | Step::Lock(_))
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (verb, file) = match self {
            Step::Read(file) => ("read", file),
            Step::Create(file) => ("create", file),
            Step::Append(file) => ("append to", file),
            Step::Rewrite(file) => ("rewrite", file),
            Step::Write(file) => ("write", file),
            Step::Sync(file) => ("sync", file),
            Step::Resync(file) => ("sync again", file),
            Step::Publish(file) => ("publish", file),
            Step::Abandon(file) => ("abandon", file),
            Step::Remove(file) => ("remove", file),
            other => return write!(f, "{other:?}"),
        };
        write!(f, "{verb} {file}")
    }
}

/// What becomes of a step.
#[cfg_attr(not(any(test, feature = "_internals")), expect(dead_code))]
pub(crate) enum Verdict {
    Proceed,
    Fail,
    /// A sync, or a write of bytes over themselves, reports success and does nothing.
    Ignore,
    /// The node is away, as far as this process can tell.
    Unreachable,
}

type Watcher = Box<dyn Fn(&Process, &SimNode, Step) -> Verdict + Send + Sync>;

/// A simulated process: the owner of locks and unfinished writes, which can die at any step.
pub(crate) struct Process {
    id: u64,
    is_dead: AtomicBool,
    /// Whether it sees through every passing fault, and is refused every change.
    is_observer: bool,
    watcher: Watcher,
    ports: Mutex<Vec<(SimNode, Weak<Port>)>>,
}

#[cfg_attr(not(any(test, feature = "_internals")), expect(dead_code))]
impl Process {
    /// `watcher` is called before each of the process's steps, holding no lock.
    pub fn new(
        watcher: impl Fn(&Process, &SimNode, Step) -> Verdict + Send + Sync + 'static,
    ) -> Arc<Self> {
        Self::start(Box::new(watcher), false)
    }

    /// A process that reads what the nodes hold, even while they are away, and leaves no trace.
    pub fn observer() -> Arc<Self> {
        Self::start(Box::new(|_, _, _| Verdict::Proceed), true)
    }

    fn start(watcher: Watcher, is_observer: bool) -> Arc<Self> {
        static LAST_ID: AtomicU64 = AtomicU64::new(0);
        Arc::new(Self {
            id: LAST_ID.fetch_add(1, Ordering::Relaxed),
            is_dead: AtomicBool::new(false),
            is_observer,
            watcher,
            ports: Mutex::default(),
        })
    }

    /// Gives the same seam for as long as it is in use, which is how a store knows a node again.
    pub fn connect(self: &Arc<Self>, node: &SimNode) -> Arc<dyn NodeIo> {
        let mut ports = self.ports.lock();
        let mut known = ports.iter().filter(|(known, _)| known.is(node));
        known.find_map(|(_, port)| port.upgrade()).unwrap_or_else(|| {
            let port = Arc::new(Port { node: node.clone(), process: self.clone() });
            ports.push((node.clone(), Arc::downgrade(&port)));
            port
        })
    }

    pub fn location(self: &Arc<Self>, node: &SimNode) -> Location {
        Location::custom(node.name(), self.connect(node))
    }

    /// As `kill -9`: its locks are freed, and its writes stay as they are, synced or not.
    pub fn kill(&self) {
        self.is_dead.store(true, Ordering::SeqCst);
        for (node, _) in self.ports.lock().iter() {
            node.state().disk.locks.retain(|_, (holder, _)| *holder != self.id);
        }
    }

    pub fn is_dead(&self) -> bool {
        self.is_dead.load(Ordering::SeqCst)
    }
}

impl SimNode {
    /// The node's seam, for a process that never dies.
    pub(crate) fn io(&self) -> Arc<dyn NodeIo> {
        let mut known = self.0.process.lock();
        let process = known.upgrade().unwrap_or_else(|| Process::new(|_, _, _| Verdict::Proceed));
        *known = Arc::downgrade(&process);
        process.connect(self)
    }
}

#[derive(Clone)]
pub(super) struct Port {
    pub node: SimNode,
    process: Arc<Process>,
}

/// A request that has reached its node.
pub(super) struct Request<'a> {
    pub state: MutexGuard<'a, State>,
    pub verdict: Verdict,
}

impl Port {
    /// Takes a request as far as the node. A failure of the device itself is left in the verdict,
    /// since a sync that fails there has an effect too.
    pub fn reach(&self, step: Step) -> io::Result<Request<'_>> {
        let needs_write_access = step.is_change() || matches!(step, Step::Lock(_));
        if self.process.is_observer {
            return match needs_write_access {
                true => Err(ErrorKind::ReadOnlyFilesystem.into()),
                false => Ok(Request { state: self.node.state(), verdict: Verdict::Proceed }),
            };
        }
        let check_alive = || match self.process.is_dead() || director::has_crashed() {
            true => Err(io::Error::other("the simulated process was killed")),
            false => Ok(()),
        };
        let lag = self.node.state().faults.lag();
        if !lag.is_zero() {
            sleep(lag);
        }
        director::before_step(step.is_change(), || format!("{step} on {}", self.node.name()));
        check_alive()?;
        let verdict = (self.process.watcher)(&self.process, &self.node, step);
        let mut state = self.node.state();
        while state.faults.is_stalled {
            state.stalled_requests += 1;
            self.node.0.resumed.wait(&mut state);
            state.stalled_requests -= 1;
        }
        check_alive()?;
        if state.faults.is_disconnected || matches!(verdict, Verdict::Unreachable) {
            return Err(io::Error::new(ErrorKind::NotConnected, "the node is disconnected"));
        }
        state.counts.requests += 1;
        crate::runtime::note_progress();
        if state.faults.is_read_only && needs_write_access {
            return Err(ErrorKind::ReadOnlyFilesystem.into());
        }
        Ok(Request { state, verdict })
    }

    pub fn begin(&self, step: Step) -> io::Result<MutexGuard<'_, State>> {
        match self.reach(step)? {
            Request { verdict: Verdict::Fail, .. } => Err(device_error()),
            Request { state, .. } => Ok(state),
        }
    }

    /// Lets go of the node, and takes the time that it needs for a request of `bytes`.
    pub fn take_time(&self, mut state: MutexGuard<'_, State>, bytes: usize) {
        let Some(speed) = &mut state.speed else { return };
        let due = speed.book(Instant::now(), bytes);
        drop(state);
        sleep(due.saturating_duration_since(Instant::now()));
        if let Some(speed) = &mut self.node.state().speed {
            speed.woke(due, Instant::now());
        }
    }

    /// Like `take_time`, for a sync.
    pub fn take_time_to_sync(&self, mut state: MutexGuard<'_, State>) {
        let Some(flushes) = &mut state.flushes else { return self.take_time(state, 0) };
        let due = flushes.book(Instant::now());
        drop(state);
        sleep(due - Instant::now());
    }

    pub fn is_bucket(&self) -> bool {
        self.node.0.capabilities == Capabilities::BUCKET
    }

    /// Whether the node would answer a read at once, and truthfully.
    fn is_cached(&self) -> bool {
        let state = self.node.state();
        let faults = &state.faults;
        let is_slow = state.is_uncached
            || state.speed.is_some()
            || faults.is_stalled
            || !faults.lag().is_zero();
        let is_odd = faults.longest_read_bytes.is_some() || faults.misdirected_reads > 0;
        !(self.is_bucket() || is_slow || is_odd || faults.is_disconnected)
    }

    fn check_prepared(&self, state: &State) -> io::Result<()> {
        let is_ready = state.disk.is_prepared || self.is_bucket();
        if is_ready { Ok(()) } else { Err(ErrorKind::NotFound.into()) }
    }
}

pub(super) fn device_error() -> io::Error {
    io::Error::other("simulated input/output error")
}

/// Uses up one of a counted fault, if any is left.
pub(super) fn strikes(count: &mut u32) -> bool {
    let strikes = *count > 0;
    *count -= u32::from(strikes);
    strikes
}

impl State {
    fn contents(&self, file: FileName) -> io::Result<&[u8]> {
        let held = self.disk.files.get(&(file, None)).ok_or(ErrorKind::NotFound)?;
        Ok(&held.bytes)
    }

    fn check_sectors(&self, file: FileName, offset: u64, bytes: usize) -> io::Result<()> {
        let range = offset as usize..offset as usize + bytes;
        let is_bad = self.disk.files.get(&(file, None)).is_some_and(|it| !it.can_read(range));
        if is_bad { Err(device_error()) } else { Ok(()) }
    }

    fn count_read(&mut self, file: FileName, bytes: usize) {
        self.counts.reads += 1;
        self.counts.bytes_read += bytes as u64;
        if file.area() == Area::Shards {
            self.counts.shard_bytes_read += bytes as u64;
        }
    }

    /// The most plausible wrong answer: the same place in another file of the kind, or else the
    /// next block of the same file.
    fn misdirect(&self, file: FileName, offset: usize, out: &mut [u8]) {
        let mut others = self.disk.files.iter().filter(|((other, _), held)| {
            *other != file && other.area() == file.area() && held.bytes.len() >= offset + out.len()
        });
        let (source, start) = match others.next() {
            Some((_, held)) => (&held.bytes[..], offset),
            None => (self.contents(file).unwrap_or_default(), offset + 4096),
        };
        out.iter_mut().zip(source.iter().cycle().skip(start)).for_each(|(to, from)| *to = *from);
    }

    /// The reply to a change that has been made.
    pub(super) fn reply(&mut self) -> io::Result<()> {
        match strikes(&mut self.faults.lost_replies) {
            true => Err(io::Error::new(ErrorKind::ConnectionReset, "the reply was lost")),
            false => Ok(()),
        }
    }
}

fn tail(bytes: &[u8], offset: u64) -> &[u8] {
    usize::try_from(offset).ok().and_then(|offset| bytes.get(offset..)).unwrap_or_default()
}

impl NodeIo for Port {
    fn capabilities(&self) -> Capabilities {
        self.node.0.capabilities
    }

    fn site(&self) -> io::Result<Site> {
        let state = self.begin(Step::Site)?;
        let name = self.node.name();
        let capacity = state.faults.capacity_bytes;
        Ok(Site {
            device: name.to_owned(),
            volume: name.to_owned(),
            free_bytes: capacity.map(|bytes| bytes.saturating_sub(state.disk.used_bytes())),
            is_read_only: state.faults.is_read_only,
            real_path: format!("simulated:{name}").into(),
            ..Site::default()
        })
    }

    fn prepare(&self) -> io::Result<()> {
        self.begin(Step::Prepare)?.disk.is_prepared = true;
        Ok(())
    }

    fn list(&self, area: Area) -> io::Result<Vec<Listed>> {
        let mut listing = self.begin(Step::List(area))?.disk.list(area);
        // The seam promises no order, so give one that nobody would rely on.
        let half = listing.len() / 2;
        listing.rotate_left(half);
        Ok(listing)
    }

    fn read_at(&self, file: FileName, offset: u64, out: &mut [u8]) -> io::Result<usize> {
        let mut state = self.begin(Step::Read(file))?;
        let rest = tail(state.contents(file)?, offset);
        let meets_faults = !self.process.is_observer;
        let longest = state.faults.longest_read_bytes.filter(|_| meets_faults);
        let bytes = out.len().min(rest.len()).min(longest.unwrap_or(usize::MAX));
        state.check_sectors(file, offset, bytes)?;
        out[..bytes].copy_from_slice(&rest[..bytes]);
        if meets_faults && bytes > 0 && strikes(&mut state.faults.misdirected_reads) {
            state.misdirect(file, offset as usize, &mut out[..bytes]);
        }
        state.count_read(file, bytes);
        self.take_time(state, bytes);
        Ok(bytes)
    }

    fn read_cached(&self, file: FileName, offset: u64, out: &mut [u8]) -> bool {
        self.is_cached() && self.read_at(file, offset, out).is_ok_and(|bytes| bytes == out.len())
    }

    fn cached_length(&self, file: FileName) -> Option<u64> {
        let state = self.is_cached().then(|| self.begin(Step::Read(file)))?.ok()?;
        Some(state.contents(file).ok()?.len() as u64)
    }

    fn read_journal(&self, file: FileName, offset: u64, limit_bytes: u64) -> io::Result<Vec<u8>> {
        let mut state = self.begin(Step::Read(file))?;
        let rest = tail(state.contents(file)?, offset);
        if rest.len() as u64 > limit_bytes {
            return Err(ErrorKind::FileTooLarge.into());
        }
        state.check_sectors(file, offset, rest.len())?;
        let rest = rest.to_vec();
        state.count_read(file, rest.len());
        self.take_time(state, rest.len());
        Ok(rest)
    }

    fn create(&self, file: FileName, owner: Session) -> io::Result<Box<dyn Sink>> {
        let mut state = self.begin(Step::Create(file))?;
        self.check_prepared(&state)?;
        if state.faults.capacity_files.is_some_and(|most| state.disk.files.len() >= most) {
            return Err(ErrorKind::StorageFull.into());
        }
        Ok(Box::new(SimSink::create(self.clone(), &mut state, file, owner)))
    }

    fn append(&self, file: FileName, offset: u64) -> io::Result<Box<dyn Sink>> {
        let state = self.begin(Step::Append(file))?;
        Ok(Box::new(SimSink::append(self.clone(), &state, file, offset)?))
    }

    fn rewrite(&self, file: FileName, offset: u64) -> io::Result<Box<dyn Sink>> {
        let state = self.begin(Step::Rewrite(file))?;
        Ok(Box::new(SimSink::rewrite(self.clone(), &state, file, offset)?))
    }

    fn sync_area(&self, area: Area) -> io::Result<()> {
        let Request { mut state, verdict } = self.reach(Step::SyncArea(area))?;
        self.check_prepared(&state)?;
        state.counts.syncs += 1;
        if strikes(&mut state.faults.failing_syncs) || matches!(verdict, Verdict::Fail) {
            return Err(device_error());
        }
        if !matches!(verdict, Verdict::Ignore) {
            state.disk.sync_area(area);
        }
        self.take_time_to_sync(state);
        Ok(())
    }

    fn remove(&self, file: FileName, unfinished: Option<Session>) -> io::Result<()> {
        let mut state = self.begin(Step::Remove(file))?;
        state.disk.link((file, unfinished), None);
        if self.is_bucket() {
            state.disk.sync_name((file, unfinished));
        }
        state.reply()
    }

    fn try_lock(&self, lock: Lock) -> io::Result<Option<LockGuard>> {
        let mut state = self.begin(Step::Lock(lock))?;
        self.check_prepared(&state)?;
        if state.disk.locks.contains_key(&lock) && !state.is_lockless {
            return Ok(None);
        }
        let id = state.disk.next_id();
        state.disk.locks.insert(lock, (self.process.id, id));
        let generation = state.generation;
        Ok(Some(Box::new(Held { node: self.node.clone(), lock, id, generation })))
    }
}

struct Held {
    node: SimNode,
    lock: Lock,
    id: u64,
    generation: u64,
}

impl Drop for Held {
    fn drop(&mut self) {
        let mut state = self.node.state();
        let is_ours = state.disk.locks.get(&self.lock).is_some_and(|(_, id)| *id == self.id);
        if is_ours && state.generation == self.generation {
            state.disk.locks.remove(&self.lock);
        }
    }
}
