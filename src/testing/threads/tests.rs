//! The runtime's own types, on simulated threads.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::{Threads, run_together, step};
use crate::runtime::{Instant, Mutex, RwLock, Workers, mpsc, sleep};

const HOUR: Duration = Duration::from_secs(3600);

#[test]
fn a_wait_ends_at_its_message_or_exactly_at_its_timeout() {
    let _threads = Threads::new();
    let (start, (sender, receiver)) = (Instant::now(), mpsc::sync_channel(1));
    let send_late = move || {
        sleep(2 * HOUR);
        (0..3).for_each(|number| sender.send(number).unwrap());
    };
    Workers::new("test", 1).submit(send_late).unwrap();
    assert_eq!(receiver.recv_timeout(HOUR), Err(mpsc::RecvTimeoutError::Timeout));
    assert_eq!(start.elapsed(), HOUR);
    assert!(std::iter::from_fn(|| receiver.recv().ok()).eq(0..3));
    assert_eq!(start.elapsed(), 2 * HOUR);
}

#[test]
fn a_seed_fixes_the_order_of_threads_and_a_lock_keeps_them_apart() {
    let order = |seed| {
        let (steps, lock) = (Mutex::new(String::new()), RwLock::new(()));
        let take_two_steps = &|name| {
            let _alone = lock.write();
            for _ in 0..2 {
                step(Duration::ZERO);
                steps.lock().push(name);
            }
        };
        let process =
            || run_together(['a', 'b', 'c'].map(|name| move || take_two_steps(name)).into());
        Threads::new().race(seed, vec![process]);
        steps.into_inner()
    };
    let orders: Vec<_> = (0..60).map(order).collect();
    assert_eq!(orders, (0..60).map(order).collect::<Vec<_>>());
    let distinct: BTreeSet<_> = orders.iter().map(String::as_str).collect();
    assert!(distinct.into_iter().eq(["aabbcc", "aaccbb", "bbaacc", "bbccaa", "ccaabb", "ccbbaa"]));
}

#[test]
#[should_panic(expected = "wait for each other")]
fn a_deadlock_fails_the_run() {
    let lock = Arc::new(Mutex::new(()));
    let lock_twice = move || drop((lock.lock(), lock.lock()));
    Threads::new().race(0, vec![lock_twice]);
}

#[test]
#[should_panic(expected = "a simulated thread panicked")]
fn a_panic_fails_the_run_although_the_queue_survives_it() {
    let threads = Threads::new();
    Workers::new("test", 1).submit(|| panic!("on purpose")).unwrap();
    threads.run_until_quiet();
}
