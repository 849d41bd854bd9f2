//! Gathers one slab: reads cells until the wanted parts or cells can be computed from them.
//!
//! Invariant: what can be had is judged by rank, block by block. Whole cells are tried first,
//! hedging onto others when one is late or bad; only then is each block solved by itself.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use super::buffer::Buffer;
use super::choice::{Standing, all_cells, choose};
use super::fetch::{Bytes, Piece, fault_of, fetch, fetch_cached};
use super::geometry::Slab;
use super::stored::{Fault, Pack};
use crate::Result;
use crate::codec::{BLOCK_BYTES, block_crcs, combine, xor_crcs};
use crate::layout::{Cell, Column, Plan, Symbol};
use crate::node::{Forecast, Node, Queue, hung, is_local_fault, local_fault};

/// No read of a bucket is late before this.
const BUCKET_HEDGE_FLOOR: Duration = Duration::from_millis(300);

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
            self.request(all_cells(&self.pack.layout))?;
            if !self.has(RequestState::Coming) {
                let (plans, choices) = self.plan_each_block();
                if plans.iter().all(Plan::is_complete) || !self.has(RequestState::Late) {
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

    /// The distinct plans, and which of them each block takes.
    fn plan_each_block(&self) -> (Vec<Plan>, Vec<usize>) {
        let (mut plans, mut known) = (Vec::new(), BTreeMap::new());
        let mut plan_for = |block: usize| {
            let good = self.held.iter().filter(|(_, piece)| !piece.bad.contains(&block));
            let mut good: Vec<Cell> = good.map(|(&cell, _)| cell).collect();
            good.sort_by_key(|&cell| self.pack.layout.terms(cell).len());
            *known.entry(good).or_insert_with_key(|good: &Vec<Cell>| {
                plans.push(self.pack.layout.solve(self.wanted, good));
                plans.len() - 1
            })
        };
        let choices = (0..self.slab.blocks.len()).map(&mut plan_for).collect();
        (plans, choices)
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

    fn send(&mut self, column: Column, mut rows: Vec<u16>) -> Result<()> {
        let node = self.pack.shard(column).node.as_ref().expect("a column with no node is out");
        rows.sort_unstable();
        let bytes = rows.len() * self.slab.bytes();
        let Forecast { wait, service } = node.load.forecast(bytes);
        let floor = if node.is_bucket() { BUCKET_HEDGE_FLOOR } else { Duration::ZERO };
        let late_after = ((wait + service) * 3).max(floor).max(self.hedge_floor);
        let id = self.requests.len();
        let sender = self.replies.get_or_insert_with(mpsc::channel).0.clone();
        let (pack, slab, their_rows) = (self.pack.clone(), self.slab.clone(), rows.clone());
        let (sent, state) = (Instant::now(), RequestState::Coming);
        self.requests.push(Request { column, rows, sent, late_after, state });
        let submitted = if node.queue(Queue::Read).stalled_for() >= self.pack.timeout {
            Err(hung())
        } else {
            let read = move |node: &Node| {
                (fetch(&pack, node, &slab, column, &their_rows), pack, slab, their_rows)
            };
            node.submit_read(bytes, read, move |(reply, pack, slab, rows)| {
                // Done here, since nobody receives the reply of a read that a hedge overtook.
                reply.iter().for_each(|pieces| pack.blame_bad_blocks(&slab, column, &rows, pieces));
                drop(pack);
                drop(sender.send((id, reply)));
            })
        };
        submitted.or_else(|error| self.receive((id, Err(error))))
    }

    /// Waits for one reply, or until a request turns late or times out.
    fn wait(&mut self) -> Result<()> {
        let timeout = self.pack.timeout;
        let due = |request: &Request| match request.state {
            RequestState::Coming => Some(request.sent + request.late_after.min(timeout)),
            RequestState::Late => Some(request.sent + timeout),
            RequestState::Ended => None,
        };
        let dues = self.requests.iter().enumerate().filter_map(|(id, it)| Some((due(it)?, id)));
        let (Some((due, id)), Some((_, replies))) = (dues.min(), &self.replies) else {
            return Ok(());
        };
        if let Ok(reply) = replies.recv_timeout(due.saturating_duration_since(Instant::now())) {
            return self.receive(reply);
        }
        let request = &mut self.requests[id];
        if request.state == RequestState::Late {
            return self.receive((id, Err(hung())));
        }
        request.state = RequestState::Late;
        let shard = self.pack.shard(request.column);
        tracing::debug!(target: "duplet", node = shard.seat, "a read is late; trying other nodes");
        if let Some(node) = &shard.node {
            node.tally.hedges.fetch_add(1, Relaxed);
        }
        Ok(())
    }

    fn receive(&mut self, (id, reply): Reply) -> Result<()> {
        let request = &mut self.requests[id];
        request.state = RequestState::Ended;
        let column = request.column;
        match reply {
            Ok(pieces) => {
                for (&row, piece) in request.rows.iter().zip(pieces) {
                    self.held.insert(Cell { column, row }, piece);
                }
            }
            Err(error) if is_local_fault(&error) => return Err(local_fault(&error)),
            Err(error) => {
                self.barred.insert(column);
                let fault =
                    fault_of(&error).unwrap_or_else(|| Fault::Unreachable(error.to_string()));
                self.pack.blame(column, fault);
            }
        }
        Ok(())
    }

    /// Computes the outputs, each range of blocks by its plan.
    fn carry_out<'p>(
        &mut self,
        plans: impl IntoIterator<Item = (std::ops::Range<usize>, &'p Plan)>,
    ) -> Gathered {
        let slab_blocks = self.slab.blocks.len();
        let (mut crcs, mut gaps) = (vec![0; self.wanted.len() * slab_blocks], Vec::new());
        for (blocks, plan) in plans {
            let bytes = blocks.start * BLOCK_BYTES..blocks.end * BLOCK_BYTES;
            let pieces: Vec<&Piece<'_>> = plan.reads.iter().map(|cell| &self.held[cell]).collect();
            for (index, (sum, out)) in plan.sums.iter().zip(&mut self.outputs).enumerate() {
                let output_blocks =
                    index * slab_blocks + blocks.start..index * slab_blocks + blocks.end;
                let crcs = &mut crcs[output_blocks.clone()];
                let terms = sum.as_deref().unwrap_or_default();
                if sum.is_none() {
                    gaps.extend(output_blocks);
                }
                if let Some(out) = out {
                    let inputs = terms
                        .iter()
                        .map(|it| (&pieces[it.input].bytes()[bytes.clone()], it.factor));
                    combine(&mut out[bytes.clone()], &inputs.collect::<Vec<_>>());
                }
                match out {
                    Some(out) if terms.is_empty() || terms.iter().any(|term| term.factor != 1) => {
                        block_crcs(&out[bytes.clone()], crcs);
                    }
                    // Derived, not hashed: a sum that went wrong will fail its checksum later.
                    _ => crcs.iter_mut().zip(blocks.clone()).for_each(|(crc, block)| {
                        *crc = xor_crcs(terms.iter().map(|term| pieces[term.input].crcs[block]));
                    }),
                }
            }
        }
        // A plan may reach such an output through other cells, whose CRCs say nothing of its bytes.
        for (index, cell) in &self.in_place {
            crcs[index * slab_blocks..][..slab_blocks].copy_from_slice(&self.held[cell].crcs);
        }
        gaps.sort_unstable();
        let read_bytes = (self.held.len() * self.slab.bytes()) as u64;
        Gathered { crcs, gaps, read_bytes, was_cached: self.requests.is_empty() }
    }
}

impl Pack {
    fn blame_bad_blocks(&self, slab: &Slab, column: Column, rows: &[u16], pieces: &[Piece<'_>]) {
        for (&row, piece) in rows.iter().zip(pieces) {
            if let Some(&block) = piece.bad.first() {
                let block = self.geometry.position(slab, row) + block as u64;
                let how = format!("block {block} is unreadable or fails its checksum");
                self.blame(column, Fault::Damaged(how));
            }
        }
    }
}
