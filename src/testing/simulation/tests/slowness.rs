//! Sleeping and slow disks, on the virtual clock. The times here are exact, and cost no real time.

use std::sync::Arc;
use std::time::Duration;

use crate::format::{Area, FileName};
use crate::node::Lock;
use crate::runtime::{Instant, Mutex, sleep};
use crate::testing::SimNode;
use crate::testing::port::{Process, Step, Verdict};
use crate::testing::threads::Threads;
use crate::{Maintenance, NodeState, Options, Store, Upkeep};

const SECOND: Duration = Duration::from_secs(1);
/// Too large to ride in a record, and five stripes of the rig's.
static PACKED: [u8; 40_000] = [7; 40_000];

type Delay = Box<dyn Fn(Step) -> Duration + Send + Sync>;

/// A store of `simplex:2`, whose first disk takes as long over each step as the test says.
struct Rig {
    disks: Vec<SimNode>,
    process: Arc<Process>,
    delay: Arc<Mutex<Delay>>,
    _threads: Threads,
}

impl Rig {
    fn new(disks: usize) -> Self {
        let _threads = Threads::new();
        let delay = Arc::new(Mutex::<Delay>::new(Box::new(|_| Duration::ZERO)));
        let their_delay = delay.clone();
        let process = Process::new(move |_, disk, step| {
            let time = their_delay.lock()(step);
            if disk.name() == "disk-0" && !time.is_zero() {
                sleep(time);
            }
            Verdict::Proceed
        });
        let rig = Self { disks: SimNode::many(disks), process, delay, _threads };
        rig.disks[0].make_uncached();
        rig.options().create_on_nodes(&"simplex:2".parse().unwrap()).unwrap();
        rig
    }

    fn options(&self) -> Options {
        let nodes = self.disks.iter().map(|disk| self.process.location(disk));
        Options::new().nodes(nodes).cell_bytes(4096).upkeep(Upkeep::Manual)
    }

    fn open(&self) -> Store {
        self.options().open_on_nodes().unwrap()
    }

    /// A handle that places each object anew, since no two fit a pack.
    fn open_unshared(&self) -> Store {
        self.options().pack_bytes(PACKED.len() as u64).open_on_nodes().unwrap()
    }

    fn delay(&self, is_delayed: fn(Step) -> bool, time: Duration) {
        *self.delay.lock() =
            Box::new(move |step| if is_delayed(step) { time } else { Duration::ZERO });
    }

    /// The steps that need the platters wait until `time` from now.
    fn fall_asleep(&self, needs_platters: fn(Step) -> bool, time: Duration) {
        let awake = Instant::now() + time;
        *self.delay.lock() = Box::new(move |step| match needs_platters(step) {
            true => awake - Instant::now(),
            false => Duration::ZERO,
        });
    }

    fn is_healthy(&self) -> bool {
        self.open().status().unwrap().healthy
    }

    fn shards_on_slow_disk(&self) -> usize {
        self.disks[0].files_in(Area::Shards).len()
    }
}

/// A disk with nothing cached, and one that wakes only for a write.
const SLEEPS: [fn(Step) -> bool; 2] = [|_| true, Step::is_change];

fn timed(work: impl FnOnce()) -> Duration {
    let began = Instant::now();
    work();
    began.elapsed()
}

fn is_sync(step: Step) -> bool {
    matches!(step, Step::Sync(_) | Step::Resync(_) | Step::SyncArea(_))
}

fn is_shard_write(step: Step) -> bool {
    matches!(step, Step::Write(FileName::Shard(..)))
}

#[test]
fn a_pack_waits_for_a_sleeping_disk_that_it_cannot_go_around() {
    for needs_platters in SLEEPS {
        let rig = Rig::new(3);
        rig.fall_asleep(needs_platters, 10 * SECOND);
        rig.open().put("key", &PACKED).unwrap();
        assert_eq!(rig.shards_on_slow_disk(), 1);
        let status = rig.open().status().unwrap();
        assert!(status.healthy && !status.nodes[0].slow, "{status:?}");
    }
}

