//! Copies of a pack's shards that lie where the catalog does not expect them: on a disk that was
//! replaced or drained, on one that is about to take a seat, or on the wrong node.
//!
//! Invariant: a copy is only ever read, and only when the shards in their places will not do. Its
//! blocks pass the same salted checksums as any other, so it need not be trusted.

use std::io;
use std::sync::{Arc, OnceLock};

use super::shard::Shard;
use crate::Result;
use crate::format::FileName;
use crate::layout::Column;
use crate::node::{Node, Queue, ask_all, is_local_fault};
use crate::runtime::{Timeouts, local_fault, most_answered, note_progress};

/// Where to look for copies of a pack's shards.
pub(crate) struct Elsewhere {
    /// Every listed disk of the store.
    pub disks: Vec<Arc<Node>>,
    /// The names that its shards had before they were moved. A shard that is moved while its node
    /// is away stays there, under such a name.
    pub former_names: Vec<FileName>,
}

#[derive(Clone)]
pub(super) struct ShardCopy {
    pub column: Column,
    pub node: Arc<Node>,
    pub file: FileName,
}

/// The search for one pack's copies.
pub(super) struct Copies {
    pub elsewhere: Elsewhere,
    /// Set once every disk has answered.
    found: OnceLock<Vec<ShardCopy>>,
}

impl Copies {
    pub fn new(elsewhere: Elsewhere) -> Self {
        Self { elsewhere, found: OnceLock::new() }
    }

    /// Looks for copies of `shards` on every listed disk.
    pub fn find(&self, shards: &[Shard], timeouts: Timeouts) -> Result<Vec<ShardCopy>> {
        if let Some(known) = self.found.get() {
            return Ok(known.clone());
        }
        let disks = &self.elsewhere.disks;
        let candidates: Vec<_> = disks.iter().map(|node| self.candidates(shards, node)).collect();
        let look = move |index: usize, node: &Node| those_present(node, &candidates[index]);
        let (mut copies, mut is_complete) = (Vec::new(), true);
        for answer in ask_all(disks, Queue::Read, timeouts, most_answered, look) {
            match answer {
                Ok(found) => copies.extend(found),
                Err(error) if is_local_fault(&error) => return Err(local_fault(&error)),
                Err(_) => is_complete = false,
            }
        }
        if is_complete {
            let _ = self.found.set(copies.clone());
        }
        Ok(copies)
    }

    /// The files on `node` that would be copies.
    fn candidates(&self, shards: &[Shard], node: &Arc<Node>) -> Vec<ShardCopy> {
        let mut candidates = Vec::new();
        for (shard, column) in shards.iter().zip((0..).map(Column)) {
            if shard.node.as_ref().is_none_or(|own| own.id != node.id) {
                candidates.push(ShardCopy { column, node: node.clone(), file: shard.file });
            }
            for &file in &self.elsewhere.former_names {
                if matches!(file, FileName::Shard(_, its_column) if its_column == column.0) {
                    candidates.push(ShardCopy { column, node: node.clone(), file });
                }
            }
        }
        candidates
    }
}

/// Runs on the node's queue.
fn those_present(node: &Node, candidates: &[ShardCopy]) -> io::Result<Vec<ShardCopy>> {
    let mut present = Vec::new();
    for copy in candidates {
        match node.io.read_at(copy.file, 0, &mut [0]) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) if is_local_fault(&error) || !node.capabilities().has_sectors => {
                return Err(error);
            }
            // Even a file whose first sector is bad may have the blocks that are wanted.
            _ => present.push(copy.clone()),
        }
        node.io.forget(copy.file);
        note_progress();
    }
    Ok(present)
}
