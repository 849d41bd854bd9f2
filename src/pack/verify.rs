//! Verifies a whole pack: every header, every block, parity against data, and each extent.
//!
//! Invariant: parity is blamed for disagreeing with the data only if the data matches the
//! checksums that its extents got at the put. Otherwise the parity may be all that is right.

use std::collections::BTreeSet;

use std::sync::Arc;

use super::Meter;
use super::buffer::Buffer;
use super::faults::{Fault, Faults};
use super::fetch::fetch;
use super::gather::{Gather, Gathered};
use super::read::feed;

use super::stored::Pack;
use crate::Result;
use crate::codec::{BLOCK_BYTES, Encoder, RunningCrc};
use crate::format::Span;
use crate::format::frame::{self, Flaw, Kind};
use crate::format::geometry::HEADER_BYTES;
use crate::layout::{Column, Part, Symbol};
use crate::node::{Node, Queue, ask, ask_all, is_local_fault};
use crate::runtime::{OrderedTasks, Urgency, Wait, Workers, local_fault, most_answered};

const STRIPES_AHEAD: usize = 2;

/// How far a pack has been verified.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Position {
    /// The first stripe that has not been.
    pub stripe: u64,
    /// The CRC so far of the span that goes on into that stripe.
    pub crc: u32,
}

/// What verifying a pack found.
#[derive(Default)]
pub(crate) struct Verdict {
    pub faults: Faults,
    pub unreadable: Vec<Span>,
    /// Whether some block cannot be had, be it only of garbage or padding.
    pub has_gaps: bool,
    /// Columns with blocks that pass their checksums and are wrong all the same. They are among
    /// the `faults` too, as damaged.
    pub untrue: BTreeSet<Column>,
}

struct Checked {
    parts: Buffer,
    gathered: Gathered,
    untrue: BTreeSet<Column>,
}

impl Pack {
    /// Reads every shard from its device, starting at `from`. `spans` are sorted, and do not overlap.
    pub fn verify(
        self: &Arc<Self>,
        spans: &[Span],
        from: Position,
        workers: &Workers,
        meter: &dyn Meter,
    ) -> Result<Verdict> {
        let faults = self.verify_ends()?;
        let unreadable_columns = faults.iter().filter(|(_, fault)| !fault.is_damage());
        let barred: Arc<BTreeSet<_>> =
            Arc::new(unreadable_columns.map(|(column, _)| column).collect());
        let encoder = Arc::new(Encoder::new(&self.layout));
        let (mut verdict, mut has_mismatch) = (Verdict { faults, ..Verdict::default() }, false);
        let start = self.geometry.user_range(from.stripe).start;
        let mut spans = &spans[spans.partition_point(|span| span.range().end <= start)..];
        let goes_on = spans.first().is_some_and(|span| span.offset < start);
        let (mut crc, mut has_gap) =
            (RunningCrc::resumed(if goes_on { from.crc } else { 0 }), false);
        let stripes = from.stripe..self.geometry.stripes();
        let (mut ahead, mut to_start) = (OrderedTasks::new(), stripes.clone());
        for stripe in stripes.clone() {
            for stripe in to_start.by_ref().take(STRIPES_AHEAD - ahead.len()) {
                let (pack, encoder, barred) = (self.clone(), encoder.clone(), barred.clone());
                ahead.start(workers, move || pack.check_stripe(stripe, &encoder, &barred));
            }
            let Checked { parts, gathered, untrue } =
                ahead.next().expect("each stripe was started")?;
            verdict.untrue.extend(untrue);
            verdict.faults.merge(gathered.faults);
            verdict.has_gaps |= !gathered.gaps.is_empty();
            let user = self.geometry.user_range(stripe);
            while let Some(span) = spans.first().filter(|span| span.offset < user.end) {
                let within =
                    |offset: u64| (offset.clamp(user.start, user.end) - user.start) as usize;
                let range = within(span.offset)..within(span.range().end);
                let blocks = range.start / BLOCK_BYTES..range.end.div_ceil(BLOCK_BYTES);
                has_gap |= gathered.gaps.iter().any(|block| blocks.contains(block));
                feed(&mut crc, &parts, &gathered.crcs, range);
                if span.range().end > user.end {
                    break;
                }
                if std::mem::take(&mut crc).value() != span.crc || has_gap {
                    has_mismatch |= !has_gap;
                    verdict.unreadable.push(*span);
                }
                (spans, has_gap) = (&spans[1..], false);
            }
            let are_in_place =
                verdict.faults.iter().all(|(_, fault)| matches!(fault, Fault::Unreachable(_)));
            let is_clean = !has_gap && verdict.unreadable.is_empty() && verdict.untrue.is_empty();
            if stripe + 1 < stripes.end && is_clean && are_in_place {
                meter.passed(self.identity.pack, Position { stripe: stripe + 1, crc: crc.value() });
            }
            let done_bytes = (self.geometry.column_bytes(stripe) * self.shards.len()) as u64;
            if stripe + 1 < stripes.end {
                meter.count(gathered.read_bytes, 0, done_bytes)?;
            } else {
                meter.count_last(gathered.read_bytes, 0, done_bytes)?;
            }
        }
        if has_mismatch {
            verdict.untrue.clear();
        }
        for &column in &verdict.untrue {
            let fault = Fault::Damaged("it disagrees with the other shards".to_owned());
            verdict.faults.add(column, fault.clone());
            self.blame(column, fault);
        }
        Ok(verdict)
    }

