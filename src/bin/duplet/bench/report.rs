//! The results of `duplet bench`, as a table and as JSON.

use std::collections::BTreeSet;

use duplet::Layout;
use serde_json::{Value, json};

use super::figures::{Cache, Figure, LEAST_RUNS_TO_COMPARE, Workload, fastest};
use super::survey::Samples;
use super::workloads::SMALL_BYTES;
use crate::text::{self, count};
use crate::units::format_size;

/// Every run on one layout, or on plain files.
#[derive(Default)]
pub struct Runs(pub Vec<Samples>);

impl Runs {
    fn figure(&self, workload: Workload) -> Option<Figure> {
        Figure::of(&self.0.iter().filter_map(|run| run.get(&workload).copied()).collect::<Vec<_>>())
    }
}

pub struct Column {
    pub layout: Layout,
    /// The nodes that were away during the degraded get.
    pub lost: usize,
    pub runs: Runs,
}

pub struct Report {
    /// The size of the large object.
    pub bytes: u64,
    pub most_threads: usize,
    pub columns: Vec<Column>,
    pub plain_files: Runs,
}

impl Report {
    /// Those that were run, and the large object's gets even where they were not.
    fn workloads(&self) -> BTreeSet<Workload> {
        let all = self.columns.iter().map(|column| &column.runs).chain([&self.plain_files]);
        let run = all.flat_map(|runs| &runs.0).flat_map(Samples::keys).copied();
        let gets =
            [Cache::Cold, Cache::Cached].map(|it| [Workload::Get(it), Workload::DegradedGet(it)]);
        run.chain(gets.concat()).collect()
    }

    fn figures(&self, workload: Workload) -> Vec<Option<Figure>> {
        self.columns.iter().map(|column| column.runs.figure(workload)).collect()
    }

    fn fastest(&self, workload: Workload) -> Option<Vec<String>> {
        let places = fastest(&self.figures(workload))?.into_iter();
        Some(places.map(|at| self.columns[at].layout.to_string()).collect())
    }

    pub fn json(&self) -> Value {
        let layouts = self.columns.iter().map(|column| self.layout_json(column));
        let workloads = self.workloads().into_iter().map(|workload| self.workload_json(workload));
        json!({
            "size": self.bytes,
            "threads": self.most_threads,
            "runs": self.plain_files.0.len(),
            "layouts": layouts.collect::<Vec<_>>(),
            "workloads": workloads.collect::<Vec<_>>(),
        })
    }

    fn layout_json(&self, Column { layout, lost, runs }: &Column) -> Value {
        let rate = |workload| json!(runs.figure(workload).map(|figure| figure.rate));
        let operations = |workload| {
            json!(runs.figure(workload).map(|it| json!({
                "per_second": it.rate, "p50_seconds": it.p50_seconds, "p99_seconds": it.p99_seconds,
            })))
        };
        let both = |figure: &dyn Fn(Cache) -> Value| json!({ "cold": figure(Cache::Cold), "cached": figure(Cache::Cached) });
        let bytes = SMALL_BYTES;
        json!({
            "spec": layout.to_string(),
            "m": layout.nodes(),
            "survives": layout.survives(),
            "overhead": layout.overhead(),
            "lost": lost,
            "put_bytes_per_second": rate(Workload::Put),
            "get_bytes_per_second": both(&|cache| rate(Workload::Get(cache))),
            "degraded_get_bytes_per_second":
                (*lost > 0).then(|| both(&|cache| rate(Workload::DegradedGet(cache)))),
            "rebuild_bytes_per_second": rate(Workload::Rebuild),
            "small_put": operations(Workload::Puts { bytes, threads: self.most_threads }),
            "small_get": both(&|cache| operations(Workload::Gets { bytes, cache, threads: 1 })),
            "small_read": both(&|cache| operations(Workload::Range(cache))),
        })
    }

    fn workload_json(&self, workload: Workload) -> Value {
        let (name, bytes, threads, cache) = match workload {
            Workload::Put => ("put", self.bytes, 1, None),
            Workload::Get(cache) => ("get", self.bytes, 1, Some(cache)),
            Workload::DegradedGet(cache) => ("degraded_get", self.bytes, 1, Some(cache)),
            Workload::Rebuild => ("rebuild", self.bytes, 1, None),
            Workload::Range(cache) => ("ranges", SMALL_BYTES as u64, 1, Some(cache)),
            Workload::Puts { bytes, threads } => ("puts", bytes as u64, threads, None),
            Workload::Gets { bytes, cache, threads } => {
                ("gets", bytes as u64, threads, Some(cache))
            }
        };
        json!({
            "name": name,
            "bytes": bytes,
            "threads": threads,
            "cache": cache,
            "layouts": self.figures(workload),
            "plain_files": self.plain_files.figure(workload),
            "fastest": self.fastest(workload),
        })
    }

