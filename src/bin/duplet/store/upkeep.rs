//! The share of upkeep that a command does before it exits.

use std::sync::OnceLock;

use duplet::{Maintenance, Store};

use crate::console::Console;
use crate::process::catch_interrupts;

/// Does the upkeep that this command's commits call for. They have succeeded whatever comes of it:
/// the library warns of a step that fails, and the next command that writes tries again.
///
/// A command with one commit has no need of this, since a handle's first commit does the same.
pub fn finish_upkeep(store: &Store, console: &Console) {
    let (console, bar) = (console.clone(), OnceLock::new());
    let options = Maintenance::new().cancel_when(catch_interrupts()).on_progress(move |progress| {
        let bar = bar.get_or_init(|| console.progress("upkeep", None));
        bar.set_total(progress.total_bytes());
        bar.set_done(progress.done_bytes());
    });
    let _ = store.finish_upkeep(&options);
}
