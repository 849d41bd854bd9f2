//! Reads one slab of some cells of a shard, and verifies it block by block.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::buffer::Buffer;
use super::stored::{Fault, Pack};
use crate::codec::{BLOCK_BYTES, RunningCrc};
use crate::format::FileName;
use crate::format::geometry::{CHECKSUM_BYTES, Slab};
use crate::layout::{Cell, Column};
use crate::node::{Node, is_local_fault};

/// Where requests are costly, reading this many unwanted bytes is cheaper than another request.
const COSTLY_GAP_BYTES: u64 = 1 << 20;

/// One cell's share of a slab.
pub(super) struct Piece<'a> {
    pub bytes: Bytes<'a>,
    /// What the shard says that its blocks' CRCs are.
    pub crcs: Vec<u32>,
    /// The blocks that failed, counted from the slab's first.
    pub bad: Vec<usize>,
}

pub(super) enum Bytes<'a> {
    /// Read straight to where it is wanted.
    InPlace(&'a [u8]),
    Shared(Arc<Buffer>, Range<usize>),
}

impl Piece<'_> {
    pub fn bytes(&self) -> &[u8] {
        match &self.bytes {
            Bytes::InPlace(bytes) => bytes,
            Bytes::Shared(buffer, range) => &buffer[range.clone()],
        }
    }
}

/// Reads a cell's share of a slab into `out` without waiting, and returns its blocks' CRCs.
/// Gives `None` on any trouble, which [`fetch`] then looks into.
pub(super) fn fetch_cached(
    pack: &Pack,
    slab: &Slab,
    cell: Cell,
    out: &mut [u8],
) -> Option<Vec<u32>> {
    let (shard, geometry) = (pack.shard(cell.column), &pack.geometry);
    let node = shard.node.as_ref()?;
    let mut table = vec![0; slab.blocks.len() * CHECKSUM_BYTES];
    if !node.read_cached(shard.file, geometry.cell_offset(slab, cell.row), out)
        || !node.read_cached(shard.file, geometry.checksum_offset(slab, cell.row), &mut table)
    {
        return None;
    }
    let crcs: Vec<_> = shard.salt.crcs(geometry.position(slab, cell.row), &table).collect();
    has_crcs(out, &crcs).then_some(crcs)
}

/// Whether each block has its CRC. Hashing them in one call, and joining the CRCs to match, takes
/// two thirds of the time of a call for each.
fn has_crcs(blocks: &[u8], crcs: &[u32]) -> bool {
    let mut joined = RunningCrc::default();
    crcs.iter().for_each(|&crc| joined.push_block(crc));
    crc32fast::hash(blocks) == joined.value()
}

/// Reads `rows`, in rising order, of a column from `file`. Runs on the node's queue. Blocks that cannot be
/// read come back as bad; an error means that the shard as a whole cannot be.
pub(super) fn fetch(
    pack: &Pack,
    node: &Node,
    file: FileName,
    slab: &Slab,
    column: Column,
    rows: &[u16],
) -> io::Result<Vec<Piece<'static>>> {
    match attempt(pack, node, file, slab, column, rows, false) {
        Ok(pieces) if pieces.iter().all(|piece| piece.bad.is_empty()) => Ok(pieces),
        Err(error) if !node.capabilities().has_sectors || fault_of(&error).is_some() => Err(error),
        first => {
            // The handle may be on a file that a repair has since replaced.
            node.io.forget(file);
            attempt(pack, node, file, slab, column, rows, first.is_err())
        }
    }
}

/// The fault, if the error concerns the whole shard and not just some sectors of it.
pub(super) fn fault_of(error: &io::Error) -> Option<Fault> {
    use io::ErrorKind::{InvalidData, NotConnected, NotFound, PermissionDenied, TimedOut};
    match error.kind() {
        NotFound => Some(Fault::Missing),
        InvalidData => Some(Fault::Damaged(error.to_string())),
        NotConnected | PermissionDenied | TimedOut => Some(Fault::Unreachable(error.to_string())),
        _ => is_local_fault(error).then(|| Fault::Unreachable(error.to_string())),
    }
}

fn attempt(
    pack: &Pack,
    node: &Node,
    file: FileName,
    slab: &Slab,
    column: Column,
    rows: &[u16],
    block_by_block: bool,
) -> io::Result<Vec<Piece<'static>>> {
    let (shard, geometry) = (pack.shard(column), &pack.geometry);
    let (cell_bytes, table_bytes) = (slab.bytes(), slab.blocks.len() * CHECKSUM_BYTES);
    let cells = rows.iter().map(|&row| (geometry.cell_offset(slab, row), cell_bytes));
    let tables = rows.iter().map(|&row| (geometry.checksum_offset(slab, row), table_bytes));
    let gap_bytes =
        if node.capabilities().has_costly_requests { COSTLY_GAP_BYTES } else { BLOCK_BYTES as u64 };
    let mut reads = Vec::new();
    for range in join(cells.chain(tables), gap_bytes) {
        let mut buffer = Buffer::new((range.end - range.start) as usize);
        let step = if block_by_block { BLOCK_BYTES } else { buffer.len() };
        for (chunk, offset) in buffer.chunks_mut(step).zip(range.clone().step_by(step)) {
            let filled = match node.read_up_to(file, offset, chunk) {
                Err(error) if block_by_block && fault_of(&error).is_none() => 0,
                other => other?,
            };
            // Not zeros, which would hide the loss of a block of padding from a scrub.
            chunk[filled..].fill(0xA5);
        }
        reads.push((range.start, Arc::new(buffer)));
    }
    let find = |offset: u64, bytes: usize| {
        let (start, buffer) = &reads[reads.partition_point(|(start, _)| *start <= offset) - 1];
        let at = (offset - start) as usize;
        (buffer, at..at + bytes)
    };
    let verify = |&row: &u16| {
        let (buffer, range) = find(geometry.cell_offset(slab, row), cell_bytes);
        let (table, table_range) = find(geometry.checksum_offset(slab, row), table_bytes);
        let position = geometry.position(slab, row);
        let crcs: Vec<_> = shard.salt.crcs(position, &table[table_range]).collect();
        let mut bad = Vec::new();
        if !has_crcs(&buffer[range.clone()], &crcs) {
            let blocks = buffer[range.clone()].chunks(BLOCK_BYTES).map(crc32fast::hash).enumerate();
            bad.extend(blocks.filter(|&(block, crc)| crc != crcs[block]).map(|(block, _)| block));
        }
        Piece { bytes: Bytes::Shared(buffer.clone(), range), crcs, bad }
    };
    Ok(rows.iter().map(verify).collect())
}

/// Joins rising ranges, given as offset and length, that lie less than `gap_bytes` apart.
fn join(ranges: impl Iterator<Item = (u64, usize)>, gap_bytes: u64) -> Vec<Range<u64>> {
    let mut joined: Vec<Range<u64>> = Vec::new();
    for (offset, bytes) in ranges {
        match joined.last_mut() {
            Some(last) if offset < last.end + gap_bytes => last.end = offset + bytes as u64,
            _ => joined.push(offset..offset + bytes as u64),
        }
    }
    joined
}
