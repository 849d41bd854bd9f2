//! Copies of a pack's shards that lie where the catalog does not expect them: on a disk that was
//! replaced or drained, on one that is about to take a seat, or on the wrong node.
//!
//! Invariant: a copy is only ever read, and only when the shards in their places will not do. Its
//! blocks pass the same salted checksums as any other, so it need not be trusted.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::stored::Pack;
use crate::Result;
use crate::format::FileName;
use crate::layout::Column;
use crate::node::{Node, Queue, ask_all, is_local_fault, most_answered, note_progress};
use crate::runtime::{Timeouts, local_fault};

const GRACE: Duration = Duration::from_secs(2);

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

impl Pack {
    /// Whether `disks` are the ones on which it looks for copies.
    pub fn looks_on<'a>(&self, disks: impl Iterator<Item = &'a Arc<Node>>) -> bool {
        disks.map(|node| node.id).eq(self.elsewhere.disks.iter().map(|node| node.id))
    }

    /// Looks for copies on every listed disk. The answer is kept if all of them gave one.
    pub(super) fn copies(&self) -> Result<Vec<ShardCopy>> {
        if let Some(known) = self.copies.get() {
            return Ok(known.clone());
        }
        let candidates = |node: &Arc<Node>| {
            let mut candidates = Vec::new();
            for (column, shard) in self.columns().zip(&self.shards) {
                let is_its =
                    |file: &&FileName| matches!(file, FileName::Shard(_, of) if *of == column.0);
                let mut files = vec![shard.file];
                files.extend(self.elsewhere.former_names.iter().filter(is_its));
                if shard.node.as_ref().is_some_and(|own| own.id == node.id) {
                    files.remove(0);
                }
                let copy = |file| ShardCopy { column, node: node.clone(), file };
                candidates.extend(files.into_iter().map(copy));
            }
            candidates
        };
        let candidates: Vec<_> = self.elsewhere.disks.iter().map(candidates).collect();
        let look = move |index: usize, node: &Node| {
            let mut found = Vec::new();
            for copy in &candidates[index] {
                match node.io.read_at(copy.file, 0, &mut [0]) {
                    Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                    Err(error) if is_local_fault(&error) || !node.capabilities().has_sectors => {
                        return Err(error);
                    }
                    // Even a file whose first sector is bad may have the blocks that are wanted.
                    _ => found.push(copy.clone()),
                }
                node.io.forget(copy.file);
                note_progress();
            }
            Ok(found)
        };
        let patience = Timeouts::new(GRACE, self.timeout);
        let (mut copies, mut is_complete) = (Vec::new(), true);
        for answer in ask_all(&self.elsewhere.disks, Queue::Read, patience, most_answered, look) {
            match answer {
                Ok(found) => copies.extend(found),
                Err(error) if is_local_fault(&error) => return Err(local_fault(&error)),
                Err(_) => is_complete = false,
            }
        }
        if is_complete {
            let _ = self.copies.set(copies.clone());
        }
        Ok(copies)
    }
}
