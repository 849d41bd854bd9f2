//! Rebuilds shards of a pack, on their own nodes or on others.
//!
//! Invariant: the inputs are verified first, and a block that cannot be had gets a checksum that
//! it fails. So a rebuild never turns a loss into wrong bytes.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::buffer::Buffer;
use super::gather::{Gather, Gathered};
use super::stored::Pack;
use super::{Ahead, Meter};
use crate::Result;
use crate::layout::{Cell, Column, Symbol};
use crate::node::{FileName, Node, Session, Workers, Writers};

/// Hedging reads more than the fewest cells, so maintenance does it only for a node in trouble.
pub(super) const MAINTENANCE_HEDGE_FLOOR: Duration = Duration::from_secs(2);
const STRIPES_AHEAD: usize = 2;

/// A shard to write.
pub(crate) struct Target {
    pub column: Column,
    pub node: Arc<Node>,
    pub file: FileName,
    /// Whether the column's present shard may be copied from, where its blocks pass.
    pub copies_old: bool,
    /// Whether a shard that may have good blocks gives way to this one.
    pub supplants: bool,
}

/// What became of a target.
pub(crate) enum Rebuilt {
    Whole,
    /// Written, with some blocks marked as lost.
    Partial,
    /// Not written: some blocks could not be had, and the old shard may have them.
    Withheld,
    Failed(io::Error),
}

impl Pack {
    /// Writes the targets, reading none of the `barred` columns and as few cells as it can.
    pub fn rebuild(
        self: &Arc<Self>,
        targets: &[Target],
        barred: &[Column],
        owner: Session,
        workers: &Workers,
        meter: &dyn Meter,
    ) -> Result<Vec<Rebuilt>> {
        let geometry = self.geometry;
        let wanted =
            targets.iter().flat_map(|target| self.cells_of(target.column)).map(Symbol::Cell);
        let sources =
            Arc::new((wanted.collect::<Vec<_>>(), self.sources(targets, barred), barred.to_vec()));
        let files = targets.iter().map(|target| (Some(target.node.clone()), target.file));
        let writers = Writers::new(files.collect(), owner, self.timeout);
        let mut outcomes: Vec<_> = targets.iter().map(|_| Rebuilt::Whole).collect();
        let (mut ahead, mut to_start) = (Ahead::new(), 0..geometry.stripes());
        for stripe in 0..geometry.stripes() {
            for stripe in to_start.by_ref().take(STRIPES_AHEAD - ahead.len()) {
                let (pack, sources) = (self.clone(), sources.clone());
                ahead.start(workers, move || {
                    pack.gather_cells(stripe, &sources.0, &sources.1, &sources.2)
                })?;
            }
            let (cells, mut gathered) = ahead.next().expect("each stripe was started")?;
            let (cells, column_blocks) = (Arc::new(cells), geometry.rows * geometry.blocks(stripe));
            for &block in &gathered.gaps {
                gathered.crcs[block] = !gathered.crcs[block];
                let (target, outcome) =
                    (&targets[block / column_blocks], &mut outcomes[block / column_blocks]);
                // Even a block that was read and failed may be good: the fault may be a cable's.
                *outcome = if target.supplants { Rebuilt::Withheld } else { Rebuilt::Partial };
            }
            let column_bytes = cells.len() / targets.len();
            for (index, crcs) in gathered.crcs.chunks(column_blocks).enumerate() {
                let (column, cells) = (targets[index].column, cells.clone());
                let (header, table) =
                    self.identity.around(&geometry, column, stripe, crcs.iter().copied());
                writers.write(index, move |node, sink| {
                    node.write(
                        sink,
                        &[&header, &cells[index * column_bytes..][..column_bytes], &table],
                    )
                });
            }
            let written_bytes = (geometry.column_bytes(stripe) * targets.len()) as u64;
            meter.count(gathered.read_bytes, written_bytes, written_bytes)?;
            if writers.wait(STRIPES_AHEAD, targets.len() - 1) == targets.len() {
                break;
            }
        }
        for (index, outcome) in outcomes.iter().enumerate() {
            // The note goes first, so that a shard with holes never passes for a whole one.
            if let Rebuilt::Partial = outcome {
                self.leave_note(targets[index].file);
            }
            if !matches!(outcome, Rebuilt::Withheld) {
                writers.finish(index);
            }
        }
        writers.wait(0, targets.len() - 1);
        let errors = writers.take_errors().into_iter();
        Ok(errors
            .zip(outcomes)
            .map(|(error, outcome)| error.map_or(outcome, Rebuilt::Failed))
            .collect())
    }

    fn cells_of(&self, column: Column) -> impl Iterator<Item = Cell> + use<> {
        (0..self.geometry.rows as u16).map(move |row| Cell { column, row })
    }

    /// The fewest cells that give the targets, if all goes well.
    fn sources(&self, targets: &[Target], barred: &[Column]) -> Vec<Cell> {
        let is_there =
            |column: &Column| self.shard(*column).node.is_some() && !barred.contains(column);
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
        barred: &[Column],
    ) -> Result<(Buffer, Gathered)> {
        let slab = self.geometry.whole(stripe);
        let mut cells = Buffer::new(wanted.len() * slab.bytes());
        let mut gather = Gather::new(self, slab, wanted, &mut cells);
        gather.preferred = preferred;
        gather.barred = barred.iter().copied().collect();
        gather.hedge_floor = MAINTENANCE_HEDGE_FLOOR;
        let gathered = gather.finish()?;
        drop(gather);
        Ok((cells, gathered))
    }
}