#[test]
fn a_commit_does_not_wait_for_a_sleeping_disk_but_catching_up_does() {
    for (needs_platters, has_epoch) in SLEEPS.into_iter().flat_map(|it| [(it, false), (it, true)]) {
        let rig = Rig::new(3);
        let store = rig.open();
        if has_epoch {
            store.put("earlier", b"bytes").unwrap();
        }
        rig.fall_asleep(needs_platters, 12 * SECOND);
        assert!(timed(|| drop(store.put("key", b"bytes").unwrap())) < 8 * SECOND);
        store.catch_up_nodes().unwrap();
        rig.process.kill();
        let status = Options::new().nodes(&rig.disks).open_on_nodes().unwrap().status().unwrap();
        assert!(status.healthy, "{status:?}");
    }
}

#[test]
fn status_and_maintenance_wait_for_a_sleeping_disk_and_a_read_does_not() {
    for needs_platters in SLEEPS {
        let rig = Rig::new(3);
        rig.open().put("key", &PACKED).unwrap();
        rig.fall_asleep(needs_platters, 12 * SECOND);
        assert!(timed(|| assert!(rig.open().get("key").unwrap() == PACKED)) < SECOND);
        assert!(rig.is_healthy());
        rig.fall_asleep(needs_platters, 12 * SECOND);
        assert!(rig.open().scrub(&Maintenance::new()).unwrap().healthy);
    }
}

#[test]
fn a_hung_disk_costs_the_wake_time_once() {
    for wake_time in [5 * SECOND, 40 * SECOND] {
        let rig = Rig::new(3);
        rig.fall_asleep(|_| true, 3600 * SECOND);
        let store = rig.options().wake_time(wake_time).open_on_nodes().unwrap();
        let work = || {
            store.put("key", &PACKED).unwrap();
            store.catch_up_nodes().unwrap();
            assert_eq!(store.status().unwrap().nodes[0].state, NodeState::Hung);
        };
        assert!((wake_time - SECOND..wake_time + 3 * SECOND).contains(&timed(work)));
        assert!(timed(work) < SECOND);
    }
}

#[test]
fn a_node_that_takes_long_over_every_request_is_not_hung() {
    let rig = Rig::new(3);
    rig.delay(|_| true, SECOND / 5 * 2);
    let store = rig.options().wake_time(Duration::ZERO).open_on_nodes().unwrap();
    store.put("key", &PACKED).unwrap();
    assert!(store.status().unwrap().healthy);
}

#[test]
fn packs_avoid_a_slow_disk_and_status_names_it_until_it_keeps_up_again() {
    let rig = Rig::new(5);
    let put_some = |store: Store, name: &str| {
        (0..20).for_each(|number| drop(store.put(&format!("{name}/{number}"), &PACKED).unwrap()));
    };
    let slow_nodes = || {
        let status = rig.open().status().unwrap();
        assert!(status.healthy);
        let is_named = status.warnings.iter().any(|it| it.starts_with("node-0 is slow"));
        assert_eq!(is_named, status.nodes[0].slow);
        status.nodes.iter().filter(|node| node.slow).count()
    };
    rig.delay(is_shard_write, SECOND);
    put_some(rig.open_unshared(), "first");
    put_some(rig.open_unshared(), "by another handle");
    assert_eq!((rig.shards_on_slow_disk(), slow_nodes()), (1, 1));

    rig.delay(is_shard_write, Duration::ZERO);
    let store = rig.open_unshared();
    sleep(3600 * SECOND);
    put_some(store, "later");
    assert!(rig.shards_on_slow_disk() > 10 && slow_nodes() == 0);
}

#[test]
fn a_slow_disk_still_gets_the_shards_that_have_no_other_place() {
    let rig = Rig::new(3);
    rig.delay(is_shard_write, SECOND);
    let store = rig.open_unshared();
    (0..3).for_each(|number| drop(store.put(&number.to_string(), &PACKED).unwrap()));
    assert!(rig.shards_on_slow_disk() == 3 && rig.is_healthy());
}

