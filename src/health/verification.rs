//! Reads all of a pack, to learn what a listing cannot tell.
//!
//! Invariant: a fault counts only if the pack's shards and their disks were the same after the
//! reading as before it. Another process may move a shard, or a disk, at any time.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::finding::Finding;
use super::holes::Holes;
use super::inventory::Inventory;
use crate::Result;
use crate::format::{PackId, SeatId, Span};
use crate::layout::Column;
use crate::log::Freshness;
use crate::node::Node;
use crate::objects::{Objects, PackSpans, node_of};
use crate::pack::{Faults, Meter, Pack, Position, Unmetered};

/// What a reading of all of a pack has shown.
pub(crate) struct Verified {
    pub pack: Arc<Pack>,
    pub faults: Faults,
    /// Columns whose checksums pass and whose bytes are wrong.
    pub untrue: Vec<Column>,
    pub finding: Finding,
}

/// Verifies a pack, with `replacements` in the place of their seats' holders. It starts at `from`,
/// unless that shows a loss. Gives `None` if the pack has been dropped.
pub(crate) fn verify_pack(
    objects: &Objects,
    id: PackId,
    spans: &[Span],
    mut from: Position,
    replacements: &BTreeMap<SeatId, Arc<Node>>,
    meter: &dyn Meter,
) -> Result<Option<Verified>> {
    let (catalog, packs) = (&objects.catalog, &objects.packs);
    while let Some(record) = catalog.pack(id)? {
        let view = catalog.view();
        let node_of = |seat| replacements.get(&seat).cloned().or_else(|| node_of(&view, seat));
        let pack = packs.assemble(id, &record, node_of);
        let verdict = pack.verify(spans, from, &objects.stripe_workers, meter)?;
        let unreadable = verdict.unreadable.iter().map(Span::range).collect();
        let is_unavailable = verdict.faults.has_unreachable();
        let has_gaps = verdict.has_gaps;
        let finding = Finding { pack: id, record, view, unreadable, is_unavailable, has_gaps };

        let has_loss = !finding.unreadable.is_empty();
        let is_faulty = verdict.faults.iter().any(|(column, _)| pack.shard(column).node.is_some());
        if is_faulty || has_loss {
            let _ = catalog.refresh(Freshness::Nodes);
            let known_names = packs.former_names(id, &finding.record).len();
            if has_loss {
                packs.search_for_former_names(id)?;
            }
            if packs.former_names(id, &finding.record).len() > known_names {
                continue;
            }
            let was_resumed = std::mem::take(&mut from) != Position::default();
            if !finding.still_holds(catalog)? || (was_resumed && has_loss) {
                continue;
            }
        }
        let (faults, untrue) = (verdict.faults, verdict.untrue.into_iter().collect());
        return Ok(Some(Verified { pack, faults, untrue, finding }));
    }
    Ok(None)
}

/// Reads the packs that are in doubt, as many as fit `budget_bytes`.
pub(super) fn settle_doubts(
    objects: &Objects,
    inventory: &Inventory,
    holes: &mut Holes,
    mut budget_bytes: u64,
) -> Result<()> {
    let mut doubtful: Vec<_> = holes
        .doubtful
        .union(&holes.may_have_gaps)
        .map(|id| (*id, &inventory.packs[id].record))
        .collect();
    // What is readable matters more than what can be rebuilt. Of a pack that a scrub has found
    // wanting, at least that much is known.
    doubtful.sort_by_key(|(id, pack)| {
        (!holes.doubtful.contains(id), !pack.lost.is_empty(), pack.stored_bytes())
    });
    let spans = PackSpans::new(doubtful.iter().map(|(id, _)| *id));
    for (id, pack) in doubtful {
        let Some(left_bytes) = budget_bytes.checked_sub(pack.stored_bytes()) else { continue };
        budget_bytes = left_bytes;
        let spans = spans.take(&objects.catalog, id)?;
        match verify_pack(objects, id, &spans, Position::default(), &BTreeMap::new(), &Unmetered)? {
            Some(Verified { finding, .. }) => holes.learn(&finding),
            None => holes.forget(id),
        }
    }
    Ok(())
}
