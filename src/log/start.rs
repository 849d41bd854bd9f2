//! How a writer comes by its epoch, and which nodes that involves.

use crate::cluster::{ClusterView, ProbedNode};

/// Says whether a replacement has all that it needs to take its seat from a disk that still answers. It
/// runs under the write locks and on the latest state, so it must not commit.
pub(crate) type IsWhole<'a> = &'a dyn Fn(&ClusterView, &ProbedNode) -> bool;

/// How to come by an epoch.
#[derive(Clone, Copy)]
pub(crate) enum Start<'a> {
    /// Go on with the last epoch if that is safe.
    Resume,
    /// Open a new epoch, which brings every node's catalog up to date.
    Afresh,
    /// Likewise, and seat each replacement that is whole even where the old disk is still there.
    SeatingReplacements(IsWhole<'a>),
}

impl Start<'_> {
    pub(super) fn may_resume(self) -> bool {
        matches!(self, Self::Resume)
    }

    /// The nodes that the epoch involves, in seat order.
    pub(super) fn participants(self, view: &ClusterView) -> Vec<&ProbedNode> {
        let mut found = Vec::new();
        for (seat, holder) in view.holders() {
            found.push(holder);
            found.extend(view.stand_in(seat));
            if matches!(self, Self::SeatingReplacements(_)) {
                found.extend(view.replacements(seat).filter(|it| it.node.id != holder.node.id));
            }
        }
        found
    }
}
