//! Who is taking a step of upkeep, and how long a writer waits for it.
//!
//! Invariant: a lane has at most one step under way. A writer waits only for a step that is under
//! way, and never beyond its own deadline.

use std::sync::Arc;
use std::time::Duration;

use crate::runtime::{Condvar, Environment, Instant, Mutex};
use crate::{Error, Result};

/// After a step fails, its lane rests for this long.
const REST: Duration = Duration::from_secs(10);

/// What a commit is delayed by at the limit. Below that, the delay falls with the square of the
/// pressure, so writers settle at the pace of upkeep.
const MAX_DELAY: Duration = Duration::from_millis(32);

/// A kind of step. The lanes run side by side, so that a long step holds up no urgent one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Lane {
    /// Checkpoints.
    Journal,
    /// Deleting the snapshots that have expired, and releasing what deleted ones retained.
    Snapshots,
    /// Rewrites of packs, and of old inline objects.
    Packs,
    /// Merges of the catalog's runs, and sweeps. Their size follows that of the store.
    Long,
}

impl Lane {
    /// The most urgent first.
    pub const ALL: [Self; 4] = [Self::Journal, Self::Snapshots, Self::Packs, Self::Long];
}

pub(super) struct Lanes {
    environment: Arc<dyn Environment>,
    states: Mutex<[State; Lane::ALL.len()]>,
    released: Condvar,
}

#[derive(Default)]
struct State {
    is_claimed: bool,
    /// How many callers are waiting to take the lane's steps themselves.
    waiters: usize,
    rest_until: Duration,
    /// Why the last step failed, if it did.
    failure: Option<Error>,
    /// The pressure above one that writers need not wait for, as when a handle inherits a debt.
    forgiven: f64,
}

/// The right to take a lane's steps, until it is dropped.
pub(super) struct Claim {
    lanes: Arc<Lanes>,
    pub lane: Lane,
}

impl Lanes {
    /// `pack_pressure` is that of the debt which the store has already.
    pub fn new(environment: Arc<dyn Environment>, pack_pressure: f64) -> Arc<Self> {
        let mut states: [State; Lane::ALL.len()] = Default::default();
        states[Lane::Packs as usize].forgiven = pack_pressure;
        Arc::new(Self { environment, states: Mutex::new(states), released: Condvar::new() })
    }

    /// Claims the lane, unless it is resting, in use or waited for.
    pub fn try_claim(self: &Arc<Self>, lane: Lane) -> Option<Claim> {
        let state = &mut self.states.lock()[lane as usize];
        if state.is_claimed || state.waiters > 0 || self.environment.elapsed() < state.rest_until {
            return None;
        }
        state.is_claimed = true;
        Some(Claim { lanes: self.clone(), lane })
    }

    /// Claims the lane once its present step has ended, even if it is resting. Gives `None` if that
    /// takes longer than `wait`.
    pub fn claim_within(self: &Arc<Self>, lane: Lane, wait: Duration) -> Option<Claim> {
        let (at, deadline, mut states) = (lane as usize, Instant::now() + wait, self.states.lock());
        states[at].waiters += 1;
        while states[at].is_claimed && !self.released.wait_until(&mut states, deadline).timed_out()
        {
        }
        states[at].waiters -= 1;
        let was_claimed = std::mem::replace(&mut states[at].is_claimed, true);
        (!was_claimed).then(|| Claim { lanes: self.clone(), lane })
    }

    /// Slows a writer down while a step is under way: a little below the limit, and above it until
    /// upkeep has made up for what writers have added, or for at most `longest_wait`.
    pub fn slow_down(&self, lane: Lane, pressure: impl Fn() -> f64, longest_wait: Duration) {
        let (at, pressure_before) = (lane as usize, pressure());
        if pressure_before == 0.0 || !self.states.lock()[at].is_claimed {
            return;
        }
        let deadline = Instant::now() + longest_wait;
        self.environment.sleep(MAX_DELAY.mul_f64(pressure_before.min(1.0).powi(2)));
        let mut states = self.states.lock();
        // Another writer that gives up sooner forgives nothing of this one's debt.
        let forgiven = states[at].forgiven;
        // The lane is free for a moment between two steps, so only a rest ends the wait early.
        while pressure() > states[at].forgiven.min(forgiven).max(1.0)
            && self.environment.elapsed() >= states[at].rest_until
        {
            if self.released.wait_until(&mut states, deadline).timed_out() {
                states[at].forgiven = states[at].forgiven.max(pressure());
                return;
            }
        }
    }

