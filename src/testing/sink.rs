//! A write under way on a simulated node.
//!
//! Invariant: on a directory each byte is visible as soon as it is written, and durable only once
//! synced. On a bucket a write is neither until it is published, and then it is both.

use std::io::{self, ErrorKind};

use super::disk::Name;
use super::node::State;
use super::port::{Port, Request, Step, Verdict, device_error, strikes};
use crate::format::{FileName, Session};
use crate::node::Sink;

pub(super) struct SimSink {
    port: Port,
    /// Has an owner for a new file, and none for an append.
    name: Name,
    id: u64,
    generation: u64,
    /// The length of the file before this write.
    offset: usize,
    /// The bytes of an append to a bucket.
    held_back: Vec<u8>,
    /// Where the next write goes, if that is over bytes that the file has.
    rewrites_at: Option<usize>,
    is_published: bool,
}

impl SimSink {
    pub fn create(port: Port, state: &mut State, file: FileName, owner: Session) -> Self {
        let name = (file, Some(owner));
        let id = state.disk.create(name);
        Self::new(port, state, name, id, 0)
    }

    pub fn append(port: Port, state: &State, file: FileName, offset: u64) -> io::Result<Self> {
        let name = (file, None);
        let id = match state.disk.files.get(&name) {
            Some(held) if held.bytes.len() as u64 == offset => held.id,
            // A bucket takes a record without looking for its journal, and nobody will read it.
            _ if port.is_bucket() => 0,
            Some(_) => return Err(io::Error::other("the journal has another length")),
            None => return Err(ErrorKind::NotFound.into()),
        };
        Ok(Self::new(port, state, name, id, offset as usize))
    }

    pub fn rewrite(port: Port, state: &State, file: FileName, offset: u64) -> io::Result<Self> {
        let held = state.disk.files.get(&(file, None)).ok_or(ErrorKind::NotFound)?;
        let mut sink = Self::new(port, state, (file, None), held.id, held.bytes.len());
        sink.rewrites_at = Some(offset as usize);
        Ok(sink)
    }

    fn new(port: Port, state: &State, name: Name, id: u64, offset: usize) -> Self {
        let generation = state.generation;
        Self {
            port,
            name,
            id,
            generation,
            offset,
            held_back: Vec::new(),
            rewrites_at: None,
            is_published: false,
        }
    }

    fn is_append(&self) -> bool {
        self.name.1.is_none()
    }

    fn check_open(&self, state: &State) -> io::Result<()> {
        let is_open = state.generation == self.generation;
        if is_open { Ok(()) } else { Err(ErrorKind::StaleNetworkFileHandle.into()) }
    }
}

impl Sink for SimSink {
    fn write(&mut self, slices: &[&[u8]]) -> io::Result<()> {
        let mut state = match self.port.reach(Step::Write(self.name.0))? {
            Request { verdict: Verdict::Fail, .. } => return Err(device_error()),
            Request { verdict: Verdict::Ignore, .. } => return Ok(()),
            Request { state, .. } => state,
        };
        self.check_open(&state)?;
        let wanted: usize = slices.iter().map(|slice| slice.len()).sum();
        let free =
            state.faults.capacity_bytes.map(|all| all.saturating_sub(state.disk.used_bytes()));
        let free = free.filter(|_| self.rewrites_at.is_none());
        let bytes = free.map_or(wanted, |free| free.min(wanted as u64) as usize);
        let mut left = bytes;
        for slice in slices {
            let slice = &slice[..slice.len().min(left)];
            left -= slice.len();
            if self.port.is_bucket() && self.is_append() {
                self.held_back.extend_from_slice(slice);
            } else if let Some(file) = state.disk.opened(self.name, self.id) {
                // Writes to a file that has been removed succeed too, and go nowhere.
                match &mut self.rewrites_at {
                    Some(at) => *at = file.rewrite(*at, slice),
                    None => file.extend(slice),
                }
            }
        }
        state.counts.bytes_written += bytes as u64;
        self.port.take_time(state, bytes);
        if bytes == wanted { Ok(()) } else { Err(ErrorKind::StorageFull.into()) }
    }

    fn sync(&mut self) -> io::Result<()> {
        let step = if self.rewrites_at.is_some() { Step::Resync } else { Step::Sync };
        let Request { mut state, verdict } = self.port.reach(step(self.name.0))?;
        self.check_open(&state)?;
        state.counts.syncs += 1;
        let fails = strikes(&mut state.faults.failing_syncs) || matches!(verdict, Verdict::Fail);
        if let Some(file) = state.disk.opened(self.name, self.id) {
            if fails {
                file.fail_sync();
            } else if !matches!(verdict, Verdict::Ignore) {
                file.sync();
            }
        }
        self.port.take_time_to_sync(state);
        if fails { Err(device_error()) } else { Ok(()) }
    }

    fn publish(mut self: Box<Self>) -> io::Result<()> {
        let port = self.port.clone();
        let mut state = port.begin(Step::Publish(self.name.0))?;
        self.check_open(&state)?;
        let published = (self.name.0, None);
        if !self.is_append() {
            state.disk.opened(self.name, self.id).ok_or(ErrorKind::NotFound)?;
            let file = state.disk.link(self.name, None);
            state.disk.link(published, file);
        }
        if port.is_bucket() {
            if let Some(file) = state.disk.opened(published, self.id) {
                file.edit(|bytes| bytes.extend_from_slice(&self.held_back));
            }
            state.disk.sync_name(self.name);
            state.disk.sync_name(published);
        }
        self.is_published = true;
        state.reply()
    }
}

impl Drop for SimSink {
    fn drop(&mut self) {
        if self.is_published || self.rewrites_at.is_some() {
            return;
        }
        let Ok(mut state) = self.port.begin(Step::Abandon(self.name.0)) else { return };
        if self.check_open(&state).is_err() {
            return;
        }
        match state.disk.opened(self.name, self.id) {
            Some(_) if !self.is_append() => drop(state.disk.link(self.name, None)),
            Some(file) if !self.port.is_bucket() => file.truncate(self.offset),
            _ => {}
        }
    }
}
