//! What the command asks of its own process: descriptors, threads and signals.

use std::fs::File;
use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use duplet::ErrorKind;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::stdio::{dup2_stderr, dup2_stdin, dup2_stdout};
use signal_hook::consts::{SIGINT, SIGTERM, SIGXFSZ};

use crate::failure::{Failure, Outcome};

/// Plenty for the widest store, and within what every system grants below an unlimited hard limit.
const WANTED_DESCRIPTORS: u64 = 10_240;

/// Completes "cannot ...".
#[cfg(feature = "pir-http")]
pub const OUT_OF_THREADS: &str =
    "go on, as this process is out of threads or memory (raise its limits, as with `ulimit -u`)";

/// Wide layouts keep several files open a node, and the usual soft limit is only 1,024.
pub fn raise_descriptor_limit() {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let wanted = maximum.map_or(WANTED_DESCRIPTORS, |maximum| maximum.min(WANTED_DESCRIPTORS));
    if current.is_some_and(|current| current < wanted) {
        // The store also works within a low limit, only more slowly.
        let _ = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum });
    }
}

/// Makes a write past `ulimit -f` an error like any other. By default it kills the process, which
/// then says nothing and leaves its unfinished files behind.
pub fn survive_file_size_limit() {
    let _ = signal_hook::flag::register(SIGXFSZ, Arc::default());
}

/// Lets whoever is at the other end of a pipe see its end. The kernel would close it only once every
/// thread has ended, and one may be stuck on a hung disk.
pub fn close_standard_streams() {
    let _ = io::stdout().flush();
    if let Ok(null) = File::options().read(true).write(true).open("/dev/null") {
        let _ = (dup2_stdin(&null), dup2_stdout(&null), dup2_stderr(&null));
    }
}

/// From now on, Ctrl-C or SIGTERM raises the flag so that the command can stop tidily. A second
/// signal ends the process at once, which loses nothing either.
pub fn catch_interrupts() -> Arc<AtomicBool> {
    let interrupted = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        // Handlers run in this order, so the first sees the flag as the previous signal left it.
        // If one cannot be installed, the signal just ends the process.
        let _ = signal_hook::flag::register_conditional_default(signal, interrupted.clone())
            .and_then(|_| signal_hook::flag::register(signal, interrupted.clone()));
    }
    interrupted
}

pub fn check_interrupt(interrupted: &AtomicBool) -> Outcome<()> {
    if interrupted.load(Ordering::Relaxed) { Err(interruption()) } else { Ok(()) }
}

pub fn interruption() -> Failure {
    let message = "interrupted; nothing is lost, and the same command again does the rest";
    Failure::new(ErrorKind::Cancelled, message)
}
