//! The cost of a symmetric code: its cells, and the copies that it still needs to reach k.
//!
//! Invariant: the cost is always that of a real code, since a plain copy of a part on a free node
//! is one more recovery set. So the search has no constraint to keep.

use crate::group::Action;

pub const MAX_NODES: usize = 16;
/// So that a cell is a `u64`.
pub const MAX_PARTS: usize = 64;

/// A node, and a set of parts.
pub type Cell = (usize, u64);

pub fn bits(mut set: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let bit = (set != 0).then(|| set.trailing_zeros() as usize);
        set &= set.wrapping_sub(1);
        bit
    })
}

/// A subspace in reduced echelon form, with the plain parts kept apart as one set.
#[derive(Clone, Default)]
pub struct Space {
    pub plain: u64,
    pub sums: Vec<u64>,
}

impl Space {
    /// Most of the search's time is spent here, so the inner loop is shaped for SIMD.
    fn reduce(&mut self) {
        let length = self.sums.len();
        if length == 0 {
            return;
        }
        self.sums.iter_mut().for_each(|sum| *sum &= !self.plain);
        if length > 1 {
            self.sums.extend([0; 7]);
            let (chunks, _) = self.sums.as_chunks_mut::<8>();
            for at in 0..length {
                let row = chunks[at / 8][at % 8];
                let pivot = row & row.wrapping_neg();
                for (chunk, first) in chunks.iter_mut().zip((0..).step_by(8)) {
                    *chunk = std::array::from_fn(|lane| {
                        let clear = (chunk[lane] & pivot != 0) & (first + lane != at);
                        chunk[lane] ^ (row & u64::from(clear).wrapping_neg())
                    });
                }
            }
        }
        let mut kept = 0;
        for at in 0..length {
            let sum = self.sums[at];
            let is_sum = sum & sum.wrapping_sub(1) != 0;
            self.plain |= sum & u64::from(!is_sum).wrapping_neg();
            self.sums[kept] = sum;
            kept += usize::from(is_sum);
        }
        self.sums.truncate(kept);
    }

    pub fn dimension(&self) -> usize {
        self.plain.count_ones() as usize + self.sums.len()
    }

    pub fn basis(&self) -> impl Iterator<Item = u64> {
        bits(self.plain).map(|part| 1 << part).chain(self.sums.iter().copied())
    }
}

/// What a code must achieve.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Goal {
    /// Whether every part must be on some node as it is.
    pub direct: bool,
    pub availability: usize,
    pub nodes: usize,
}

/// One pair of nodes from an orbit of pairs.
struct Pair {
    nodes: [usize; 2],
    /// By the part that this pair spans: the leading parts that its images span, and those images.
    edges: Vec<Vec<(u8, u8, u8)>>,
}

/// The sizes and the symmetry that a code is to have.
pub struct Shape {
    pub goal: Goal,
    pub parts: usize,
    pub on_nodes: Action,
    pub on_parts: Action,
    /// The first part of each orbit, and the orbit's size. Only these need to be judged.
    pub leaders: Vec<(usize, usize)>,
    pairs: Vec<Pair>,
    /// Of the code last costed.
    pub spaces: Vec<Space>,
    joint: Space,
    graphs: Vec<[u16; MAX_NODES]>,
}

impl Shape {
    pub fn new(on_nodes: Action, on_parts: Action, goal: Goal) -> Self {
        let (nodes, parts) = (on_nodes[0].len(), on_parts[0].len());
        let orbit = |part: usize| on_parts.iter().fold(0u64, |set, images| set | 1 << images[part]);
        let leaders: Vec<_> = (0..parts)
            .filter(|&part| orbit(part).trailing_zeros() as usize == part)
            .map(|part| (part, orbit(part).count_ones() as usize))
            .collect();
        let mut leader_of = vec![None; parts];
        leaders.iter().zip(0..).for_each(|(&(part, _), at)| leader_of[part] = Some(at));
        let (mut pairs, mut seen) = (Vec::new(), [0u16; MAX_NODES]);
        for (a, b) in (0..nodes).flat_map(|b| (0..b).map(move |a| (a, b))) {
            if seen[a] >> b & 1 == 1 {
                continue;
            }
            let mut edges = vec![Vec::new(); parts];
            for (node_images, part_images) in on_nodes.iter().zip(&on_parts) {
                let (a, b) =
                    (node_images[a].min(node_images[b]), node_images[a].max(node_images[b]));
                if seen[a as usize] >> b & 1 == 0 {
                    seen[a as usize] |= 1 << b;
                    for (edges, &image) in edges.iter_mut().zip(part_images) {
                        edges.extend(leader_of[image as usize].map(|leader| (leader, a, b)));
                    }
                }
            }
            pairs.push(Pair { nodes: [a, b], edges });
        }
        let (spaces, joint) = (vec![Space::default(); nodes], Space::default());
        let graphs = vec![[0; MAX_NODES]; leaders.len()];
        Self { goal, parts, on_nodes, on_parts, leaders, pairs, spaces, joint, graphs }
    }

