//! Compact: gives back all the space that can be had.

use std::sync::Arc;

use super::operation::Operation;
use super::plan::rewrites::{self, Candidate};
use super::sweep::sweep;
use super::tasks::Inline;
use super::upkeep::snapshots;
use crate::format::{PackId, PackRecord};
use crate::health::Holes;
use crate::objects::{Objects, PackSpans, Purpose, Room};
use crate::{ErrorKind, Result};

pub(crate) fn compact(operation: &mut Operation<'_>) -> Result<()> {
    let (objects, catalog) = (operation.objects, &operation.objects.catalog);
    sweep(operation)?;
    let result = snapshots::take_all_steps(operation);
    pass_over_too_few(operation, result)?;
    with_room_to_work(objects, || -> Result<()> {
        let result = rewrite_in_windows(operation);
        pass_over_too_few(operation, result)?;
        catalog.relax_k()?;
        // This may write the whole catalog, which a run that is out of time leaves to the next.
        if !operation.budget.has_stopped()
            && let Err(error) =
                catalog.compact_index(&|| operation.budget.may_go_on().unwrap_or(false))
        {
            operation.ledger.pass_over(error);
        }
        Ok(())
    })?;
    catalog.workspace().trim();
    Ok(())
}

fn rewrite_in_windows(operation: &mut Operation<'_>) -> Result<()> {
    let (objects, catalog) = (operation.objects, &operation.objects.catalog);
    // The packs that earlier windows have written come too, so that their small last ones are merged.
    // The limit ends that even if no pack can be made larger.
    let most_packs = catalog.state().usage.packs().saturating_mul(2) as usize;
    let mut packs = catalog.packs(None).take(most_packs).peekable();
    loop {
        let chosen = rewrites::compaction(next_candidates(operation, &mut packs)?);
        let is_last = packs.peek().is_none();
        let (inline, inline_bytes) =
            if is_last { inline_objects(objects)? } else { (Inline::None, 0) };
        operation.budget.expect(inline_bytes + chosen.iter().map(|it| it.live_bytes).sum::<u64>());
        rewrite_in_rounds(operation, &chosen, inline)?;
        if is_last || !operation.budget.may_go_on()? {
            return Ok(());
        }
    }
}

/// The next window of the `packs` that may be worth rewriting, with exact counts of their live bytes.
fn next_candidates(
    operation: &Operation<'_>,
    packs: &mut impl Iterator<Item = Result<(PackId, Arc<PackRecord>)>>,
) -> Result<Vec<Candidate>> {
    let (catalog, mut candidates) = (&operation.objects.catalog, Vec::new());
    let (most, has_exact_counts) = (catalog.window_packs(), catalog.has_pack_index());
    while candidates.len() < most
        && let Some(pack) = packs.next()
    {
        let (id, pack) = pack?;
        let candidate = Candidate::of(id, &pack);
        let is_of_use =
            !has_exact_counts || candidate.is_mergeable || candidate.is_worth_compacting();
        if is_of_use && !pack.geometry.is_pinned {
            candidates.push(candidate);
        }
    }
    // Without a pack index, the catalog's own count takes an extent again for each copy of it.
    if !has_exact_counts {
        let spans = PackSpans::new(candidates.iter().map(|it| it.id));
        for candidate in &mut candidates {
            operation.budget.check_cancel()?;
            let live_bytes: u64 =
                spans.take(catalog, candidate.id)?.iter().map(|it| it.bytes).sum();
            // A pack that shows no extent has been dropped since, or its keys are being renamed.
            if live_bytes > 0 {
                candidate.live_bytes = live_bytes.min(candidate.user_bytes);
            }
        }
    }
    Ok(candidates)
}

/// Which inline objects are worth packing, and their bytes. The keys are scanned only if much lies
/// outside the journal.
fn inline_objects(objects: &Objects) -> Result<(Inline, u64)> {
    let (all_bytes, least_bytes) =
        (objects.catalog.state().summary.inline_bytes, objects.settings.inline_bytes as u64);
    if all_bytes <= least_bytes {
        return Ok((Inline::None, 0));
    }
    let recent = objects.catalog.recent_inline_entries()?;
    let recent_bytes = recent.iter().map(|(_, entry)| entry.body.inline_bytes()).sum();
    let older_bytes = all_bytes.saturating_sub(recent_bytes);
    Ok(if older_bytes > least_bytes {
        (Inline::ALL, all_bytes)
    } else {
        (Inline::Recent, recent_bytes)
    })
}

/// A pack is freed only once all of it has moved. So where the nodes lack the room for all at once,
/// the packs go in rounds, and each round makes room for the next. The inline objects go last.
pub(super) fn rewrite_in_rounds(
    operation: &mut Operation<'_>,
    mut left: &[Candidate],
    inline: Inline,
) -> Result<()> {
    let objects = operation.objects;
    loop {
        let rooms = objects.space.fresh_rooms(&objects.catalog.view());
        let round;
        (round, left) =
            left.split_at(rewrites::how_many_fit(left, rooms.iter().map(Room::free).collect()));
        let inline = if left.is_empty() { inline } else { Inline::None };
        let like = rewrites::of_inline(inline, objects.default_layout(), Purpose::Rewrite);
        operation.execute(rewrites::tasks(round, &like), Holes::default())?;
        if left.is_empty() || !operation.budget.may_go_on()? {
            return Ok(());
        }
    }
}

/// An error of too few nodes would say that nothing was changed, which earlier steps may have.
pub(super) fn pass_over_too_few(operation: &mut Operation<'_>, result: Result<()>) -> Result<()> {
    match result {
        Err(error) if error.kind() == ErrorKind::NoQuorum => operation.ledger.pass_over(error),
        result => result?,
    }
    Ok(())
}

/// Runs `work`, on the nodes' working space if their disks are too full without it.
pub(super) fn with_room_to_work<T>(objects: &Objects, work: impl FnOnce() -> T) -> T {
    let fixed_bytes = objects.catalog.cluster.config.reserve_bytes as u64;
    let is_tight = |room: &Room| {
        let workspace_bytes = room.reserved_bytes.saturating_sub(fixed_bytes);
        room.site.free_bytes.is_some_and(|free| free < 2 * workspace_bytes)
    };
    if !objects.space.fresh_rooms(&objects.catalog.view()).iter().any(is_tight) {
        return work();
    }
    let value = objects.catalog.workspace().lend(|| {
        objects.space.forget();
        work()
    });
    objects.space.forget();
    value
}
