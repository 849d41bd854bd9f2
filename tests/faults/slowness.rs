//! Disks that are slow or hang.

use std::sync::mpsc;
use std::time::Duration;

use duplet::NodeState;

use crate::rig::*;
use crate::support::*;

const HOUR: Duration = Duration::from_secs(3600);

/// Fails if `work` waits for what would take an hour. This is no measure of speed.
fn without_hanging(work: impl FnOnce() + Send + 'static) {
    let (done, is_done) = mpsc::channel();
    std::thread::spawn(move || (work(), done.send(())));
    is_done.recv_timeout(Duration::from_secs(180)).expect("it hung or failed");
}

#[test]
fn a_hung_disk_holds_up_neither_reads_nor_writes_nor_closing_and_is_named() {
    without_hanging(|| {
        let (rig, _) = Rig::new("fvy");
        let store =
            rig.options().io_timeout(HOUR).wake_time(Duration::ZERO).open_on_nodes().unwrap();
        let objects = fill(&store, 2, 100_000);
        rig.nodes[0].stall();
        assert_holds(&store, &objects);
        store.put("inline", b"bytes").unwrap();
        store.put("packed", &objects[0].1).unwrap();
        let status = store.status().unwrap();
        assert_eq!((status.nodes[0].state, status.healthy), (NodeState::Hung, false));
        assert!(status.problems[0].what.contains("disk-0"));
        drop(store);

        let store = rig.options().io_timeout(HOUR).open_on_nodes().unwrap();
        assert!(store.get("packed").unwrap() == objects[0].1);
        rig.nodes[0].heal();
        assert!(repair(&store).healthy);
    });
}

#[test]
fn reads_leave_a_slow_disk_behind_and_do_not_pile_up_on_it() {
    without_hanging(|| {
        let (rig, _) = Rig::new("simplex:2");
        let store = rig.options().io_timeout(HOUR).open_on_nodes().unwrap();
        let objects = fill(&store, 20, 2 * CELL);
        rig.nodes[0].limit_speed(HOUR, u64::MAX);
        assert_holds(&store, &objects);
        assert!(store.counters()[0].hedges > 0);

        let (rig, store) = Rig::new("simplex:2");
        let objects = fill(&store, 20, 2 * CELL);
        rig.nodes[0].stall();
        (0..50).for_each(|_| assert_holds(&store, &objects));
        // Each read that was left waiting there was hedged.
        let waiting = store.counters()[0].hedges;
        assert!((1..100).contains(&waiting), "{waiting} of 1,000 reads went to the hung node");
        rig.nodes[0].heal();
    });
}

#[test]
fn a_node_that_is_slow_to_take_a_commit_is_not_called_stale() {
    let (site, store) = Site::new("simplex:2");
    let journal = |at| {
        let files = std::fs::read_dir(site.node(at).join("catalog")).unwrap();
        let mut files = files.map(|file| file.unwrap().path());
        files.find(|file| file.to_str().unwrap().contains("journal-")).unwrap()
    };
    let before = std::fs::read(journal(2)).unwrap();
    store.put("key", b"bytes").unwrap();
    drop(store);
    std::fs::write(journal(2), before).unwrap();
    assert!(!site.open().status().unwrap().healthy);

    let writers_lock = std::fs::File::open(site.node(2)).unwrap();
    writers_lock.lock().unwrap();
    std::thread::scope(|scope| {
        let status = scope.spawn(|| site.open().status().unwrap());
        std::thread::sleep(Duration::from_millis(500));
        let mut rest = std::fs::read(journal(0)).unwrap();
        let mut behind = std::fs::File::options().append(true).open(journal(2)).unwrap();
        rest.drain(..behind.metadata().unwrap().len() as usize);
        std::io::Write::write_all(&mut behind, &rest).unwrap();
        assert!(status.join().unwrap().healthy);
    });
}
