//! Goes through recent entries and runs together, in key order. The newest of a key wins.

use std::collections::VecDeque;
use std::iter::Peekable;
use std::sync::Arc;

use super::reader::CHUNK_BYTES;
use super::{Block, Run, RunReader};
use crate::Result;
use crate::catalog::entry::Stored;

pub(crate) struct Merge<'a> {
    reader: RunReader<'a>,
    recent: Peekable<std::vec::IntoIter<(String, Stored)>>,
    /// Newest first.
    cursors: Vec<Cursor<'a>>,
}

struct Cursor<'a> {
    run: &'a Run,
    blocks: VecDeque<Block>,
    /// The place in the first of `blocks`.
    slot: usize,
    next_block: usize,
    /// Doubles as the cursor goes on, so that short listings and long ones are both cheap.
    read_bytes: u64,
}

impl<'a> Merge<'a> {
    /// Starts at the first key not below `start`. `recent` is sorted, and starts there too.
    pub fn new(
        reader: RunReader<'a>,
        recent: Vec<(String, Stored)>,
        runs: &'a [Arc<Run>],
        start: &str,
    ) -> Result<Self> {
        let mut cursors = Vec::new();
        for run in runs {
            let next_block = reader.index(run)?.partition_point(|block| *block.last_key < *start);
            let mut cursor =
                Cursor { run, blocks: VecDeque::new(), slot: 0, next_block, read_bytes: 8 << 10 };
            cursor.fill(&reader)?;
            cursor.slot = cursor.blocks.front().map_or(0, |block| block.seek(start));
            cursors.push(cursor);
        }
        Ok(Self { reader, recent: recent.into_iter().peekable(), cursors })
    }

    /// The next key, which may be marked as deleted.
    pub fn next(&mut self) -> Result<Option<(String, Stored)>> {
        let in_runs = self.cursors.iter().filter_map(Cursor::peek).min_by_key(|&(key, _)| key);
        let recent =
            self.recent.next_if(|(key, _)| in_runs.is_none_or(|(other, _)| **key <= *other));
        let next =
            recent.or_else(|| in_runs.map(|(key, value)| (key.to_owned(), value.map(Arc::from))));
        if let Some((key, _)) = &next {
            for cursor in &mut self.cursors {
                if cursor.peek().is_some_and(|(other, _)| other == key) {
                    cursor.advance(&self.reader)?;
                }
            }
        }
        Ok(next)
    }
}

impl Cursor<'_> {
    fn peek(&self) -> Option<(&str, Option<&[u8]>)> {
        let block = self.blocks.front()?;
        block.slots.get(self.slot).map(|slot| (block.key(slot), block.value(slot)))
    }

    fn advance(&mut self, reader: &RunReader<'_>) -> Result<()> {
        self.slot += 1;
        if self.blocks.pop_front_if(|block| block.slots.len() == self.slot).is_some() {
            self.slot = 0;
        }
        self.fill(reader)
    }

    fn fill(&mut self, reader: &RunReader<'_>) -> Result<()> {
        if self.blocks.is_empty() && self.next_block < reader.index(self.run)?.len() {
            self.blocks = reader.blocks(self.run, self.next_block, self.read_bytes)?.0.into();
            self.next_block += self.blocks.len();
            self.read_bytes = (self.read_bytes * 2).min(CHUNK_BYTES);
        }
        Ok(())
    }
}
