//! What a piece of work costs: time on the clock, and time on the processors.

use std::ops::{Add, Div};
use std::time::{Duration, Instant};
use std::{io, mem};

#[derive(Clone, Copy, Debug, Default)]
pub struct Cost {
    pub wall: Duration,
    /// The user and system time of all of this process's threads, and of the commands that it
    /// waited for. The kernel's own threads, which do some of the writing, are not counted.
    pub cpu: Duration,
}

impl Add for Cost {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { wall: self.wall + other.wall, cpu: self.cpu + other.cpu }
    }
}

impl Div<usize> for Cost {
    type Output = Self;

    fn div(self, count: usize) -> Self {
        Self { wall: self.wall.div_f64(count as f64), cpu: self.cpu.div_f64(count as f64) }
    }
}

/// The wall time alone, which takes no system call.
pub fn timed<T>(work: impl FnOnce() -> io::Result<T>) -> io::Result<Duration> {
    let started = Instant::now();
    // Whatever the work made is dropped after the clock is read.
    let _made = work()?;
    Ok(started.elapsed())
}

pub fn cost_of<T>(work: impl FnOnce() -> io::Result<T>) -> io::Result<Cost> {
    let (cpu_before, started) = (cpu_time(), Instant::now());
    let _made = work()?;
    Ok(Cost { wall: started.elapsed(), cpu: cpu_time().saturating_sub(cpu_before) })
}

/// The bytes that this process has had the system fetch from storage, and not from its cache.
pub fn fetched_bytes() -> u64 {
    const SECTOR_BYTES: u64 = 512;
    usage(libc::RUSAGE_SELF).ru_inblock as u64 * SECTOR_BYTES
}

fn cpu_time() -> Duration {
    let usages = [libc::RUSAGE_SELF, libc::RUSAGE_CHILDREN].map(usage);
    let times = usages.iter().flat_map(|usage| [usage.ru_utime, usage.ru_stime]);
    times.map(|time| Duration::new(time.tv_sec as u64, time.tv_usec as u32 * 1000)).sum()
}

#[allow(unsafe_code)]
fn usage(who: libc::c_int) -> libc::rusage {
    // SAFETY: the structure is plain integers, and the call only writes to it.
    unsafe {
        let mut usage = mem::zeroed();
        libc::getrusage(who, &mut usage);
        usage
    }
}
