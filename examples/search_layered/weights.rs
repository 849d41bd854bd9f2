//! The wide checks of a layered code: a vector of g bits for each cell, which says what checks the
//! cell is in.
//!
//! A group that loses j cells leaves j-1 unknowns, whose vectors are the differences of those
//! cells' vectors. A set of lost nodes is survived if the vectors of its unknowns are independent.
//! Over GF(4) or GF(8) more sets are, and each cell is then written out as two or three.

use std::ops::Range;

use crate::random::Rng;

use crate::design::{Design, Nodes, members, subsets};

pub const MAX_CHECKS: usize = 12;
/// One step tries every value of this many neighbouring bits of a cell's vector.
const WINDOW_BITS: usize = 6;
const WINDOW: usize = 1 << WINDOW_BITS;
/// The odds of a value for each further set that it fails.
const ODDS: f64 = 0.03;

/// For each linear form on the window's bits, and each value of them: 0xFF where the form is 1.
static FORMS: [[u8; WINDOW]; WINDOW] = {
    let mut forms = [[0; WINDOW]; WINDOW];
    let mut at = 0;
    while at < WINDOW * WINDOW {
        let (form, value) = (at / WINDOW, at % WINDOW);
        forms[form][value] = ((form & value).count_ones() % 2 * 0xFF) as u8;
        at += 1;
    }
    forms
};

#[derive(Clone, Copy)]
pub struct Shape {
    /// The field is GF(2^degree).
    pub degree: usize,
    /// g, counted in bits.
    pub checks: usize,
}

impl Shape {
    /// Multiplies each entry of `vector` by the field's generator, a root of x^degree + x + 1.
    fn turned(self, vector: u16) -> u16 {
        let highest_bits = [0, 0xAAA, 0x924][self.degree - 1];
        let carries = (vector & highest_bits) >> (self.degree - 1);
        (vector & !highest_bits) << 1 ^ carries ^ carries << 1
    }

    /// Guesses how hard the search is, in bits: what the sets of lost nodes demand of random
    /// vectors, less a share of the freedom to choose them. `None` if no vectors can do.
    pub fn hardness(self, design: &Design, unknowns: &[usize]) -> Option<f64> {
        let mut demand = 0.0;
        for (count, &sets) in unknowns.iter().enumerate().filter(|(_, sets)| **sets > 0) {
            if count * self.degree > self.checks {
                return None;
            }
            let odds = |known| 1.0 - 0.5f64.powi((self.checks - known * self.degree) as i32);
            demand -= sets as f64 * (0..count).map(odds).product::<f64>().log2();
        }
        let freedom = (design.nodes * design.rows - design.groups.len()) * self.checks;
        Some(demand - 0.5 * freedom as f64)
    }
}

/// A group of the binary code: the node and the vector of each of its cells.
pub type Group = Vec<(usize, u16)>;

pub struct Weights {
    shape: Shape,
    groups: Vec<Range<usize>>,
    /// By cell.
    nodes: Vec<usize>,
    vectors: Vec<u16>,
    /// By set of lost nodes: the cells of each group that loses more than one.
    losses: Vec<Vec<Vec<usize>>>,
    /// By cell: the sets in which it is such a cell.
    sets_of: Vec<Vec<Constraint>>,
}

/// What one set of lost nodes asks of one cell: its vector less that of `mate`, another lost cell
/// of its group, must lie outside the span of the differences of the `others`.
struct Constraint {
    set: usize,
    mate: u8,
    others: Vec<[u8; 2]>,
}

impl Weights {
    pub fn random(design: &Design, losses: usize, shape: Shape, random: &mut Rng) -> Self {
        let (mut nodes, mut groups) = (Vec::new(), Vec::new());
        for &group in &design.groups {
            groups.push(nodes.len()..nodes.len() + group.count_ones() as usize);
            nodes.extend(members(group));
        }
        let lost_cells = |lost: Nodes| -> Vec<Vec<usize>> {
            let hit = design.groups.iter().zip(&groups);
            hit.filter(|(group, _)| (*group & lost).count_ones() > 1)
                .map(|(_, cells)| cells.clone().filter(|&x| lost >> nodes[x] & 1 == 1).collect())
                .collect()
        };
        let losses: Vec<_> = subsets(design.nodes, losses).into_iter().map(lost_cells).collect();
        let mut sets_of: Vec<Vec<Constraint>> = nodes.iter().map(|_| Vec::new()).collect();
        for (set, lost) in losses.iter().enumerate() {
            for cells in lost {
                for &cell in cells {
                    let mate = if cells[0] == cell { cells[1] } else { cells[0] } as u8;
                    sets_of[cell].push(Constraint { set, mate, others: pairs(lost, Some(cell)) });
                }
            }
        }
        let vectors = nodes.iter().map(|_| random.below(1 << shape.checks) as u16).collect();
        Self { shape, groups, nodes, vectors, losses, sets_of }
    }

