//! Reads all of a pack, to learn what a listing cannot tell.
//!
//! Invariant: a fault counts only if the pack's shards and their disks were the same after the
//! reading as before it. Another process may move a shard, or a disk, at any time.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::{Holes, Inventory};
use crate::Result;
use crate::catalog::{ClusterView, PackRecord, Scan, SeatId};
use crate::format::PackId;
use crate::layout::Column;
use crate::node::Node;
use crate::pack::{Meter, Pack, Position, Span, Unmetered};
use crate::store::Inner;
use crate::store::packs::node_of;

/// What a reading of all of a pack has shown. Its shards hold their faults.
pub(crate) struct Verified {
    pub pack: Arc<Pack>,
    /// Columns whose checksums pass and whose bytes are wrong.
    pub untrue: Vec<Column>,
    pub finding: Finding,
}

/// What can be read of a pack, for as long as it has these shards on these disks.
#[derive(Clone)]
pub(crate) struct Finding {
    pub pack: PackId,
    pub record: Arc<PackRecord>,
    pub view: Arc<ClusterView>,
    /// The user bytes of the extents that cannot be read.
    pub unreadable: Vec<Range<u64>>,
    /// Whether a node that could not be read may hold them.
    pub is_unavailable: bool,
}

/// The extents of each pack.
pub(crate) struct Spans(BTreeMap<PackId, Vec<Span>>);

impl Spans {
    /// Of the packs that are `wanted`. It reads the whole catalog.
    pub(in crate::store) fn of(inner: &Inner, wanted: impl Fn(PackId) -> bool) -> Result<Self> {
        let (mut spans, mut scan) = (BTreeMap::<PackId, Vec<Span>>::new(), Scan::new("", ""));
        while let Some((_, entry)) = scan.next(&inner.catalog)? {
            for extent in entry.body.extents().iter().filter(|extent| wanted(extent.pack)) {
                spans.entry(extent.pack).or_default().push(extent.span);
            }
        }
        for spans in spans.values_mut() {
            spans.sort_unstable();
            // Copies name the same extent.
            spans.dedup_by(|next, kept| next.offset < kept.range().end);
        }
        Ok(Self(spans))
    }

    /// Sorted, and apart.
    pub fn within(&self, pack: PackId) -> &[Span] {
        self.0.get(&pack).map_or(&[], Vec::as_slice)
    }
}

impl Inner {
    /// Verifies a pack, with `replacements` in the place of their seats' holders. It starts at `from`,
    /// unless that shows a loss. Gives `None` if the pack has been dropped.
    pub(in crate::store) fn verify_pack(
        &self,
        id: PackId,
        spans: &[Span],
        mut from: Position,
        replacements: &BTreeMap<SeatId, Arc<Node>>,
        meter: &dyn Meter,
    ) -> Result<Option<Verified>> {
        loop {
            let Some(record) = self.catalog.state().packs.get(&id).cloned() else {
                return Ok(None);
            };
            let view = self.catalog.view();
            let node_of = |seat| replacements.get(&seat).cloned().or_else(|| node_of(&view, seat));
            let pack = self.assemble(id, &record, node_of);
            let verdict = pack.verify(spans, from, &self.runners, meter)?;
            let unreadable: Vec<_> = verdict.unreadable.iter().map(Span::range).collect();
            let is_faulty = pack.shards.iter().any(|it| it.node.is_some() && it.fault().is_some());
            if is_faulty || !unreadable.is_empty() {
                let _ = self.catalog.refresh();
                let known_names = self.former_names.of(id, &record).len();
                if !unreadable.is_empty() {
                    self.search_for_former_names(id)?;
                }
                if self.former_names.of(id, &record).len() > known_names {
                    continue;
                }
                let was_resumed = std::mem::take(&mut from) != Position::default();
                if !self.is_as_seen(id, &record, &view) || (was_resumed && !unreadable.is_empty()) {
                    continue;
                }
            }
            let untrue = verdict.untrue.into_iter().collect();
            let is_unavailable = pack.has_unreachable();
            let finding = Finding { pack: id, record, view, unreadable, is_unavailable };
            return Ok(Some(Verified { pack, untrue, finding }));
        }
    }

    /// Whether a pack still has the shards of `record`, on the disks of `view`.
    pub(in crate::store) fn is_as_seen(
        &self,
        id: PackId,
        record: &PackRecord,
        view: &ClusterView,
    ) -> bool {
        let is_same =
            self.catalog.state().packs.get(&id).is_some_and(|now| now.shards == record.shards);
        is_same && self.catalog.view().has_same_holders(view)
    }

    /// Reads the packs that are in doubt, as many as fit `budget_bytes`.
    pub(in crate::store) fn settle_doubts(
        &self,
        inventory: &Inventory,
        holes: &mut Holes,
        mut budget_bytes: u64,
    ) -> Result<()> {
        if holes.doubtful.is_empty() || budget_bytes == 0 {
            return Ok(());
        }
        let spans = Spans::of(self, |id| holes.doubtful.contains(&id))?;
        let mut doubtful: Vec<_> =
            holes.doubtful.iter().map(|id| (*id, &inventory.packs[id])).collect();
        // Of a pack that a scrub has found wanting, at least that much is known.
        doubtful.sort_by_key(|(_, pack)| (!pack.lost.is_empty(), pack.stored_bytes()));
        for (id, pack) in doubtful {
            let Some(left) = budget_bytes.checked_sub(pack.stored_bytes()) else { continue };
            budget_bytes = left;
            let (from, no_replacements) = (Position::default(), BTreeMap::new());
            match self.verify_pack(id, spans.within(id), from, &no_replacements, &Unmetered)? {
                Some(Verified { finding, .. }) => {
                    holes.set(id, finding.unreadable, finding.is_unavailable)
                }
                None => holes.set(id, Vec::new(), false),
            }
        }
        Ok(())
    }
}
