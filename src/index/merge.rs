//! Goes through the memtable and runs together, in key order. The newest row of a key wins.

use std::collections::VecDeque;
use std::iter::Peekable;
use std::sync::Arc;

use super::run_reader::{CHUNK_BYTES, Rest, Run, RunReader};
use crate::Result;
use crate::format::run::Block;
use crate::format::{Row, RowKey};

type Memtable<'a> = Box<dyn Iterator<Item = (RowKey, Row)> + 'a>;

pub(crate) struct Merge<'a> {
    reader: &'a RunReader,
    memtable: Peekable<Memtable<'a>>,
    /// Newest first.
    cursors: Vec<Cursor<'a>>,
}

struct Cursor<'a> {
    run: &'a Run,
    blocks: VecDeque<Arc<Block>>,
    /// The place in the first of `blocks`.
    place: usize,
    unread: Rest<'a>,
    /// Doubles as the cursor goes on, so that short listings and long ones are both cheap.
    read_bytes: u64,
}

impl<'a> Merge<'a> {
    /// Starts at the first key not below `start`. `memtable` is sorted, and starts there too.
    pub fn new(
        reader: &'a RunReader,
        memtable: impl Iterator<Item = (RowKey, Row)> + 'a,
        runs: &'a [Arc<Run>],
        start: &str,
    ) -> Result<Self> {
        let mut cursors = Vec::new();
        for run in runs {
            let mut unread = reader.seek(run, start)?;
            if let Some(first) = unread.blocks.split_off_first() {
                let block = reader.block(run, first)?;
                let (place, blocks) = (block.seek(start), VecDeque::from([block]));
                cursors.push(Cursor { run, blocks, place, unread, read_bytes: 16 << 10 });
            }
        }
        let memtable: Memtable<'a> = Box::new(memtable);
        Ok(Self { reader, memtable: memtable.peekable(), cursors })
    }

    /// The next row, which may be a tombstone.
    pub fn next(&mut self) -> Result<Option<(RowKey, Row)>> {
        let in_runs = self.cursors.iter().filter_map(Cursor::peek).min_by_key(|&(key, _)| key);
        let newest =
            self.memtable.next_if(|(key, _)| in_runs.is_none_or(|(other, _)| **key <= *other));
        let next =
            newest.or_else(|| in_runs.map(|(key, value)| (key.into(), value.map(Arc::from))));
        if let Some((key, _)) = &next {
            for cursor in &mut self.cursors {
                if cursor.peek().is_some_and(|(other, _)| *other == **key) {
                    cursor.advance(self.reader)?;
                }
            }
        }
        Ok(next)
    }
}

impl Cursor<'_> {
    fn peek(&self) -> Option<(&str, Option<&[u8]>)> {
        self.blocks.front()?.row(self.place)
    }

    fn advance(&mut self, reader: &RunReader) -> Result<()> {
        self.place += 1;
        if self.peek().is_none() {
            self.blocks.pop_front();
            self.place = 0;
        }
        if self.blocks.is_empty() && self.unread.blocks.is_empty() {
            self.unread = reader.enter(self.run, self.unread.later_sections)?;
        }
        if self.blocks.is_empty() && !self.unread.blocks.is_empty() {
            let (blocks, _) = reader.blocks(self.run, self.unread.blocks, self.read_bytes, None)?;
            self.unread.blocks = &self.unread.blocks[blocks.len()..];
            self.blocks = blocks.into_iter().map(Arc::new).collect();
            self.read_bytes = (self.read_bytes * 2).min(CHUNK_BYTES);
        }
        Ok(())
    }
}
