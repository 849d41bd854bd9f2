//! Reads runs from whichever node gives the right bytes.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::{Block, BlockCache, BlockRef, Run, parse_index};
use crate::catalog::{Catalog, ProbedNode};
use crate::format::{FileName, Session};
use crate::node::{Node, Queue, ask, is_local_fault};
use crate::runtime::local_fault;
use crate::{Error, ErrorKind, Result};

/// A node gets this long before the next is tried. If all are slow, each then gets the timeout.
const FIRST_WAIT: Duration = Duration::from_millis(500);
pub(super) const CHUNK_BYTES: u64 = 1 << 20;

pub(crate) struct RunReader<'a> {
    catalog: &'a Catalog,
    /// Reads from this node alone, and from its device.
    only: Option<&'a Arc<Node>>,
}

impl<'a> RunReader<'a> {
    pub fn new(catalog: &'a Catalog) -> Self {
        Self { catalog, only: None }
    }

    /// Calls `found` with the key's stored entry, or `None` for a delete, if the run has the key.
    pub fn get<T>(
        &self,
        run: &Run,
        key: &str,
        found: impl FnOnce(Option<&[u8]>) -> T,
    ) -> Result<Option<T>> {
        let index = self.index(run)?;
        let number = index.partition_point(|block| *block.last_key < *key);
        if number == index.len() {
            return Ok(None);
        }
        let cache: &BlockCache = &self.catalog.blocks;
        let block = match cache.get((run.at.file(), number)) {
            Some(block) => block,
            None => {
                let block = Arc::new(self.blocks(run, number, 0)?.0.swap_remove(0));
                cache.insert((run.at.file(), number), block.clone());
                block
            }
        };
        let slot = block.slots.get(block.seek(key)).filter(|slot| block.key(slot) == key);
        Ok(slot.map(|slot| found(block.value(slot))))
    }

    /// Gives all of a run's bytes to `take`, verified, in order.
    pub fn stream(&self, run: &Run, mut take: impl FnMut(Vec<u8>) -> Result<()>) -> Result<()> {
        let mut next = 0;
        while next < self.index(run)?.len() {
            let (blocks, bytes) = self.blocks(run, next, CHUNK_BYTES)?;
            next += blocks.len();
            take(bytes)?;
        }
        take(self.read_index(run)?.1)
    }

    /// Reads one node's copy of a run from its device. Damage is noted on the node.
    pub fn verify_copy(&self, run: &Run, node: &Arc<Node>) -> Result<()> {
        let file = run.at.file();
        let _ = ask(node, Queue::Read, FIRST_WAIT, move |node| {
            node.io.drop_cache(file);
            Ok(())
        });
        RunReader { catalog: self.catalog, only: Some(node) }.stream(run, |_| Ok(()))
    }

