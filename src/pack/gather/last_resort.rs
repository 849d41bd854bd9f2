//! Fills the gaps in a gather from [copies](crate::pack::copies) of the shards.

use std::sync::Arc;

use super::Gather;
use crate::Result;
use crate::codec::BLOCK_BYTES;
use crate::layout::Cell;
use crate::node::{Node, Queue, ask, is_local_fault};
use crate::pack::buffer::Buffer;
use crate::pack::copies::ShardCopy;
use crate::pack::fetch::{Bytes, Piece, fetch};
use crate::pack::stored::Fault;
use crate::runtime::local_fault;

impl Gather<'_> {
    /// Reads from each copy the cells that are not held whole, and keeps their good blocks.
    pub(super) fn take_copies(&mut self) -> Result<()> {
        for ShardCopy { column, node, file } in self.pack.copies()? {
            // A shard that is barred although it is there has wrong bytes that pass their
            // checksums, and so may its copies.
            let is_untrue = self.barred.contains(&column)
                && matches!(self.pack.shard(column).fault(), Some(Fault::Damaged(_)));
            let is_wanting = |&row: &u16| {
                self.held.get(&Cell { column, row }).is_none_or(|piece| !piece.bad.is_empty())
            };
            let rows: Vec<_> = (0..self.pack.geometry.rows as u16).filter(is_wanting).collect();
            if is_untrue || rows.is_empty() {
                continue;
            }
            let (pack, slab, their_rows) = (self.pack.clone(), self.slab.clone(), rows.clone());
            let read = move |node: &Node| {
                let pieces = fetch(&pack, node, file, &slab, column, &their_rows);
                node.io.forget(file);
                pieces
            };
            let pieces = match ask(&node, Queue::Read, self.pack.timeout, read) {
                Ok(pieces) => pieces,
                Err(error) if is_local_fault(&error) => return Err(local_fault(&error)),
                Err(_) => continue,
            };
            for (row, copy) in rows.into_iter().zip(pieces) {
                let cell = Cell { column, row };
                let piece = match self.held.remove(&cell) {
                    Some(held) => merged(&held, &copy),
                    None => copy,
                };
                self.held.insert(cell, piece);
            }
        }
        Ok(())
    }
}

/// `held`, with each of its bad blocks taken from `copy` if it is good there.
fn merged(held: &Piece<'_>, copy: &Piece<'_>) -> Piece<'static> {
    let length = held.bytes().len();
    let (mut bytes, mut crcs, mut bad) = (Buffer::new(length), held.crcs.clone(), Vec::new());
    bytes.copy_from_slice(held.bytes());
    for &block in &held.bad {
        if copy.bad.contains(&block) {
            bad.push(block);
        } else {
            let range = block * BLOCK_BYTES..(block + 1) * BLOCK_BYTES;
            bytes[range.clone()].copy_from_slice(&copy.bytes()[range]);
            crcs[block] = copy.crcs[block];
        }
    }
    Piece { bytes: Bytes::Shared(Arc::new(bytes), 0..length), crcs, bad }
}
