//! The requests that each operation costs, as `docs/buckets.md` gives them.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use futures::StreamExt;

use super::watched::Request;
use super::*;
use crate::runtime::Environment;
use crate::{Location, Options};

/// No threads and no passing time, so that the counts are exact. The write lease is then taken
/// for each commit, where a busy writer keeps it.
#[derive(Default)]
struct Still(AtomicU64);

impl Environment for Still {
    fn now(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH
    }

    fn elapsed(&self) -> Duration {
        Duration::ZERO
    }

    fn sleep(&self, _: Duration) {
        panic!("a lone writer waited");
    }

    fn random(&self) -> u64 {
        fastrand::Rng::with_seed(self.0.fetch_add(1, Relaxed)).u64(..)
    }

    fn is_serial(&self) -> bool {
        true
    }
}

/// Seven buckets.
struct Meter([Arc<Watched>; 7]);

impl Meter {
    fn options(&self) -> Options {
        let location = |(number, node): (usize, &Arc<Watched>)| {
            Location::object_store(&format!("bucket-{number}"), node.clone())
        };
        Options::new().nodes(self.0.iter().enumerate().map(location))
    }

    fn take(&self) -> impl Iterator<Item = (Request, Path)> {
        self.0.iter().flat_map(|node| node.take_log())
    }

    /// The gets, listings, puts and deletes that `work` causes on all nodes together.
    fn cost<T>(&self, work: impl FnOnce() -> crate::Result<T>) -> [usize; 4] {
        self.take().count();
        work().unwrap();
        let mut counts = [0; 4];
        for (request, _) in self.take() {
            counts[match request {
                Request::Get | Request::Head => 0,
                Request::List => 1,
                Request::Delete | Request::Abort => 3,
                _ => 2,
            }] += 1;
        }
        counts
    }
}

#[test]
fn each_operation_costs_what_is_documented() {
    let meter = Meter(Default::default());
    let options = meter.options().environment(Arc::new(Still::default()));
    options.clone().create_on_nodes(&"simplex:3".parse().unwrap()).unwrap();
    let [store, other] = [(); 2].map(|()| options.clone().open_on_nodes().unwrap());
    assert_eq!(meter.cost(|| options.clone().open_on_nodes()), [15, 14, 0, 0]);
    assert_eq!(meter.cost(|| store.refresh()), [0, 7, 0, 0]);
    assert_eq!(meter.cost(|| store.put("small", b"first")), [29, 70, 29, 22]);
    other.refresh().unwrap();
    store.refresh().unwrap();
    assert_eq!(meter.cost(|| store.put("small", b"after a pause")), [15, 21, 15, 8]);
    assert_eq!(meter.cost(|| other.refresh()), [8, 7, 0, 0]);
    store.refresh().unwrap();
    assert_eq!(meter.cost(|| store.put("large", &pattern(3 * MIB))), [18, 21, 25, 11]);

    assert_eq!(meter.cost(|| store.get("small")), [0; 4]);
    assert_eq!(meter.cost(|| store.get("large")), [3, 0, 0, 0]);
    let block = || store.object("large")?.read_exact_at(&mut [0; 4096], 3 * 4096);
    assert_eq!(meter.cost(block), [1, 0, 0, 0]);
    let records = 3;
    assert_eq!(meter.cost(|| store.status()), [14 + 7 * records, 35, 0, 0]);
    store.refresh().unwrap();
    assert_eq!(meter.cost(|| store.delete("large")), [15, 21, 15, 15]);

    let records = 4;
    assert_eq!(meter.cost(|| store.status()), [14 + 7 * records, 28, 0, 0], "no shard is sought");
    assert_eq!(meter.cost(|| options.clone().open_on_nodes()), [15 + 8 * records, 14, 0, 0]);
    other.refresh().unwrap();
    assert_eq!(meter.cost(|| other.put("small", b"theirs")), [29 + 7 * records, 70, 29, 29]);
}

#[test]
fn a_busy_writers_commit_is_a_put_and_a_listing_a_node() {
    let meter = Meter(Default::default());
    let store = meter.options().create_on_nodes(&"simplex:3".parse().unwrap()).unwrap();
    // Any one of them may also renew a lease, or look whether another writer waits.
    assert!((0..20).any(|_| meter.cost(|| store.put("key", b"x")) == [0, 7, 7, 0]));
}

#[test]
fn an_idle_store_gives_up_its_leases_and_then_makes_no_request() {
    let meter = Meter(Default::default());
    let store = meter.options().create_on_nodes(&"simplex:3".parse().unwrap()).unwrap();
    store.put("key", &pattern(MIB)).unwrap();
    let leases = |node: &Arc<Watched>| {
        let node = node.clone();
        wait(async move { node.memory.list(Some(&"locks".into())).count().await })
    };
    let is_let_go = (0..600).any(|_| {
        std::thread::sleep(Duration::from_millis(100));
        meter.0.iter().all(|node| leases(node) == 0)
    });
    assert!(is_let_go);
    meter.take().count();
    // Longer than from one renewal to the next.
    std::thread::sleep(crate::node::bucket::lease::TERM / 3);
    assert_eq!(meter.take().collect::<Vec<_>>(), []);
}