    pub(super) fn index<'r>(&self, run: &'r Run) -> Result<&'r [BlockRef]> {
        if let Some(index) = run.index.get() {
            return Ok(index);
        }
        let (index, _) = self.read_index(run)?;
        Ok(run.index.get_or_init(|| index))
    }

    fn read_index(&self, run: &Run) -> Result<(Vec<BlockRef>, Vec<u8>)> {
        self.read(run, run.at.index_offset..run.at.bytes(), |bytes| parse_index(&run.at, bytes))
    }

    /// Block `first`, and as many after it as fit `limit_bytes`, with their bytes.
    pub(super) fn blocks(
        &self,
        run: &Run,
        first: usize,
        limit_bytes: u64,
    ) -> Result<(Vec<Block>, Vec<u8>)> {
        let index = &self.index(run)?[first..];
        let start = index[0].range.start;
        let wanted =
            &index[..index.partition_point(|it| it.range.end - start <= limit_bytes).max(1)];
        let parse = |bytes: &[u8]| {
            let within =
                |at: &BlockRef| (at.range.start - start) as usize..(at.range.end - start) as usize;
            wanted.iter().map(|at| Block::parse(at, &bytes[within(at)])).collect()
        };
        match self.read(run, start..wanted[wanted.len() - 1].range.end, parse) {
            // Each node may be damaged in a different block.
            Err(_) if wanted.len() > 1 && self.only.is_none() => self.blocks(run, first, 0),
            outcome => outcome,
        }
    }

    fn sources(&self, run: &Run) -> Vec<Arc<Node>> {
        if let Some(node) = self.only {
            return vec![node.clone()];
        }
        let view = self.catalog.view();
        // A retired disk is sound while it stands in for a replacement, which has no runs yet.
        let has_catalog = |found: &&ProbedNode| found.state.is_in_use() || found.is_sound;
        let mut found: Vec<_> = view.found.iter().filter(has_catalog).collect();
        found.sort_by_cached_key(|found| {
            let is_stalled = found.node.queue(Queue::Read).stalled_for() >= FIRST_WAIT;
            let is_listed = found.probe.as_ref().is_some_and(|probe| probe.has_run(&run.at));
            (is_stalled, !is_listed, found.node.is_bucket(), found.remark.is_some())
        });
        found.into_iter().map(|found| found.node.clone()).collect()
    }

    fn read<T>(
        &self,
        run: &Run,
        range: Range<u64>,
        parse: impl Fn(&[u8]) -> Option<T>,
    ) -> Result<(T, Vec<u8>)> {
        let (file, length) = (run.at.file(), (range.end - range.start) as usize);
        let timeout = self.catalog.config.io_timeout;
        let (mut sources, mut is_damaged, mut has_failed) = (self.sources(run), false, false);
        for wait in [FIRST_WAIT.min(timeout), timeout] {
            for node in std::mem::take(&mut sources) {
                if length as u64 <= CHUNK_BYTES {
                    let mut bytes = vec![0; length];
                    if node.read_cached(file, range.start, &mut bytes)
                        && let Some(parsed) = parse(&bytes)
                    {
                        return Ok((parsed, bytes));
                    }
                }
                match ask(&node, Queue::Read, wait, move |node| {
                    read_afresh(node, file, range.start, length)
                }) {
                    Ok(bytes) => {
                        match Some(&bytes[..]).filter(|it| it.len() == length).and_then(&parse) {
                            Some(parsed) => return Ok((parsed, bytes)),
                            None => is_damaged |= note_damage(&node, file),
                        }
                    }
                    Err(error) if is_local_fault(&error) => return Err(local_fault(&error)),
                    Err(error) if error.kind() == io::ErrorKind::TimedOut => sources.push(node),
                    Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                    // A server's error says nothing of the bytes, unless it calls them corrupt.
                    Err(error)
                        if node.is_bucket() && error.kind() != io::ErrorKind::InvalidData => {}
                    Err(error) => {
                        is_damaged |= note_damage(&node, file);
                        has_failed |= error.kind() != io::ErrorKind::InvalidData;
                    }
                }
            }
        }
        // A disk that fails a read may only have been unplugged just now.
        let is_lost = is_damaged
            && (self.only.is_some() || (!has_failed && self.catalog.view().is_complete()));
        let kind = if is_lost { ErrorKind::Corrupt } else { ErrorKind::Unavailable };
        Err(Error::new(
            kind,
            format!("no node at hand has a good copy of the catalog's {file}; see `duplet status`"),
        ))
    }
}

/// Grows as bytes arrive, so that a length which no file bears out allocates nothing.
fn read_afresh(node: &Node, file: FileName, offset: u64, length: usize) -> io::Result<Vec<u8>> {
    node.io.forget(file);
    let mut bytes = Vec::new();
    while bytes.len() < length {
        let start = bytes.len();
        bytes.resize(length.min(start + CHUNK_BYTES as usize), 0);
        let filled = start + node.read_up_to(file, offset + start as u64, &mut bytes[start..])?;
        if filled < bytes.len() {
            bytes.truncate(filled);
            break;
        }
    }
    Ok(bytes)
}

/// The next epoch sees the note, and gives the node fresh copies. Returns true.
fn note_damage(node: &Arc<Node>, file: FileName) -> bool {
    node.count_error();
    tracing::warn!(target: "duplet", "the catalog's {file} is damaged on {:?}", node.location);
    let owner = Session { begun: 0, nonce: 0 };
    let _ = ask(node, Queue::Catalog, FIRST_WAIT, move |node| {
        node.put(FileName::CatalogNote, owner, &[])
    });
    true
}
