//! Encodes one stripe: its parity cells, and the checksum of every block.
//!
//! A stripe's *slots* are its p parts, then its distinct parity cells. A cell that is just one part
//! is that part's slot, and equal cells share a slot, so nothing is copied or computed twice.
//!
//! Invariant: a parity slot is a sum of earlier slots only.

use std::collections::{BTreeMap, BTreeSet};

use super::groups::Groups;
use super::kernel::{Family, Input};
use super::layered::LayeredEncoder;
use super::{BLOCK_BYTES, Sum, Terms, combine, xor_crcs};
use crate::layout::{Cell, Column, Layout, Part, Step};

/// How many of the preceding parity slots a sum may start from. In sorted order the nearest are the
/// most alike, and their blocks are still in cache.
const LOOK_BACK: usize = 8;

/// The sums that encode a stripe of one layout.
#[derive(Clone, Debug)]
pub(crate) struct Encoder {
    parts: usize,
    rows: usize,
    is_xor: bool,
    /// The slot of each cell, column by column.
    slots: Vec<usize>,
    sums: Vec<Sum>,
    /// The faster way to the same bytes, where the processor and the layout allow it.
    fused: Option<Fused>,
}

/// Ways to encode that hash each part while they add it up.
#[derive(Clone, Debug)]
enum Fused {
    Groups(Groups),
    Layered(LayeredEncoder),
}

impl Encoder {
    pub fn new(layout: &Layout) -> Self {
        // Unoptimised, the fused kernel is the slower way by far.
        Self::plan(layout, Family::best().filter(|_| !cfg!(debug_assertions)))
    }

    /// Uses the fused kernels of `family`, where they take the layout.
    pub(super) fn plan(layout: &Layout, family: Option<Family>) -> Self {
        let (parts, rows, is_xor) = (layout.parts(), layout.cells(), layout.is_xor());
        let mut slots = vec![0; layout.nodes() * rows];
        let mut parity: BTreeMap<Terms, Vec<usize>> = BTreeMap::new();
        for (index, slot) in slots.iter_mut().enumerate() {
            let cell = Cell { column: Column((index / rows) as u16), row: (index % rows) as u16 };
            match layout.terms(cell) {
                [(part, 1)] => *slot = part.index(),
                terms => {
                    let mut terms = terms.to_vec();
                    terms.sort_unstable();
                    parity.entry(terms).or_default().push(index);
                }
            }
        }
        // A layered code has an order of its own, in which the groups' sums serve the wide checks.
        let index = |cell: Cell| cell.column.index() * rows + usize::from(cell.row);
        let mut steps: Vec<&Step> = layout.encoding_steps().unwrap_or_default().iter().collect();
        let mut seen = BTreeSet::new();
        steps.retain(|step| seen.insert(layout.terms(step.cell)));
        let mut parity: Vec<(Terms, Vec<usize>)> = parity.into_iter().collect();
        parity.sort_by_cached_key(|(_, cells)| {
            steps.iter().position(|step| cells.contains(&index(step.cell)))
        });
        for (number, (_, cells)) in parity.iter().enumerate() {
            cells.iter().for_each(|&index| slots[index] = parts + number);
        }
        let parity: Vec<Terms> = parity.into_iter().map(|(terms, _)| terms).collect();
        let look_back = if is_xor { LOOK_BACK } else { 0 };
        let sum = |number: usize| match steps.get(number) {
            Some(step) => step.inputs.iter().map(|&input| (slots[index(input)], 1)).collect(),
            None => shortest_sum(parts, &parity, number, look_back),
        };
        let sums: Vec<Sum> = (0..parity.len()).map(sum).collect();
        let fused = family.and_then(|family| match Groups::new(family, parts, &parity) {
            Some(groups) => Some(Fused::Groups(groups)),
            None if steps.is_empty() => None,
            None => Some(Fused::Layered(LayeredEncoder::new(family, parts, &sums))),
        });
        Self { parts, rows, is_xor, slots, sums, fused }
    }

    #[cfg(feature = "_internals")]
    pub(super) fn is_fused(&self) -> bool {
        self.fused.is_some()
    }

    pub fn parity_slots(&self) -> usize {
        self.sums.len()
    }

    pub fn slot(&self, cell: Cell) -> usize {
        self.slots[cell.column.index() * self.rows + usize::from(cell.row)]
    }

