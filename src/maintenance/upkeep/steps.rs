//! Carries out one step of upkeep, on whichever thread calls it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::debt::{Debt, UpkeepLimits};
use super::lanes::Lane;
use super::plan::{Choices, Step, next_step};
use super::snapshots;
use crate::catalog::Catalog;
use crate::cluster::NodeState;
use crate::format::{PackId, PackRecord};
use crate::health::Holes;
use crate::maintenance::operation::Operation;
use crate::maintenance::plan::rewrites::{self, Candidate};
use crate::maintenance::sweep::sweep;
use crate::maintenance::tasks::{Inline, Rewrite};
use crate::objects::{Objects, Purpose, Room};
use crate::runtime::Mutex;
use crate::{Error, ErrorKind, Result};

/// How many packs one step looks at, unless more small packs than this are allowed.
const STEP_PACKS: u64 = 256;

/// Writers add inline objects while others are packed. Packing is repeated at most this often.
const PACKING_ROUNDS: usize = 3;

/// A sweep lists every node, so one is made for about each such share of the store that upkeep
/// rewrites, and by one handle at most once a minute.
const SWEEP_SHARE: u64 = 8;
const SWEEP_PAUSE: Duration = Duration::from_secs(60);

pub(super) struct Steps {
    limits: UpkeepLimits,
    /// The packs that outlived their rewrite, as one with an unreadable object does. They are left
    /// out of later steps, or they would keep the others from their turn.
    stuck: Mutex<BTreeSet<PackId>>,
    sweeps: Mutex<Sweeps>,
}

#[derive(Default)]
struct Sweeps {
    is_due: bool,
    not_before: Duration,
}

impl Steps {
    pub fn new(limits: UpkeepLimits) -> Self {
        Self { limits, stuck: Mutex::default(), sweeps: Mutex::default() }
    }

    pub fn debt(&self, catalog: &Catalog) -> Debt {
        Debt::of(catalog, self.limits)
    }

    pub fn is_due(&self, lane: Lane, catalog: &Catalog) -> bool {
        match lane {
            Lane::Journal => catalog.is_checkpoint_due(),
            Lane::Snapshots => snapshots::is_due(catalog),
            Lane::Packs => self.pressure(lane, catalog) > 0.0,
            Lane::Long => self.sweeps.lock().is_due || catalog.due_merge_bytes().is_some(),
        }
    }

    /// How near the lane's debt is to its limit: zero if writers need not slow down, one at the limit.
    pub fn pressure(&self, lane: Lane, catalog: &Catalog) -> f64 {
        match lane {
            Lane::Journal => self.debt(catalog).journal.pressure(),
            Lane::Packs => self.debt(catalog).pack_pressure(),
            Lane::Snapshots | Lane::Long => 0.0,
        }
    }

    /// Takes the lane's next step. An error means that another step now would do no better.
    /// `on_sweep_due` is called if the step makes a sweep due, before the step writes anything.
    pub fn take(
        &self,
        lane: Lane,
        operation: &mut Operation<'_>,
        on_sweep_due: &dyn Fn(),
    ) -> Result<()> {
        let catalog = &operation.objects.catalog;
        match lane {
            Lane::Journal => self.checkpoint(operation, on_sweep_due),
            Lane::Snapshots => snapshots::take_step(operation),
            Lane::Packs => self.rewrite(operation, on_sweep_due),
            Lane::Long if std::mem::take(&mut self.sweeps.lock().is_due) => sweep(operation),
            Lane::Long => {
                let budget = &operation.budget;
                catalog.merge_runs(&|| budget.may_go_on().unwrap_or(false))?;
                budget.check_cancel()
            }
        }
    }

    /// Packs the journal's inline objects, which a checkpoint would copy into a run on every node.
    fn checkpoint(&self, operation: &mut Operation<'_>, on_sweep_due: &dyn Fn()) -> Result<()> {
        let catalog = &operation.objects.catalog;
        for _ in 0..PACKING_ROUNDS {
            let entries = catalog.recent_inline_entries()?;
            let bytes: u64 = entries.iter().map(|(_, entry)| entry.body.inline_bytes()).sum();
            if bytes <= self.limits.least_packed_bytes {
                break;
            }
            match self.execute(operation, &[], Inline::Recent, bytes, on_sweep_due) {
                Err(error) if error.kind() == ErrorKind::Cancelled => return Err(error),
                // The journal must not grow for ever because no pack can be written.
                Err(error) => operation.ledger.pass_over(error),
                Ok(()) if catalog.recent_inline_entries()?.len() * 4 > entries.len() => continue,
                Ok(()) => {}
            }
            break;
        }
        operation.budget.check_cancel()?;
        catalog.checkpoint_if_due()
    }

