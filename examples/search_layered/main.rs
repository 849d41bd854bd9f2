//! Searches for the codes behind `layered:M,F,R`, and improves their table in place.
//!
//! ```text
//! cargo run --release --example search_layered -- src/layout/layered/table.txt 3 40 4..17 2..4
//! ```
//!
//! For each m, F and R it anneals a design for every t, and then looks for wide checks on them,
//! from the easiest code that would be a record to harder ones. The construction is that of Tian,
//! Aggarwal and Vaishampayan (arXiv 1302.4670), over small fields.
//!
//! The result depends only on the arguments and on the table's earlier content. Nothing here is
//! shared with the library, whose tests verify each line of the table for themselves, so
//! `rustc -O --edition 2024 main.rs` builds it too.

mod design;
mod notation;
mod random;
mod table;
mod weights;

use std::error::Error;
use std::ops::Range;

use crate::random::Rng;

use crate::design::{Design, subsets};
use crate::table::{Cost, Goal, Table};
use crate::weights::{MAX_CHECKS, Shape, Weights};

const USAGE: &str = "usage: search_layered TABLE SEED EFFORT [M [F [R]]], with ranges as in 3..17";
const MAX_ROWS: usize = 16;
const MAX_PARTS: usize = 128;
const MAX_CELLS: usize = 192;
/// A goal is left once this many of its candidates have failed.
const FAILURES: usize = 3;
/// For each unit of effort: the sets of lost nodes that one candidate may look at.
const SOLVING_WORK: usize = 200_000;
const POLISHING_WORK: usize = 40_000_000;

/// A code that may exist.
struct Candidate {
    design: Design,
    shape: Shape,
    cost: Cost,
    parts: usize,
    hardness: f64,
}

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [path, seed, effort, ranges @ ..] = &arguments[..] else { return Err(USAGE.into()) };
    let (mut random, effort) = (Rng::with_seed(seed.parse()?), effort.parse()?);
    let range = |at: usize, all: Range<usize>| match ranges.get(at) {
        Some(text) => {
            let (start, end) = text.split_once("..")?;
            Some(all.start.max(start.parse().ok()?)..all.end.min(end.parse().ok()?))
        }
        None => Some(all),
    };
    let [Some(nodes), Some(losses), Some(reads)] =
        [range(0, 2..25), range(1, 1..5), range(2, 2..4)]
    else {
        return Err(USAGE.into());
    };
    let text = if std::fs::exists(path)? { std::fs::read_to_string(path)? } else { String::new() };
    let mut table = Table::parse(&text).ok_or("the table has a line that is not a code")?;
    for reads in reads {
        for losses in losses.clone() {
            // On F + 1 nodes only copies will do.
            for nodes in nodes.clone().filter(|&nodes| nodes > losses + 1) {
                improve(&mut table, Goal { reads, losses, nodes }, effort, &mut random);
                std::fs::write(path, table.to_text())?;
            }
        }
    }
    Ok(())
}

fn improve(table: &mut Table, goal: Goal, effort: usize, random: &mut Rng) {
    let mut candidates = candidates(table, goal, effort, random);
    candidates.sort_by(|one, two| one.hardness.total_cmp(&two.hardness));
    let (mut failures, mut best) = (0, None::<(Candidate, Weights)>);
    for candidate in candidates {
        let is_better = best.as_ref().is_none_or(|(best, _)| candidate.cost.is_below(best.cost));
        if failures == FAILURES || !is_better {
            continue;
        }
        let mut weights = Weights::random(&candidate.design, goal.losses, candidate.shape, random);
        if weights.solve(effort * SOLVING_WORK, random) {
            best = Some((candidate, weights));
        } else {
            failures += 1;
        }
    }
    let Some((Candidate { design, shape, parts, hardness, .. }, mut weights)) = best else {
        return;
    };
    weights.polish(POLISHING_WORK, random);
    if let Some(code) = notation::write(&weights.binary(), goal.nodes, shape.checks, random) {
        let (Goal { reads, losses, nodes }, rows) = (goal, design.rows * shape.degree);
        eprintln!(
            "layered:{nodes},{losses},{reads}: {:.4} (p = {parts}, t = {rows}, g = {} over GF({}), \
             hardness {hardness:.0})",
            (nodes * rows) as f64 / parts as f64,
            shape.checks,
            1 << shape.degree,
        );
        table.offer(goal, code);
    }
}

/// The codes that would be records, and whose designs leave few enough unknowns.
fn candidates(table: &Table, goal: Goal, effort: usize, random: &mut Rng) -> Vec<Candidate> {
    let (sets, mut candidates) = (subsets(goal.nodes, goal.losses), Vec::new());
    for rows in 1..=MAX_ROWS {
        let width = goal.nodes.min(goal.reads + 1);
        let Some(mut design) = Design::dealt(goal.nodes, rows, width) else { continue };
        // No trade of nodes between groups changes this sum.
        let unknowns: usize = sets.iter().map(|&set| design.unknowns(set)).sum();
        let mut shapes = Vec::new();
        for degree in (1..=3).filter(|degree| degree * rows <= MAX_ROWS) {
            let (cells, groups) = (goal.nodes * rows * degree, design.groups.len() * degree);
            for checks in (unknowns.div_ceil(sets.len()) * degree..=MAX_CHECKS).step_by(degree) {
                let parts = (cells - groups).saturating_sub(checks);
                if (1..=MAX_PARTS).contains(&parts) && cells <= MAX_CELLS {
                    shapes.push((Shape { degree, checks }, Cost::new(goal, cells, parts), parts));
                }
            }
        }
        shapes.retain(|&(_, cost, _)| table.wants(goal, cost));
        if shapes.is_empty() {
            continue;
        }
        design.anneal(goal.losses, 3_000 * effort.isqrt(), random);
        let mut sets_by_unknowns = vec![0; goal.losses * rows];
        sets.iter().for_each(|&set| sets_by_unknowns[design.unknowns(set)] += 1);
        for (shape, cost, parts) in shapes {
            if let Some(hardness) = shape.hardness(&design, &sets_by_unknowns) {
                candidates.push(Candidate { design: design.clone(), shape, cost, parts, hardness });
            }
        }
    }
    candidates
}
