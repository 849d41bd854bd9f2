//! Removes files from the nodes.

use std::sync::Arc;

use super::Inner;
use super::packs::node_of;
use crate::catalog::{PackRecord, SeatId};
use crate::format::FileName;
use crate::node::{Node, Queue, ask_all, most_answered, note_progress};
use crate::runtime::Wait;

impl Inner {
    /// Removes files that nothing can name any more. Those on absent nodes wait for a compaction.
    pub fn remove_files(&self, files: impl IntoIterator<Item = (SeatId, FileName)>) {
        let mut files: Vec<_> = files.into_iter().collect();
        files.sort_unstable();
        let view = self.catalog.view();
        let by_node = files.chunk_by(|one, next| one.0 == next.0).filter_map(|files| {
            Some((node_of(&view, files[0].0)?, files.iter().map(|it| it.1).collect::<Vec<_>>()))
        });
        let (nodes, files): (Vec<_>, Vec<_>) = by_node.unzip();
        let remove = move |index: usize, node: &Node| {
            for &file in &files[index] {
                node.io.remove(file, None)?;
                note_progress();
            }
            Ok(())
        };
        let timeouts = self.catalog.config.timeouts(Wait::Maintenance);
        ask_all(
            &nodes,
            Queue::Write,
            timeouts,
            |answers| nodes.len() == 1 || most_answered(answers),
            remove,
        );
    }

    /// Frees the packs that a commit has dropped, and returns the bytes that they took.
    pub fn free(&self, dropped: &[Arc<PackRecord>]) -> u64 {
        if dropped.is_empty() {
            return 0;
        }
        self.close_outdated_packs();
        self.remove_files(dropped.iter().flat_map(|pack| pack.files()));
        dropped.iter().map(|pack| pack.stored_bytes()).sum()
    }
}
