//! How busy and how fast a node is, as seen from the reads that went through its queue.

use std::time::Duration;

use crate::runtime::{Instant, Mutex};

/// A read is one unit of work, and one more for each so many bytes.
const UNIT_BYTES: usize = 128 << 10;
/// Differences below this are noise, and should not steer reads.
const FASTEST_UNIT: Duration = Duration::from_micros(20);
/// A node that is avoided gives no samples. Halving its estimate this often gets it tried again.
const HALF_LIFE: Duration = Duration::from_secs(2);

pub(crate) struct Load(Mutex<State>);

struct State {
    queued_units: u32,
    running_units: u32,

    unit_time: Duration,
    sampled: Option<Instant>,
    /// When a read last ended, or came to an idle node.
    progress: Instant,
}

/// A prediction for one more read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Forecast {
    /// How long until the node could start on it.
    pub wait: Duration,
    /// How long it would then take.
    pub service: Duration,
}

/// A read that has been queued.
#[derive(Clone, Copy)]
pub(crate) struct Booking {
    units: u32,
}

impl Load {
    pub fn new() -> Self {
        Self(Mutex::new(State {
            queued_units: 0,
            running_units: 0,

            unit_time: FASTEST_UNIT,
            sampled: None,
            progress: Instant::now(),
        }))
    }

    pub fn forecast(&self, bytes: usize) -> Forecast {
        let state = self.0.lock();
        let busy_units = state.queued_units + state.running_units;
        let (unit_time, stalled) = match (busy_units, state.sampled) {
            (0, Some(sampled)) => {
                let halvings = sampled.elapsed().as_millis() / HALF_LIFE.as_millis();
                (state.unit_time / (1 << halvings.min(31)), Duration::ZERO)
            }
            (0, None) => (state.unit_time, Duration::ZERO),
            _ => (state.unit_time, state.progress.elapsed()),
        };
        let unit_time = unit_time.max(FASTEST_UNIT);
        // Whatever it did before, a node that has been silent this long is at least this slow.
        Forecast { wait: (unit_time * busy_units).max(stalled), service: unit_time * units(bytes) }
    }

    pub fn book(&self, bytes: usize) -> Booking {
        let mut state = self.0.lock();
        if state.queued_units + state.running_units == 0 {
            state.progress = Instant::now();
        }
        state.queued_units += units(bytes);
        Booking { units: units(bytes) }
    }

    pub fn cancel(&self, booking: Booking) {
        self.0.lock().queued_units -= booking.units;
    }

    /// Runs a booked read, and learns from the time that it takes.
    pub fn run<T>(&self, booking: Booking, read: impl FnOnce() -> T) -> T {
        let started = Instant::now();
        let sharing_units = {
            let mut state = self.0.lock();

            state.queued_units -= booking.units;
            state.running_units += booking.units;
            state.running_units
        };
        let result = read();
        // A disk that serves one request at a time made this one wait for those before it.
        let sample = started.elapsed() / sharing_units;
        let mut state = self.0.lock();
        state.running_units -= booking.units;

        state.progress = Instant::now();
        state.unit_time = match state.sampled {
            Some(sampled) if sampled.elapsed() < HALF_LIFE => (state.unit_time * 3 + sample) / 4,
            _ => sample,
        };
        state.sampled = Some(state.progress);
        result
    }

    /// The recent time of a small read, if there has been one.
    pub fn latency(&self) -> Option<Duration> {
        let state = self.0.lock();
        state.sampled.map(|_| state.unit_time)
    }
}

fn units(bytes: usize) -> u32 {
    1 + (bytes / UNIT_BYTES) as u32
}
