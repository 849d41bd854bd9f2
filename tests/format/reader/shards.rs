//! The page's "Shard": a pack's user bytes, with every checksum and every cell checked.
//!
//! Both kinds of layout become rows of factors over GF(2^8), in which XOR is the sum.

use super::catalog::{Layout, Pack, PackId};
use super::encoding::{Frame, crc, u32_at};

const BLOCK_BYTES: usize = 4096;

fn times(mut a: u8, mut b: u8) -> u8 {
    let mut product = 0;
    while b != 0 {
        product ^= (b & 1) * a;
        (a, b) = ((a << 1) ^ ((a >> 7) * 0x1D), b >> 1);
    }
    product
}

fn combine(factors: &[u8], rows: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut sum = vec![0; rows[0].as_ref().len()];
    for (&factor, row) in factors.iter().zip(rows).filter(|(factor, _)| **factor != 0) {
        sum.iter_mut().zip(row.as_ref()).for_each(|(sum, &byte)| *sum ^= times(byte, factor));
    }
    sum
}

/// The matrix L for which L·`matrix` is the identity, by Gauss-Jordan elimination.
fn left_inverse(matrix: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let (height, width) = (matrix.len(), matrix[0].len());
    let mut rows = matrix.to_vec();
    for (r, row) in rows.iter_mut().enumerate() {
        row.extend((0..height).map(|c| u8::from(c == r)));
    }
    for c in 0..width {
        let pivot = (c..height).find(|&r| rows[r][c] != 0).expect("the cells hold every part");
        rows.swap(c, pivot);
        let inverse = (1..=255).find(|&factor| times(rows[c][c], factor) == 1).unwrap();
        rows[c] = combine(&[inverse], &[&rows[c]]);
        for r in (0..height).filter(|&r| r != c) {
            rows[r] = combine(&[1, rows[r][c]], &[&rows[r], &rows[c]]);
        }
    }
    rows[..width].iter().map(|row| row[width..].to_vec()).collect()
}

/// The factor of each part in each cell, column after column.
fn factors_of(layout: &Layout) -> Vec<Vec<u8>> {
    match *layout {
        Layout::Xor { parts, ref columns } => (columns.iter().flatten())
            .map(|cell| (0..parts).map(|part| u8::from(cell.contains(&part))).collect())
            .collect(),
        Layout::ReedSolomon { data, parity } => {
            let power = |r: usize, c| (0..c).fold(1, |power, _| times(power, r as u8));
            let v: Vec<Vec<u8>> =
                (0..data + parity).map(|r| (0..data).map(|c| power(r, c)).collect()).collect();
            let u_inverse = left_inverse(&v[..data]);
            v.iter().map(|row| combine(row, &u_inverse)).collect()
        }
    }
}

/// The zeros at the ends of a pack's segments.
pub fn padding_bytes(pack: &Pack, layout: &Layout) -> usize {
    let unit = factors_of(layout)[0].len() * BLOCK_BYTES;
    pack.segments().into_iter().map(|bytes| bytes.next_multiple_of(unit) - bytes).sum()
}

/// A shard that is being read, stripe by stripe.
struct Shard<'a> {
    rest: &'a [u8],
    header_crc: u32,
    next_block: u32,
}

impl<'a> Shard<'a> {
    fn open(file: &'a [u8], store: [u8; 16], pack: PackId, column: u16) -> Self {
        let header = Frame::at(file, 0, b"DupS").body;
        let fields: [&[u8]; 6] = [
            &store,
            &pack.begun.to_le_bytes(),
            &pack.nonce.to_le_bytes(),
            &u32::try_from(pack.serial).unwrap().to_le_bytes(),
            &column.to_le_bytes(),
            &[0; 6],
        ];
        assert_eq!(header, fields.concat());
        Self { rest: &file[64..], header_crc: crc(header), next_block: 0 }
    }

    fn next_stripe(&mut self, bytes: usize) -> &'a [u8] {
        let cells = self.rest.split_off(..bytes).unwrap();
        for block in cells.chunks(BLOCK_BYTES) {
            let checksum = crc(block) ^ self.header_crc ^ self.next_block.wrapping_mul(0x9E37_79B1);
            assert_eq!(u32_at(self.rest.split_off(..4).unwrap(), 0), checksum);
            self.next_block += 1;
        }
        cells
    }
}

/// `files` holds the shard of each column.
pub fn decode(
    store: [u8; 16],
    id: PackId,
    pack: &Pack,
    layout: &Layout,
    files: &[Vec<u8>],
) -> Vec<u8> {
    let factors = factors_of(layout);
    let inverse = left_inverse(&factors);
    let (p, t) = (inverse.len(), factors.len() / files.len());
    let mut shards: Vec<_> =
        files.iter().zip(0..).map(|(file, column)| Shard::open(file, store, id, column)).collect();

    let mut bytes = Vec::new();
    for segment_bytes in pack.segments() {
        let end = bytes.len() + segment_bytes;
        while bytes.len() < end {
            let fewest = (end - bytes.len()).div_ceil(p * BLOCK_BYTES) * BLOCK_BYTES;
            let cell_bytes =
                if pack.pinned { pack.cell_bytes } else { pack.cell_bytes.min(fewest) };
            let cells: Vec<_> = (shards.iter_mut())
                .flat_map(|shard| shard.next_stripe(t * cell_bytes).chunks(cell_bytes))
                .collect();
            let parts: Vec<_> = inverse.iter().map(|row| combine(row, &cells)).collect();
            for (index, row) in factors.iter().enumerate() {
                assert!(combine(row, &parts) == cells[index], "cell {index} of {id:?}");
            }
            bytes.extend(parts.concat());
        }
        assert!(bytes.drain(end..).all(|padding| padding == 0));
    }
    assert!(pack.earlier_segments.is_some() || shards.iter().all(|shard| shard.rest.is_empty()));
    bytes
}
