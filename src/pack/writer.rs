//! Writes a new pack or segment: fills stripes, encodes them on the compute pool, and hands them to nodes.
//!
//! Invariant: only a few stripes are in memory at once, however large the pack grows.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use super::buffer::Buffer;
use super::read::feed;
use super::shard::Identity;
use crate::Result;
use crate::codec::{BLOCK_BYTES, Encoder, RunningCrc};
use crate::format::FileName;
use crate::format::geometry::Geometry;
use crate::layout::{Cell, Column, Layout};
use crate::node::{Node, Writers};
use crate::runtime::{OrderedTasks, TimeoutPolicy, Wait, Workers};

const STRIPES_ENCODING: usize = 2;
const STRIPES_WRITING: usize = 2;

pub(crate) struct PackWriter {
    identity: Identity,
    encoder: Arc<Encoder>,
    /// Its `user_bytes` are those written so far.
    geometry: Geometry,
    columns: usize,
    /// How many shards may fail before the pack is given up.
    spare: usize,
    compute: Workers,
    filling: Buffer,
    filled: usize,
    encoding: OrderedTasks<Stripe>,
    shards: Writers,
    has_failed: bool,
    /// The ends of the extents whose checksums are not yet complete.
    extent_ends: VecDeque<u64>,
    extent_crc: RunningCrc,
    extent_crcs: Vec<u32>,
}

struct Stripe {
    number: u64,
    cell_bytes: usize,
    parts: Buffer,
    parity: Buffer,
    crcs: Vec<u32>,
}

/// A pack whose shards are being made durable.
pub(crate) struct Sealing {
    pub geometry: Geometry,
    /// The checksum of each extent, in order.
    pub extent_crcs: Vec<u32>,
    spare: usize,
    shards: Writers,
}

impl PackWriter {
    /// `geometry` is that of an empty pack, or of a shared one that is to get one more segment.
    /// `nodes` has one entry for each column.
    pub fn new(
        identity: Identity,
        layout: &Layout,
        geometry: Geometry,
        nodes: Vec<Option<Arc<Node>>>,
        spare: usize,
        policy: TimeoutPolicy,
        compute: Workers,
    ) -> Self {
        let files = (0..).map(|column| FileName::Shard(identity.pack, column));
        let targets = nodes.into_iter().zip(files).collect();
        let (owner, timeouts) = (identity.pack.session, policy.timeouts(Wait::Shard));
        let (shards, geometry) = if geometry.user_bytes == 0 {
            (Writers::new(targets, owner, timeouts), geometry)
        } else {
            let shards = Writers::appending(targets, geometry.shard_bytes(), timeouts);
            (shards, geometry.with_new_segment())
        };
        Self {
            identity,
            encoder: Arc::new(Encoder::new(layout)),
            geometry,
            columns: layout.nodes(),
            spare,
            compute,
            filling: Buffer::default(),
            filled: 0,
            encoding: OrderedTasks::new(),
            shards,
            has_failed: false,
            extent_ends: VecDeque::new(),
            extent_crc: RunningCrc::default(),
            extent_crcs: Vec::new(),
        }
    }

    pub fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    /// Whether too many shards have failed. Sealing then tells why.
    pub fn has_failed(&self) -> bool {
        self.has_failed
    }

    /// The unfilled rest of the current stripe, never empty.
    pub fn room(&mut self) -> &mut [u8] {
        if self.filling.is_empty() {
            self.filling = Buffer::new(self.geometry.stripe_bytes());
        }
        &mut self.filling[self.filled..]
    }

    /// Takes `bytes` that were put at the start of [`Self::room`].
    pub fn advance(&mut self, bytes: usize) -> Result<()> {
        self.filled += bytes;
        self.geometry.user_bytes += bytes as u64;
        if self.filled == self.geometry.stripe_bytes() {
            self.start_encoding(&self.compute.clone());
            self.hand_over(STRIPES_ENCODING)?;
        }
        Ok(())
    }

    /// Writes all of `bytes` as one extent, unless too many shards fail.
    pub fn write_extent(&mut self, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() && !self.has_failed {
            let taken = io::Read::read(&mut bytes, self.room())?;
            self.advance(taken)?;
        }
        self.end_extent();
        Ok(())
    }