    /// Changes the vectors of sets that fail until none does, or `work` sets have been looked at.
    pub fn solve(&mut self, mut work: usize, random: &mut Rng) -> bool {
        let mut failing = Failing::new(self.losses.len());
        for (set, lost) in self.losses.iter().enumerate() {
            let pairs = pairs(lost, None);
            let rank = self.shape.checks - self.annihilators(&pairs).1;
            failing.mark(set, rank < pairs.len() * self.shape.degree);
        }
        let mut verdicts = Vec::new();
        while let Some(&set) = random.choice(&failing.sets) {
            let cells = &self.losses[set][random.below(self.losses[set].len())];
            let cell = cells[random.below(cells.len())];
            let Some(left) = work.checked_sub(self.sets_of[cell].len() + 4) else { return false };
            work = left;
            let (shift, failures) = self.judge(cell, &mut verdicts, random);
            let value = draw(&failures[..WINDOW.min(1 << self.shape.checks)], random);
            self.vectors[cell] ^= (value as u16) << shift;
            for (constraint, (fails_anyway, fails)) in self.sets_of[cell].iter().zip(&verdicts) {
                failing.mark(constraint.set, *fails_anyway || fails[value] != 0);
            }
        }
        true
    }

    /// Walks among the solutions towards cheap reads with two nodes lost, for about `work` steps.
    pub fn polish(&mut self, work: usize, random: &mut Rng) {
        let (mut reads, mut verdicts) = (wide_reads(&self.binary(), self.shape.checks), Vec::new());
        let mut spent = 0;
        while spent < work {
            let cell = random.below(self.vectors.len());
            let (shift, failures) = self.judge(cell, &mut verdicts, random);
            spent += 50 * (verdicts.len() + 4);
            let sound = (1..WINDOW.min(1 << self.shape.checks)).filter(|&x| failures[x] == 0);
            let Some(&value) = random.choice(&sound.collect::<Vec<_>>()) else { continue };
            self.vectors[cell] ^= (value as u16) << shift;
            spent += (self.vectors.len() * self.shape.degree * 2) << self.shape.checks;
            match wide_reads(&self.binary(), self.shape.checks) {
                now if now <= reads => reads = now,
                _ => self.vectors[cell] ^= (value as u16) << shift,
            }
        }
    }

    pub fn binary(&self) -> Vec<Group> {
        let (mut vectors, mut groups) = (self.vectors.clone(), Vec::new());
        for _ in 0..self.shape.degree {
            for cells in &self.groups {
                groups.push(cells.clone().map(|cell| (self.nodes[cell], vectors[cell])).collect());
            }
            vectors.iter_mut().for_each(|vector| *vector = self.shape.turned(*vector));
        }
        groups
    }

    /// Picks a window of the cell's vector. Returns where it starts, and how many sets fail after
    /// each change to it. `verdicts` says for each set whether it fails whatever the change, and
    /// which changes fail it.
    fn judge(
        &self,
        cell: usize,
        verdicts: &mut Vec<(bool, [u8; WINDOW])>,
        random: &mut Rng,
    ) -> (usize, [u8; WINDOW]) {
        let shift = random.below(self.shape.checks.saturating_sub(WINDOW_BITS) + 1);
        let mut failures = [0u8; WINDOW];
        verdicts.clear();
        for Constraint { mate, others, .. } in &self.sets_of[cell] {
            let (forms, count) = self.annihilators(others);
            let difference = self.vectors[cell] ^ self.vectors[usize::from(*mate)];
            let mut fails = [1; WINDOW];
            for &form in forms.iter().filter(|&&form| form != 0) {
                let wanted = ((form & difference).count_ones() % 2 * 0xFF) as u8;
                let values = &FORMS[usize::from(form >> shift) % WINDOW];
                fails = std::array::from_fn(|value| fails[value] & !(values[value] ^ wanted));
            }
            failures = std::array::from_fn(|value| failures[value].saturating_add(fails[value]));
            verdicts.push((count + others.len() * self.shape.degree > self.shape.checks, fails));
        }
        (shift, failures)
    }

