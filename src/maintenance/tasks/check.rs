//! Checks one pack: rebuilds the shards that it is known to lack, reads all of it, or both.

use std::cell::Cell;
use std::sync::Arc;

use super::mend::{self, Restored, clear_notes, damage_of};
use crate::Result;
use crate::format::{PackId, ScrubCursor};
use crate::health::{Inventory, Presence, Verified, joined, verify_pack};
use crate::layout::Column;
use crate::maintenance::budget::Budget;
use crate::maintenance::executor::{Context, Footprint, Task, TaskMeter};
use crate::maintenance::ledger::Outcome;
use crate::maintenance::scrub_log::Scrubbed;
use crate::objects::{Objects, PackSpans};
use crate::pack::{Fault, Meter, Position};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::maintenance) struct Check {
    pub pack: PackId,
    pub priority: Priority,
    pub stored_bytes: u64,
    /// The columns to rebuild first, from the fewest reads.
    pub missing: Vec<Column>,
    pub reading: Reading,
    /// Whether to rebuild the shards that the reading finds faulty.
    pub mends: bool,
}

/// Checks of one kind run in this order, and then in that of their packs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::maintenance) enum Priority {
    /// The most endangered first. A pack that has holes may stay short, and goes last, or it could
    /// use up every run.
    Mend { has_holes: bool, margin: isize },
    /// Within a turn, the longest unverified first.
    Read { turn: Turn, verified_nanos: Option<u64> },
}

/// Where a pack stands to the one at which the last scrub stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::maintenance) enum Turn {
    Stopped,
    /// It comes before that pack, and so has come since.
    New,
    Later,
    /// It comes before that pack, but got no time from its reading because a node was away.
    Untimed,
}

/// Whether, and from where, a check reads all of its pack.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::maintenance) enum Reading {
    /// Only if rebuilding the missing shards meets other damage.
    IfDamageIsMet,
    /// In one go, since what is known to be wrong with a pack can be judged only as a whole.
    Whole,
    /// It may be left between two stripes, and starts where an earlier reading was left, if given.
    Resumable(Option<ScrubCursor>),
}

pub(in crate::maintenance) struct CheckInput {
    inventory: Arc<Inventory>,
    spans: PackSpans,
}

impl CheckInput {
    pub fn new(inventory: &Arc<Inventory>, plan: &[Check]) -> Self {
        Self { inventory: inventory.clone(), spans: PackSpans::new(plan.iter().map(|it| it.pack)) }
    }
}

impl Task for Check {
    type Input = CheckInput;

    fn footprint(&self) -> Footprint {
        Footprint::Pack { id: self.pack, stored_bytes: self.stored_bytes }
    }

    fn prepare(&self, input: &CheckInput, objects: &Objects) {
        if self.reading != Reading::IfDamageIsMet {
            // The task meets any error again, and reports it.
            let _ = input.spans.look_up(&objects.catalog, self.pack);
        }
    }

    fn run(self, input: &CheckInput, context: &mut Context<'_>) -> Result<()> {
        let restored = mend::restore(context, &input.inventory, self.pack, &self.missing)?;
        if self.reading == Reading::IfDamageIsMet {
            if restored == Restored::Cleanly {
                context.budget.advance();
                return Ok(());
            }
            context.budget.expect(self.stored_bytes);
        }
        if let Some(verified) = self.read(input, context)? {
            let mended = if self.mends {
                mend::mend_faults(context, &input.inventory, &verified)?
            } else {
                Vec::new()
            };
            for (column, fault) in verified.faults.iter() {
                if matches!(fault, Fault::Missing | Fault::Damaged(_)) {
                    context.outcomes.push(damage_of(
                        &verified.pack,
                        column,
                        fault,
                        mended.contains(&column),
                    ));
                }
            }
        }
        context.outcomes.push(Outcome::Checked(self.pack));
        Ok(())
    }
}

impl Check {
    /// Gives `None` if the pack has been dropped meanwhile.
    fn read(&self, input: &CheckInput, context: &mut Context<'_>) -> Result<Option<Verified>> {
        let (objects, inventory, id) = (context.objects, &*input.inventory, self.pack);
        let spans = input.spans.take(&objects.catalog, id)?;
        // A pack counts as verified from when its first stripe was.
        let start = match self.reading {
            Reading::Resumable(Some(cursor)) => cursor,
            _ => ScrubCursor {
                begun_nanos: objects.catalog.now_nanos(),
                pack: id,
                stripe: 0,
                crc: 0,
            },
        };
        let from = Position { stripe: start.stripe, crc: start.crc };
        let bookmark =
            Bookmark { meter: &context.meter, budget: context.budget, reached: Cell::new(from) };
        let is_resumable = matches!(self.reading, Reading::Resumable(_));
        let meter: &dyn Meter = if is_resumable { &bookmark } else { &context.meter };
        let verified = verify_pack(objects, id, &spans, from, &inventory.replacements, meter);
        if verified.is_err() {
            let Position { stripe, crc } = bookmark.reached.get();
            context.outcomes.push(Outcome::Paused(ScrubCursor { stripe, crc, ..start }));
        }
        let verified = verified?;
        context.budget.advance();
        if let Some(verified) = &verified {
            conclude(context, inventory, verified, start.begun_nanos);
        }
        Ok(verified)
    }
}

/// Hands on what a reading has shown, and removes the notes of the shards that it found good.
fn conclude(
    context: &mut Context<'_>,
    inventory: &Inventory,
    verified: &Verified,
    begun_nanos: u64,
) {
    let Verified { pack, faults, finding, .. } = verified;
    let listed = &inventory.packs[&finding.pack];
    // The status shows a node that is away, but not a node that only keeps its shards back.
    let of_present_nodes =
        || faults.iter().filter(|&(column, _)| pack.shard(column).node.is_some());
    let is_withheld = |(column, fault): (Column, &Fault)| {
        matches!(fault, Fault::Unreachable(_))
            && listed.presence[column.index()] != Presence::Denied
    };
    if of_present_nodes().any(is_withheld) {
        context.outcomes.push(Outcome::Unverified);
    }
    let has_loss = !finding.unreadable.is_empty();
    if listed.is_suspect() || has_loss || of_present_nodes().next().is_some() {
        context.outcomes.push(Outcome::Judged(finding.clone()));
    }
    let scrubbed = (!finding.is_unavailable).then(|| Scrubbed {
        pack: finding.pack,
        begun_nanos,
        lost: joined(finding.unreadable.clone()),
    });
    context.outcomes.push(Outcome::Verified { scrubbed });
    if !has_loss {
        let good =
            pack.columns().filter(|&it| faults.get(it).is_none()).map(|it| pack.shard(it).file);
        clear_notes(&context.objects.catalog, good.filter(|&file| inventory.is_noted(file)));
    }
}

/// A meter that also remembers how far a reading has come without a fault.
struct Bookmark<'a> {
    meter: &'a TaskMeter<'a>,
    budget: &'a Budget,
    reached: Cell<Position>,
}

impl Meter for Bookmark<'_> {
    fn count(&self, read_bytes: u64, written_bytes: u64, done_bytes: u64) -> Result<()> {
        self.meter.count(read_bytes, written_bytes, done_bytes)
    }

    fn count_last(&self, read_bytes: u64, written_bytes: u64, done_bytes: u64) -> Result<()> {
        self.meter.count_last(read_bytes, written_bytes, done_bytes)
    }

    fn passed(&self, _: PackId, position: Position) {
        self.reached.set(position);
        self.budget.advance();
    }
}
