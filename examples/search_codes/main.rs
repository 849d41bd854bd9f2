//! Searches for the cheap locality-two codes behind `best:M,K`, and improves their table in place.
//!
//! ```text
//! cargo run --release --example search_codes -- src/layout/best.txt 0..10000
//! ```
//!
//! Each seed picks m, k, a small group and its actions on nodes and parts, and walks among the
//! codes with that symmetry. A walk that comes near the record is given longer. Two more ranges
//! narrow m and k. The result depends only on the arguments and on the table's earlier content.

mod group;
mod shape;
mod table;
mod walk;

use std::ops::Range;

use fastrand::Rng;

use crate::group::Group;
use crate::shape::{Goal, MAX_NODES, MAX_PARTS, Shape};
use crate::table::{Outcome, Table};
use crate::walk::Walk;

const USAGE: &str = "usage: search_codes TABLE SEEDS [M [K]], with ranges written as 3..17";
const MAX_AVAILABILITY: usize = 8;

/// Steps to take, and how far above the record a walk may then be and still go on.
const ROUNDS: [(usize, f64); 4] = [(1_500, 1.17), (4_000, 1.06), (16_000, 0.999), (48_000, 1.0)];

fn main() -> Outcome<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let range = |at: usize, default: Option<Range<usize>>| match arguments.get(at) {
        Some(text) => {
            text.split_once("..").and_then(|(a, b)| Some(a.parse().ok()?..b.parse().ok()?))
        }
        None => default,
    };
    let (path, seeds) = arguments.first().zip(range(1, None)).ok_or(USAGE)?;
    let (nodes, availabilities) = range(2, Some(0..99)).zip(range(3, Some(0..99))).ok_or(USAGE)?;
    let goals: Vec<(usize, usize)> = (2..=MAX_AVAILABILITY)
        .flat_map(|k| (k + 1..=MAX_NODES).map(move |m| (m, k)))
        .filter(|(m, k)| nodes.contains(m) && availabilities.contains(k))
        .collect();

    let mut table = Table::default();
    let copies = (1..=MAX_AVAILABILITY).map(|k| format!("copies:{k}"));
    for spec in copies.chain(["simplex:2", "simplex:3", "simplex:4", "fvy"].map(String::from)) {
        table.offer_layout(&spec.parse()?)?;
    }
    if std::fs::exists(path)? {
        table.offer_text(&std::fs::read_to_string(path)?)?;
    }
    eprintln!("searching");
    let mut random = Rng::with_seed(seeds.start as u64);
    let groups: Vec<Group> = (0..500).map(|_| Group::random(&mut random)).collect();
    for seed in seeds {
        let mut random = Rng::with_seed(seed as u64);
        let &(nodes, availability) =
            random.choice(&goals).ok_or("no m and k are in those ranges")?;
        // The direct records settle sooner, and the other walks meet direct codes too.
        let goal = Goal { direct: random.u8(..5) == 0, availability, nodes };
        let shape = random_shape(&groups, goal, &mut random);
        let mut walk = Walk::new(shape, random);
        let record = table.record(goal).0;
        for (steps, margin) in ROUNDS {
            walk.run(steps);
            if walk.overhead() > record * margin {
                break;
            }
        }
        if walk.overhead() <= record {
            table.offer_uneven(&walk.best_code(), walk.shape.parts, availability)?;
        }
    }
    Ok(std::fs::write(path, table.to_text())?)
}

fn random_shape(groups: &[Group], goal: Goal, random: &mut Rng) -> Shape {
    loop {
        let group = &groups[random.usize(..groups.len())];
        let node_orbits = [1, 2, 3, 4, MAX_NODES][random.usize(..5)];
        let on_nodes = group.action(goal.nodes, node_orbits, random);
        // Uneven nodes are evened out by a union of several copies, which multiplies p.
        let most_parts = if node_orbits == 1 { MAX_PARTS } else { random.usize(4..=24) };
        let part_orbits = [1, 1, 2, 2, 3, 3, 4, 5, 6, 7][random.usize(..10)];
        let on_parts = group.action(most_parts, part_orbits, random);
        if on_nodes[0].len() == goal.nodes && on_parts[0].len() > 1 {
            return Shape::new(on_nodes, on_parts, goal);
        }
    }
}
