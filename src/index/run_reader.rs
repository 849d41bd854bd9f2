//! Reads runs from whichever node gives the right bytes.

use std::io;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use crate::cluster::{Cluster, ProbedNode};
use crate::format::run::{Block, FrameRef, Section, parse_sections};
use crate::format::{FileName, RunRef, Session};
use crate::node::{Node, Queue, ask, is_local_fault};
use crate::runtime::{Cache, Timeouts, Wait, local_fault};
use crate::{Error, ErrorKind, Remedy, Result};

pub(super) const CHUNK_BYTES: u64 = 1 << 20;
const CACHE_BYTES: u64 = 32 << 20;

pub(crate) struct Run {
    pub at: RunRef,
    /// Read at first use.
    sections: OnceLock<Vec<Section>>,
}

pub(crate) struct RunReader {
    cluster: Arc<Cluster>,
    /// By run, and the block's offset in it.
    blocks: Cache<(FileName, u64), Arc<Block>>,
}

/// The rest of a run from some block on. The default is a run's end.
#[derive(Default)]
pub(super) struct Rest<'r> {
    /// Those of the present section.
    pub blocks: &'r [FrameRef],
    pub later_sections: &'r [Section],
}

/// The one node to read from, if no other will do.
type Only<'a> = Option<&'a Arc<Node>>;

/// What came of reading one node's copy.
enum Attempt<T> {
    Read(T, Vec<u8>),
    Slow,
    /// The node has no copy, or its error says nothing of the bytes.
    Absent,
    /// The bytes are wrong.
    Damaged,
    /// The disk failed the read. It may be damaged, or may only have been unplugged just now.
    Failed,
}

impl Run {
    pub(super) fn new(at: RunRef) -> Arc<Self> {
        Arc::new(Self { at, sections: OnceLock::new() })
    }
}

impl RunReader {
    pub(super) fn new(cluster: Arc<Cluster>) -> Self {
        Self { cluster, blocks: Cache::new(CACHE_BYTES) }
    }

