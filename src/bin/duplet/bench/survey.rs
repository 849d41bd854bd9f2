//! Runs every workload on one layout.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use duplet::{Layout, Store};

use super::figures::{ColdAndCached, Figures, Operations};
use super::workloads::{
    Latencies, Rig, SMALL_BYTES, STREAM_KEY, Watch, check_stream, get_stream, put_in_batches,
    put_small, put_stream, read_at_random, small_key,
};
use crate::console::Console;

/// Enough for a 99th percentile, and a few seconds on a spinning disk.
const MOST_SMALL_READS: u64 = 1000;
const SMALL_PUT_TIME: Duration = Duration::from_secs(1);

pub struct Survey<'a> {
    pub dirs: &'a [PathBuf],
    pub layout: &'a Layout,
    pub bytes: u64,
    pub threads: usize,
    pub lost: usize,
}

impl Survey<'_> {
    pub fn run(&self, console: &Console, interrupted: &Arc<AtomicBool>) -> io::Result<Figures> {
        let bar = console.progress(&self.layout.to_string(), None);
        let counter = bar.clone();
        let on_bytes = Arc::new(move |bytes| counter.advance(bytes));
        let watch = Watch { interrupted: interrupted.clone(), on_bytes: Some(on_bytes) };
        let rig = Rig::create(self.dirs, self.layout, watch.clone())?;
        let rate = |bytes: u64, time: Duration| bytes as f64 / time.as_secs_f64();

        bar.set_remark("put");
        let put = rate(self.bytes, put_stream(&rig.open()?, self.bytes, &watch)?);

        let get_without = |lost| {
            rig.without(lost, |store| {
                let rates =
                    cold_and_cached(&rig, || Ok(rate(self.bytes, get_stream(store, &watch)?)))?;
                check_stream(store, self.bytes, &watch)?;
                Ok(rates)
            })
        };
        bar.set_remark("get");
        let get = get_without(0)?;
        bar.set_remark("degraded get");
        let degraded_get = (self.lost > 0).then(|| get_without(self.lost)).transpose()?;

        bar.set_remark("small reads");
        let reads = MOST_SMALL_READS.min(self.bytes / SMALL_BYTES as u64) as usize;
        let small_read = {
            let object = [rig.open()?.object(STREAM_KEY)?];
            cold_and_cached(&rig, || read_at_random(&object, reads, &watch).map(Operations::from))?
        };

        bar.set_remark("rebuild");
        let rebuild = || {
            let seat = rig.wipe_fullest_node()?;
            rig.evict()?;
            rig.rebuild_node(seat).map(|(time, bytes)| rate(bytes, time))
        };
        let rebuild = (self.layout.survives() > 0).then(rebuild).transpose()?;

        // A fresh store, so that the large object's room is theirs.
        bar.set_remark("small objects");
        drop(rig);
        let rig = Rig::create(self.dirs, self.layout, watch.clone())?;
        let store = rig.open()?;
        put_in_batches(&store, 0..reads, SMALL_BYTES, &watch)?;
        let small_get = cold_and_cached(&rig, || get_small(&store, reads, &watch))?;
        let small_put = put_small(&store, self.threads, SMALL_PUT_TIME, &watch)?.into();

        let (layout, lost) = (self.layout.clone(), self.lost);
        Ok(Figures {
            layout,
            lost,
            put,
            get,
            degraded_get,
            rebuild,
            small_put,
            small_get,
            small_read,
        })
    }
}

fn get_small(store: &Store, objects: usize, watch: &Watch) -> io::Result<Operations> {
    let mut keys: Vec<String> = (0..objects).map(small_key).collect();
    fastrand::shuffle(&mut keys);
    let get = |number: usize| watch.advance(store.get(&keys[number])?.len());
    Latencies::measure(1, objects, Duration::MAX, get).map(Operations::from)
}

fn cold_and_cached<T>(
    rig: &Rig,
    workload: impl Fn() -> io::Result<T>,
) -> io::Result<ColdAndCached<T>> {
    let cold = rig.evict()?.then(&workload).transpose()?;
    // A second pass may choose other nodes than the first did, so all of them are read in.
    rig.warm()?;
    Ok(ColdAndCached { cold, cached: workload()? })
}
