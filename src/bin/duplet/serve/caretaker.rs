//! The thread that looks after a served store: it mends, scrubs, and expires uploads.
//!
//! Invariant: it does only what [`Store::maintain`] does, so it never gives a seat to another disk.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use duplet::{ErrorKind, Maintenance, NodeState, Store};
use tracing::{info, warn};

use super::upload;
use crate::failure::{Failure, Outcome};
use crate::text::count;
use crate::units::{parse_nonzero_duration, parse_rate};

const HEADING: &str = "Looking after the store";

/// How often the nodes are looked at. While all is well, that reads no disk.
const TICK: Duration = Duration::from_millis(500);
/// A round lists every shard, so without cause there is at most this long between two, and no less.
const LONGEST_PAUSE: Duration = Duration::from_hours(1);
/// A long scrub is done in rounds of this length, each of which first mends what is known to be wrong.
const ROUND: Duration = Duration::from_mins(10);
/// The pause after a round that failed.
const RETRY_PAUSE: Duration = Duration::from_secs(30);

#[derive(clap::Args, Clone, Copy)]
pub struct CareFlags {
    /// Read and verify all data this often, and new data within the hour
    #[arg(long, value_name = "TIME", default_value = "30d", value_parser = parse_period)]
    #[arg(help_heading = HEADING)]
    scrub_every: Duration,
    /// Scrub and mend at most this many bytes a second; 0 is no limit
    #[arg(long, value_name = "RATE", default_value = "50M", value_parser = parse_rate)]
    #[arg(help_heading = HEADING)]
    bwlimit: u64,
    /// Delete a multipart upload that has had no new part for this long
    #[arg(long, value_name = "TIME", default_value = "7d", value_parser = parse_period)]
    #[arg(help_heading = HEADING)]
    upload_lifetime: Duration,
}

/// Zero could be taken for "never", and would mean "at once".
fn parse_period(text: &str) -> Result<Duration, String> {
    parse_nonzero_duration(text, "give a time above zero; a long one such as 3650d puts it off")
}

pub struct Caretaker(JoinHandle<()>);

struct Rounds {
    store: Store,
    flags: CareFlags,
    stop: Arc<AtomicBool>,
}

impl Caretaker {
    /// It ends soon after `stop` is set.
    pub fn start(store: &Store, flags: CareFlags, stop: Arc<AtomicBool>) -> Outcome<Self> {
        let rounds = Rounds { store: store.clone(), flags, stop };
        let thread =
            std::thread::Builder::new().name("caretaker".into()).spawn(move || rounds.run());
        Ok(Self(thread.map_err(|cause| Failure::io("start a thread", cause))?))
    }

    pub fn wait(self) {
        // A panic has been printed already.
        let _ = self.0.join();
    }
}

impl Rounds {
    fn run(&self) {
        let (mut due, mut last_seen) = (Instant::now(), self.nodes());
        while !self.stop.load(Relaxed) {
            // Without a quorum the requests fail, and say so.
            let _ = self.store.refresh();
            let nodes = self.nodes();
            if Instant::now() >= due || nodes != last_seen {
                let began = Instant::now();
                let pause = self.round();
                due = Instant::now() + pause;
                // A disk that keeps failing must not keep the others busy with rounds.
                self.rest(began.elapsed().min(RETRY_PAUSE));
            }
            last_seen = nodes;
            self.rest(TICK);
        }
    }

    /// When any of this changes, there may be something to mend.
    fn nodes(&self) -> Vec<(NodeState, u64)> {
        let nodes = self.store.health().nodes.into_iter();
        nodes.map(|it| (it.state, it.read_errors + it.write_errors + it.checksum_errors)).collect()
    }

    fn rest(&self, time: Duration) {
        let end = Instant::now() + time;
        while !self.stop.load(Relaxed) && Instant::now() < end {
            std::thread::sleep(time.min(TICK / 5));
        }
    }

    /// Returns the pause until the next round is due.
    fn round(&self) -> Duration {
        let CareFlags { scrub_every, bwlimit, upload_lifetime } = self.flags;
        let pause = LONGEST_PAUSE.min(scrub_every / 2).min(upload_lifetime / 2);
        match upload::expire(&self.store, upload_lifetime) {
            Ok(0) => {}
            Ok(uploads) => info!("{} expired", count(uploads, "unfinished upload")),
            Err(error) => warn!("cannot expire unfinished uploads: {error}"),
        }
        let options = Maintenance::new().older_than(scrub_every).bytes_per_second(bwlimit);
        let report =
            match self.store.maintain(&options.max_time(ROUND).cancel_when(self.stop.clone())) {
                Ok(report) => report,
                Err(error) => {
                    if error.kind() != ErrorKind::Cancelled {
                        warn!("cannot look after the store: {error}");
                        metrics::gauge!("duplet_healthy").set(0);
                    }
                    return pause.min(RETRY_PAUSE);
                }
            };
        metrics::gauge!("duplet_healthy").set(u8::from(report.healthy));
        metrics::counter!("duplet_scrubbed_packs_total").increment(report.packs_verified);
        for damage in report.damage.iter().filter(|damage| damage.mended) {
            warn!("mended {damage}");
        }
        if report.finished && !report.healthy {
            warn!("the store needs attention; `duplet status` says what to do");
        }
        match (report.finished, report.failures.is_empty()) {
            (false, _) => Duration::ZERO,
            (true, false) => pause.min(RETRY_PAUSE),
            (true, true) => pause,
        }
    }
}
