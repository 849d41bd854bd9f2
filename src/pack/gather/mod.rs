//! Gathers one slab: reads cells until the wanted parts or cells can be computed from them.
//!
//! Invariant: what can be had is judged by rank, block by block. Whole cells are tried first,
//! hedging onto others when one is late or bad; only then is each block solved by itself.

mod requests;
mod sums;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use self::requests::{Reply, RequestState, Requests};
use self::sums::{BlockPlans, Held};
use super::buffer::Buffer;
use super::choice::{Standing, all_cells, choose};
use super::copies::ShardCopy;
use super::faults::{Fault, Faults};
use super::fetch::{Bytes, Piece, damage_in, fetch, fetch_cached};
use super::shard::Shard;
use super::stored::Pack;
use crate::Result;
use crate::format::geometry::Slab;
use crate::layout::{Cell, Column, Plan, Symbol};
use crate::node::{Forecast, Node, Queue, ask, is_local_fault};
use crate::runtime::{Urgency, Wait, local_fault};

pub(super) struct Gather<'a> {
    pack: &'a Arc<Pack>,
    slab: Slab,
    wanted: &'a [Symbol],
    /// Where each wanted symbol goes; `None` once a cell has been read straight into it.
    outputs: Vec<Option<&'a mut [u8]>>,
    /// Those outputs, and their cells.
    in_place: Vec<(usize, Cell)>,
    held: Held<'a>,
    requests: Requests,
    faults: Faults,
    /// Cells to read before any others.
    pub preferred: &'a [Cell],
    /// Columns that must not be read, or have failed as a whole.
    pub barred: BTreeSet<Column>,
    /// Barred columns with wrong bytes that pass their checksums. Their copies may have them too.
    pub untrue: &'a [Column],
    pub urgency: Urgency,
    /// Whether to read past the page cache, on the nodes that can.
    pub bypasses_cache: bool,
    /// Whether to look for copies of the shards before leaving a gap.
    pub may_use_copies: bool,
}

pub(super) struct Gathered {
    /// The CRC of each block of the output.
    pub crcs: Vec<u32>,
    /// The blocks of the output that could not be had. They are zeros.
    pub gaps: Vec<usize>,
    pub read_bytes: u64,
    /// Whether no node's queue was needed.
    pub was_cached: bool,
    pub faults: Faults,
}

impl<'a> Gather<'a> {
    /// `out` takes the slab of each wanted symbol in turn.
    pub fn new(pack: &'a Arc<Pack>, slab: Slab, wanted: &'a [Symbol], out: &'a mut [u8]) -> Self {
        assert_eq!(out.len(), wanted.len() * slab.bytes());
        Self {
            outputs: out.chunks_mut(slab.bytes()).map(Some).collect(),
            pack,
            slab,
            wanted,
            in_place: Vec::new(),
            held: BTreeMap::new(),
            requests: Requests::default(),
            faults: pack.absences(),
            preferred: &[],
            barred: BTreeSet::new(),
            untrue: &[],
            urgency: Urgency::Caller,
            bypasses_cache: false,
            may_use_copies: true,
        }
    }

    /// Takes the wanted parts that the page cache holds, up to the first that it does not. Returns
    /// false if it met such a part.
    pub fn take_cached_parts(&mut self) -> bool {
        for symbol in self.wanted {
            let Symbol::Part(part) = *symbol else { continue };
            let mut homes = self.pack.layout.homes(part).iter().copied();
            if let Some(home) = homes.find(|&home| self.standing(home) == Standing::Unread)
                && !self.take_cached(home)
            {
                return false;
            }
        }
        true
    }

    /// Reads every cell that can be read.
    pub fn take_all(&mut self) -> Result<()> {
        self.request(all_cells(&self.pack.layout))?;
        while self.requests.has(RequestState::Coming) || self.requests.has(RequestState::Late) {
            self.wait()?;
        }
        Ok(())
    }