    /// Why the last step of some lane failed, if one did.
    pub fn failure(&self) -> Option<Error> {
        self.states.lock().iter().find_map(|state| state.failure.clone())
    }
}

impl Claim {
    /// Notes the end of a step that began at `pressure`, and in which `passed_over` went wrong.
    pub fn end_step(&self, pressure: f64, result: &Result<()>, passed_over: Option<Error>) {
        let failure = result.clone().err().or(passed_over).map(Error::of_one_step);
        let state = &mut self.lanes.states.lock()[self.lane as usize];
        if let (Some(error), None) = (&failure, &state.failure) {
            tracing::warn!(target: "duplet", "upkeep must wait: {error}");
        }
        // The catalog itself spaces out its attempts at a checkpoint.
        if result.is_err() && self.lane != Lane::Journal {
            state.rest_until = self.lanes.environment.elapsed() + REST;
        }
        state.failure = failure;
        state.forgiven = state.forgiven.min(pressure);

        self.lanes.released.notify_all();
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.lanes.states.lock()[self.lane as usize].is_claimed = false;
        self.lanes.released.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;
    use crate::runtime::System;

    const FOR_EVER: Duration = Duration::from_secs(1 << 20);

    #[test]
    fn a_lane_has_one_step_at_a_time_and_rests_after_a_failure_unless_it_is_asked_for() {
        let lanes = Lanes::new(Arc::new(System::new()), 0.0);
        let claim = lanes.try_claim(Lane::Packs).unwrap();
        assert!(lanes.try_claim(Lane::Packs).is_none() && lanes.try_claim(Lane::Long).is_some());
        assert!(lanes.claim_within(Lane::Packs, Duration::ZERO).is_none());
        claim.end_step(0.0, &Err(Error::invalid("no room")), None);
        drop(claim);
        assert!(lanes.try_claim(Lane::Packs).is_none() && lanes.failure().is_some());
        lanes.claim_within(Lane::Packs, Duration::ZERO).unwrap().end_step(0.0, &Ok(()), None);
        assert!(lanes.failure().is_none());
    }

    #[test]
    fn a_writer_waits_neither_for_an_inherited_debt_nor_twice_for_a_step_that_hangs() {
        let lanes = Lanes::new(Arc::new(System::new()), 5.0);
        let _hung = lanes.try_claim(Lane::Packs).unwrap();
        lanes.slow_down(Lane::Packs, || 5.0, FOR_EVER);
        lanes.slow_down(Lane::Packs, || 6.0, Duration::ZERO);
        lanes.slow_down(Lane::Packs, || 6.0, FOR_EVER);
    }

    #[test]
    fn a_writer_above_the_limit_waits_until_a_step_has_brought_the_debt_down() {
        let lanes = Lanes::new(Arc::new(System::new()), 0.0);
        let (claim, (asked, was_asked)) =
            (lanes.try_claim(Lane::Packs).unwrap(), std::sync::mpsc::channel());
        let (pressure, last_seen) = (&Mutex::new(2.0), Cell::new(0.0));
        std::thread::scope(|scope| {
            scope.spawn(move || {
                // The second look is made under the lock that the writer then waits with.
                was_asked.iter().nth(1);
                *pressure.lock() = 0.5;
                claim.end_step(2.0, &Ok(()), None);
            });
            let look = || {
                last_seen.set(*pressure.lock());
                let _ = asked.send(());
                last_seen.get()
            };
            lanes.slow_down(Lane::Packs, look, FOR_EVER);
            drop(asked);
        });
        assert_eq!(last_seen.get(), 0.5);
    }
}
