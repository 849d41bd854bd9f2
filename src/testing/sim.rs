//! Runs a user's test on simulated threads and a virtual clock, in an order that a seed fixes.

use std::error::Error;
use std::fmt;
use std::time::Duration;

use super::SimNode;
use super::crashes::{Crashes, FailedCheck};
use super::director::{self, Fate};
use super::threads::{self, Threads, run_together};
use crate::{Options, Store};

/// Runs `test` so that `seed` fixes all that a store leaves to chance: where shards go, which
/// thread runs next, and every id, version and time. A test that fails will fail again in the same
/// way, on any machine, with the same release of duplet.
///
/// The clock is virtual. It jumps whenever every thread waits, so a timeout costs no real time.
///
/// ```
/// use std::time::Duration;
/// use duplet::testing::{SimNode, simulate};
///
/// simulate(7, |sim| {
///     let disks = SimNode::many(3);
///     let store = duplet::Options::new().nodes(&disks).create_on_nodes(&"copies:3".parse()?)?;
///     disks.iter().for_each(SimNode::stall);
///     assert!(store.put("key", b"bytes").is_err());
///     assert!(sim.elapsed() >= Duration::from_secs(60));
///     Ok::<(), duplet::Error>(())
/// })?;
/// # Ok::<(), duplet::Error>(())
/// ```
///
/// The store's threads become coroutines on the calling thread. So make the nodes, the options and
/// the stores inside `test`, and let no store leave it. Use [`Sim::threads`] and [`sleep`], and
/// not those of the standard library or an async runtime, which rules out `DupletStore` and buckets.
///
/// # Panics
/// If `test` does, if its threads wait for each other for ever, or inside another simulation.
pub fn simulate<T>(seed: u64, test: impl FnOnce(&Sim) -> T) -> T {
    assert!(!director::is_simulating(), "a simulation cannot run inside another");
    let sim = Sim { seed, threads: Threads::new(), _directing: Directing::start(seed) };
    sim.threads.reseed(seed);
    test(&sim)
}

/// Waits on the virtual clock inside [`simulate`], and on the real one outside.
pub fn sleep(time: Duration) {
    crate::runtime::sleep(time);
}

/// The simulation that [`simulate`] runs a test in.
pub struct Sim {
    seed: u64,
    threads: Threads,
    /// Comes last, since the threads take their last steps as they are dropped.
    _directing: Directing,
}

struct Directing {
    seed: u64,
}

impl Directing {
    fn start(seed: u64) -> Self {
        director::set_fate(Some(Fate::Lives));
        Self { seed }
    }
}

impl Drop for Directing {
    fn drop(&mut self) {
        director::set_fate(None);
        if std::thread::panicking() {
            eprintln!("the simulation that failed had the seed {}", self.seed);
        }
    }
}

impl Sim {
    /// The time that has passed on the virtual clock.
    pub fn elapsed(&self) -> Duration {
        threads::now()
    }

    /// Runs `work` on `count` simulated threads, giving each its number, and returns their results
    /// in order. They change places at I/O steps, as the seed decides.
    ///
    /// All share one real thread, so none may hold a lock of its own while it calls the store.
    ///
    /// # Panics
    /// If one of the threads does.
    pub fn threads<T>(&self, count: usize, work: impl Fn(usize) -> T + Sync) -> Vec<T> {
        let work = &work;
        run_together((0..count).map(|number| move || work(number)).collect())
    }

    /// Runs `work` on the store that is on `disks`, again and again from the same start, with a
    /// crash before each I/O step in turn that would change a disk, and once after the last.
    ///
    /// From the crash on every request fails, so `work` should return its errors and not unwrap
    /// them. `check` then gets the store, opened afresh with `options`, and what `work` returned. It
    /// is called three times for each crash: as after a kill, after a power cut that loses all
    /// unsynced writes, and after one that tears them.
    ///
    /// Returns the number of steps. The disks are left as they were.
    ///
    /// ```
    /// use duplet::testing::{SimNode, simulate};
    /// use duplet::Options;
    ///
    /// let steps = simulate(1, |sim| {
    ///     let disks = SimNode::many(3);
    ///     Options::new().nodes(&disks).create_on_nodes(&"simplex:2".parse().unwrap()).unwrap();
    ///     sim.crash_at_each_step(
    ///         &disks,
    ///         Options::new(),
    ///         |store| store.put("key", b"bytes").is_ok(),
    ///         |store, &was_acknowledged| match store.get("key") {
    ///             Err(error) if was_acknowledged => Err(error.into()),
    ///             _ => Ok(()),
    ///         },
    ///     )
    /// })?;
    /// assert!(steps > 10);
    /// # Ok::<(), duplet::testing::FailedCheck>(())
    /// ```
    ///
    /// # Errors
    /// The first crash after which the store does not open, or `check` fails.
    pub fn crash_at_each_step<T>(
        &self,
        disks: &[SimNode],
        options: Options,
        work: impl FnMut(&Store) -> T,
        check: impl FnMut(&Store, &T) -> Result<(), Box<dyn Error>>,
    ) -> Result<usize, FailedCheck> {
        let options = options.nodes(disks);
        Crashes { threads: &self.threads, seed: self.seed, disks, options }.run(work, check)
    }
}

impl fmt::Debug for Sim {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sim").field("seed", &self.seed).finish_non_exhaustive()
    }
}
