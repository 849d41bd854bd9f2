//! The one policy for slow nodes. It is pure: callers measure, and this file decides.
//!
//! | question | answer |
//! |---|---|
//! | How long may this node stay silent? | [`TimeoutPolicy::timeouts`], [`Timeouts::gives_up`] |
//! | When is a read sent to other nodes as well? | [`hedge_after`] |
//! | Is this node slower than its peers? | [`Lateness`], [`Pace`] |
//!
//! Invariant: a node is given up on only for silence, which is the time since its last progress
//! during which this process was running. A node that is slow but gets on is avoided instead.

use std::time::Duration;

use super::clock::Instant;

/// A node is a straggler only once it has taken this many times as long as its peers. So when all
/// disks are slow, all are waited for.
const STRAGGLER_FACTOR: u32 = 4;

/// A waiter looks at the clock at least this often.
pub(crate) const TICK: Duration = Duration::from_millis(50);
/// The most that one gap between two looks counts for. A longer gap means that the process was
/// stopped, as by Ctrl-Z, and the threads that serve the nodes with it.
pub(super) const LONGEST_GAP: Duration = Duration::from_millis(250);

/// A handle's settings for slow nodes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct TimeoutPolicy {
    /// The silence allowed to a node that the caller cannot do without.
    pub io_timeout: Duration,
    /// The silence allowed to a node that may be asleep, where going on without it would leave the
    /// store short of redundancy, or report a sound disk as lost.
    pub wake_time: Duration,
}

impl Default for TimeoutPolicy {
    fn default() -> Self {
        Self { io_timeout: Duration::from_secs(60), wake_time: Duration::from_secs(15) }
    }
}

/// What a caller is waiting for. The more it would lose by going on alone, the longer it waits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Wait {
    /// A probe for a reader, on nodes whose requests are cheap.
    ReadProbe,
    /// The first try at a read that another node could serve as well.
    FirstTry,
    /// A request that any one of several nodes can answer, such as for a session's lock.
    Hint,
    /// The append of a record. A node that is late with it is caught up behind the commit.
    Append,
    /// A probe for a writer, or on nodes whose requests are costly.
    WriteProbe,
    /// A step that needs a quorum. A node that misses it catches up in the next epoch.
    Commit,
    /// Work that may as well fail, such as leaving a note, giving up a lock or removing a file.
    BestEffort,
    /// The writing of a run, which commits may be waiting for.
    Run,
    /// The writing of a shard, which a later repair would have to make up for.
    Shard,
    /// A step of maintenance or of `status`, which would report a silent node as lost.
    Maintenance,
    /// A step that needs every node that it asks.
    All,
}

impl TimeoutPolicy {
    pub fn timeouts(self, wait: Wait) -> Timeouts {
        let millis = Duration::from_millis;
        let (grace, timeout) = match wait {
            Wait::ReadProbe => (millis(300), self.io_timeout),
            Wait::FirstTry => (millis(500), millis(500)),
            Wait::Hint | Wait::Append => (millis(500), self.io_timeout),
            Wait::WriteProbe => (millis(1500), self.io_timeout),
            Wait::Commit => (millis(2000), self.io_timeout),
            Wait::BestEffort => (millis(2000), millis(2000)),
            // A busy disk can take seconds over the sync of a large file, however quickly it wakes.
            Wait::Run => (millis(5000), self.io_timeout),
            Wait::Shard => (self.wake_time.max(millis(5000)), self.io_timeout),
            Wait::Maintenance => (self.wake_time.max(millis(2000)), self.io_timeout),
            Wait::All => (self.io_timeout, self.io_timeout),
        };
        let timeout = timeout.min(self.io_timeout);
        Timeouts { grace: grace.min(timeout), timeout }
    }
}

/// How long a node may stay silent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Timeouts {
    /// If the other nodes are enough.
    pub grace: Duration,
    /// If they are not.
    pub timeout: Duration,
}

/// For how long a request has made no progress.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Silence {
    pub of_request: Duration,
    /// This is longer if the node had stalled before the request was made.
    pub of_node: Duration,
}

