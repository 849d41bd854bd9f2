//! What a row of the table is: a workload, its peer or floor, and the ratio that it should reach.
//!
//! Invariant: both sides of a ratio are measured in the same run, in the same unit.

use std::fmt::{self, Display};
use std::io;

use duplet::Layout;
use serde::Serialize;

use super::trial::Trial;
use super::workloads::Cost;

pub type Measure = Box<dyn Fn(&mut Trial) -> io::Result<Measured>>;

pub struct Row {
    /// Selects the row on the command line.
    pub name: String,
    pub what: String,
    pub against: String,
    pub target: Target,
    /// How many of the layouts it runs on, from the first.
    pub most_layouts: usize,
    pub measure: Measure,
}

impl Row {
    pub fn new(
        [name, what, against]: [&str; 3],
        target: Target,
        measure: impl Fn(&mut Trial) -> io::Result<Measured> + 'static,
    ) -> Self {
        let [name, what, against] = [name, what, against].map(String::from);
        Self { name, what, against, target, most_layouts: 1, measure: Box::new(measure) }
    }
}

/// A bound on the ratio of duplet's figure to the other side's.
#[derive(Clone, Copy)]
pub enum Target {
    /// A rate that is only reported.
    None,
    AtLeast(f64),
    /// Times the layout's availability, k.
    AtLeastPerWay(f64),
    /// Times the layout's nodes, m.
    AtLeastPerNode(f64),
    /// For times and sizes.
    AtMost(f64),
    /// A time whose bound is in the row's description, and is no ratio.
    AsNamed,
}

impl Target {
    pub fn ratio(self, layout: &Layout) -> Option<f64> {
        match self {
            Self::None | Self::AsNamed => None,
            Self::AtLeast(ratio) | Self::AtMost(ratio) => Some(ratio),
            Self::AtLeastPerWay(share) => Some(share * layout.availability() as f64),
            Self::AtLeastPerNode(share) => Some(share * layout.nodes() as f64),
        }
    }

    pub fn is_met(self, layout: &Layout, measured: &Measured) -> Option<bool> {
        if matches!(self, Self::AsNamed) {
            return Some(measured.side_condition_holds);
        }
        let (bound, ratio) = (self.ratio(layout)?, measured.ratio());
        let within = if matches!(self, Self::AtMost(_)) { ratio <= bound } else { ratio >= bound };
        Some(within && measured.side_condition_holds)
    }
}

impl Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::None => Ok(()),
            Self::AsNamed => f.write_str("as named"),
            Self::AtLeast(ratio) => write!(f, "≥ {ratio}x"),
            Self::AtLeastPerWay(share) => write!(f, "≥ {share}k x"),
            Self::AtLeastPerNode(share) => write!(f, "≥ {share}m x"),
            Self::AtMost(ratio) => write!(f, "≤ {ratio}x"),
        }
    }
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Unit {
    BytesPerSecond,
    PerSecond,
    Seconds,
    Bytes,
    Number,
}

impl Unit {
    /// "33.3 vs 18.0 GB/s".
    fn both(self, figures: [f64; 2]) -> String {
        let (divisor, symbol) = self.scale(figures[0].max(figures[1]));
        let [duplet, against] = figures.map(|figure| rounded(figure / divisor));
        format!("{duplet} vs {against}{symbol}")
    }

    /// The divisor and the symbol that suit a figure of this size.
    fn scale(self, figure: f64) -> (f64, &'static str) {
        match self {
            Self::BytesPerSecond if figure >= 1e9 => (1e9, " GB/s"),
            Self::BytesPerSecond => (1e6, " MB/s"),
            Self::PerSecond => (1.0, "/s"),
            Self::Seconds if figure >= 1.0 => (1.0, " s"),
            Self::Seconds if figure >= 1e-3 => (1e-3, " ms"),
            Self::Seconds => (1e-6, " µs"),
            Self::Bytes => (f64::from(1 << 20), " MiB"),
            Self::Number => (1.0, ""),
        }
    }
}

#[derive(Serialize)]
pub struct Measured {
    pub unit: Unit,
    pub duplet: f64,
    pub against: f64,
    /// What one operation took of the processors, on each side.
    pub cpu_seconds: Option<[f64; 2]>,
    pub remark: Option<String>,
    /// False if the row has a second target, given in the remark, and missed it.
    #[serde(skip)]
    pub side_condition_holds: bool,
}

impl Measured {
    pub fn new(unit: Unit, [duplet, against]: [f64; 2]) -> Self {
        Self { unit, duplet, against, cpu_seconds: None, remark: None, side_condition_holds: true }
    }

    /// From what each side spent on the same `bytes`.
    pub fn rates(bytes: u64, costs: [Cost; 2]) -> Self {
        Self::of_costs(Unit::BytesPerSecond, costs, |seconds| bytes as f64 / seconds)
    }

    /// From what each side spent on the same `count` of operations.
    pub fn per_second(count: usize, costs: [Cost; 2]) -> Self {
        Self::of_costs(Unit::PerSecond, costs.map(|cost| cost / count), f64::recip)
    }

    pub fn times(costs: [Cost; 2]) -> Self {
        Self::of_costs(Unit::Seconds, costs, |seconds| seconds)
    }

    fn of_costs(unit: Unit, costs: [Cost; 2], figure: impl Fn(f64) -> f64) -> Self {
        let cpu_seconds = Some(costs.map(|cost| cost.cpu.as_secs_f64()));
        Self { cpu_seconds, ..Self::new(unit, costs.map(|cost| figure(cost.wall.as_secs_f64()))) }
    }

    pub fn memory(peak_bytes: u64, budget_bytes: u64) -> Self {
        Self::new(Unit::Bytes, [peak_bytes as f64, budget_bytes as f64])
    }

    pub fn remark(self, remark: String) -> Self {
        Self { remark: Some(remark), ..self }
    }

    pub fn provided(self, side_condition_holds: bool) -> Self {
        Self { side_condition_holds, ..self }
    }

    pub fn ratio(&self) -> f64 {
        self.duplet / self.against
    }

    /// "955 vs 877 MB/s; CPU 1.20 vs 0.81 s", and the remark.
    pub fn details(&self) -> String {
        let cpu = self.cpu_seconds.map(|seconds| format!("CPU {}", Unit::Seconds.both(seconds)));
        let parts = [Some(self.unit.both([self.duplet, self.against])), cpu, self.remark.clone()];
        parts.into_iter().flatten().collect::<Vec<_>>().join("; ")
    }
}

/// About three significant digits.
pub fn rounded(figure: f64) -> String {
    let decimals = usize::from(figure < 100.0) + usize::from(figure < 10.0);
    format!("{figure:.decimals$}")
}
