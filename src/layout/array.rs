//! The t x m array of a code, and the names of its pieces.
//!
//! Invariant: every cell is a non-empty combination of parts below p, and the array is within the
//! limits below. Equal cells share one [`Sum`], so a large array of few distinct cells stays small.

use bitvec::prelude::*;
use rustc_hash::FxHashMap;

use super::span::{Field, Span};
use crate::{Error, Result};

pub(super) const MAX_NODES: usize = 4096;
pub(super) const MAX_PARTS: usize = 1024;
const MAX_SUMS: usize = 1 << 16;

/// One of the p parts of a stripe.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Part(pub u16);

/// One of the m columns of a code.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Column(pub u16);

/// A place in the array.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Cell {
    pub column: Column,
    pub row: u16,
}

impl Part {
    pub fn index(self) -> usize {
        self.0.into()
    }
}

impl Column {
    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// An XOR code as it is written down: per column, per cell, its parts in ascending order.
pub(super) type Columns = Vec<Vec<Vec<u16>>>;

/// What a cell holds, in sparse and in dense form.
#[derive(Debug, PartialEq, Eq)]
struct Sum {
    terms: Vec<(Part, u8)>,
    vector: BitVec<u64>,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Array {
    pub field: Field,
    pub parts: usize,
    pub rows: usize,
    /// The first p are the parts themselves.
    sums: Vec<Sum>,
    /// Column-major indexes into `sums`.
    cells: Vec<u32>,
    homes: Vec<Vec<Cell>>,
}

impl Array {
    /// An array without columns.
    pub fn new(field: Field, parts: usize, rows: usize) -> Result<Self> {
        for (count, what) in [(parts, "parts"), (rows, "cells a node")] {
            if !(1..=MAX_PARTS).contains(&count) {
                return Err(Error::invalid(format!(
                    "a layout has from 1 to {MAX_PARTS} {what}, not {count}"
                )));
            }
        }
        let homes = vec![Vec::new(); parts];
        let mut array = Self { field, parts, rows, sums: Vec::new(), cells: Vec::new(), homes };
        for part in 0..parts {
            array.add_sum(vec![(Part(part as u16), 1)])?;
        }
        Ok(array)
    }

    /// Checks everything about `columns` but that they span the parts.
    pub fn xor(parts: usize, columns: impl IntoIterator<Item = Vec<Vec<u16>>>) -> Result<Self> {
        let mut columns = columns.into_iter().peekable();
        let mut array = Self::new(Field::Binary, parts, columns.peek().map_or(0, Vec::len))?;
        let mut known = FxHashMap::default();
        for column in columns {
            if column.len() != array.rows {
                return Err(Error::invalid("the nodes of a layout hold unequal numbers of cells"));
            }
            for cell in column {
                let in_range = cell.last().is_some_and(|&last| usize::from(last) < parts);
                if !in_range || !cell.is_sorted_by(|a, b| a < b) {
                    return Err(Error::invalid("a cell of the layout is not a set of its parts"));
                }
                let sum = match (&cell[..], known.get(&cell)) {
                    (&[part], _) => part.into(),
                    (_, Some(&sum)) => sum,
                    (_, None) => {
                        let sum = array.add_sum(cell.iter().map(|&x| (Part(x), 1)).collect())?;
                        known.insert(cell, sum);
                        sum
                    }
                };
                array.add_cell(sum)?;
            }
        }
        Ok(array)
    }

    /// Appends a cell, column-major.
    pub fn push(&mut self, terms: Vec<(Part, u8)>) -> Result<()> {
        let sum = match terms[..] {
            [(part, 1)] => part.0.into(),
            _ => self.add_sum(terms)?,
        };
        self.add_cell(sum)
    }

    fn add_sum(&mut self, terms: Vec<(Part, u8)>) -> Result<u32> {
        if self.sums.len() == MAX_SUMS {
            return Err(Error::invalid(format!("a layout has at most {MAX_SUMS} distinct cells")));
        }
        let mut words = vec![0; self.field.words(self.parts)];
        for &(part, factor) in &terms {
            self.field.add_entry(&mut words, part.index(), factor);
        }
        self.sums.push(Sum { terms, vector: BitVec::from_vec(words) });
        Ok(self.sums.len() as u32 - 1)
    }

