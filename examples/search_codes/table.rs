//! The table of records.
//!
//! Invariant: a code enters only after the library has found its k for itself.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashSet};
use std::error::Error;
use std::io::Write;

use duplet::Layout;

use crate::shape::{Goal, MAX_PARTS, Space, bits};

pub type Outcome<T> = Result<T, Box<dyn Error>>;

/// A stripe has at least one block a cell, so t cannot be large.
const MAX_CELLS: usize = 32;

const HEADING: &str = "\
# The codes behind best:M,K and direct:M,K, written by examples/search_codes. A line has the kind, m
# and k, and then the nodes, separated by bars. Each code is better than those of its kind and k
# on fewer nodes, and a best: code is cheaper than the direct: ones.
";

/// Per node, its cells.
type Code = Vec<Vec<u64>>;

struct Record {
    code: Code,
    overhead: f64,
    /// Decides among equal overheads.
    burden: f64,
}

#[derive(Default)]
pub struct Table {
    records: BTreeMap<Goal, Record>,
    /// The sizes of the ties judged so far, which are many and slow to judge.
    ties: HashSet<(Goal, [usize; 3])>,
}

impl Table {
    /// The overhead and burden that a code must beat.
    pub fn record(&self, goal: Goal) -> (f64, f64) {
        let of_kind = |direct| {
            let span = Goal { direct, nodes: 0, ..goal }..=Goal { direct, ..goal };
            let record = self.records.range(span).next_back();
            record.map_or((f64::INFINITY, 0.0), |(_, record)| (record.overhead, record.burden))
        };
        match (of_kind(true), of_kind(goal.direct)) {
            ((direct, _), (own, _)) if !goal.direct && direct <= own => (direct, 0.0),
            (_, own) => own,
        }
    }

    pub fn offer_layout(&mut self, layout: &Layout) -> Outcome<()> {
        let sum = |cell: Vec<usize>| cell.iter().fold(0, |sum, part| sum | 1 << part);
        let columns = (0..layout.nodes()).filter_map(|node| layout.column(node));
        self.offer(
            columns.map(|cells| cells.into_iter().map(sum).collect()).collect(),
            layout.availability(),
        )
    }

    pub fn offer_text(&mut self, text: &str) -> Outcome<()> {
        for (_, nodes) in
            text.lines().filter(|x| !x.starts_with('#')).filter_map(|x| x.split_once('='))
        {
            self.offer_layout(&load(nodes)?)?;
        }
        Ok(())
    }

    /// Offers a code with uneven nodes, and what is left of it as it loses its fullest ones.
    pub fn offer_uneven(
        &mut self,
        spaces: &[Space],
        parts: usize,
        availability: usize,
    ) -> Outcome<()> {
        let mut code: Code = spaces.iter().map(|space| space.basis().collect()).collect();
        code.retain(|cells| !cells.is_empty());
        code.sort_by_key(|cells| Reverse(cells.len()));
        for lost in 0..availability - 1 {
            let (code, availability) = (&code[lost..], availability - lost);
            for nodes in code.len()..=spaces.len() {
                for copies in 1..=MAX_PARTS / parts {
                    if let Some(even) = union(code, parts, copies, nodes) {
                        self.offer(even, availability)?;
                    }
                }
            }
        }
        Ok(())
    }

    fn offer(&mut self, code: Code, availability: usize) -> Outcome<()> {
        let (nodes, cells) = (code.len(), code[0].len());
        let parts = code.iter().flatten().fold(0, |all, sum| all | sum).count_ones() as usize;
        // Correctly rounded quotients of small integers compare as the fractions do.
        let overhead = (nodes * cells) as f64 / parts as f64;
        let terms = code.iter().flatten().map(|sum| sum.count_ones() as usize).sum();
        let plain = code.iter().flatten().filter(|sum| sum.is_power_of_two());
        let direct = plain.fold(0, |all, sum| all | sum).count_ones() as usize == parts;
        let goal = Goal { direct, availability, nodes };
        let rival = self.record(goal);
        let is_tie = overhead == rival.0 && 1.0 + size_burden(cells) < rival.1;
        if overhead >= rival.0 && !(is_tie && self.ties.insert((goal, [cells, parts, terms]))) {
            return Ok(());
        }
        let layout = load(&notation(&code))?;
        assert!(layout.availability() >= availability, "wrong k for {}", notation(&code));
        let burden = burden(&layout);
        if (overhead, burden) < rival {
            eprintln!("{}: {overhead:.4} (p = {parts}, t = {cells})", name(goal));
            self.records.retain(|other, old| match (other.direct, direct) {
                _ if other.availability != availability || other.nodes < nodes => true,
                (true, false) => true,
                (false, true) => old.overhead < overhead,
                _ => (old.overhead, old.burden) < (overhead, burden),
            });
            self.records.insert(goal, Record { code, overhead, burden });
        }
        Ok(())
    }

    pub fn to_text(&self) -> String {
        let line = |(&goal, record): (_, &Record)| {
            format!("{} = {}\n", name(goal), notation(&record.code))
        };
        HEADING.to_owned() + &self.records.iter().map(line).collect::<String>()
    }
}

fn name(goal: Goal) -> String {
    format!("{}:{},{}", if goal.direct { "direct" } else { "best" }, goal.nodes, goal.availability)
}

/// The cells read for each cell rebuilt, and more for a large t.
fn burden(layout: &Layout) -> f64 {
    let nodes = 0..layout.nodes();
    let reads: usize = nodes.filter_map(|node| layout.rebuild_cost(node)).map(|x| x.cells).sum();
    reads as f64 / (layout.nodes() * layout.cells()) as f64 + size_burden(layout.cells())
}

fn size_burden(cells: usize) -> f64 {
    cells as f64 / 16.0
}

/// Copies of `code` on parts of their own, each with its fullest nodes on the emptiest so far.
/// Plain parts fill what stays uneven.
fn union(code: &[Vec<u64>], parts: usize, copies: usize, nodes: usize) -> Option<Code> {
    let mut even: Code = vec![Vec::new(); nodes];
    for copy in 0..copies {
        even.sort_by_key(Vec::len);
        for (cells, more) in even.iter_mut().zip(code) {
            cells.extend(more.iter().map(|sum| sum << (copy * parts)));
        }
    }
    let rows = even.iter().map(Vec::len).max().filter(|&rows| rows <= MAX_CELLS)?;
    for cells in &mut even {
        let absent = (0..copies * parts).map(|part| 1 << part).filter(|x| !cells.contains(x));
        cells.extend(absent.take(rows - cells.len()).collect::<Vec<_>>());
        cells.sort_by_key(|&sum| (sum.count_ones(), sum));
    }
    even.sort_by_key(|cells| (cells.iter().map(|sum| sum.count_ones()).sum::<u32>(), cells[0]));
    Some(even)
}

fn notation(code: &Code) -> String {
    let cell = |&sum: &u64| bits(sum).map(|x| format!("x{}", x + 1)).collect::<Vec<_>>().join("+");
    let node = |cells: &Vec<u64>| cells.iter().map(cell).collect::<Vec<_>>().join(",");
    code.iter().map(node).collect::<Vec<_>>().join(" | ")
}

fn load(notation: &str) -> Outcome<Layout> {
    let mut file = tempfile::NamedTempFile::new()?;
    file.write_all(notation.replace('|', "\n").as_bytes())?;
    Ok(format!("file:{}", file.path().display()).parse()?)
}