    pub fn without_symmetry(&self) -> Self {
        let identity = |points: usize| vec![(0..points as u8).collect()];
        Self::new(identity(self.goal.nodes), identity(self.parts), self.goal)
    }

    pub fn image(&self, element: usize, sum: u64) -> u64 {
        bits(sum).fold(0, |image, part| image | 1 << self.on_parts[element][part])
    }

    pub fn orbit(&self, (node, sum): Cell) -> Vec<Cell> {
        let image =
            |element: usize| (self.on_nodes[element][node].into(), self.image(element, sum));
        let mut orbit: Vec<Cell> = (0..self.on_nodes.len()).map(image).collect();
        if orbit[1..].contains(&orbit[0]) {
            orbit.sort_unstable();
            orbit.dedup();
        }
        orbit
    }

    /// The cells held, and the copies needed.
    pub fn cost(&mut self, orbits: &[Vec<Cell>]) -> (usize, usize) {
        for space in &mut self.spaces {
            space.plain = 0;
            space.sums.clear();
        }
        for &(node, sum) in orbits.iter().flatten() {
            match sum.is_power_of_two() {
                true => self.spaces[node].plain |= sum,
                false => self.spaces[node].sums.push(sum),
            }
        }
        self.spaces.iter_mut().for_each(Space::reduce);
        self.graphs.fill([0; MAX_NODES]);
        for pair in &self.pairs {
            let [a, b] = pair.nodes.map(|node| &self.spaces[node]);
            self.joint.plain = a.plain | b.plain;
            self.joint.sums.clear();
            self.joint.sums.extend(a.sums.iter().chain(&b.sums));
            self.joint.reduce();
            for part in bits(self.joint.plain & !(a.plain | b.plain)) {
                for &(leader, a, b) in &pair.edges[part] {
                    self.graphs[leader as usize][a as usize] |= 1 << b;
                    self.graphs[leader as usize][b as usize] |= 1 << a;
                }
            }
        }
        let mut needed = 0;
        for (&(part, orbit), graph) in self.leaders.iter().zip(&self.graphs) {
            let homes = self.spaces.iter().filter(|space| space.plain >> part & 1 == 1).count();
            let wanted = self.goal.availability.saturating_sub(homes);
            let pairs = matching(graph, graph.iter().fold(0, |all, row| all | row), wanted);
            let (short, free) = (wanted - pairs, self.goal.nodes - homes - 2 * pairs);
            // With no free node left, a pair gives way to two copies.
            let copies = short + short.saturating_sub(free);
            needed += orbit * copies.max(usize::from(self.goal.direct && homes == 0));
        }
        (self.spaces.iter().map(Space::dimension).sum(), needed)
    }
}

/// The size of a maximum matching among the nodes of `open`, or `enough` if that is less. The
/// graphs are tiny and sparse, so branching beats a general algorithm many times over.
fn matching(graph: &[u16; MAX_NODES], open: u16, enough: usize) -> usize {
    if open == 0 || enough == 0 {
        return 0;
    }
    // Some maximum matching covers any given node that has a neighbour.
    let node = open.trailing_zeros() as usize;
    let rest = open & (open - 1);
    if graph[node] & rest == 0 {
        return matching(graph, rest, enough);
    }
    let (mut best, most) = (0, enough.min(open.count_ones() as usize / 2));
    for mate in bits((graph[node] & rest).into()) {
        if best < most {
            best = best.max(1 + matching(graph, rest & !(1 << mate), enough - 1));
        }
    }
    best
}
