//! Gaussian elimination, one vector at a time, over GF(2) or GF(2^8).
//!
//! Invariant: each row's lowest entry is its pivot, is 1, and is no other row's pivot. Rows never
//! change once inserted, so the latest can be taken back, which the searches rely on.

use super::field::{inverse, mul};

/// The field of a vector's entries, which are packed into words from the low bits up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Field {
    Binary = 1,
    Byte = 8,
}

impl Field {
    pub fn words(self, entries: usize) -> usize {
        (entries * self as usize).div_ceil(64)
    }

    pub fn add_entry(self, words: &mut [u64], at: usize, value: u8) {
        let bit = at * self as usize;
        words[bit / 64] ^= (value as u64) << (bit % 64);
    }

    /// An entry with every bit set.
    fn mask(self) -> u8 {
        u8::MAX >> (8 - self as u8)
    }

    /// The index and value of the lowest entry of `word`, the `at`th, among the bits of `among`.
    fn lowest(self, word: u64, among: u64, at: usize) -> (usize, u8) {
        let shift = (word & among).trailing_zeros() as usize / self as usize * self as usize;
        ((at * 64 + shift) / self as usize, (word >> shift) as u8 & self.mask())
    }

    /// The entries that are not zero.
    pub fn entries(self, words: &[u64]) -> Vec<(usize, u8)> {
        let mut entries = Vec::new();
        for (at, mut word) in words.iter().copied().enumerate() {
            while word != 0 {
                let (index, value) = self.lowest(word, u64::MAX, at);
                word ^= (value as u64) << (index * self as usize % 64);
                entries.push((index, value));
            }
        }
        entries
    }
}

fn scaled(word: u64, factor: u8) -> u64 {
    match factor {
        1 => word,
        _ => u64::from_le_bytes(word.to_le_bytes().map(|byte| mul(byte, factor))),
    }
}

/// The span of the vectors inserted so far.
///
/// A row has two halves of equal length: a vector, and then that vector as a combination of the
/// independent insertions, numbered from 0.
pub(super) struct Span {
    field: Field,
    words: usize,
    rows: Vec<u64>,
    pivots: Vec<usize>,
    pivot_bits: Vec<u64>,
    row_of_pivot: Vec<usize>,
    scratch: Vec<u64>,
}

impl Span {
    pub fn new(field: Field, entries: usize) -> Self {
        let words = field.words(entries);
        Self {
            field,
            words,
            rows: Vec::new(),
            pivots: Vec::new(),
            pivot_bits: vec![0; words],
            row_of_pivot: vec![0; entries],
            scratch: vec![0; 2 * words],
        }
    }

    pub fn rank(&self) -> usize {
        self.pivots.len()
    }

    /// Leaves in `scratch` what remains of `vector` and what was taken from it, and returns the
    /// first word of the remainder that is not zero. Plain loops keep debug builds quick too.
    fn reduce(&mut self, vector: &[u64]) -> Option<usize> {
        let width = 2 * self.words;
        let (scratch, pivot_bits) = (self.scratch.as_mut_slice(), self.pivot_bits.as_slice());
        let rows = self.rows.as_slice();
        let mut at = 0;
        while at < self.words {
            (scratch[at], scratch[self.words + at]) = (vector[at], 0);
            at += 1;
        }
        let (mut at, mut first) = (0, None);
        while at < self.words {
            if scratch[at] & pivot_bits[at] == 0 {
                if scratch[at] != 0 && first.is_none() {
                    first = Some(at);
                }
                at += 1;
                continue;
            }
            let (pivot, factor) = self.field.lowest(scratch[at], pivot_bits[at], at);
            let (row, mut word) = (self.row_of_pivot[pivot] * width, at);
            while word < width {
                scratch[word] ^= scaled(rows[row + word], factor);
                word += 1;
            }
        }
        first
    }

    /// Returns whether the span grew.
    pub fn insert(&mut self, vector: &[u64]) -> bool {
        let Some(at) = self.reduce(vector) else { return false };
        let (pivot, value) = self.field.lowest(self.scratch[at], u64::MAX, at);
        let rank = self.rank();
        self.field.add_entry(&mut self.scratch[self.words..], rank, 1);
        if value != 1 {
            self.scratch.iter_mut().for_each(|word| *word = scaled(*word, inverse(value)));
        }
        self.rows.extend_from_slice(&self.scratch);
        self.field.add_entry(&mut self.pivot_bits, pivot, self.field.mask());
        self.row_of_pivot[pivot] = rank;
        self.pivots.push(pivot);
        true
    }

    /// Takes back the latest insertions.
    pub fn truncate(&mut self, rank: usize) {
        while let Some(pivot) = (self.rank() > rank).then(|| self.pivots.pop()).flatten() {
            self.field.add_entry(&mut self.pivot_bits, pivot, self.field.mask());
        }
        self.rows.truncate(rank * 2 * self.words);
    }

    pub fn contains(&mut self, vector: &[u64]) -> bool {
        self.reduce(vector).is_none()
    }

    /// `None` inside the span. Two vectors have one remainder when they differ by a member.
    pub fn remainder(&mut self, vector: &[u64]) -> Option<&[u64]> {
        self.reduce(vector).map(|_| &self.scratch[..self.words])
    }

    /// `vector` as (number of an independent insertion, factor) pairs, if it is in the span.
    pub fn express(&mut self, vector: &[u64]) -> Option<Vec<(usize, u8)>> {
        self.contains(vector).then(|| self.field.entries(&self.scratch[self.words..]))
    }
}
