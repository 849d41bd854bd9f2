//! A Metropolis walk over the codes of one shape. Each step changes one orbit of cells.

use fastrand::Rng;

use crate::shape::{Cell, Shape, Space, bits};

pub struct Walk {
    pub shape: Shape,
    random: Rng,
    /// In cells.
    temperature: f64,
    orbits: Vec<Vec<Cell>>,
    cost: usize,
    best: (usize, Vec<Vec<Cell>>),
}

impl Walk {
    pub fn new(shape: Shape, mut random: Rng) -> Self {
        let largest_orbit = shape.leaders.iter().map(|leader| leader.1).max().unwrap_or(1);
        let temperature = largest_orbit as f64 * (0.12 + 0.2 * random.f64());
        let cost = shape.parts * shape.goal.availability;
        Self { shape, random, temperature, orbits: Vec::new(), cost, best: (cost, Vec::new()) }
    }

    /// The least overhead met so far.
    pub fn overhead(&self) -> f64 {
        self.best.0 as f64 / self.shape.parts as f64
    }

    pub fn run(&mut self, steps: usize) {
        for _ in 0..steps {
            self.step();
        }
    }

    fn step(&mut self) {
        let kind = if self.orbits.is_empty() { 0 } else { self.random.u8(..16) };
        let old =
            (kind >= 4).then(|| self.orbits.swap_remove(self.random.usize(..self.orbits.len())));
        let node = self.random.usize(..self.shape.goal.nodes);
        let new = match (kind, old.as_ref().map(|orbit| orbit[0])) {
            (0 | 1 | 4, _) => (node, self.any_part()),
            (5, _) | (_, None) => (node, self.helper()),
            (6, Some((node, _))) => (node, self.helper()),
            (7 | 8, Some((_, sum))) => (node, sum),
            (9 | 10, Some((node, sum))) => (node, sum ^ self.any_part()),
            (11, Some((node, sum))) => (node, sum ^ self.part_of(sum) ^ self.any_part()),
            (12, Some((node, sum))) => (node, sum ^ self.any_cell().1),
            _ => (node, 0),
        };
        let new = if self.random.u8(..4) == 0 { self.symmetrised(new) } else { new };
        if new.1 != 0 {
            self.orbits.push(self.shape.orbit(new));
        }
        let (held, needed) = self.shape.cost(&self.orbits);
        let rise = (held + needed) as f64 - self.cost as f64;
        // A cell that adds nothing to its node is free, and such cells would pile up.
        let is_idle = old.is_none() && self.orbits.iter().map(Vec::len).sum::<usize>() > 2 * held;
        if !is_idle && (rise <= 0.0 || self.random.f64() < (-rise / self.temperature).exp()) {
            self.cost = held + needed;
            if self.cost < self.best.0 {
                self.best = (self.cost, self.orbits.clone());
            }
        } else {
            self.orbits.truncate(self.orbits.len() - usize::from(new.1 != 0));
            self.orbits.extend(old);
        }
    }

    fn any_part(&mut self) -> u64 {
        1 << self.random.usize(..self.shape.parts)
    }

    fn part_of(&mut self, sum: u64) -> u64 {
        1 << bits(sum).nth(self.random.usize(..sum.count_ones() as usize)).unwrap_or(0)
    }

    fn any_cell(&mut self) -> Cell {
        let Some(orbit) = self.random.choice(&self.orbits) else { return (0, 0) };
        orbit[self.random.usize(..orbit.len())]
    }

    /// A cell that gives some part when it is paired with some node.
    fn helper(&mut self) -> u64 {
        let (node, first) = self.any_cell();
        let mut sum = first ^ self.any_part();
        let space = &self.shape.spaces[node];
        while space.dimension() > 1 && self.random.bool() {
            sum ^= space.basis().nth(self.random.usize(..space.dimension())).unwrap_or(0);
        }
        sum
    }

    /// Closes a cell under a symmetry that fixes its node, so that its orbit is short and cheap.
    fn symmetrised(&mut self, (node, mut sum): Cell) -> Cell {
        let elements = self.shape.on_nodes.len();
        let start = self.random.usize(..elements);
        let fixes = |&element: &usize| usize::from(self.shape.on_nodes[element][node]) == node;
        if let Some(element) = (start..elements).find(fixes) {
            while self.shape.image(element, sum) != sum {
                sum |= self.shape.image(element, sum);
            }
        }
        (node, sum)
    }

    /// The best code met, with the copies that it needs. Its nodes may hold unequal numbers of cells.
    pub fn best_code(&mut self) -> Vec<Space> {
        let mut orbits = self.best.1.clone();
        // Copies that keep the symmetry keep the nodes even, so they come first.
        add_copies(&mut self.shape, &mut orbits);
        let mut plain = self.shape.without_symmetry();
        add_copies(&mut plain, &mut orbits);
        assert_eq!(plain.cost(&orbits).1, 0, "the code is short of recovery sets");
        plain.spaces
    }
}

/// Adds each orbit of copies that costs no more than it saves, on the emptiest nodes first.
fn add_copies(shape: &mut Shape, orbits: &mut Vec<Vec<Cell>>) {
    for (part, _) in shape.leaders.clone() {
        for _ in 0..shape.goal.availability {
            let (held, needed) = shape.cost(orbits);
            let mut nodes: Vec<usize> = (0..shape.goal.nodes).collect();
            nodes.sort_by_key(|&node| shape.spaces[node].dimension());
            let added = nodes.into_iter().any(|node| {
                orbits.push(shape.orbit((node, 1 << part)));
                let after = shape.cost(orbits);
                let helps = after.1 < needed && after.0 + after.1 <= held + needed;
                orbits.truncate(orbits.len() - usize::from(!helps));
                helps
            });
            if !added {
                break;
            }
        }
    }
}