    /// A basis of the linear forms that are zero on the differences of `pairs`, among zeros, and
    /// its size. Most of the search's time is spent here, so the loops are shaped for SIMD.
    fn annihilators(&self, pairs: &[[u8; 2]]) -> ([u16; 16], usize) {
        let all = (1 << self.shape.checks) - 1;
        let mut forms: [u16; 16] = std::array::from_fn(|bit| 1 << bit & all);
        let mut count = self.shape.checks;
        for &[a, b] in pairs {
            let mut vector = self.vectors[usize::from(a)] ^ self.vectors[usize::from(b)];
            for _ in 0..self.shape.degree {
                let odd =
                    forms.map(|form| ((form & vector).count_ones() as u16 & 1).wrapping_neg());
                let pivot = (0..16).map(|at| forms[at] & odd[at]).max().unwrap_or(0);
                forms = std::array::from_fn(|at| forms[at] ^ (pivot & odd[at]));
                count -= usize::from(pivot != 0);
                vector = self.shape.turned(vector);
            }
        }
        (forms, count)
    }
}

/// One pair of cells for each unknown, leaving one cell out.
fn pairs(lost: &[Vec<usize>], left_out: Option<usize>) -> Vec<[u8; 2]> {
    let mut pairs = Vec::new();
    for cells in lost {
        let mut cells = cells.iter().filter(|&&cell| Some(cell) != left_out).map(|&x| x as u8);
        if let Some(first) = cells.next() {
            pairs.extend(cells.map(|cell| [first, cell]));
        }
    }
    pairs
}

/// A value, most likely one with the fewest failures.
fn draw(failures: &[u8], random: &mut Rng) -> usize {
    let least = failures.iter().copied().min().unwrap_or(0);
    let table = [1.0, ODDS, ODDS * ODDS, ODDS * ODDS * ODDS, 0.0];
    let odds = |&count: &u8| table[usize::from(count - least).min(4)];
    let mut left = random.fraction() * failures.iter().map(odds).sum::<f64>();
    let is_drawn = |count| {
        left -= odds(count);
        left < 0.0
    };
    failures.iter().position(is_drawn).unwrap_or(0)
}

/// The sets that are not survived.
struct Failing {
    sets: Vec<usize>,
    places: Vec<Option<usize>>,
}

impl Failing {
    fn new(sets: usize) -> Self {
        Self { sets: Vec::new(), places: vec![None; sets] }
    }

    fn mark(&mut self, set: usize, fails: bool) {
        match (self.places[set], fails) {
            (None, true) => {
                self.places[set] = Some(self.sets.len());
                self.sets.push(set);
            }
            (Some(place), false) => {
                self.places[self.sets[self.sets.len() - 1]] = Some(place);
                self.sets.swap_remove(place);
                self.places[set] = None;
            }
            _ => {}
        }
    }
}

/// About the cells read, summed over each pair of nodes and each group that loses two cells with
/// them. Such a read needs a sum of wide checks that tells apart the two cells of that group, and
/// of no other.
fn wide_reads(groups: &[Group], checks: usize) -> usize {
    let is_in = |sum: usize, vector: u16| (sum & usize::from(vector)).count_ones() as usize % 2;
    let length = |sum: usize| -> usize {
        let in_group = |group: &Group| {
            let cells: usize = group.iter().map(|&(_, vector)| is_in(sum, vector)).sum();
            cells.min(group.len() - cells)
        };
        groups.iter().map(in_group).sum()
    };
    let mut sums: Vec<(usize, usize)> = (1..1 << checks).map(|sum| (length(sum), sum)).collect();
    sums.sort_unstable();
    let mut meetings = Vec::new();
    for group in groups {
        for (at, &(a, one)) in group.iter().enumerate() {
            meetings.extend(group[..at].iter().map(|&(b, two)| ((a, b), one ^ two)));
        }
    }
    meetings.sort_unstable();
    let mut reads = 0;
    for shared in meetings.chunk_by(|one, two| one.0 == two.0) {
        for wanted in 0..shared.len() {
            let isolates = |&&(_, sum): &&(usize, usize)| {
                (0..shared.len()).all(|at| is_in(sum, shared[at].1) == usize::from(at == wanted))
            };
            reads += sums.iter().find(isolates).map_or(0, |&(length, _)| length);
        }
    }
    reads
}
