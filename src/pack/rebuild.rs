//! Rebuilds shards of a pack, on their own nodes or on others.
//!
//! Invariant: the inputs are verified first, and a shard is published only if every block of it
//! could be had. So a rebuild never turns a loss into wrong bytes, and never puts a shard with
//! holes where a whole one may yet come back.

use std::io;
use std::sync::Arc;

use super::Meter;
use super::buffer::Buffer;
use super::faults::Faults;
use super::gather::{Gather, Gathered};
use super::stored::Pack;
use crate::Result;
use crate::format::{FileName, Session};
use crate::layout::{Cell, Column, Symbol};
use crate::node::{Node, Queue, Writers, ask};
use crate::runtime::{OrderedTasks, Urgency, Wait, Workers};

const STRIPES_AHEAD: usize = 2;

/// A shard to write.
pub(crate) struct Target {
    pub column: Column,
    pub node: Arc<Node>,
    pub file: FileName,
    /// Whether the column's present shard may be copied from, where its blocks pass.
    pub copies_old: bool,
}

/// The columns that a rebuild must not read.
#[derive(Clone, Default)]
pub(crate) struct Barred {
    /// Shards that are missing or out of reach. Copies of them may be read.
    pub absent: Vec<Column>,
    /// Shards with wrong bytes that pass their checksums, which their copies may share.
    pub untrue: Vec<Column>,
}

impl Barred {
    fn columns(&self) -> impl Iterator<Item = Column> {
        self.absent.iter().chain(&self.untrue).copied()
    }
}

/// What became of a target.
pub(crate) enum Rebuilt {
    Whole,
    /// Not written, since some of its blocks could not be had.
    Withheld,
    /// Written, but it does not read back as it was written.
    Untrue,
    Failed(io::Error),
}

/// Counts the reading back of a shard that is complete, which is not to be left in the middle.
struct Finishing<'a>(&'a dyn Meter);

impl Meter for Finishing<'_> {
    fn count(&self, read_bytes: u64, written_bytes: u64, done_bytes: u64) -> Result<()> {
        self.0.count_last(read_bytes, written_bytes, done_bytes)
    }
}

impl Pack {
    /// Writes the targets from as few cells as it can. Returns what became of each, and the faults
    /// of the shards that it read.
    pub fn rebuild(
        self: &Arc<Self>,
        targets: &[Target],
        barred: &Barred,
        owner: Session,
        workers: &Workers,
        meter: &dyn Meter,
    ) -> Result<(Vec<Rebuilt>, Faults)> {
        let mut faults = self.absences();
        let geometry = &self.geometry;
        let wanted =
            targets.iter().flat_map(|target| self.cells_of(target.column)).map(Symbol::Cell);
        let sources =
            Arc::new((wanted.collect::<Vec<_>>(), self.sources(targets, barred), barred.clone()));
        let files = targets.iter().map(|target| (Some(target.node.clone()), target.file));
        let writers = Writers::new(files.collect(), owner, self.policy.timeouts(Wait::Shard));
        let mut outcomes: Vec<_> = targets.iter().map(|_| Rebuilt::Whole).collect();
        let (mut ahead, mut to_start) = (OrderedTasks::new(), 0..geometry.stripes());
        for stripe in 0..geometry.stripes() {
            for stripe in to_start.by_ref().take(STRIPES_AHEAD - ahead.len()) {
                let (pack, sources) = (self.clone(), sources.clone());
                ahead.start(workers, move || {
                    pack.gather_cells(stripe, &sources.0, &sources.1, &sources.2)
                });
            }
            let (cells, gathered) = ahead.next().expect("each stripe was started")?;
            faults.merge(gathered.faults);
            let (cells, column_blocks) = (Arc::new(cells), geometry.rows * geometry.blocks(stripe));
            for &block in &gathered.gaps {
                outcomes[block / column_blocks] = Rebuilt::Withheld;
            }
            if outcomes.iter().all(|outcome| matches!(outcome, Rebuilt::Withheld)) {
                meter.count(gathered.read_bytes, 0, 0)?;
                break;
            }
            let column_bytes = cells.len() / targets.len();
            for (index, crcs) in gathered.crcs.chunks(column_blocks).enumerate() {
                let (column, cells) = (targets[index].column, cells.clone());
                let (header, table) =
                    self.identity.around(geometry, column, stripe, crcs.iter().copied());
                writers.write(index, move |node, sink| {
                    node.write(
                        sink,
                        &[&header, &cells[index * column_bytes..][..column_bytes], &table],
                    )
                });
            }
            let written_bytes = (geometry.column_bytes(stripe) * targets.len()) as u64;
            if stripe + 1 < geometry.stripes() {
                meter.count(gathered.read_bytes, written_bytes, written_bytes)?;
            } else {
                meter.count_last(gathered.read_bytes, written_bytes, written_bytes)?;
            }
            if writers.wait(STRIPES_AHEAD, targets.len() - 1) == targets.len() {
                break;
            }
        }
        for (index, outcome) in outcomes.iter().enumerate() {
            if !matches!(outcome, Rebuilt::Withheld) {
                writers.finish(index);
            }
        }
        writers.wait(0, targets.len() - 1);
        for (outcome, error) in outcomes.iter_mut().zip(writers.take_errors()) {
            if let Some(error) = error {
                *outcome = Rebuilt::Failed(error);
            }
        }
        Ok((outcomes, faults))
    }