    /// Reads what is still needed, and fills the output.
    pub fn finish(&mut self) -> Result<Gathered> {
        let blocks = self.slab.blocks.len();
        loop {
            let plan = self.plan();
            if plan.is_complete() {
                self.request(plan.reads.iter().copied())?;
                if plan.reads.iter().all(|&cell| self.standing(cell) == Standing::Held) {
                    return Ok(self.carry_out([(0..blocks, &plan)]));
                }
                // A request that was refused has changed the standings; otherwise wait for news.
                if plan.reads.iter().all(|&cell| self.standing(cell) <= Standing::Coming) {
                    self.wait()?;
                }
                continue;
            }
            // With no damage to piece together, other cells cannot make up for a late one.
            if self.requests.has(RequestState::Late)
                && self.held.values().all(|it| it.bad.is_empty())
            {
                self.wait()?;
                continue;
            }
            self.request(all_cells(&self.pack.layout))?;
            if !self.requests.has(RequestState::Coming) {
                let plans = BlockPlans::new(&self.pack.layout, self.wanted, &self.held, blocks);
                if plans.are_complete() {
                    return Ok(self.carry_out(plans.iter()));
                }
                if !self.requests.has(RequestState::Late) {
                    if !std::mem::take(&mut self.may_use_copies) {
                        return Ok(self.carry_out(plans.iter()));
                    }
                    self.take_copies()?;
                    continue;
                }
            }
            self.wait()?;
        }
    }

