//! Encodes a layered code in one pass over its parts, a group at a time.
//!
//! Invariant: each part is in exactly one pass, which hashes it. The parity slots that are sums of
//! a group's parts come first, and each is made by that group's pass. Every later slot is the total
//! that the passes have left for it, if it has one, plus a few earlier slots.

use super::kernel::{Family, Input, MAX_SCATTER_INPUTS, Scatter, Totals};
use super::{BLOCK_BYTES, Sum, combine};

#[derive(Clone, Debug)]
pub(super) struct LayeredEncoder {
    family: Family,
    /// Those that make a parity slot come first, in the order of their slots.
    passes: Vec<Pass>,
    later_slots: Vec<LaterSlot>,
    totals: usize,
}

#[derive(Clone, Debug)]
struct Pass {
    parts: Vec<usize>,
    /// For each part, and then for their sum, the totals that it is added to.
    targets: Vec<Vec<usize>>,
}

#[derive(Clone, Debug)]
struct LaterSlot {
    total: Option<usize>,
    slots: Vec<usize>,
}

impl LayeredEncoder {
    /// `sums` has an XOR of earlier slots for each parity slot.
    pub fn new(family: Family, parts: usize, sums: &[Sum]) -> Self {
        let slots_of = |sum: &Sum| sum.iter().map(|&(slot, _)| slot).collect::<Vec<_>>();
        let (mut groups, mut ungrouped) = (Vec::new(), (0..parts).collect::<Vec<_>>());
        for slots in sums.iter().map(slots_of) {
            let is_group = slots.iter().all(|slot| ungrouped.contains(slot));
            if !is_group || slots.len() > MAX_SCATTER_INPUTS {
                break;
            }
            ungrouped.retain(|part| !slots.contains(part));
            groups.push(slots);
        }
        let summed = groups.len();
        // Two at a time, since hashing one alone would wait for each multiplication.
        groups.extend(ungrouped.chunks(2).map(<[usize]>::to_vec));

        let mut targets = vec![Vec::new(); parts + summed];
        let (mut later_slots, mut totals) = (Vec::new(), 0);
        for mut slots in sums[summed..].iter().map(slots_of) {
            let total = (slots.len() > MAX_SCATTER_INPUTS).then_some(totals);
            if total.is_some() {
                for slot in slots.extract_if(.., |slot| *slot < parts + summed) {
                    targets[slot].push(totals);
                }
                totals += 1;
            }
            later_slots.push(LaterSlot { total, slots });
        }
        let pass = |(number, group): (usize, Vec<usize>)| {
            let of_sum = targets.get(parts + number).cloned().unwrap_or_default();
            let of_parts = group.iter().map(|&part| targets[part].clone());
            Pass { targets: of_parts.chain([of_sum]).collect(), parts: group }
        };
        Self {
            family,
            passes: groups.into_iter().enumerate().map(pass).collect(),
            later_slots,
            totals,
        }
    }

    /// Fills `parity`, and `crcs` with the checksums of the parts.
    pub fn encode(&self, cell_bytes: usize, parts: &[u8], parity: &mut [u8], crcs: &mut [u32]) {
        let blocks = cell_bytes / BLOCK_BYTES;
        let mut outputs: Vec<_> =
            parity.chunks_mut(cell_bytes).map(|slot| slot.chunks_mut(BLOCK_BYTES)).collect();
        let summed = outputs.len() - self.later_slots.len();
        let (group_sums, later) = outputs.split_at_mut(summed);
        let (mut totals, mut row) = (Totals::zeroed(self.totals), Vec::<&[u8]>::new());
        for block in 0..blocks {
            row.clear();
            row.extend(
                parts.chunks(cell_bytes).map(|it| &it[block * BLOCK_BYTES..][..BLOCK_BYTES]),
            );
            let mut group_sums = group_sums.iter_mut().flat_map(Iterator::next);
            for Pass { parts, targets } in &self.passes {
                let mut inputs: [&[u8]; MAX_SCATTER_INPUTS] = Default::default();
                inputs.iter_mut().zip(parts).for_each(|(input, &part)| *input = row[part]);
                let mut sum = group_sums.next();
                let hashed = self.family.scatter(Scatter {
                    inputs: &inputs[..parts.len()],
                    sum: sum.as_deref_mut(),
                    targets,
                    totals: &mut totals,
                });
                for (part, crc) in parts.iter().zip(hashed) {
                    crcs[part * blocks + block] = crc;
                }
                row.extend(sum.map(|sum| &*sum));
            }
            let mut inputs: Vec<Input> = Vec::new();
            for (slot, out) in
                self.later_slots.iter().zip(later.iter_mut().flat_map(Iterator::next))
            {
                inputs.clear();
                inputs.extend(slot.total.map(|total| (totals.block(total), 1)));
                inputs.extend(slot.slots.iter().map(|&slot| (row[slot], 1)));
                combine(out, &inputs);
                row.push(out);
            }
            totals.clear();
        }
    }
}