    /// Reads one shard back from its device, and says whether all its blocks pass.
    pub fn reads_back(self: &Arc<Self>, column: Column, meter: &dyn Meter) -> Result<bool> {
        let Some(node) = &self.shard(column).node else { return Ok(false) };
        for stripe in 0..self.geometry.stripes() {
            let pack = self.clone();
            let read = move |node: &Node| {
                let file = pack.shard(column).file;
                if stripe == 0 {
                    node.io.drop_cache(file);
                }
                let rows: Vec<u16> = (0..pack.geometry.rows as u16).collect();
                let pieces = fetch(&pack, node, file, &pack.geometry.whole(stripe), column, &rows)?;
                Ok(pieces.iter().all(|piece| piece.bad.is_empty()))
            };
            if !ask(node, Queue::Read, self.policy.timeouts(Wait::All), read).unwrap_or(false) {
                return Ok(false);
            }
            meter.count(self.geometry.column_bytes(stripe) as u64, 0, 0)?;
        }
        Ok(true)
    }

    /// Checks each shard's header and length.
    fn verify_ends(self: &Arc<Self>) -> Result<Faults> {
        let present = self.columns().filter_map(|it| Some((it, self.shard(it).node.clone()?)));
        let (columns, nodes): (Vec<_>, Vec<_>) = present.unzip();
        let files: Vec<_> = columns.iter().map(|&column| self.shard(column).file).collect();
        let (geometry, last_byte) = (self.geometry.clone(), self.geometry.shard_bytes() - 1);
        let read_ends = move |index: usize, node: &Node| {
            node.io.drop_cache(files[index]);
            let mut header = [0; HEADER_BYTES];
            node.read_up_to(files[index], 0, &mut header)?;
            let end = last_byte + node.read_up_to(files[index], last_byte, &mut [0; 2])? as u64;
            Ok((header, geometry.is_whole_at(end)))
        };
        let timeouts = self.policy.timeouts(Wait::Maintenance);
        let answers = ask_all(&nodes, Queue::Read, timeouts, most_answered, read_ends);
        let mut faults = self.absences();
        for ((column, node), answer) in columns.into_iter().zip(nodes).zip(answers) {
            let fault = match answer {
                Ok((header, _)) if header[..] != self.identity.header(column) => {
                    if let Err(Flaw::Unsupported(error)) = frame::open(Kind::Shard, 0, &header) {
                        return Err(error);
                    }
                    Fault::Damaged("its header is wrong".to_owned())
                }
                Ok((_, false)) => Fault::Damaged("its length is wrong".to_owned()),
                Ok((_, true)) => continue,
                Err(error) if is_local_fault(&error) => return Err(local_fault(&error)),
                Err(error) => match Fault::of(&error) {
                    Some(fault) => fault,
                    None if node.capabilities().has_sectors => Fault::Damaged(error.to_string()),
                    None => Fault::Unreachable(error.to_string()),
                },
            };
            faults.add(column, fault.clone());
            self.blame(column, fault);
        }
        Ok(faults)
    }

    fn check_stripe(
        self: &Arc<Self>,
        stripe: u64,
        encoder: &Encoder,
        barred: &BTreeSet<Column>,
    ) -> Result<Checked> {
        let slab = self.geometry.whole(stripe);
        let (cell_bytes, blocks) = (slab.bytes(), slab.blocks.len());
        let wanted: Vec<_> =
            (0..self.geometry.parts as u16).map(|it| Symbol::Part(Part(it))).collect();
        let mut parts = Buffer::new(wanted.len() * cell_bytes);
        let mut gather = Gather::new(self, slab, &wanted, &mut parts);
        gather.barred = barred.clone();
        gather.urgency = Urgency::Scrub;
        gather.take_all()?;
        let gathered = gather.finish()?;
        let pieces = gather.into_pieces().into_iter();
        let found: Vec<_> = pieces.map(|(cell, piece)| (cell, piece.crcs, piece.bad)).collect();

        let mut parity = Buffer::new(encoder.parity_slots() * cell_bytes);
        let mut expected = vec![0; (wanted.len() + encoder.parity_slots()) * blocks];
        encoder.encode(cell_bytes, &parts, &mut parity, &mut expected);
        let is_solved = |block: usize| gathered.gaps.iter().all(|gap| gap % blocks != block);
        let mut untrue = BTreeSet::new();
        for (cell, crcs, bad) in found {
            let expected = &expected[encoder.slot(cell) * blocks..];
            let differs = |&block: &usize| crcs[block] != expected[block] && !bad.contains(&block);
            if (0..blocks).filter(differs).any(is_solved) {
                untrue.insert(cell.column);
            }
        }
        Ok(Checked { parts, gathered, untrue })
    }
}
