//! Reads one slab of some cells of a shard, and verifies it block by block.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::buffer::{Buffer, PAGE_BYTES};
use super::faults::Fault;
use super::stored::Pack;
use crate::codec::{BLOCK_BYTES, RunningCrc};
use crate::format::FileName;
use crate::format::geometry::{CHECKSUM_BYTES, Geometry, Slab};
use crate::layout::{Cell, Column};
use crate::node::Node;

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

    /// This piece, with each of its bad blocks taken from `copy` if it is good there.
    pub fn patched_from(&self, copy: &Piece<'_>) -> Piece<'static> {
        let length = self.bytes().len();
        let (mut bytes, mut crcs, mut bad) = (Buffer::new(length), self.crcs.clone(), Vec::new());
        bytes.copy_from_slice(self.bytes());
        for &block in &self.bad {
            if copy.bad.contains(&block) {
                bad.push(block);
            } else {
                let range = block * BLOCK_BYTES..(block + 1) * BLOCK_BYTES;
                bytes[range.clone()].copy_from_slice(&copy.bytes()[range]);
                crcs[block] = copy.crcs[block];
            }
        }
        Piece { bytes: Bytes::Shared(Arc::new(bytes), 0..length), crcs, bad }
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
    for &crc in crcs {
        joined.push_block(crc);
    }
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
    match attempt(pack, node, file, slab, column, rows, Way::Whole) {
        Ok(pieces) if pieces.iter().all(|piece| piece.bad.is_empty()) => Ok(pieces),
        Err(error) if !node.capabilities().has_sectors || Fault::of(&error).is_some() => Err(error),
        first => {
            // The handle may be on a file that a repair has since replaced.
            node.io.forget(file);
            let way = if first.is_err() { Way::BlockByBlock } else { Way::Whole };
            attempt(pack, node, file, slab, column, rows, way)
        }
    }
}

/// Like [`fetch`], but past the page cache where the node can do that.
pub(super) fn fetch_direct(
    pack: &Pack,
    node: &Node,
    file: FileName,
    slab: &Slab,
    column: Column,
    rows: &[u16],
) -> io::Result<Vec<Piece<'static>>> {
    match attempt(pack, node, file, slab, column, rows, Way::Direct) {
        Ok(pieces) if pieces.iter().all(|piece| piece.bad.is_empty()) => Ok(pieces),
        // Only the usual way says what is wrong.
        _ => fetch(pack, node, file, slab, column, rows),
    }
}

/// The damage that the `pieces` of these `rows` show, if any has a bad block.
pub(super) fn damage_in(
    geometry: &Geometry,
    slab: &Slab,
    rows: &[u16],
    pieces: &[Piece<'_>],
) -> Option<Fault> {
    let (&row, piece) = rows.iter().zip(pieces).find(|(_, piece)| !piece.bad.is_empty())?;
    let block = geometry.position(slab, row) + piece.bad[0] as u64;
    Some(Fault::Damaged(format!("block {block} is unreadable or fails its checksum")))
}

/// How an attempt reads each range of a shard.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Way {
    Whole,
    Direct,
    /// So that a bad sector costs only its own block.
    BlockByBlock,
}

fn attempt(
    pack: &Pack,
    node: &Node,
    file: FileName,
    slab: &Slab,
    column: Column,
    rows: &[u16],
    way: Way,
) -> io::Result<Vec<Piece<'static>>> {
    let (shard, geometry) = (pack.shard(column), &pack.geometry);
    let (cell_bytes, table_bytes) = (slab.bytes(), slab.blocks.len() * CHECKSUM_BYTES);
    let cells = rows.iter().map(|&row| (geometry.cell_offset(slab, row), cell_bytes));
    let tables = rows.iter().map(|&row| (geometry.checksum_offset(slab, row), table_bytes));
    let gap_bytes =
        if node.capabilities().has_costly_requests { COSTLY_GAP_BYTES } else { BLOCK_BYTES as u64 };
    let mut reads = Vec::new();
    for range in join(cells.chain(tables), gap_bytes) {
        let (start, buffer) = match way {
            Way::Direct => read_direct(node, file, range)?,
            _ => (range.start, read(node, file, range, way == Way::BlockByBlock)?),
        };
        reads.push((start, Arc::new(buffer)));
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

fn read(
    node: &Node,
    file: FileName,
    range: Range<u64>,
    block_by_block: bool,
) -> io::Result<Buffer> {
    let mut buffer = Buffer::new((range.end - range.start) as usize);
    let step = if block_by_block { BLOCK_BYTES } else { buffer.len() };
    for (chunk, offset) in buffer.chunks_mut(step).zip(range.step_by(step)) {
        let filled = match node.read_up_to(file, offset, chunk) {
            Err(error) if block_by_block && Fault::of(&error).is_none() => 0,
            other => other?,
        };
        // Not zeros, which would hide the loss of a block of padding from a scrub.
        chunk[filled..].fill(0xA5);
    }
    Ok(buffer)
}

/// Reads the whole pages that hold `range`, and says where they start. Ranges that lie a page or more
/// apart never start in each other's bytes.
fn read_direct(node: &Node, file: FileName, range: Range<u64>) -> io::Result<(u64, Buffer)> {
    let start = range.start - range.start % PAGE_BYTES as u64;
    let needed = (range.end - start) as usize;
    let mut buffer = Buffer::contiguous(needed.next_multiple_of(PAGE_BYTES));
    if node.read_direct(file, start, &mut buffer)? < needed {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    Ok((start, buffer))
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
