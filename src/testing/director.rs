//! What a user's simulation does at each I/O step: lets another thread run, or crashes.
//!
//! Invariant: from a crash until the next [`set_fate`], no request reaches any node.

use std::cell::RefCell;
use std::time::Duration;

use super::threads;

/// The time of a step, so that a thread which sleeps wakes while others are busy.
const STEP_TIME: Duration = Duration::from_micros(20);

/// What is in store for the program that a thread simulates.
pub(super) enum Fate {
    Lives,
    /// It crashes at the first step that would change a node, once it has taken so many.
    CrashesAfter(usize),
    /// Just before the step that is described.
    HasCrashed(String),
}

thread_local! {
    /// `None` outside a user's simulation.
    static FATE: RefCell<Option<Fate>> = const { RefCell::new(None) };
}

/// Returns the fate that it replaces.
pub(super) fn set_fate(fate: Option<Fate>) -> Option<Fate> {
    FATE.replace(fate)
}

pub(super) fn is_simulating() -> bool {
    FATE.with_borrow(Option::is_some)
}

pub(super) fn has_crashed() -> bool {
    FATE.with_borrow(|fate| matches!(fate, Some(Fate::HasCrashed(_))))
}

pub(super) fn before_step(is_change: bool, describe: impl FnOnce() -> String) {
    if !is_simulating() {
        return;
    }
    threads::step(STEP_TIME);
    FATE.with_borrow_mut(|fate| match fate {
        Some(Fate::CrashesAfter(0)) if is_change => *fate = Some(Fate::HasCrashed(describe())),
        Some(Fate::CrashesAfter(steps)) if is_change => *steps -= 1,
        _ => {}
    });
}
