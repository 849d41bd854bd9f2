//! The table of records.
//!
//! Invariant: each code takes less disk, and has a lower score, than every other code that could
//! stand in for it.

use std::collections::BTreeMap;

const HEADING: &str = "\
# The codes behind layered:M,F,R, written by examples/search_layered. A line has m, the losses that
# the code survives and the cells that give any other, and then the nodes, separated by bars.
";

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Goal {
    pub reads: usize,
    pub losses: usize,
    pub nodes: usize,
}

impl Goal {
    fn meets(self, other: Self) -> bool {
        self.reads <= other.reads && self.losses >= other.losses && self.nodes <= other.nodes
    }
}

#[derive(Clone, Copy)]
pub struct Cost {
    overhead: f64,
    score: f64,
}

impl Cost {
    /// Parts pad small objects and shorten cells, and wide checks slow the encoder. So fifteen more
    /// parts, or five more checks, must save 0.005 of the data's size.
    pub fn new(goal: Goal, cells: usize, parts: usize) -> Self {
        let checks = (cells - parts).saturating_sub(cells.div_ceil(goal.reads + 1));
        let overhead = cells as f64 / parts as f64;
        Self { overhead, score: overhead + parts as f64 / 3000.0 + checks as f64 / 1000.0 }
    }

    pub fn is_below(self, other: Self) -> bool {
        self.score < other.score
    }

    fn beats(self, other: Self) -> bool {
        self.overhead < other.overhead && self.is_below(other)
    }
}

#[derive(Default)]
pub struct Table(BTreeMap<Goal, (Cost, String)>);

impl Table {
    pub fn parse(text: &str) -> Option<Self> {
        let mut table = Self::default();
        for line in text.lines().filter(|line| !line.starts_with('#')) {
            let (name, code) = line.strip_prefix("layered:")?.split_once(" = ")?;
            let numbers = name.split(',').map(|number| number.parse().ok());
            let [nodes, losses, reads] = numbers.collect::<Option<Vec<_>>>()?[..] else {
                return None;
            };
            table.offer(Goal { reads, losses, nodes }, code.to_owned());
        }
        Some(table)
    }

    /// Whether a code of this cost would be a record.
    pub fn wants(&self, goal: Goal, cost: Cost) -> bool {
        self.0.iter().all(|(&other, &(old, _))| match other == goal {
            true => cost.is_below(old),
            false => !other.meets(goal) || cost.beats(old),
        })
    }

    pub fn offer(&mut self, goal: Goal, code: String) {
        let cells = code.split([',', '|']).count();
        let numbers = code.split(|c: char| !c.is_ascii_digit()).filter_map(|x| x.parse().ok());
        let cost = Cost::new(goal, cells, numbers.max().unwrap_or(1));
        if self.wants(goal, cost) {
            self.0.retain(|&other, (old, _)| !goal.meets(other) || old.beats(cost));
            self.0.insert(goal, (cost, code));
        }
    }

    pub fn to_text(&self) -> String {
        let line = |(Goal { reads, losses, nodes }, (_, code)): (&Goal, &(Cost, String))| {
            format!("layered:{nodes},{losses},{reads} = {code}\n")
        };
        HEADING.to_owned() + &self.0.iter().map(line).collect::<String>()
    }
}