    /// Fills `parity` with the parity slots of `parts`, and `crcs` with the unsalted checksums of
    /// all slots' blocks, slot by slot. `cell_bytes` is a multiple of [`BLOCK_BYTES`].
    pub fn encode(&self, cell_bytes: usize, parts: &[u8], parity: &mut [u8], crcs: &mut [u32]) {
        let blocks = cell_bytes / BLOCK_BYTES;
        assert_eq!(cell_bytes, blocks * BLOCK_BYTES);
        assert_eq!(parts.len(), self.parts * cell_bytes);
        assert_eq!(parity.len(), self.parity_slots() * cell_bytes);
        assert_eq!(crcs.len(), (self.parts + self.parity_slots()) * blocks);

        if blocks == 0 {
            return;
        }
        let hashed = if self.is_xor { self.parts * blocks } else { crcs.len() };
        let hashed = &mut crcs[..hashed];
        match &self.fused {
            Some(Fused::Groups(groups)) => groups.encode(cell_bytes, parts, parity, hashed),
            Some(Fused::Layered(layered)) => layered.encode(cell_bytes, parts, parity, hashed),
            None => self.encode_by_blocks(cell_bytes, parts, parity, hashed),
        }
        if self.is_xor {
            self.derive_parity_crcs(blocks, crcs);
        }
    }

    /// Fills `parity`, and `crcs` for as many slots as it has room for. Takes one block of every slot
    /// at a time, so that each byte comes from memory once.
    fn encode_by_blocks(
        &self,
        cell_bytes: usize,
        parts: &[u8],
        parity: &mut [u8],
        crcs: &mut [u32],
    ) {
        let blocks = cell_bytes / BLOCK_BYTES;
        let mut outputs: Vec<_> =
            parity.chunks_mut(cell_bytes).map(|slot| slot.chunks_mut(BLOCK_BYTES)).collect();
        let mut row: Vec<&[u8]> = Vec::new();
        let mut inputs: Vec<Input> = Vec::new();
        for block in 0..blocks {
            let at = block * BLOCK_BYTES;
            row.clear();
            row.extend(parts.chunks(cell_bytes).map(|part| &part[at..at + BLOCK_BYTES]));
            for (sum, out) in self.sums.iter().zip(outputs.iter_mut().flat_map(Iterator::next)) {
                inputs.clear();
                inputs.extend(sum.iter().map(|&(slot, factor)| (row[slot], factor)));
                combine(out, &inputs);
                row.push(out);
            }
            for (slot_crcs, bytes) in crcs.chunks_mut(blocks).zip(&row) {
                slot_crcs[block] = crc32fast::hash(bytes);
            }
        }
    }

    fn derive_parity_crcs(&self, blocks: usize, crcs: &mut [u32]) {
        for (number, sum) in self.sums.iter().enumerate() {
            let (earlier, later) = crcs.split_at_mut((self.parts + number) * blocks);
            for (block, crc) in later[..blocks].iter_mut().enumerate() {
                *crc = xor_crcs(sum.iter().map(|&(slot, _)| earlier[slot * blocks + block]));
            }
        }
    }
}

/// Parity cell `number` as a sum of parts, or as an earlier parity slot and the parts in which the
/// two differ, whichever is shorter.
fn shortest_sum(parts: usize, parity: &[Terms], number: usize, look_back: usize) -> Sum {
    let terms = &parity[number];
    let slot_of = |&(part, factor): &(Part, u8)| (part.index(), factor);
    let mut shortest: Sum = terms.iter().map(slot_of).collect();
    for (earlier, base) in parity[..number].iter().enumerate().rev().take(look_back) {
        let difference = missing_from(base, terms).chain(missing_from(terms, base));
        let sum: Sum = difference.map(slot_of).chain([(parts + earlier, 1)]).collect();
        if sum.len() < shortest.len() {
            shortest = sum;
        }
    }
    shortest
}

