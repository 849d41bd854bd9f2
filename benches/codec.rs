//! Encoding and rebuilding in memory on many layouts, for following a change to the codec.

// The table uses the rest of these two.
#[allow(dead_code)]
#[path = "suite/coding.rs"]
mod coding;
#[allow(dead_code)]
#[path = "suite/timing.rs"]
mod timing;

use std::time::Duration;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use duplet::_internals::Encoder;
use duplet::Layout;
use timing::Runner;

const CELL_BYTES: usize = 64 << 10;
const SPECS: [&str; 6] = ["simplex:3", "simplex:4", "fvy", "small:3", "optimal:2,2", "rs:4+3"];

fn bench(criterion: &mut Criterion, name: &str, workload: fn(&Layout, usize) -> Runner<'static>) {
    let mut group = criterion.benchmark_group(name);
    group.warm_up_time(Duration::from_millis(200)).measurement_time(Duration::from_secs(1));
    for spec in SPECS {
        let mut runner = workload(&spec.parse().unwrap(), CELL_BYTES);
        group.throughput(Throughput::BytesDecimal(runner.bytes as u64));
        group.bench_function(spec, |bencher| bencher.iter(&mut runner.run));
    }
    group.finish();
}

fn codec(criterion: &mut Criterion) {
    bench(criterion, "encode", |layout, bytes| coding::encode(Encoder::new(layout), layout, bytes));
    bench(criterion, "rebuild", coding::rebuild);
}

criterion_group!(benches, codec);
criterion_main!(benches);
