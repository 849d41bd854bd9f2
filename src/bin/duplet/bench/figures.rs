//! What `duplet bench` found, as a table and as JSON.

use duplet::Layout;
use serde::Serialize;
use serde_json::{Value, json};

use super::workloads::Latencies;
use crate::text;
use crate::units::format_size;

/// One layout's results. A bare number is in bytes a second.
pub struct Figures {
    pub layout: Layout,
    pub lost: usize,
    pub put: f64,
    pub get: ColdAndCached<f64>,
    pub degraded_get: Option<ColdAndCached<f64>>,
    pub rebuild: Option<f64>,
    pub small_put: Operations,
    pub small_get: ColdAndCached<Operations>,
    pub small_read: ColdAndCached<Operations>,
}

#[derive(Clone, Copy, Serialize)]
pub struct ColdAndCached<T> {
    /// `None` where the system's cache cannot be emptied.
    pub cold: Option<T>,
    pub cached: T,
}

#[derive(Clone, Copy, Serialize)]
pub struct Operations {
    per_second: f64,
    p50_seconds: f64,
    p99_seconds: f64,
}

impl From<Latencies> for Operations {
    fn from(latencies: Latencies) -> Self {
        let [p50_seconds, p99_seconds] =
            [50, 99].map(|percent| latencies.percentile(percent).as_secs_f64());
        Self { per_second: latencies.per_second(), p50_seconds, p99_seconds }
    }
}

impl Figures {
    pub fn to_json(&self) -> Value {
        json!({
            "spec": self.layout.to_string(),
            "m": self.layout.nodes(),
            "survives": self.layout.survives(),
            "overhead": self.layout.overhead(),
            "lost": self.lost,
            "put_bytes_per_second": self.put,
            "get_bytes_per_second": self.get,
            "degraded_get_bytes_per_second": self.degraded_get,
            "rebuild_bytes_per_second": self.rebuild,
            "small_put": self.small_put,
            "small_get": self.small_get,
            "small_read": self.small_read,
        })
    }
}

pub fn table(columns: &[Figures], bytes: u64, threads: u16) -> String {
    let mut rows: Vec<Vec<String>> = Vec::new();
    let mut row = |label: &str, cell: &dyn Fn(&Figures) -> Option<String>| {
        let cells = columns.iter().map(|figures| cell(figures).unwrap_or_else(|| "-".into()));
        rows.push([label.to_owned()].into_iter().chain(cells).collect());
    };
    row("", &|f| Some(f.layout.to_string()));
    row("nodes", &|f| Some(f.layout.nodes().to_string()));
    row("survives", &|f| Some(f.layout.survives().to_string()));
    row("disk used", &|f| Some(format!("{:.2}x", f.layout.overhead())));
    row(&format!("put of {}", format_size(bytes)), &|f| Some(rate(f.put)));
    row("get, cold", &|f| f.get.cold.map(rate));
    row("get, cached", &|f| Some(rate(f.get.cached)));
    row("nodes lost", &|f| Some(f.lost.to_string()));
    row("  get, cold", &|f| f.degraded_get?.cold.map(rate));
    row("  get, cached", &|f| Some(rate(f.degraded_get?.cached)));
    row("rebuild a node, cold", &|f| f.rebuild.map(rate));

    let mut operations = |label: &str, pick: fn(&Figures) -> Option<Operations>| {
        row(label, &|f| Some(format!("{:.0}/s", pick(f)?.per_second)));
        row("  median", &|f| Some(time(pick(f)?.p50_seconds)));
        row("  99th percentile", &|f| Some(time(pick(f)?.p99_seconds)));
    };
    operations(&format!("4 KiB put, {}", text::count(threads, "thread")), |f| Some(f.small_put));
    operations("4 KiB get, cold", |f| f.small_get.cold);
    operations("4 KiB get, cached", |f| Some(f.small_get.cached));
    operations("4 KiB range, cold", |f| f.small_read.cold);
    operations("4 KiB range, cached", |f| Some(f.small_read.cached));
    text::table(&format!("l{}", "r".repeat(columns.len())), &rows)
}

fn rate(bytes_per_second: f64) -> String {
    format!("{}/s", format_size(bytes_per_second as u64))
}

fn time(seconds: f64) -> String {
    if seconds < 1e-3 {
        format!("{:.1} µs", seconds * 1e6)
    } else {
        format!("{:.2} ms", seconds * 1e3)
    }
}