    pub fn table(&self) -> String {
        let facts = |label: &str, plain: &str, fact: fn(&Column) -> String| {
            let cells = self.columns.iter().map(fact);
            [label.to_owned()]
                .into_iter()
                .chain(cells)
                .chain([plain.to_owned()])
                .collect::<Vec<_>>()
        };
        let mut rows = vec![
            facts("", "plain files", |it| it.layout.to_string()),
            facts("nodes", "", |it| it.layout.nodes().to_string()),
            facts("survives", "0", |it| it.layout.survives().to_string()),
            facts("disk used", "1.00x", |it| format!("{:.2}x", it.layout.overhead())),
        ];
        for workload in self.workloads() {
            if workload == Workload::DegradedGet(Cache::Cold) {
                rows.push(facts("nodes lost", "", |it| it.lost.to_string()));
            }
            rows.extend(self.rows(workload));
        }
        if rows.iter().any(|row| row.len() > self.columns.len() + 2) {
            rows[0].push("fastest layout".into());
        }
        let table = text::table(&format!("l{}l", "r".repeat(self.columns.len() + 1)), &rows);
        format!("{table}\n{}", self.legend())
    }

    /// The workload's rates, and under them the times of its operations.
    fn rows(&self, workload: Workload) -> Vec<Vec<String>> {
        let figures = [self.figures(workload), vec![self.plain_files.figure(workload)]].concat();
        let row = |label: &str, cell: &dyn Fn(&Figure) -> Option<String>| {
            let cells = figures.iter().map(|it| it.as_ref().and_then(cell).unwrap_or("-".into()));
            [label.to_owned()].into_iter().chain(cells).collect::<Vec<_>>()
        };
        let mut rates = row(&self.label(workload), &|figure| Some(rate(figure)));
        rates.extend(self.fastest(workload).map(|layouts| match &layouts[..] {
            [only] => only.clone(),
            all if all.len() == self.figures(workload).iter().flatten().count() => "noise".into(),
            some => some.join(" or "),
        }));
        if figures.iter().flatten().all(|figure| figure.p50_seconds.is_none()) {
            return vec![rates];
        }
        let latency =
            |it: &Figure| Some(format!("{}, {}", time(it.p50_seconds?), time(it.p99_seconds?)));
        vec![rates, row("  median, 99th percentile", &latency)]
    }

    fn label(&self, workload: Workload) -> String {
        let word = |cache| if cache == Cache::Cold { "cold" } else { "cached" };
        let size = |bytes: u64| format_size(bytes).replace(".00", "");
        match workload {
            Workload::Put => format!("put of {}", size(self.bytes)),
            Workload::Get(cache) => format!("get, {}", word(cache)),
            Workload::DegradedGet(cache) => format!("  get, {}", word(cache)),
            Workload::Rebuild => "rebuild a node".into(),
            Workload::Range(cache) => format!("4 KiB range, {}", word(cache)),
            Workload::Puts { bytes, threads } => {
                format!("{} put, {}", size(bytes as u64), count(threads, "thread"))
            }
            Workload::Gets { bytes, cache, threads } => {
                format!("{} get, {}, {}", size(bytes as u64), word(cache), count(threads, "thread"))
            }
        }
    }

    fn legend(&self) -> String {
        let runs = self.plain_files.0.len();
        let mut legend = match runs {
            1 => "Each figure is of one run.\n".to_owned(),
            _ => format!("Each figure is the median of {runs} runs, ± half of their range.\n"),
        };
        if runs < LEAST_RUNS_TO_COMPARE {
            legend += &format!(
                "It takes --runs {LEAST_RUNS_TO_COMPARE} to tell a difference from noise.\n"
            );
        } else if self.columns.len() > 1 {
            legend += "\"noise\" and \"or\" mark layouts that differ by no more than noise.\n";
        }
        if self.figures(Workload::Get(Cache::Cold)).iter().any(Option::is_none) {
            legend +=
                "Cold figures are left out where reads could not be shown to reach the disk.\n";
        }
        legend
    }
}

fn rate(figure: &Figure) -> String {
    let rate = match figure.p50_seconds {
        None => format_size(figure.rate as u64),
        Some(_) => format!("{:.*}", usize::from(figure.rate < 10.0), figure.rate),
    };
    if figure.runs > 1 {
        format!("{rate}/s ±{:2.0}%", 100.0 * figure.spread())
    } else {
        rate + "/s"
    }
}

fn time(seconds: f64) -> String {
    let (figure, unit) =
        if seconds < 1e-3 { (seconds * 1e6, "µs") } else { (seconds * 1e3, "ms") };
    format!("{figure:.*} {unit}", usize::from(figure < 10.0))
}
