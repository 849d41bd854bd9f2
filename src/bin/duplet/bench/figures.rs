//! What `duplet bench` measures, and what several runs of it add up to.

use serde::Serialize;

use super::workloads::{Cost, Latencies};

/// With fewer runs, their spread says nothing of the noise.
pub const LEAST_RUNS_TO_COMPARE: usize = 3;
/// A few runs can agree by chance, so a lead smaller than this share never counts.
const LEAST_LEAD: f64 = 0.05;

/// One row of the results, in the order in which they are shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Workload {
    Put,
    Get(Cache),
    DegradedGet(Cache),
    Rebuild,
    /// Reads of one block of the large object.
    Range(Cache),
    Puts {
        bytes: usize,
        threads: usize,
    },
    Gets {
        bytes: usize,
        cache: Cache,
        threads: usize,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Cache {
    Cold,
    Cached,
}

/// One run of one workload.
#[derive(Clone, Copy)]
pub struct Sample {
    /// Bytes a second for the large object, and otherwise operations a second.
    rate: f64,
    cpu_seconds: f64,
    /// The median and the 99th percentile, in seconds.
    latency: Option<[f64; 2]>,
}

impl Sample {
    pub fn of_stream(bytes: u64, cost: Cost) -> Self {
        let rate = bytes as f64 / cost.wall.as_secs_f64();
        Self { rate, cpu_seconds: cost.cpu.as_secs_f64(), latency: None }
    }
}

impl From<Latencies> for Sample {
    fn from(times: Latencies) -> Self {
        let latency = Some([50, 99].map(|percent| times.percentile(percent).as_secs_f64()));
        Self { rate: times.per_second(), cpu_seconds: times.cost_each().cpu.as_secs_f64(), latency }
    }
}

/// All runs of one workload. Each figure but the extremes is their median.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Figure {
    pub runs: usize,
    pub rate: f64,
    pub lowest_rate: f64,
    pub highest_rate: f64,
    /// For one operation.
    pub cpu_seconds: f64,
    pub p50_seconds: Option<f64>,
    pub p99_seconds: Option<f64>,
}

impl Figure {
    /// `None` if there are no samples.
    pub fn of(samples: &[Sample]) -> Option<Self> {
        let rates = || samples.iter().map(|sample| sample.rate);
        let latency =
            |which: usize| median(samples.iter().filter_map(|it| Some(it.latency?[which])));
        Some(Self {
            runs: samples.len(),
            rate: median(rates())?,
            lowest_rate: rates().reduce(f64::min)?,
            highest_rate: rates().reduce(f64::max)?,
            cpu_seconds: median(samples.iter().map(|sample| sample.cpu_seconds))?,
            p50_seconds: latency(0),
            p99_seconds: latency(1),
        })
    }

    /// Half the distance from the slowest run to the fastest, as a share of the median.
    pub fn spread(&self) -> f64 {
        (self.highest_rate - self.lowest_rate) / 2.0 / self.rate
    }

    fn clearly_beats(&self, other: &Self) -> bool {
        self.lowest_rate > other.highest_rate && self.rate > other.rate * (1.0 + LEAST_LEAD)
    }
}

/// The places of the fastest figure and of those that it beats only by noise. `None` unless two
/// figures can be compared.
pub fn fastest(figures: &[Option<Figure>]) -> Option<Vec<usize>> {
    let measured = || figures.iter().enumerate().filter_map(|(at, it)| Some((at, it.as_ref()?)));
    if measured().count() < 2 || measured().any(|(_, it)| it.runs < LEAST_RUNS_TO_COMPARE) {
        return None;
    }
    let (_, best) = measured().max_by(|(_, a), (_, b)| a.rate.total_cmp(&b.rate))?;
    Some(measured().filter(|(_, it)| !best.clearly_beats(it)).map(|(at, _)| at).collect())
}

fn median(values: impl Iterator<Item = f64>) -> Option<f64> {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    let upper = values.get(values.len() / 2)?;
    Some((values[(values.len() - 1) / 2] + upper) / 2.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn figure(rates: &[f64]) -> Option<Figure> {
        let sample = |&rate: &f64| Sample { rate, cpu_seconds: 0.0, latency: None };
        Figure::of(&rates.iter().map(sample).collect::<Vec<_>>())
    }

    #[test]
    fn a_figure_is_the_median_of_its_runs() {
        let odd = figure(&[130.0, 90.0, 100.0]).unwrap();
        assert_eq!([odd.lowest_rate, odd.rate, odd.highest_rate], [90.0, 100.0, 130.0]);
        assert_eq!(odd.spread(), 0.2);
        assert_eq!(figure(&[1.0, 9.0, 2.0, 4.0]).unwrap().rate, 3.0);
        assert!(figure(&[]).is_none());
    }

    #[test]
    fn a_lead_counts_only_beyond_the_spread_of_enough_runs() {
        let best = figure(&[100.0, 101.0, 102.0]);
        let (far, overlapping) = (figure(&[50.0, 60.0, 99.0]), figure(&[50.0, 60.0, 100.5]));
        let steady_but_close = figure(&[98.0, 98.5, 99.0]);
        assert_eq!(fastest(&[far, None, best]), Some(vec![2]));
        assert_eq!(fastest(&[overlapping, best, far, steady_but_close]), Some(vec![0, 1, 3]));
        assert_eq!(fastest(&[best, None]), None);
        assert_eq!(fastest(&[best, figure(&[1.0, 2.0])]), None);
    }
}
