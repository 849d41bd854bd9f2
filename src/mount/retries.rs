//! Keeps a key that is overwritten very often from failing to open.
//!
//! When an inode's version is gone, the answer is `ESTALE`. The kernel then looks the name up again
//! and repeats the call, but only once. So the version that a thread finds on that second try is kept
//! for it, in case it too is replaced before the call arrives.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use fuser::{INodeNo, Request};
use parking_lot::Mutex;

use crate::Object;

const LONGEST_RETRY: Duration = Duration::from_secs(1);

struct Retry {
    began: Instant,
    found: Option<(INodeNo, Object)>,
}

/// By the ID of the calling thread.
#[derive(Default)]
pub struct Retries(Mutex<HashMap<u32, Retry>>);

impl Retries {
    pub fn begin(&self, caller: &Request) {
        self.0.lock().insert(caller.pid(), Retry { began: Instant::now(), found: None });
    }

    pub fn is_under_way(&self, caller: &Request) -> bool {
        let mut all = self.0.lock();
        all.retain(|_, retry| retry.began.elapsed() < LONGEST_RETRY);
        all.contains_key(&caller.pid())
    }

    pub fn keep(&self, caller: &Request, number: INodeNo, object: Object) {
        if let Some(retry) = self.0.lock().get_mut(&caller.pid()) {
            retry.found = Some((number, object));
        }
    }

    pub fn kept(&self, caller: &Request, number: INodeNo) -> Option<Object> {
        let all = self.0.lock();
        let retry = all.get(&caller.pid()).filter(|it| it.began.elapsed() < LONGEST_RETRY)?;
        retry.found.clone().filter(|(kept, _)| *kept == number).map(|(_, object)| object)
    }

    pub fn end(&self, caller: &Request) {
        self.0.lock().remove(&caller.pid());
    }
}
