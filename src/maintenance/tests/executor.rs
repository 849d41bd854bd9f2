use std::sync::Arc;
use std::time::Duration;

use super::Rig;
use crate::format::{PackId, Session};
use crate::maintenance::executor::{Context, Footprint, Task};
use crate::maintenance::ledger::Outcome;
use crate::maintenance::operation::Operation;
use crate::pack::Meter;
use crate::runtime::{Instant, Mutex, sleep};
use crate::{Error, ErrorKind, Maintenance, Report, Result, Store};

const SECOND: Duration = Duration::from_secs(1);

/// Takes a second, and claims to have rebuilt a shard.
#[derive(Clone, Copy)]
struct Nap {
    pack: u32,
    stored_bytes: u64,
    fails: bool,
}

/// The packs that are being worked on, and the most that ever were.
type Watch = Arc<Mutex<(Vec<u32>, usize)>>;

impl Task for Nap {
    type Input = Watch;

    fn footprint(&self) -> Footprint {
        let id = PackId { session: Session { begun: 0, nonce: 0 }, serial: self.pack };
        Footprint::Pack { id, stored_bytes: self.stored_bytes }
    }

    fn run(self, watch: &Watch, context: &mut Context<'_>) -> Result<()> {
        {
            let (running, most) = &mut *watch.lock();
            assert!(!running.contains(&self.pack), "two tasks share pack {}", self.pack);
            running.push(self.pack);
            *most = running.len().max(*most);
        }
        sleep(SECOND);
        context.meter.count_last(0, 1, 1)?;
        watch.lock().0.retain(|&pack| pack != self.pack);
        context.outcomes.push(Outcome::Rebuilt);
        context.budget.advance();
        if self.fails { Err(Error::corrupt("planted")) } else { Ok(()) }
    }
}

fn naps(packs: impl Iterator<Item = u32>, stored_bytes: u64) -> Vec<Nap> {
    packs.map(|pack| Nap { pack, stored_bytes, fails: false }).collect()
}

/// Also gives the most tasks that ran at once.
fn run(store: &Store, options: &Maintenance, tasks: Vec<Nap>) -> (Result<()>, Report, usize) {
    let (mut operation, watch) = (Operation::new(&store.objects, options), Watch::default());
    let result = operation.execute(tasks, watch.clone());
    let (running, most) = watch.lock().clone();
    assert!(running.is_empty(), "a task outlived its operation");
    (result, operation.into_report(), most)
}

#[test]
fn small_packs_run_many_at_once_but_large_packs_and_tasks_on_one_pack_do_not() {
    let (rig, options) = (Rig::new("copies:1"), Maintenance::new());
    let (store, start) = (rig.open(), Instant::now());
    let (_, report, most) = run(&store, &options, naps(0..320, 100));
    assert_eq!((report.shards_rebuilt, report.bytes_written, most), (320, 320, 32));
    assert!(start.elapsed() <= 16 * SECOND, "{:?}", start.elapsed());
    assert_eq!(run(&store, &options, naps(0..20, 10 << 20)).2, 3);
    assert_eq!(run(&store, &options, naps(0..20, 1 << 30)).2, 1);
    assert_eq!(run(&store, &options, naps((0..20).map(|it| it % 2), 100)).2, 2);
}

#[test]
fn an_error_or_the_deadline_starts_no_more_tasks_and_keeps_the_outcomes_of_those_under_way() {
    let rig = Rig::new("copies:1");
    let (store, mut tasks) = (rig.open(), naps(0..100, 100));
    let (result, report, _) = run(&store, &Maintenance::new().max_time(SECOND), tasks.clone());
    assert_eq!((result.is_ok(), report.shards_rebuilt, report.finished), (true, 1, false));

    tasks[3].fails = true;
    let (result, report, _) = run(&store, &Maintenance::new(), tasks);
    assert_eq!(result.unwrap_err().kind(), ErrorKind::Corrupt);
    assert!((7..15).contains(&report.shards_rebuilt), "{report:?}");
    assert_eq!(report.shards_rebuilt, report.bytes_written);
}

/// On real threads.
fn repair_of_many_packs(options: &Maintenance) -> Result<Report> {
    let nodes = crate::testing::SimNode::many(2);
    let store = crate::Options::new().nodes(&nodes).create_on_nodes(&"copies:2".parse()?)?;
    for key in 0..40 {
        super::put_together(&store, &[(&key.to_string(), 100)]);
    }
    nodes[0].corrupt_shards();
    store.repair(options)
}

#[test]
fn progress_is_reported_on_the_thread_of_the_operation_and_never_falls() {
    let (thread, done_bytes) = (std::thread::current().id(), Mutex::new(0));
    let options = Maintenance::new().on_progress(move |progress| {
        assert_eq!(std::thread::current().id(), thread);
        let before = std::mem::replace(&mut *done_bytes.lock(), progress.done_bytes());
        assert!(before <= progress.done_bytes());
    });
    assert_eq!(repair_of_many_packs(&options).unwrap().shards_rebuilt, 40);
}

#[test]
fn a_replace_waits_for_the_syncs_of_many_small_shards_together() {
    const SHARDS: u32 = 400;
    const SYNC: Duration = Duration::from_millis(8);
    let rig = Rig::new("simplex:2");
    let store = rig.options().upkeep(crate::Upkeep::Manual).open_on_nodes().unwrap();
    for key in 0..SHARDS {
        super::put_together(&store, &[(&key.to_string(), 100)]);
    }
    drop(store);
    rig.nodes[0].wipe();
    for node in &rig.nodes {
        crate::testing::staging::slow_down_syncs(node, SYNC);
    }
    let (store, start) = (rig.open(), Instant::now());
    let report = store.replace(&[crate::Replacement::new("node-0")], &Maintenance::new()).unwrap();
    assert!(report.healthy && report.shards_rebuilt == u64::from(SHARDS), "{report:?}");
    let one_at_a_time = 2 * SYNC * SHARDS;
    assert!(start.elapsed() * 8 <= one_at_a_time, "{:?}", start.elapsed());
}
