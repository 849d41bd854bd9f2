//! Starts threads: the operating system's, or a [scheduler](super::scheduler)'s.

use std::any::Any;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::LazyLock;
use std::thread::Builder;

use super::scheduler;

const STACK_BYTES: usize = 512 << 10;

/// How many threads can compute at once.
pub(crate) fn cores() -> usize {
    static CORES: LazyLock<usize> =
        LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));
    // A seed must replay on any machine.
    if scheduler::current().is_some() { 4 } else { *CORES }
}

/// Starts a thread that nobody will join.
pub(super) fn spawn(name: &'static str, job: impl FnOnce() + Send + 'static) -> io::Result<()> {
    match scheduler::current() {
        None => _ = Builder::new().name(name.to_owned()).stack_size(STACK_BYTES).spawn(job)?,
        Some(scheduler) => scheduler.spawn(name, Box::new(job)),
    }
    Ok(())
}

/// Runs `job`, and turns a panic into an error that has the panic's message.
pub(crate) fn catch_panic<T>(job: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
    catch_unwind(AssertUnwindSafe(job)).unwrap_or_else(|panic| {
        let message = panic_message(&*panic);
        Err(io::Error::other(format!("a job panicked, which is a bug: {message}")))
    })
}

pub(crate) fn panic_message(panic: &(dyn Any + Send)) -> &str {
    let owned = panic.downcast_ref::<String>().map(String::as_str);
    owned.or(panic.downcast_ref().copied()).unwrap_or("no message")
}