#[test]
fn a_shared_pack_is_left_when_one_of_its_disks_turns_slow() {
    let rig = Rig::new(4);
    let store = rig.open();
    let put = |count| (0..count).for_each(|_| drop(store.put("key", &PACKED).unwrap()));
    put(3);
    while rig.shards_on_slow_disk() == 0 {
        // This drops the pack, and the next is placed by chance again.
        store.delete("key").unwrap();
        put(3);
    }
    rig.delay(is_shard_write, SECOND);
    assert_eq!(timed(|| put(20)), 5 * SECOND, "only the first put waits, for each of its stripes");
    assert!(rig.is_healthy());
}

#[test]
fn a_long_pack_ends_early_to_get_away_from_a_slow_disk() {
    let (rig, object) = (Rig::new(4), PACKED.repeat(30));
    rig.delay(is_shard_write, SECOND);
    let store = rig.open();
    // Of any two packs, one goes to the first disk while that is the emptiest.
    let time = timed(|| ["a", "b"].iter().for_each(|key| drop(store.put(key, &object).unwrap())));
    assert!(rig.shards_on_slow_disk() == 1 && time < 20 * SECOND, "{time:?} for 147 stripes");
    assert!(store.get("a").unwrap() == object && store.get("b").unwrap() == object);
}

/// A handle that has learnt that the first disk's syncs are slow.
fn with_slow_syncs(rig: &Rig) -> Store {
    let store = rig.open();
    rig.delay(is_sync, SECOND / 4);
    (0..5).for_each(|_| drop(store.put("key", b"learning").unwrap()));
    store
}

#[test]
fn commits_pass_a_slow_disk_which_stays_locked_until_it_has_caught_up() {
    let rig = Rig::new(3);
    let store = with_slow_syncs(&rig);
    // The longer pause lets the idle locks go, but for the one that is still in use.
    for pause in [SECOND / 1000, SECOND / 20].repeat(100) {
        assert!(timed(|| drop(store.put("key", b"bytes").unwrap())).is_zero());
        sleep(pause);
        assert!(rig.disks[0].io().try_lock(Lock::Write).unwrap().is_none() || pause > SECOND / 50);
    }
    store.put("key", b"last").unwrap();
    drop(store);
    rig.process.kill();
    rig.disks[0].cut_power();
    let status = Options::new().nodes(&rig.disks).open_on_nodes().unwrap().status().unwrap();
    assert!(status.healthy, "{status:?}");
}

#[test]
fn a_commit_waits_for_a_slow_disk_that_its_quorum_needs() {
    let rig = Rig::new(3);
    let store = with_slow_syncs(&rig);
    (0..20).for_each(|_| drop(store.put("key", b"behind").unwrap()));
    rig.disks[1].fail_syncs(1);
    store.put("key", b"last").unwrap();
    rig.process.kill();
    rig.disks.iter().for_each(SimNode::cut_power);
    rig.disks[2].disconnect();
    let store = Options::new().nodes(&rig.disks).open_on_nodes().unwrap();
    assert_eq!(store.get("key").unwrap(), b"last");
}

#[test]
fn writers_that_take_turns_and_checkpoints_leave_a_slow_disk_current() {
    let rig = Rig::new(3);
    let stores = [with_slow_syncs(&rig), with_slow_syncs(&rig)];
    for (turn, store) in stores.iter().cycle().take(4).enumerate() {
        (0..20).for_each(|number| drop(store.put(&format!("{turn}/{number}"), b"bytes").unwrap()));
        if turn == 2 {
            assert!(store.compact(&Maintenance::new()).unwrap().healthy);
        }
    }
    // Neither this status nor that of a writer takes a node that is catching up for a stale one.
    assert!(rig.is_healthy() && stores[1].status().unwrap().nodes[0].slow);
    let alone = Options::new().nodes(&rig.disks[..1]).stale_ok(true).open_on_nodes().unwrap();
    assert_eq!(alone.list("", None).count(), 81);
}
