//! The groups of a layered code, as the blocks of a design on its nodes.
//!
//! Invariant: every node is in equally many groups, and no group has a node twice.

use crate::random::Rng;

/// Up to this many sets of lost nodes are judged one by one. Beyond, only pairs of nodes are.
const MOST_JUDGED_SETS: usize = 600;

/// A set of nodes, one bit each.
pub type Nodes = u32;

pub fn members(mut set: Nodes) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let node = (set != 0).then(|| set.trailing_zeros() as usize);
        set &= set.wrapping_sub(1);
        node
    })
}

/// Every set of `size` out of `nodes`.
pub fn subsets(nodes: usize, size: usize) -> Vec<Nodes> {
    if size == 0 {
        return vec![0];
    }
    let ending_at = |last| subsets(last, size - 1).into_iter().map(move |set| set | 1 << last);
    (0..nodes).flat_map(ending_at).collect()
}

#[derive(Clone)]
pub struct Design {
    pub nodes: usize,
    /// t: the groups that each node is in.
    pub rows: usize,
    pub groups: Vec<Nodes>,
}

impl Design {
    /// The fewest groups of at most `width` nodes, dealt out in turn. `None` if one would be a
    /// single cell.
    pub fn dealt(nodes: usize, rows: usize, width: usize) -> Option<Self> {
        let (cells, mut next) = (nodes * rows, 0);
        let count = cells.div_ceil(width);
        let mut group = |number: usize| {
            let size = (cells + number) / count;
            next += size;
            (next - size..next).fold(0, |set, cell| set | 1 << (cell % nodes))
        };
        let groups = (0..count).map(&mut group).collect();
        (width <= nodes && cells >= 2 * count).then_some(Self { nodes, rows, groups })
    }

    /// The lost cells that their groups cannot give back: all but one in each group.
    pub fn unknowns(&self, lost: Nodes) -> usize {
        let hit = self.groups.iter().filter(|&&group| group & lost != 0).count();
        lost.count_ones() as usize * self.rows - hit
    }

    /// Anneals until pairs of nodes meet equally often, and no `losses` nodes leave many unknowns.
    pub fn anneal(&mut self, losses: usize, steps: usize, random: &mut Rng) {
        self.walk(&[], steps * 8, random);
        let sets = subsets(self.nodes, losses);
        if losses > 2 && sets.len() <= MOST_JUDGED_SETS {
            self.walk(&sets, steps, random);
        }
    }

    /// Each step has two groups trade a node.
    fn walk(&mut self, sets: &[Nodes], steps: usize, random: &mut Rng) {
        let mut energy = Energy::of(self, sets);
        let (mut now, mut best) = (energy.total(), (energy.total(), self.groups.clone()));
        for step in 0..steps {
            let temperature = 0.9 - 0.7 * step as f64 / steps as f64;
            let [one, two] = [(); 2].map(|()| random.below(self.groups.len()));
            let old = [self.groups[one], self.groups[two]];
            let (Some(a), Some(b)) = (any(old[0] & !old[1], random), any(old[1] & !old[0], random))
            else {
                continue;
            };
            let new = old.map(|group| group ^ a ^ b);
            energy.exchange(old, new);
            let then = energy.total();
            if then <= now || random.fraction() < ((now - then) as f64 / temperature).exp() {
                (self.groups[one], self.groups[two], now) = (new[0], new[1], then);
                if now < best.0 {
                    best = (now, self.groups.clone());
                }
            } else {
                energy.exchange(new, old);
            }
        }
        self.groups = best.1;
    }
}

fn any(set: Nodes, random: &mut Rng) -> Option<Nodes> {
    let count = set.count_ones() as usize;
    members(set).nth(random.below(count.max(1))).map(|node| 1 << node)
}

/// How uneven a design is.
struct Energy<'a> {
    /// The groups that each pair of nodes shares.
    meetings: [[i32; 32]; 32],
    squares: i32,
    sets: &'a [Nodes],
    /// For each of `sets`, its unknowns beyond the mean, which is rounded up.
    excess: Vec<i32>,
}

impl<'a> Energy<'a> {
    fn of(design: &Design, sets: &'a [Nodes]) -> Self {
        let unknowns: Vec<usize> = sets.iter().map(|&set| design.unknowns(set)).collect();
        let mean = unknowns.iter().sum::<usize>().div_ceil(sets.len().max(1));
        let excess = unknowns.iter().map(|&count| count as i32 - mean as i32).collect();
        let mut energy = Self { meetings: [[0; 32]; 32], squares: 0, sets, excess };
        for &group in &design.groups {
            energy.meet(group, 1);
        }
        energy
    }

    fn meet(&mut self, group: Nodes, change: i32) {
        for a in members(group) {
            for b in members(group & ((1 << a) - 1)) {
                self.squares += 2 * change * self.meetings[a][b] + 1;
                self.meetings[a][b] += change;
            }
        }
    }

    fn exchange(&mut self, old: [Nodes; 2], new: [Nodes; 2]) {
        for (old, new) in old.into_iter().zip(new) {
            self.meet(old, -1);
            self.meet(new, 1);
            for (excess, set) in self.excess.iter_mut().zip(self.sets) {
                *excess += i32::from(old & set != 0) - i32::from(new & set != 0);
            }
        }
    }

    fn total(&self) -> i32 {
        self.squares + self.excess.iter().map(|&excess| excess.max(0)).sum::<i32>()
    }
}
