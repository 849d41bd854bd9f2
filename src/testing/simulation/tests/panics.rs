//! A panic in a node's job is that job's error, and the handle goes on working.

use std::sync::Arc;
use std::time::Duration;

use crate::Options;
use crate::format::FileName;
use crate::runtime::{Instant, Mutex};
use crate::testing::SimNode;
use crate::testing::port::{Process, Step, Verdict};
use crate::testing::threads::Threads;

type Trigger = fn(Step) -> bool;

#[test]
fn a_panic_on_every_node_is_an_error_at_once_and_later_work_goes_on() {
    let _threads = Threads::new();
    let trigger = Arc::new(Mutex::<Trigger>::new(|_| false));
    let their_trigger = trigger.clone();
    let process = Process::new(move |_, _, step| {
        assert!(!their_trigger.lock()(step), "on purpose");
        Verdict::Proceed
    });
    let disks = SimNode::many(2);
    disks.iter().for_each(SimNode::make_uncached);
    let options = Options::new().nodes(disks.iter().map(|disk| process.location(disk)));
    let store = options.create_on_nodes(&"copies:2".parse().unwrap()).unwrap();
    let object = vec![7; 40_000];
    let put_and_get = || store.put("key", &object).and_then(|_| store.get("key"));

    let triggers: [Trigger; 3] = [
        |step| matches!(step, Step::Write(FileName::Shard(..))),
        |step| matches!(step, Step::Sync(FileName::Journal(..))),
        |step| matches!(step, Step::Read(FileName::Shard(..))),
    ];
    for panics in triggers {
        // More often than a node has threads.
        for _ in 0..9 {
            let began = Instant::now();
            *trigger.lock() = panics;
            let message = put_and_get().unwrap_err().to_string();
            assert!(message.contains("on purpose"), "{message}");
            assert!(began.elapsed() < Duration::from_secs(1), "it waited for a timeout");
            *trigger.lock() = |_| false;
            assert!(put_and_get().unwrap() == object);
        }
    }
}
