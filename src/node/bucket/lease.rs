//! Locks in a bucket: an object that its holder rewrites until it lets go or dies.
//!
//! Invariant: a lease only saves writers from getting in each other's way. Two may hold one at
//! once, after a pause or on a service without conditional writes, and the catalog's epochs then keep
//! the data safe. Ages are judged by the server's clock alone, so no two machines need agree.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytes::Bytes;
use chrono::{DateTime, Utc};
use object_store::path::Path;
use object_store::{Error, ObjectStoreExt, PutMode, Result};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::Bucket;
use super::failure::{explain, is_missing};
use super::runtime::{self, Pending};
use crate::node::{Lock, LockGuard};

/// How long a lease outlives its last renewal, and so how long a dead writer is waited for.
pub(super) const TERM: Duration = Duration::from_secs(15);
const RENEWALS_PER_TERM: u32 = 4;
const CLOCK_TRUSTED_FOR: Duration = Duration::from_secs(600);

/// A reading of the server's clock, and when it was taken.
pub(super) type Clock = Mutex<Option<(DateTime<Utc>, Instant)>>;

fn path_of(bucket: &Bucket, name: &str) -> Path {
    bucket.root.clone().join("locks").join(name)
}

pub(super) fn try_take(
    bucket: &Arc<Bucket>,
    lock: Lock,
    term: Duration,
) -> io::Result<Option<LockGuard>> {
    let name = match lock {
        Lock::Write => "write".to_owned(),
        Lock::Next => "next".to_owned(),
        Lock::Session(session) => format!("session-{session}"),
    };
    let holder = format!("{:016x}", getrandom::u64().map_err(io::Error::other)?).into();
    let lease = Lease { bucket: bucket.clone(), path: path_of(bucket, &name), holder, term };
    let taken = bucket.run(async |_| Ok(lease.take().await?.then_some(lease)))?;
    let Some(lease) = taken else { return Ok(None) };
    let (release, released) = oneshot::channel();
    let keeper = Mutex::new(runtime::start(lease.keep(released))?);
    Ok(Some(Box::new(Held { release: Some(release), keeper })))
}

struct Lease {
    bucket: Arc<Bucket>,
    path: Path,
    /// Random, and the lease object's whole content.
    holder: Bytes,
    term: Duration,
}

/// What a taker finds in the place of a lease.
enum LeaseState {
    Absent,
    /// The reply to its write was lost, and the retry met that write.
    Own,
    Live,
    Expired,
}

impl Lease {
    /// Looks before it writes, since some services ignore a condition without a word.
    async fn take(&self) -> io::Result<bool> {
        match self.read_state().await.map_err(explain)? {
            LeaseState::Absent => self.create().await,
            LeaseState::Own => Ok(true),
            LeaseState::Live => Ok(false),
            LeaseState::Expired => self.renew().await.map(|()| true).map_err(explain),
        }
    }

    async fn read_state(&self) -> Result<LeaseState> {
        let found = match self.bucket.objects.get(&self.path).await {
            Err(error) if is_missing(&error) => return Ok(LeaseState::Absent),
            found => found?,
        };
        let (renewed, bytes) = (found.meta.last_modified, found.meta.size);
        if bytes == self.holder.len() as u64 && found.bytes().await? == self.holder {
            return Ok(LeaseState::Own);
        }
        // A time far ahead means that the server's clock was set back since.
        let age = (server_time(&self.bucket).await? - renewed).abs();
        let is_live = age.to_std().is_ok_and(|age| age <= self.term);
        Ok(if is_live { LeaseState::Live } else { LeaseState::Expired })
    }

    /// Where the service allows, a condition picks one of several takers.
    async fn create(&self) -> io::Result<bool> {
        if !self.bucket.lacks_conditions.load(Relaxed) {
            let (holder, mode) = (self.holder.clone().into(), PutMode::Create.into());
            let error = match self.bucket.objects.put_opts(&self.path, holder, mode).await {
                Ok(_) => return Ok(true),
                Err(Error::AlreadyExists { .. }) => {
                    return Ok(matches!(
                        self.read_state().await.map_err(explain)?,
                        LeaseState::Own
                    ));
                }
                Err(error) => explain(error),
            };
            if !matches!(error.kind(), ErrorKind::Unsupported | ErrorKind::InvalidInput) {
                return Err(error);
            }
        }
        self.renew().await.map_err(explain)?;
        self.bucket.lacks_conditions.store(true, Relaxed);
        Ok(true)
    }

    async fn renew(&self) -> Result<()> {
        self.bucket.objects.put(&self.path, self.holder.clone().into()).await.map(drop)
    }

    /// One task renews and releases, so that no renewal can land after the release.
    async fn keep(self, mut released: oneshot::Receiver<()>) -> io::Result<()> {
        while tokio::time::timeout(self.term / RENEWALS_PER_TERM, &mut released).await.is_err() {
            // There are several tries a term, and nothing but turn-taking rests on them.
            drop(self.renew().await);
        }
        self.bucket.delete(vec![self.path]).await
    }
}

/// The time on the server, learnt from the stamp that it puts on a new object.
async fn server_time(bucket: &Bucket) -> Result<DateTime<Utc>> {
    let reading = *bucket.clock.lock();
    if let Some((then, taken)) = reading.filter(|(_, taken)| taken.elapsed() < CLOCK_TRUSTED_FOR) {
        return Ok(then + taken.elapsed());
    }
    let path = path_of(bucket, "clock");
    bucket.objects.put(&path, "".into()).await?;
    let taken = Instant::now();
    let now = bucket.objects.head(&path).await?.last_modified;
    *bucket.clock.lock() = Some((now, taken));
    Ok(now)
}

struct Held {
    release: Option<oneshot::Sender<()>>,
    /// In a mutex only to be `Sync`.
    keeper: Mutex<Pending<()>>,
}

impl Drop for Held {
    fn drop(&mut self) {
        drop(self.release.take());
        self.keeper.get_mut().wait_briefly();
    }
}