    fn add_cell(&mut self, sum: u32) -> Result<()> {
        let (column, row) = (self.nodes(), self.cells.len() % self.rows);
        if column == MAX_NODES {
            return Err(Error::invalid(format!("a layout has at most {MAX_NODES} nodes")));
        }
        if let Some(homes) = self.homes.get_mut(sum as usize) {
            homes.push(Cell { column: Column(column as u16), row: row as u16 });
        }
        self.cells.push(sum);
        Ok(())
    }

    pub fn nodes(&self) -> usize {
        self.cells.len() / self.rows
    }

    /// The one that takes less disk, or `self` if they take the same.
    pub fn cheaper(self, other: Self) -> Self {
        let is_less = other.cells.len() * self.parts < self.cells.len() * other.parts;
        if is_less { other } else { self }
    }

    pub fn all_parts(&self) -> impl Iterator<Item = Part> + use<> {
        (0..self.parts as u16).map(Part)
    }

    pub fn all_columns(&self) -> impl Iterator<Item = Column> + use<> {
        (0..self.nodes() as u16).map(Column)
    }

    pub fn column(&self, column: Column) -> impl Iterator<Item = Cell> + use<> {
        (0..self.rows as u16).map(move |row| Cell { column, row })
    }

    pub fn cells_of(&self, columns: &[Column]) -> Vec<Cell> {
        columns.iter().flat_map(|&column| self.column(column)).collect()
    }

    /// Column-major.
    pub fn all_cells(&self) -> impl Iterator<Item = Cell> {
        self.all_columns().flat_map(|column| self.column(column))
    }

    /// The cell's place among [`Self::all_cells`].
    pub fn index(&self, cell: Cell) -> usize {
        assert!((cell.row as usize) < self.rows, "{cell:?} is outside the array");
        cell.column.index() * self.rows + usize::from(cell.row)
    }

    /// Equal for cells of equal content.
    pub fn sum_id(&self, cell: Cell) -> usize {
        self.cells[self.index(cell)] as usize
    }

    pub fn terms(&self, cell: Cell) -> &[(Part, u8)] {
        &self.sums[self.sum_id(cell)].terms
    }

    pub fn vector(&self, cell: Cell) -> &[u64] {
        self.sums[self.sum_id(cell)].vector.as_raw_slice()
    }

    pub fn part_vector(&self, part: Part) -> &[u64] {
        self.sums[..self.parts][part.index()].vector.as_raw_slice()
    }

    pub fn homes(&self, part: Part) -> &[Cell] {
        &self.homes[part.index()]
    }

    /// The parts of each cell of `column`, without their factors.
    pub fn written(&self, column: Column) -> Vec<Vec<u16>> {
        let parts = |cell| self.terms(cell).iter().map(|(part, _)| part.0).collect();
        self.column(column).map(parts).collect()
    }

    pub fn empty_span(&self) -> Span {
        Span::new(self.field, self.parts)
    }

    /// A basis of the sets of cells of an XOR code that add up to zero.
    pub fn parity_checks(&self) -> Vec<Vec<Cell>> {
        let (mut span, mut basis, mut checks) = (self.empty_span(), Vec::new(), Vec::new());
        for cell in self.all_cells() {
            if let Some(sum) = span.express(self.vector(cell)) {
                checks.push(sum.iter().map(|&(member, _)| basis[member]).chain([cell]).collect());
            } else {
                span.insert(self.vector(cell));
                basis.push(cell);
            }
        }
        checks
    }

    /// The parts that not even all the cells together give.
    pub fn unspanned(&self) -> Vec<Part> {
        let mut span = self.empty_span();
        let mut seen = bitvec![0; self.sums.len()];
        for &sum in &self.cells {
            if span.rank() < self.parts && !seen.replace(sum as usize, true) {
                span.insert(self.sums[sum as usize].vector.as_raw_slice());
            }
        }
        self.all_parts().filter(|&part| !span.contains(self.part_vector(part))).collect()
    }
}