impl Timeouts {
    /// Whether to go on without a request's answer. `others_took` is how long the other nodes
    /// needed, and is `None` while their answers are not enough.
    ///
    /// The grace counts from the node's last progress, so a hung node costs it only once.
    pub fn gives_up(self, silence: Silence, others_took: Option<Duration>) -> bool {
        let Silence { of_request, of_node } = silence;
        let is_straggler = others_took.is_some_and(|took| of_request >= took * STRAGGLER_FACTOR);
        of_request >= self.timeout || (is_straggler && of_request.max(of_node) >= self.grace)
    }
}

/// Whether a node's queue takes no more jobs, so that they do not pile up behind a hung disk.
pub(super) fn is_stuck(silence: Duration, waiting_jobs: usize) -> bool {
    waiting_jobs >= 256 && silence >= Duration::from_secs(5)
}

/// Who a read is for, which decides how eagerly it is hedged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Urgency {
    /// A caller waits for these very bytes.
    Caller,
    /// A stream has other chunks under way. It loses little by waiting, and much by reading twice.
    Stream,
    /// A rebuild should read the fewest cells, so it hedges only around a node in trouble.
    Rebuild,
    /// A scrub wants this node's bytes, and no other's.
    Scrub,
}

/// After how long a read that should take `forecast` is sent to other nodes as well.
pub(crate) fn hedge_after(urgency: Urgency, forecast: Duration, is_costly: bool) -> Duration {
    let earliest = match urgency {
        Urgency::Scrub => return Duration::MAX,
        Urgency::Rebuild => Duration::from_secs(2),
        _ if is_costly => Duration::from_millis(300),
        Urgency::Stream => Duration::from_millis(100),
        Urgency::Caller => Duration::from_millis(3),
    };
    earliest.max(forecast * 3)
}

/// Measures the time during which this process was running and somebody was looking.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Stopwatch {
    counted: Duration,
    looked: Instant,
}

impl Stopwatch {
    pub fn start(now: Instant) -> Self {
        Self { counted: Duration::ZERO, looked: now }
    }

    /// A waiter must call this every [`TICK`] to have all of its wait counted.
    pub fn read(&mut self, now: Instant) -> Duration {
        self.counted += now.saturating_duration_since(self.looked).min(LONGEST_GAP);
        self.looked = now;
        self.counted
    }
}

/// How much longer than its peers a node has lately taken over the same writes.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Lateness {
    /// The delays together. Each write that is on time takes a quarter off.
    total: Duration,
    /// The longest of them, which fades likewise.
    longest: Duration,
    avoided_until: Option<Instant>,
}

impl Lateness {
    /// A delay below this is noise, however quick the peers were.
    const NOISE: Duration = Duration::from_millis(25);
    /// One delay counts for no more, since it may be that of a process which was stopped.
    const LONGEST_DELAY: Duration = Duration::from_secs(5);
    /// Avoiding a node for this many times its delay keeps the cost of trying it again to a tenth.
    const AVOIDANCE_FACTOR: u32 = 10;
    const LONGEST_AVOIDANCE: Duration = Duration::from_secs(600);

    /// Counts a write that `took` the node so long, and its typical peer `peers_took`.
    pub fn record(&mut self, took: Duration, peers_took: Duration, now: Instant) {
        if took < peers_took * STRAGGLER_FACTOR + Self::NOISE {
            self.total = self.total * 3 / 4;
            self.longest = self.longest * 3 / 4;
            return;
        }
        let delay = (took - peers_took).min(Self::LONGEST_DELAY);
        self.total = (self.total + delay).min(Self::LONGEST_AVOIDANCE / Self::AVOIDANCE_FACTOR);
        self.longest = self.longest.max(delay);
        self.avoided_until = Some(now + self.total * Self::AVOIDANCE_FACTOR);
    }

    /// Whether writes should go around the node for now. One long delay is reason enough.
    fn is_lagging(&self, now: Instant) -> bool {
        self.total >= Duration::from_millis(250) && self.avoided_until.is_some_and(|it| now < it)
    }

