//! Gathers one slab: reads cells until the wanted parts or cells can be computed from them.
//!
//! Invariant: what can be had is judged by rank, block by block. Whole cells are tried first,
//! hedging onto others when one is late or bad; only then is each block solved by itself.

mod last_resort;
mod requests;
mod sums;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::buffer::Buffer;
use super::choice::{Standing, all_cells, choose};
use super::fetch::{Bytes, Piece, fetch_cached};
use super::stored::Pack;
use crate::Result;
use crate::format::geometry::Slab;
use crate::layout::{Cell, Column, Plan, Symbol};
use crate::node::Forecast;
use crate::runtime::{Instant, mpsc};

type Reply = (usize, io::Result<Vec<Piece<'static>>>);

pub(super) struct Gather<'a> {
    pack: &'a Arc<Pack>,
    slab: Slab,
    wanted: &'a [Symbol],
    /// Where each wanted symbol goes; `None` once a cell has been read straight into it.
    outputs: Vec<Option<&'a mut [u8]>>,
    /// Those outputs, and their cells.
    in_place: Vec<(usize, Cell)>,
    held: BTreeMap<Cell, Piece<'a>>,
    requests: Vec<Request>,
    replies: Option<(mpsc::Sender<Reply>, mpsc::Receiver<Reply>)>,
    /// Cells to read before any others.
    pub preferred: &'a [Cell],
    /// Columns that must not be read, or have failed as a whole.
    pub barred: BTreeSet<Column>,
    /// No read is hedged sooner than this.
    pub hedge_floor: Duration,
    /// Whether to look for copies of the shards before leaving a gap.
    pub may_use_copies: bool,
}

struct Request {
    column: Column,
    rows: Vec<u16>,
    sent: Instant,
    late_after: Duration,
    state: RequestState,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum RequestState {
    Coming,
    Late,
    Ended,
}

pub(super) struct Gathered {
    /// The CRC of each block of the output.
    pub crcs: Vec<u32>,
    /// The blocks of the output that could not be had. They are zeros.
    pub gaps: Vec<usize>,
    pub read_bytes: u64,
    /// Whether no node's queue was needed.
    pub was_cached: bool,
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
            requests: Vec::new(),
            replies: None,
            preferred: &[],
            barred: BTreeSet::new(),
            hedge_floor: Duration::from_millis(3),
            may_use_copies: true,
        }
    }

    /// Takes the wanted parts that the page cache holds, up to the first that it does not.
    pub fn take_cached_parts(&mut self) {
        for symbol in self.wanted {
            let Symbol::Part(part) = *symbol else { continue };
            let mut homes = self.pack.layout.homes(part).iter().copied();
            if let Some(home) = homes.find(|&home| self.standing(home) == Standing::Unread)
                && !self.take_cached(home)
            {
                return;
            }
        }
    }

    /// Reads every cell that can be read.
    pub fn take_all(&mut self) -> Result<()> {
        self.request(all_cells(&self.pack.layout))?;
        while self.has(RequestState::Coming) || self.has(RequestState::Late) {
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
            if self.has(RequestState::Late) && self.held.values().all(|it| it.bad.is_empty()) {
                self.wait()?;
                continue;
            }
            self.request(all_cells(&self.pack.layout))?;
            if !self.has(RequestState::Coming) {
                let (plans, choices) = self.plan_each_block();
                let is_complete = plans.iter().all(Plan::is_complete);
                if !is_complete && !self.has(RequestState::Late) && self.may_use_copies {
                    self.may_use_copies = false;
                    self.take_copies()?;
                    continue;
                }
                if is_complete || !self.has(RequestState::Late) {
                    let each =
                        choices.iter().enumerate().map(|(at, &plan)| (at..at + 1, &plans[plan]));
                    return Ok(self.carry_out(each));
                }
            }
            self.wait()?;
        }
    }

    /// The cells that were read, whole or not.
    pub fn into_pieces(self) -> BTreeMap<Cell, Piece<'a>> {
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
        let requests = || self.requests.iter().filter(|request| request.column == cell.column);
        if requests().any(|request| request.state == RequestState::Late) {
            Standing::Out
        } else if requests().any(|request| request.rows.contains(&cell.row)) {
            Standing::Coming
        } else if self.preferred.contains(&cell) {
            Standing::Preferred
        } else if shard.is_suspect() {
            Standing::Suspect
        } else {
            Standing::Unread
        }
    }

    fn has(&self, state: RequestState) -> bool {
        self.requests.iter().any(|request| request.state == state)
    }

    fn plan(&self) -> Plan {
        if self.outputs.iter().all(Option::is_none) {
            let good = self.held.iter().filter(|(_, piece)| piece.bad.is_empty());
            return self
                .pack
                .layout
                .solve(self.wanted, &good.map(|(&cell, _)| cell).collect::<Vec<_>>());
        }
        let forecast = |shard: &super::Shard| {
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
            if is_new && (by_column.contains_key(&cell.column) || !self.take_cached(cell)) {
                by_column.entry(cell.column).or_default().push(cell.row);
            }
        }
        by_column.into_iter().try_for_each(|(column, rows)| self.send(column, rows))
    }
}
