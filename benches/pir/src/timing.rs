//! Clocks and medians.

use std::hint::black_box;
use std::time::Instant;

/// The result of `work`, and the processor seconds that it took on all threads together. Unlike
/// elapsed time, these leave out waits for a core and for the disk.
pub fn timed<T>(work: impl FnOnce() -> T) -> (T, f64) {
    let start = processor_seconds();
    (black_box(work()), processor_seconds() - start)
}

/// The elapsed and the processor seconds of `work`.
pub fn both_times<T>(work: impl FnOnce() -> T) -> [f64; 2] {
    let start = Instant::now();
    let processor = timed(work).1;
    [start.elapsed().as_secs_f64(), processor]
}

fn processor_seconds() -> f64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the pointer is to a live `timespec`.
    let status = unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut time) };
    assert_eq!(status, 0, "this system has no processor clock");
    time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
