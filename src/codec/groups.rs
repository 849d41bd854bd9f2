//! Splits a stripe into groups that the fused kernel can encode, one pass each.
//!
//! Invariant: every slot is in exactly one group, and a parity slot's parts are all in its group.
//! So each byte is still read once, and a wide layout such as `fvy` becomes a few narrow ones.

use petgraph::unionfind::UnionFind;

use super::kernel::{Family, FusedKernel, Product};
use super::{BLOCK_BYTES, Terms};

/// Some parts, and all the parity slots that depend on them.
#[derive(Clone, Debug)]
struct Group {
    parts: Vec<usize>,
    /// Counted from the first parity slot.
    parity: Vec<usize>,
    /// A row for each of `parity`, with a factor for each of `parts`.
    factors: Vec<u8>,
    kernel: FusedKernel,
}

#[derive(Clone, Debug)]
pub(super) struct Groups(Vec<Group>);

impl Groups {
    /// `None` if the family has no fused kernel for one of the groups.
    pub fn new(family: Family, parts: usize, parity: &[Terms]) -> Option<Self> {
        let mut sets = UnionFind::new(parts + parity.len());
        for (number, terms) in parity.iter().enumerate() {
            for (part, _) in terms {
                sets.union(part.index(), parts + number);
            }
        }
        let labels: Vec<usize> = sets.into_labeling();
        let mut slots: Vec<usize> = (0..labels.len()).collect();
        slots.sort_by_key(|&slot| labels[slot]);

        let group = |slots: &[usize]| {
            let (inputs, outputs) = slots.split_at(slots.partition_point(|&slot| slot < parts));
            let outputs: Vec<usize> = outputs.iter().map(|slot| slot - parts).collect();
            let factor = |output: usize, input: usize| {
                let term = parity[output].iter().find(|(part, _)| part.index() == input);
                term.map_or(0, |&(_, factor)| factor)
            };
            let row = |&output: &usize| inputs.iter().map(move |&input| factor(output, input));
            let factors: Vec<u8> = outputs.iter().flat_map(row).collect();
            let kernel = FusedKernel::find(family, inputs.len(), &factors)?;
            Some(Group { parts: inputs.to_vec(), parity: outputs, factors, kernel })
        };
        slots.chunk_by(|&a, &b| labels[a] == labels[b]).map(group).collect::<Option<_>>().map(Self)
    }

    /// Fills `parity`, and `crcs` for as many slots as it has room for: the parts, or all.
    pub fn encode(&self, cell_bytes: usize, parts: &[u8], parity: &mut [u8], crcs: &mut [u32]) {
        let first_parity = parts.len() / cell_bytes;
        let mut parity: Vec<_> = parity.chunks_mut(cell_bytes).map(Some).collect();
        let mut crcs: Vec<_> = crcs.chunks_mut(cell_bytes / BLOCK_BYTES).map(Some).collect();
        for group in &self.0 {
            let inputs = group.parts.iter().map(|part| &parts[part * cell_bytes..][..cell_bytes]);
            let parity_slots = group.parity.iter().map(|number| first_parity + number);
            let slots = group.parts.iter().copied().chain(parity_slots);
            group.kernel.run(Product {
                inputs: inputs.collect(),
                outputs: group.parity.iter().filter_map(|&number| parity[number].take()).collect(),
                factors: &group.factors,
                crcs: slots.filter_map(|slot| crcs.get_mut(slot)?.take()).collect(),
            });
        }
    }
}