    /// Whether the node deserves to be called slow. One delay never does: the disk may have slept.
    fn is_slow(&self) -> bool {
        self.total.saturating_sub(self.longest) >= Duration::from_millis(500)
    }

    /// Whether the node's recent writes were on time.
    fn is_punctual(&self) -> bool {
        self.total < Self::NOISE
    }
}

/// All that is known of the speed of one node's writes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Pace {
    pub shards: Lateness,
    pub records: Lateness,
    /// For how long its writes of shards have made no progress.
    pub stalled_for: Duration,
    /// How long ago any process last found it slow, if it has not kept up since.
    pub note_age: Option<Duration>,
    pub now: Instant,
}

impl Pace {
    const NOTE_LIFE: Duration = Duration::from_secs(7 * 24 * 3600);

    /// Whether new packs should go to other nodes, where there are any.
    pub fn is_avoided(&self) -> bool {
        self.shards.is_lagging(self.now)
            || self.records.is_lagging(self.now)
            || self.stalled_for >= Duration::from_secs(2)
            || self.is_noted_within(Lateness::LONGEST_AVOIDANCE)
    }

    /// Whether a commit returns at its quorum without giving the node any grace.
    pub fn is_passed_by_commits(&self) -> bool {
        self.records.is_slow()
    }

    /// Whether `status` names the node.
    pub fn is_slow(&self) -> bool {
        self.is_measured_slow() || self.is_noted_within(Self::NOTE_LIFE)
    }

    pub fn is_note_due(&self) -> bool {
        self.is_measured_slow() && !self.is_noted_within(Lateness::LONGEST_AVOIDANCE / 2)
    }

    /// Whether the note may go, given that the node has just written a whole shard.
    pub fn has_outlived_note(&self) -> bool {
        self.note_age.is_some() && self.shards.is_punctual() && self.records.is_punctual()
    }

    fn is_measured_slow(&self) -> bool {
        self.shards.is_slow() || self.records.is_slow()
    }