fn missing_from<'a>(these: &'a Terms, of: &'a Terms) -> impl Iterator<Item = &'a (Part, u8)> {
    of.iter().filter(|term| these.binary_search(term).is_err())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::{block_crcs, random_bytes};

    fn encoder(spec: &str) -> Encoder {
        Encoder::new(&spec.parse().unwrap())
    }

    #[test]
    fn every_cell_and_checksum_matches_its_definition() {
        let specs = [
            "simplex:2",
            "simplex:3",
            "simplex:5",
            "fvy",
            "small:2",
            "small:3",
            "optimal:2,2",
            "general:5,2",
            "general:6,2",
            "copies:3",
            "rs:4+3",
            "rs:10+2",
            "layered:3,1",
            "layered:5,3",
            "layered:7,3",
            "layered:8,2",
            "layered:12,3",
            "layered:10,3,3",
        ];
        for spec in specs {
            let layout = spec.parse().unwrap();
            for (blocks, offset) in [(0, 0), (1, 1), (3, 37)] {
                for family in Family::detected().map(Some).chain([None]) {
                    check_stripe(&layout, Encoder::plan(&layout, family), blocks, offset);
                }
            }
        }
    }

    #[test]
    fn every_layered_code_is_encoded_as_it_is_defined() {
        for line in include_str!("../layout/layered/table.txt").lines() {
            if let Some((name, _)) = line.split_once(" = ") {
                let layout = name.parse().unwrap();
                check_stripe(&layout, Encoder::plan(&layout, Family::best()), 1, 0);
            }
        }
    }

    #[test]
    fn the_fused_kernel_of_every_width_matches_the_definition() {
        for parts in 1..=9 {
            let layout = format!("rs:{parts}+2").parse().unwrap();
            check_stripe(&layout, Encoder::plan(&layout, Family::best()), 2, parts);
        }
    }

    fn check_stripe(layout: &Layout, encoder: Encoder, blocks: usize, offset: usize) {
        let cell_bytes = blocks * BLOCK_BYTES;
        let slots = layout.parts() + encoder.parity_slots();
        // Parity and checksums start as noise, as in a buffer that is reused.
        let stripe = &mut random_bytes(blocks as u64, offset + slots * cell_bytes)[offset..];
        let mut crcs = vec![0xdead_beef; slots * blocks];
        let (parts, parity) = stripe.split_at_mut(layout.parts() * cell_bytes);
        encoder.encode(cell_bytes, parts, parity, &mut crcs);

        let bytes = |slot: usize| &stripe[slot * cell_bytes..][..cell_bytes];
        for column in (0..layout.nodes() as u16).map(Column) {
            for cell in (0..layout.cells() as u16).map(|row| Cell { column, row }) {
                let terms = layout.terms(cell).iter();
                let inputs: Vec<_> = terms.map(|&(part, by)| (bytes(part.index()), by)).collect();
                let mut expected = vec![0; cell_bytes];
                combine(&mut expected, &inputs);
                assert!(bytes(encoder.slot(cell)) == expected, "{layout}, {cell:?}");
            }
        }
        let mut expected = vec![0; crcs.len()];
        block_crcs(stripe, &mut expected);
        assert_eq!(crcs, expected, "{layout}");
    }

    #[test]
    fn every_family_takes_the_usual_layouts() {
        for spec in ["simplex:2", "simplex:3", "simplex:4", "fvy", "copies:3", "layered:12,3"] {
            for family in Family::detected() {
                let encoder = Encoder::plan(&spec.parse().unwrap(), Some(family));
                assert!(encoder.fused.is_some(), "{spec} on {}", family.name);
            }
        }
    }

    #[test]
    fn copies_and_equal_cells_take_no_parity_slot() {
        assert_eq!(encoder("copies:4").parity_slots(), 0);
        assert_eq!(encoder("simplex:3").parity_slots(), 4);
        // Its 258 cells are parts, sums of three parts, or sums of five.
        assert_eq!(encoder("general:6,2").parity_slots(), 20 + 6);
    }

    #[test]
    fn common_sums_are_shared() {
        assert!(encoder("simplex:3").sums.iter().all(|sum| sum.len() == 2));
        assert!(encoder("simplex:4").sums.iter().all(|sum| sum.len() == 2));
    }

    #[test]
    fn a_wide_check_takes_at_most_one_cell_from_each_group() {
        // It has 40 groups and 6 wide checks.
        let lengths: Vec<usize> = encoder("layered:12,3").sums.iter().map(Vec::len).collect();
        assert_eq!(lengths.iter().filter(|&&length| length == 2).count(), 40);
        assert!(lengths.len() == 46 && lengths.iter().all(|&length| length < 40), "{lengths:?}");
    }
}
