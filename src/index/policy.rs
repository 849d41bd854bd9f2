//! When to flush the memtable, and which runs to merge. These are pure functions.
//!
//! Merging is size-tiered: each run is kept over twice the size of all newer ones together. Only the
//! newest three are exempt. So there are few runs, and a row is rewritten few times.

use std::collections::BTreeMap;

use super::state::State;
use crate::format::{Entry, Row, RowKey, rows};

/// Opening reads every node's journal, so all of them together are kept to about this.
const ALL_JOURNALS_BYTES: u64 = 32 << 20;

/// Opening also decodes every row of the journal, and a commit that adds a pack has about four.
const MOST_INDEX_WRITES: u64 = 1024;

/// Where a journal cannot be appended to, opening it costs a request for each record.
const MOST_RECORD_OBJECTS: u64 = 32;

/// An inline object is worth keeping out of a run if this many would fill the room for them.
const BULKY_SHARE: u64 = 4096;

/// A merge waits for this many runs. Merging two at a time would write a bulk load's rows twice as often.
const LEAST_MERGED_RUNS: usize = 4;

/// With this many runs, nobody is merging them, so a flush does it whatever that takes.
const MOST_RUNS: usize = 24;

/// The length of a journal's records at which a flush is due, if `wanted_bytes` is the setting.
pub(crate) fn journal_limit(state: &State, wanted_bytes: u64) -> u64 {
    wanted_bytes.min(ALL_JOURNALS_BYTES / state.roster.seats.len().max(1) as u64)
}

pub(crate) fn is_flush_due(state: &State, limit: u64, can_append: bool) -> bool {
    // A checkpoint of format 1 lists every pack, so a large store waits longer to write it again.
    let fixed_bytes = state.checkpoint_bytes - state.carried_bytes;
    (state.records > 0 && state.journal_bytes - fixed_bytes >= limit.max(fixed_bytes))
        || state.memtable.index_writes >= MOST_INDEX_WRITES
        || (!can_append && state.records >= MOST_RECORD_OBJECTS)
}

/// Whether the journal is so much longer than is due that flushes must have been failing.
pub(crate) fn is_flush_overdue(state: &State, limit: u64) -> bool {
    state.records > 1
        && (state.journal_bytes - state.checkpoint_bytes) / 4 >= limit.max(state.checkpoint_bytes)
}

/// The rows that stay in the journal at a flush.
///
/// Objects that were put while the others were being packed stay, unless they pass `limit_bytes`.
/// They are then packed with the next, whereas every merge of runs would copy them to every node.
pub(crate) fn rows_to_carry(state: &State, limit_bytes: u64) -> BTreeMap<RowKey, Row> {
    let (mut carried, mut bytes) = (BTreeMap::new(), 0);
    for (key, row) in &state.memtable.rows {
        if let Some(value) = row
            && rows::has_entry(key)
            && value.len() as u64 >= limit_bytes / BULKY_SHARE
            && Entry::inline_bytes_of(value) > 0
        {
            bytes += (key.len() + value.len()) as u64;
            carried.insert(key.clone(), row.clone());
        }
    }
    if bytes <= limit_bytes { carried } else { BTreeMap::new() }
}

/// How many of the newest runs a flush of `flushed_bytes` merges in. It holds the commit lock, so it
/// takes only up to `most_bytes` of them, and leaves larger merges to [`runs_to_merge`].
pub(crate) fn runs_to_flush_with(state: &State, flushed_bytes: u64, most_bytes: u64) -> usize {
    let sizes = run_sizes(state);
    let all_rows = state.run_rows().saturating_add(state.memtable.rows.len() as u64);
    let due =
        if all_rows / 2 > state.live_rows() { sizes.len() } else { tier(flushed_bytes, &sizes) };
    if sizes.len() >= MOST_RUNS {
        due.max(runs_to_merge(state))
    } else {
        within(most_bytes, &sizes[..due])
    }
}

/// How many of the newest runs are due to be merged with each other. It is never 1.
pub(crate) fn runs_to_merge(state: &State) -> usize {
    let sizes = run_sizes(state);
    let is_mostly_dead = state.run_rows() / 2 > state.live_rows();
    if is_mostly_dead && sizes.len() >= 2 { sizes.len() } else { tiers_to_merge(&sizes) }
}

fn tiers_to_merge(sizes: &[u64]) -> usize {
    let due = deepest_tier(sizes);
    if due < LEAST_MERGED_RUNS { 0 } else { due }
}

/// Whether merging all runs would give back enough space to be worth reading them.
pub(crate) fn has_waste(state: &State) -> bool {
    /// A row that is much larger than this most likely holds an inline object that has been packed.
    const ROW_BYTES: u64 = 256;
    let all_rows = state.run_rows().saturating_add(state.memtable.rows.len() as u64);
    let live_bytes =
        state.live_rows().saturating_mul(ROW_BYTES).saturating_add(state.summary.inline_bytes);
    all_rows.saturating_sub(state.live_rows()) > all_rows / 50 || state.run_bytes() > live_bytes
}

fn run_sizes(state: &State) -> Vec<u64> {
    state.runs.iter().map(|run| run.at.bytes()).collect()
}

/// How many runs in a row, from the newest, are each at most twice all that is newer.
fn tier(mut newer_bytes: u64, sizes: &[u64]) -> usize {
    for (count, &bytes) in sizes.iter().enumerate() {
        if bytes / 2 > newer_bytes {
            return count;
        }
        newer_bytes = newer_bytes.saturating_add(bytes);
    }
    sizes.len()
}

/// How many runs there are down to the oldest one that is at most twice all that is newer.
fn deepest_tier(sizes: &[u64]) -> usize {
    let (mut count, mut newer_bytes) = (0, 0u64);
    for (at, &bytes) in sizes.iter().enumerate() {
        if bytes / 2 <= newer_bytes {
            count = at + 1;
        }
        newer_bytes = newer_bytes.saturating_add(bytes);
    }
    count
}

/// How many runs, from the newest, fit in `room_bytes`.
fn within(mut room_bytes: u64, sizes: &[u64]) -> usize {
    for (count, &bytes) in sizes.iter().enumerate() {
        let Some(left) = room_bytes.checked_sub(bytes) else { return count };
        room_bytes = left;
    }
    sizes.len()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flushes_stay_small_runs_stay_few_and_rows_are_rewritten_few_times() {
        const FLUSHES: u64 = 100_000;
        let (mut sizes, mut rewritten) = (Vec::<u64>::new(), 0);
        for _ in 0..FLUSHES {
            let count = within(8000, &sizes[..tier(1000, &sizes)]);
            let flushed = 1000 + sizes.drain(..count).sum::<u64>();
            assert!(flushed <= 9000);
            sizes.insert(0, flushed);
            if let count @ 2.. = tiers_to_merge(&sizes) {
                let merged = sizes.drain(..count).sum();
                sizes.insert(0, merged);
                rewritten += merged;
            }
            assert!(sizes.len() <= 12 && tiers_to_merge(&sizes) == 0, "{sizes:?}");
        }
        assert!(rewritten / (1000 * FLUSHES) <= 20, "{rewritten}");
    }
}