    fn rewrite(&self, operation: &mut Operation<'_>, on_sweep_due: &dyn Fn()) -> Result<()> {
        let (objects, catalog) = (operation.objects, &operation.objects.catalog);
        let debt = self.debt(catalog);
        let (packs, inline, is_merge) =
            match next_step(&debt, self.choices(objects, &debt)?, self.limits.step_bytes) {
                Some(Step::CollectGarbage(packs)) => (packs, Inline::None, false),
                Some(Step::CollectPart { pack, bytes }) => {
                    return self.collect_part(operation, pack, bytes, on_sweep_due);
                }
                Some(Step::MergeSmallPacks(packs)) => (packs, Inline::None, true),
                Some(Step::PackInline { most_bytes }) => {
                    (Vec::new(), Inline::Scanned { most_bytes }, false)
                }
                None if debt.pack_pressure() == 0.0 => return Ok(()),
                None => {
                    self.stuck.lock().clear();
                    return Err(Error::invalid("the packs that are due cannot be rewritten"));
                }
            };
        let bytes = match inline {
            Inline::Scanned { most_bytes } => debt.inline.level.min(most_bytes),
            _ => packs.iter().map(|it| it.live_bytes).sum(),
        };
        let new_packs_before = operation.ledger.new_packs;
        self.execute(operation, &packs, inline, bytes, on_sweep_due)?;
        if operation.budget.has_stopped() {
            return Ok(());
        }
        for pack in &packs {
            if catalog.pack(pack.id)?.is_some() {
                self.stuck.lock().insert(pack.id);
            }
        }
        let new_packs = operation.ledger.new_packs - new_packs_before;
        if is_merge
            && !packs.iter().any(|pack| pack.is_padded)
            && new_packs >= packs.len()
            && self.debt(catalog).small_packs.level >= debt.small_packs.level
        {
            return Err(Error::invalid("the small packs cannot be made larger"));
        }
        if packs.is_empty() && new_packs == 0 && self.debt(catalog).inline.is_due() {
            return Err(Error::invalid("no inline object could be packed"));
        }
        Ok(())
    }

    fn collect_part(
        &self,
        operation: &mut Operation<'_>,
        pack: Candidate,
        bytes: u64,
        on_sweep_due: &dyn Fn(),
    ) -> Result<()> {
        let like = self.begin(operation, Inline::None, bytes, on_sweep_due);
        let (id, live_bytes) = (pack.id, pack.live_bytes);
        let tasks = rewrites::tasks(&[pack], &Rewrite { most_extent_bytes: bytes, ..like });
        operation.execute(tasks, Holes::default())?;
        let now = operation.objects.catalog.pack(id)?;
        if !operation.budget.has_stopped()
            && now.is_some_and(|now| now.live_bytes > live_bytes - bytes)
        {
            self.stuck.lock().insert(id);
        }
        Ok(())
    }

    fn choices(&self, objects: &Objects, debt: &Debt) -> Result<Choices> {
        let (catalog, stuck) = (&objects.catalog, self.stuck.lock().clone());
        let limit = STEP_PACKS.max(debt.small_packs.due + 1) as usize + stuck.len();
        let candidates = |packs: Vec<(PackId, Arc<PackRecord>)>| -> Vec<Candidate> {
            let free = packs.iter().filter(|(id, _)| !stuck.contains(id));
            free.map(|(id, pack)| Candidate::of(*id, pack)).collect()
        };
        let mut choices =
            Choices { has_pack_index: catalog.has_pack_index(), ..Choices::default() };
        if debt.garbage.is_due() {
            choices.emptiest = candidates(catalog.emptiest_packs(limit)?);
        }
        if debt.small_packs.is_due() {
            choices.small = candidates(catalog.small_packs(limit)?);
        }
        choices.free_bytes =
            objects.space.fresh_rooms(&catalog.view()).iter().map(Room::free).collect();
        Ok(choices)
    }

    /// Rewrites `packs` and `inline` objects, which come to about `bytes`.
    fn execute(
        &self,
        operation: &mut Operation<'_>,
        packs: &[Candidate],
        inline: Inline,
        bytes: u64,
        on_sweep_due: &dyn Fn(),
    ) -> Result<()> {
        let like = self.begin(operation, inline, bytes, on_sweep_due);
        operation.execute(rewrites::tasks(packs, &like), Holes::default())
    }

    /// Announces a rewrite of about `bytes`, and gives what its tasks are to be like.
    fn begin(
        &self,
        operation: &Operation<'_>,
        inline: Inline,
        bytes: u64,
        on_sweep_due: &dyn Fn(),
    ) -> Rewrite {
        let objects = operation.objects;
        if self.draw_for_sweep(objects, bytes) {
            on_sweep_due();
        }
        let (layout, mut unwell_nodes) = (objects.default_layout(), unwell_nodes(objects));
        if inline == Inline::Recent {
            // A pack that survives no further loss is a last resort, which waits until inline objects
            // have piled up. So a short outage leaves them where every node has a copy.
            unwell_nodes =
                unwell_nodes.min(objects.format().planned_losses(&layout).saturating_sub(1));
        }
        operation.budget.expect(bytes);
        rewrites::of_inline(inline, layout, Purpose::Upkeep { unwell_nodes })
    }

    /// A process that dies in a step leaves shards for a sweep to remove. A short-lived handle cannot
    /// count what all have rewritten since the last sweep, so each step draws lots by its size.
    fn draw_for_sweep(&self, objects: &Objects, step_bytes: u64) -> bool {
        let (environment, live_bytes) =
            (objects.environment(), objects.catalog.state().summary.bytes);
        let (now, mut sweeps) = (environment.elapsed(), self.sweeps.lock());
        let is_drawn = now >= sweeps.not_before
            && environment.random() % live_bytes.max(1) < step_bytes.saturating_mul(SWEEP_SHARE);
        if is_drawn {
            *sweeps = Sweeps { is_due: true, not_before: now + SWEEP_PAUSE };
        }
        is_drawn
    }
}

/// How many nodes are known not to take writes. A new pack may lack only their shards: a node that
/// fails unexpectedly fails the step instead, so that data loses no redundancy to a passing fault.
fn unwell_nodes(objects: &Objects) -> usize {
    let view = objects.catalog.view();
    let is_well = |room: &&Room| {
        room.is_writable() && view.holder(room.seat).is_some_and(|it| it.state == NodeState::Online)
    };
    let well_nodes = objects.space.rooms(&view).iter().filter(is_well).count();
    view.roster.seats.len().saturating_sub(well_nodes)
}