    /// Ends an extent here. It must not be empty. Its last stripe is still being filled or
    /// encoded, since `advance` hands over only older ones.
    pub fn end_extent(&mut self) {
        self.extent_ends.push_back(self.geometry.user_bytes);
    }

    /// Writes the rest and starts the syncs, without waiting for them.
    pub fn seal(mut self) -> Result<Sealing> {
        if self.filled > 0 {
            // Nothing is left for this thread to do meanwhile.
            self.start_encoding(&Workers::inline());
        }
        self.hand_over(0)?;
        if !self.has_failed {
            for index in 0..self.columns {
                self.shards.finish(index);
            }
        }
        let Self { geometry, extent_crcs, spare, shards, .. } = self;
        Ok(Sealing { geometry, extent_crcs, spare, shards })
    }

    fn start_encoding(&mut self, workers: &Workers) {
        let number = self.geometry.stripes() - 1;
        let cell_bytes = self.geometry.blocks(number) * BLOCK_BYTES;
        let (encoder, part_count) = (self.encoder.clone(), self.geometry.parts);
        let mut parts = std::mem::take(&mut self.filling);
        parts[std::mem::take(&mut self.filled)..part_count * cell_bytes].fill(0);
        self.encoding.start(workers, move || {
            let mut parity = Buffer::new(encoder.parity_slots() * cell_bytes);
            let mut crcs =
                vec![0; (part_count + encoder.parity_slots()) * cell_bytes / BLOCK_BYTES];
            encoder.encode(cell_bytes, &parts[..part_count * cell_bytes], &mut parity, &mut crcs);
            Ok(Stripe { number, cell_bytes, parts, parity, crcs })
        });
    }

    /// Gives encoded stripes to the nodes, until at most `left` are still encoding.
    fn hand_over(&mut self, left: usize) -> Result<()> {
        while self.encoding.len() > left
            && let Some(stripe) = self.encoding.next_helping()
        {
            let stripe = Arc::new(stripe?);
            self.sum_extents(&stripe);
            for column in (0..self.columns as u16).map(Column) {
                let (stripe, encoder) = (stripe.clone(), self.encoder.clone());
                let (identity, geometry) = (self.identity, self.geometry.clone());
                self.shards.write(column.index(), move |node, sink| {
                    stripe.write_column(&encoder, &identity, &geometry, column, node, sink)
                });
            }
            self.has_failed = self.shards.wait(STRIPES_WRITING, self.spare) > self.spare;
        }
        Ok(())
    }

    /// Folds a stripe's block checksums into those of its extents, with no second pass.
    fn sum_extents(&mut self, stripe: &Stripe) {
        let user = self.geometry.user_range(stripe.number);
        let mut start = user.start;
        while start < user.end {
            let extent_end = self.extent_ends.pop_front_if(|end| *end <= user.end);
            let end = extent_end.unwrap_or(user.end);
            let range = (start - user.start) as usize..(end - user.start) as usize;
            feed(&mut self.extent_crc, &stripe.parts, &stripe.crcs, range);
            if extent_end.is_some() {
                self.extent_crcs.push(std::mem::take(&mut self.extent_crc).value());
            }
            start = end;
        }
    }
}

impl Stripe {
    fn write_column(
        &self,
        encoder: &Encoder,
        identity: &Identity,
        geometry: &Geometry,
        column: Column,
        node: &Node,
        sink: &mut dyn crate::node::Sink,
    ) -> io::Result<()> {
        let slots = (0..geometry.rows as u16).map(|row| encoder.slot(Cell { column, row }));
        let cell = |slot: usize| match slot.checked_sub(geometry.parts) {
            None => &self.parts[slot * self.cell_bytes..][..self.cell_bytes],
            Some(slot) => &self.parity[slot * self.cell_bytes..][..self.cell_bytes],
        };
        let blocks = self.cell_bytes / BLOCK_BYTES;
        let crcs = slots.clone().flat_map(|slot| &self.crcs[slot * blocks..][..blocks]).copied();
        let (header, table) = identity.around(geometry, column, self.number, crcs);
        let slices: Vec<_> =
            [&header[..]].into_iter().chain(slots.map(cell)).chain([&table[..]]).collect();
        node.write(sink, &slices)
    }
}

impl Sealing {
    /// Waits until the shards are durable, and gives the error of each that is not.
    pub fn wait(&self) -> Vec<Option<io::Error>> {
        self.shards.wait(0, self.spare);
        self.shards.take_errors()
    }
}