    /// Like [`Self::rebuild`], and reads the `checked` columns back from their devices. Their
    /// targets must be this pack's own shards. Each has a note of damage until it has passed, so
    /// that one whose writer died in between is never taken for whole.
    pub fn rebuild_and_check(
        self: &Arc<Self>,
        targets: &[Target],
        checked: &[Column],
        barred: &Barred,
        owner: Session,
        workers: &Workers,
        meter: &dyn Meter,
    ) -> Result<(Vec<Rebuilt>, Faults)> {
        let on_note = |target: &Target, act: fn(&Node, FileName, Session) -> io::Result<()>| {
            let Some(note) = target.file.note().filter(|_| checked.contains(&target.column)) else {
                return Ok(());
            };
            ask(&target.node, Queue::Write, self.policy.timeouts(Wait::All), move |node| {
                act(node, note, owner)
            })
        };
        for target in targets {
            // A node that does not take the note will not take the shard either.
            let _ = on_note(target, |node, note, owner| node.io.create(note, owner)?.publish());
        }
        let (mut outcomes, faults) = self.rebuild(targets, barred, owner, workers, meter)?;
        for (target, outcome) in targets.iter().zip(&mut outcomes) {
            if checked.contains(&target.column) && matches!(outcome, Rebuilt::Whole) {
                if self.reads_back(target.column, &Finishing(meter))? {
                    let _ = on_note(target, |node, note, _| node.io.remove(note, None));
                } else {
                    *outcome = Rebuilt::Untrue;
                }
            }
        }
        Ok((outcomes, faults))
    }

    fn cells_of(&self, column: Column) -> impl Iterator<Item = Cell> + use<> {
        (0..self.geometry.rows as u16).map(move |row| Cell { column, row })
    }

    /// The fewest cells that give the targets, if all goes well.
    fn sources(&self, targets: &[Target], barred: &Barred) -> Vec<Cell> {
        let is_there = |column: &Column| {
            self.shard(*column).node.is_some() && barred.columns().all(|it| it != *column)
        };
        let (copied, computed): (Vec<_>, Vec<_>) =
            targets.iter().partition(|target| target.copies_old && is_there(&target.column));
        let computed: Vec<_> = computed.iter().map(|target| target.column).collect();
        let usable: Vec<_> =
            self.columns().filter(is_there).filter(|it| !computed.contains(it)).collect();
        let mut cells: Vec<_> =
            copied.iter().flat_map(|target| self.cells_of(target.column)).collect();
        if !computed.is_empty() {
            cells.extend(self.layout.plan_rebuild(&computed, &usable).reads);
        }
        cells
    }

    fn gather_cells(
        self: &Arc<Self>,
        stripe: u64,
        wanted: &[Symbol],
        preferred: &[Cell],
        barred: &Barred,
    ) -> Result<(Buffer, Gathered)> {
        let slab = self.geometry.whole(stripe);
        let mut cells = Buffer::new(wanted.len() * slab.bytes());
        let mut gather = Gather::new(self, slab, wanted, &mut cells);
        gather.preferred = preferred;
        gather.barred = barred.columns().collect();
        gather.untrue = &barred.untrue;
        gather.urgency = Urgency::Rebuild;
        let gathered = gather.finish()?;
        drop(gather);
        Ok((cells, gathered))
    }
}