    /// The cells that were read, whole or not.
    pub fn into_pieces(self) -> Held<'a> {
        self.held
    }

    fn standing(&self, cell: Cell) -> Standing {
        if let Some(piece) = self.held.get(&cell) {
            return if piece.bad.is_empty() { Standing::Held } else { Standing::Out };
        }
        let shard = self.pack.shard(cell.column);
        if shard.node.is_none() || self.barred.contains(&cell.column) {
            return Standing::Out;
        }
        if self.requests.is_late(cell.column) {
            Standing::Out
        } else if self.requests.includes(cell) {
            Standing::Coming
        } else if self.preferred.contains(&cell) {
            Standing::Preferred
        } else if shard.is_suspect() {
            Standing::Suspect
        } else {
            Standing::Unread
        }
    }

    fn plan(&self) -> Plan {
        if self.outputs.iter().all(Option::is_none) {
            let good = self.held.iter().filter(|(_, piece)| piece.bad.is_empty());
            return self
                .pack
                .layout
                .solve(self.wanted, &good.map(|(&cell, _)| cell).collect::<Vec<_>>());
        }
        let forecast = |shard: &Shard| {
            let node = shard.node.as_ref();
            node.map_or_else(Forecast::default, |node| node.load.forecast(self.slab.bytes()))
        };
        let forecasts: Vec<_> = self.pack.shards.iter().map(forecast).collect();
        choose(&self.pack.layout, self.wanted, &|cell| self.standing(cell), &forecasts)
    }

    fn take_cached(&mut self, cell: Cell) -> bool {
        let is_this = |symbol: &Symbol| match *symbol {
            Symbol::Cell(wanted) => wanted == cell,
            Symbol::Part(part) => self.pack.layout.terms(cell) == [(part, 1)],
        };
        let place = self.wanted.iter().position(is_this).filter(|&at| self.outputs[at].is_some());
        let (bytes, crcs) = if let Some(at) = place
            && let Some(out) = self.outputs[at].take()
        {
            let Some(crcs) = fetch_cached(self.pack, &self.slab, cell, out) else {
                self.outputs[at] = Some(out);
                return false;
            };
            self.in_place.push((at, cell));
            (Bytes::InPlace(out), crcs)
        } else {
            let mut buffer = Buffer::new(self.slab.bytes());
            let Some(crcs) = fetch_cached(self.pack, &self.slab, cell, &mut buffer) else {
                return false;
            };
            (Bytes::Shared(Arc::new(buffer), 0..self.slab.bytes()), crcs)
        };
        self.held.insert(cell, Piece { bytes, crcs, bad: Vec::new() });
        true
    }

    /// Gets those of `cells` that nobody has asked for: from the cache, or by one request a node.
    fn request(&mut self, cells: impl Iterator<Item = Cell>) -> Result<()> {
        let mut by_column: BTreeMap<Column, Vec<u16>> = BTreeMap::new();
        for cell in cells {
            let is_new = (Standing::Preferred..Standing::Out).contains(&self.standing(cell));
            // To look in the cache would start a read of the cell into it.
            let is_queued = by_column.contains_key(&cell.column) || self.is_direct(cell.column);
            if is_new && (is_queued || !self.take_cached(cell)) {
                by_column.entry(cell.column).or_default().push(cell.row);
            }
        }
        for (column, rows) in by_column {
            let (is_direct, urgency) = (self.is_direct(column), self.urgency_of(column, &rows));
            if let Some(refusal) =
                self.requests.send(self.pack, &self.slab, column, rows, urgency, is_direct)
            {
                self.receive(refusal)?;
            }
        }
        Ok(())
    }

    /// On a layered code, a hedge against a read that is already a way round takes a wide check, and
    /// so tens of cells. That is left for a node in trouble.
    fn urgency_of(&self, column: Column, rows: &[u16]) -> Urgency {
        let layout = &self.pack.layout;
        let is_wanted = |&row: &u16| match layout.terms(Cell { column, row }) {
            [(part, _)] => self.wanted.contains(&Symbol::Part(*part)),
            _ => false,
        };
        match self.urgency {
            Urgency::Caller if layout.is_layered() && !rows.iter().any(is_wanted) => {
                Urgency::Stream
            }
            urgency => urgency,
        }
    }

    fn is_direct(&self, column: Column) -> bool {
        let node = self.pack.shard(column).node.as_ref();
        self.bypasses_cache && node.is_some_and(|node| node.io.can_read_direct())
    }

    /// Waits until a request ends or turns late.
    fn wait(&mut self) -> Result<()> {
        match self.requests.wait(self.pack) {
            Some(reply) => self.receive(reply),
            None => Ok(()),
        }
    }

    fn receive(&mut self, Reply { column, rows, pieces }: Reply) -> Result<()> {
        match pieces {
            Ok(pieces) => {
                if let Some(damage) = damage_in(&self.pack.geometry, &self.slab, &rows, &pieces) {
                    self.faults.add(column, damage);
                }
                for (row, piece) in rows.into_iter().zip(pieces) {
                    self.held.insert(Cell { column, row }, piece);
                }
            }
            Err(error) if is_local_fault(&error) => return Err(local_fault(&error)),
            Err(error) => {
                let fault =
                    Fault::of(&error).unwrap_or_else(|| Fault::Unreachable(error.to_string()));
                self.barred.insert(column);
                self.faults.add(column, fault.clone());
                self.pack.blame(column, fault);
            }
        }
        Ok(())
    }

    /// The last resort: reads the cells that are not held whole from each copy of their shards.
    fn take_copies(&mut self) -> Result<()> {
        let policy = self.pack.policy;
        let copies =
            self.pack.copies.find(&self.pack.shards, policy.timeouts(Wait::Maintenance))?;
        for ShardCopy { column, node, file } in copies {
            let is_wanting = |&row: &u16| {
                self.held.get(&Cell { column, row }).is_none_or(|piece| !piece.bad.is_empty())
            };
            let rows: Vec<_> = (0..self.pack.geometry.rows as u16).filter(is_wanting).collect();
            if self.untrue.contains(&column) || rows.is_empty() {
                continue;
            }
            let (pack, slab, their_rows) = (self.pack.clone(), self.slab.clone(), rows.clone());
            let read = move |node: &Node| {
                let pieces = fetch(&pack, node, file, &slab, column, &their_rows);
                node.io.forget(file);
                pieces
            };
            let pieces = match ask(&node, Queue::Read, policy.timeouts(Wait::All), read) {
                Ok(pieces) => pieces,
                Err(error) if is_local_fault(&error) => return Err(local_fault(&error)),
                Err(_) => continue,
            };
            for (row, copy) in rows.into_iter().zip(pieces) {
                let cell = Cell { column, row };
                let piece = match self.held.remove(&cell) {
                    Some(held) => held.patched_from(&copy),
                    None => copy,
                };
                self.held.insert(cell, piece);
            }
        }
        Ok(())
    }

    /// Fills the output, each range of blocks by its plan.
    fn carry_out<'p>(
        &mut self,
        plans: impl IntoIterator<Item = (Range<usize>, &'p Plan)>,
    ) -> Gathered {
        let slab_blocks = self.slab.blocks.len();
        let (mut crcs, gaps) = sums::compute(&mut self.outputs, slab_blocks, &self.held, plans);
        // A plan may reach such an output through other cells, whose CRCs say nothing of its bytes.
        for (index, cell) in &self.in_place {
            crcs[index * slab_blocks..][..slab_blocks].copy_from_slice(&self.held[cell].crcs);
        }
        let read_bytes = (self.held.len() * self.slab.bytes()) as u64;
        let (was_cached, faults) = (self.requests.is_empty(), std::mem::take(&mut self.faults));
        Gathered { crcs, gaps, read_bytes, was_cached, faults }
    }
}