    /// The rest of the run, from the block that would hold `key`.
    pub(super) fn seek<'r>(&self, run: &'r Run, key: &str) -> Result<Rest<'r>> {
        let sections = match run.sections.get() {
            Some(sections) => sections,
            None => {
                let (sections, _) = self.read_sections(run, None)?;
                run.sections.get_or_init(|| sections)
            }
        };
        let first = sections.partition_point(|section| *section.index.last_key < *key);
        let mut rest = self.enter(run, &sections[first..])?;
        rest.blocks = &rest.blocks[rest.blocks.partition_point(|block| *block.last_key < *key)..];
        Ok(rest)
    }

    /// The rest of the run, from the start of the first of `sections`.
    pub(super) fn enter<'r>(&self, run: &Run, sections: &'r [Section]) -> Result<Rest<'r>> {
        let [section, later_sections @ ..] = sections else { return Ok(Rest::default()) };
        let blocks = match section.blocks.get() {
            Some(blocks) => blocks,
            None => {
                let (blocks, _) = self.read_index(run, section, None)?;
                section.blocks.get_or_init(|| blocks)
            }
        };
        Ok(Rest { blocks, later_sections })
    }

    /// One block, through the cache.
    pub(super) fn block(&self, run: &Run, at: &FrameRef) -> Result<Arc<Block>> {
        let key = (run.at.file(), at.range.start);
        if let Some(block) = self.blocks.get(&key) {
            return Ok(block);
        }
        let block = Arc::new(self.blocks(run, std::slice::from_ref(at), 0, None)?.0.swap_remove(0));
        self.blocks.insert(key, block.clone(), block.memory_bytes() as u64);
        Ok(block)
    }

    /// Gives all of a run's bytes to `take`, verified, in order.
    pub(super) fn stream(
        &self,
        run: &Run,
        only: Only<'_>,
        take: &mut dyn FnMut(Vec<u8>),
    ) -> Result<()> {
        let (sections, last_index) = self.read_sections(run, only)?;
        for mut section in sections {
            // The index of a run's only section is the run's last, which has been read.
            let (listed, index) = match section.blocks.take() {
                Some(listed) => (listed, Vec::new()),
                None => self.read_index(run, &section, only)?,
            };
            let mut left = &listed[..];
            while !left.is_empty() {
                let (blocks, bytes) = self.blocks(run, left, CHUNK_BYTES, only)?;
                left = &left[blocks.len()..];
                take(bytes);
            }
            if !index.is_empty() {
                take(index);
            }
        }
        take(last_index);
        Ok(())
    }

    /// Reads one node's copy of a run from its device. Damage is noted on the node.
    pub fn verify_copy(&self, run: &Run, node: &Arc<Node>) -> Result<()> {
        let file = run.at.file();
        let _ = ask(node, Queue::Read, self.first_try(), move |node| {
            node.io.drop_cache(file);
            Ok(())
        });
        self.stream(run, Some(node), &mut drop)
    }

    /// Closes a run that has been merged away, so that its space is given back.
    pub(super) fn forget(&self, run: &Run) {
        let file = run.at.file();
        self.blocks.retain(|key, _| key.0 != file);
        for node in self.cluster.nodes() {
            node.io.forget(file);
        }
    }

    fn read_sections(&self, run: &Run, only: Only<'_>) -> Result<(Vec<Section>, Vec<u8>)> {
        let range = run.at.index_offset..run.at.bytes();
        self.read(run, range, only, |bytes| parse_sections(&run.at, bytes))
    }

    fn read_index(
        &self,
        run: &Run,
        section: &Section,
        only: Only<'_>,
    ) -> Result<(Vec<FrameRef>, Vec<u8>)> {
        self.read(run, section.index.range.clone(), only, |bytes| section.parse_index(bytes))
    }

    /// The first block of `index`, and as many after it as fit `limit_bytes`, with their bytes.
    pub(super) fn blocks(
        &self,
        run: &Run,
        index: &[FrameRef],
        limit_bytes: u64,
        only: Only<'_>,
    ) -> Result<(Vec<Block>, Vec<u8>)> {
        let start = index[0].range.start;
        let wanted =
            &index[..index.partition_point(|it| it.range.end - start <= limit_bytes).max(1)];
        let parse = |bytes: &[u8]| {
            let within =
                |at: &FrameRef| (at.range.start - start) as usize..(at.range.end - start) as usize;
            wanted.iter().map(|at| Block::parse(at, &bytes[within(at)])).collect()
        };
        match self.read(run, start..wanted[wanted.len() - 1].range.end, only, parse) {
            // Each node may be damaged in a different block.
            Err(_) if wanted.len() > 1 && only.is_none() => self.blocks(run, index, 0, None),
            outcome => outcome,
        }
    }

    /// A node gets this long before the next is tried. If all are slow, each then gets the timeout.
    fn first_try(&self) -> Timeouts {
        self.cluster.config.timeouts(Wait::FirstTry)
    }

    /// The nodes that may have the run, the most promising first.
    fn sources(&self, run: &Run) -> Vec<Arc<Node>> {
        let view = self.cluster.view();
        // A retired disk is sound while it stands in for a replacement, which has no runs yet.
        let has_catalog = |found: &&ProbedNode| found.state.is_in_use() || found.is_sound;
        let mut found: Vec<_> = view.found.iter().filter(has_catalog).collect();
        found.sort_by_cached_key(|found| {
            let is_stalled = found.node.queue(Queue::Read).stalled_for() >= self.first_try().grace;
            let is_listed = found.probe.as_ref().is_some_and(|probe| probe.has_run(&run.at));
            (
                is_stalled,
                !is_listed,
                found.node.capabilities().has_costly_requests,
                found.remark.is_some(),
            )
        });
        found.into_iter().map(|found| found.node.clone()).collect()
    }

    fn read<T>(
        &self,
        run: &Run,
        range: Range<u64>,
        only: Only<'_>,
        parse: impl Fn(&[u8]) -> Option<T>,
    ) -> Result<(T, Vec<u8>)> {
        let file = run.at.file();
        let mut sources = only.map_or_else(|| self.sources(run), |node| vec![node.clone()]);
        let (mut is_damaged, mut has_failed) = (false, false);
        for wait in [self.first_try(), self.cluster.config.timeouts(Wait::All)] {
            for node in std::mem::take(&mut sources) {
                match attempt(&node, file, range.clone(), wait, &parse)? {
                    Attempt::Read(parsed, bytes) => return Ok((parsed, bytes)),
                    Attempt::Slow => sources.push(node),
                    Attempt::Absent => {}
                    fault @ (Attempt::Damaged | Attempt::Failed) => {
                        self.note_damage(&node, file);
                        is_damaged = true;
                        has_failed |= matches!(fault, Attempt::Failed);
                    }
                }
            }
        }
        let is_lost =
            is_damaged && (only.is_some() || (!has_failed && self.cluster.view().is_complete()));
        let kind = if is_lost { ErrorKind::Corrupt } else { ErrorKind::Unavailable };
        Err(Error::new(kind, format!("no node at hand has a good copy of the catalog's {file}"))
            .with_remedy(Remedy::CheckStatus))
    }

    /// The next epoch sees the note, and gives the node fresh copies.
    fn note_damage(&self, node: &Arc<Node>, file: FileName) {
        node.count_damage();
        tracing::warn!(target: "duplet", "the catalog's {file} is damaged on {:?}", node.location);
        let owner = Session { begun: 0, nonce: 0 };
        let _ = ask(node, Queue::Catalog, self.first_try(), move |node| {
            node.put(FileName::CatalogNote, owner, &[])
        });
    }
}

fn attempt<T>(
    node: &Arc<Node>,
    file: FileName,
    range: Range<u64>,
    wait: Timeouts,
    parse: impl Fn(&[u8]) -> Option<T>,
) -> Result<Attempt<T>> {
    let length = (range.end - range.start) as usize;
    if length as u64 <= CHUNK_BYTES {
        let mut bytes = vec![0; length];
        if node.read_cached(file, range.start, &mut bytes)
            && let Some(parsed) = parse(&bytes)
        {
            return Ok(Attempt::Read(parsed, bytes));
        }
    }
    let read = move |node: &Node| read_afresh(node, file, range.start, length);
    Ok(match ask(node, Queue::Read, wait, read) {
        Ok(bytes) if bytes.len() < length => Attempt::Damaged,
        Ok(bytes) => parse(&bytes).map_or(Attempt::Damaged, |parsed| Attempt::Read(parsed, bytes)),
        Err(error) if is_local_fault(&error) => return Err(local_fault(&error)),
        Err(error) => match error.kind() {
            io::ErrorKind::TimedOut => Attempt::Slow,
            io::ErrorKind::NotFound => Attempt::Absent,
            io::ErrorKind::InvalidData => Attempt::Damaged,
            _ if node.capabilities().has_sectors => Attempt::Failed,
            _ => Attempt::Absent,
        },
    })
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