    fn is_noted_within(&self, time: Duration) -> bool {
        self.note_age.is_some_and(|age| age < time)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ms(millis: u64) -> Duration {
        Duration::from_millis(millis)
    }

    fn silent(of_request: u64, of_node: u64) -> Silence {
        Silence { of_request: ms(of_request), of_node: ms(of_node) }
    }

    #[test]
    fn a_disk_that_takes_four_seconds_to_wake_is_awaited_only_where_redundancy_is_at_stake() {
        let is_awaited =
            |wait| !TimeoutPolicy::default().timeouts(wait).gives_up(silent(4000, 0), Some(ms(1)));
        for wait in [Wait::Shard, Wait::Maintenance, Wait::All] {
            assert!(is_awaited(wait), "{wait:?}");
        }
        for wait in [Wait::ReadProbe, Wait::WriteProbe, Wait::Commit, Wait::BestEffort] {
            assert!(!is_awaited(wait), "{wait:?}");
        }
    }

    #[test]
    fn no_wait_is_longer_than_the_io_timeout() {
        let policy = TimeoutPolicy { io_timeout: ms(100), wake_time: ms(15_000) };
        for wait in [Wait::ReadProbe, Wait::BestEffort, Wait::Maintenance, Wait::All] {
            assert_eq!(policy.timeouts(wait), Timeouts { grace: ms(100), timeout: ms(100) });
        }
    }

    #[test]
    fn a_node_is_left_behind_only_if_the_others_are_enough_and_much_quicker() {
        let timeouts = TimeoutPolicy::default().timeouts(Wait::Commit);
        assert!(!timeouts.gives_up(silent(1999, 0), Some(ms(1))));
        assert!(timeouts.gives_up(silent(2000, 0), Some(ms(1))));
        assert!(!timeouts.gives_up(silent(7000, 0), Some(ms(2000))), "all disks are slow");
        assert!(!timeouts.gives_up(silent(59_000, 0), None), "the node is needed");
        assert!(timeouts.gives_up(silent(60_000, 0), None));
    }

    #[test]
    fn a_hung_node_costs_the_grace_only_once_but_is_still_given_the_timeout_if_needed() {
        let timeouts = TimeoutPolicy::default().timeouts(Wait::Commit);
        assert!(timeouts.gives_up(silent(4, 90_000), Some(ms(1))));
        assert!(!timeouts.gives_up(silent(4, 90_000), None));
    }

    #[test]
    fn a_read_is_hedged_when_it_is_late_for_its_node_and_for_its_purpose() {
        assert_eq!(hedge_after(Urgency::Caller, ms(0), false), ms(3));
        assert_eq!(hedge_after(Urgency::Caller, ms(10), false), ms(30));
        assert_eq!(hedge_after(Urgency::Caller, ms(10), true), ms(300));
        assert_eq!(hedge_after(Urgency::Stream, ms(10), false), ms(100));
        assert_eq!(hedge_after(Urgency::Rebuild, ms(10), true), ms(2000));
        assert_eq!(hedge_after(Urgency::Scrub, ms(10), false), Duration::MAX);
    }

    #[test]
    fn a_stopwatch_counts_a_wait_in_full_and_a_stop_as_one_short_gap() {
        let start = Instant::now();
        let mut stopwatch = Stopwatch::start(start);
        for tick in 1..=20 {
            assert_eq!(stopwatch.read(start + TICK * tick), TICK * tick);
        }
        assert_eq!(stopwatch.read(start + ms(3_600_000)), TICK * 20 + LONGEST_GAP);
    }

    fn after(writes: &[(u64, u64)], now: Instant) -> Lateness {
        let mut lateness = Lateness::default();
        for &(took, peers_took) in writes {
            lateness.record(ms(took), ms(peers_took), now);
        }
        lateness
    }

    #[test]
    fn one_long_delay_is_avoided_for_a_while_and_only_repeated_ones_are_called_slow() {
        let now = Instant::now();
        let woken = after(&[(4001, 1)], now);
        assert!(woken.is_lagging(now + ms(39_000)) && !woken.is_lagging(now + ms(41_000)));
        assert!(!woken.is_slow());
        assert!(after(&[(1700, 1), (800, 1)], now).is_slow());
        assert!(after(&[(60, 1); 12], now).is_slow());
    }

    #[test]
    fn neither_noise_nor_a_pace_that_all_share_is_held_against_a_node() {
        let now = Instant::now();
        assert!(after(&[(20, 0); 1000], now).is_punctual());
        assert!(after(&[(3000, 1000); 1000], now).is_punctual());
        let hiccups = [(80, 1), (1, 1), (1, 1), (1, 1), (1, 1)].repeat(200);
        assert!(!after(&hiccups, now).is_lagging(now));
    }

    #[test]
    fn a_note_keeps_packs_away_for_minutes_and_names_the_node_for_days() {
        let noted = |seconds| Pace {
            shards: Lateness::default(),
            records: Lateness::default(),
            stalled_for: Duration::ZERO,
            note_age: Some(Duration::from_secs(seconds)),
            now: Instant::now(),
        };
        let verdicts =
            [60, 3600, 30 * 86_400].map(|it| (noted(it).is_avoided(), noted(it).is_slow()));
        assert_eq!(verdicts, [(true, true), (false, true), (false, false)]);
        assert!(!noted(60).is_passed_by_commits() && noted(3600).has_outlived_note());
        let slow = after(&[(1700, 1), (800, 1)], Instant::now());
        let still_slow = |seconds| Pace { shards: slow, ..noted(seconds) };
        assert!(still_slow(3600).is_note_due() && !still_slow(60).is_note_due());
        assert!(!still_slow(3600).has_outlived_note());
    }

    #[test]
    fn a_slow_node_that_keeps_up_again_is_forgiven() {
        let now = Instant::now();
        let lateness = after(&[vec![(5000, 1); 1000], vec![(1, 1); 30]].concat(), now);
        assert!(lateness.is_punctual() && !lateness.is_slow() && !lateness.is_lagging(now));
    }
}
