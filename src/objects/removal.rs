//! Removes files from the nodes.

use super::open_packs::node_of;
use crate::catalog::Catalog;
use crate::format::{FileName, SeatId};
use crate::node::{Node, Queue, ask_all};
use crate::runtime::{Wait, most_answered, note_progress};

/// Removes files that nothing can name any more. Files on absent nodes wait for a sweep.
pub(crate) fn remove_files(catalog: &Catalog, files: impl IntoIterator<Item = (SeatId, FileName)>) {
    let mut files: Vec<_> = files.into_iter().collect();
    files.sort_unstable();
    let view = catalog.view();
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
    let timeouts = catalog.cluster.config.timeouts(Wait::BestEffort);
    ask_all(
        &nodes,
        Queue::Write,
        timeouts,
        |answers| nodes.len() == 1 || most_answered(answers),
        remove,
    );
}
