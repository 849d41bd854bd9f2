//! What a node in a bucket must do besides the contract of all nodes, as one suite for any service.

use std::io;
use std::thread::sleep;
use std::time::Duration;

use object_store::ObjectStoreExt;

use super::BucketNode;
use super::lease::try_take;
use crate::format::{Area, Epoch, FileName, PackId, Session};
use crate::node::{Listed, Lock, LockGuard, NodeIo};

pub(super) const OWNER: Session = Session { begun: 1, nonce: 2 };
pub(super) const SHARD: FileName = FileName::Shard(PackId { session: OWNER, serial: 3 }, 4);
pub(super) const JOURNAL: FileName = FileName::Journal(Epoch { round: 5, tie: 6 }, 7);
pub(super) const MIB: usize = 1 << 20;
pub(super) const PART: usize = 8 * MIB;
pub(super) const SHORT: Duration = Duration::from_millis(40);

/// Runs every clause under new prefixes of an empty `bucket`, and panics at the first that fails.
/// The other arguments are the settings of a `[remote.ALIAS]` table.
#[cfg(all(feature = "s3", feature = "_internals"))]
pub fn check_bucket_contract(
    endpoint: &str,
    bucket: &str,
    key_file: &std::path::Path,
    ca_file: Option<&std::path::Path>,
) {
    use std::sync::Arc;

    use crate::node::{Opening, Remote, contract};

    let remote = Remote {
        endpoint: Some(endpoint.into()),
        allow_http: true,
        key_file: Some(key_file.into()),
        ca_file: ca_file.map(Into::into),
        ..Remote::default()
    };
    let io_timeout = Duration::from_secs(60);
    let opening = Opening { directory: "".as_ref(), io_timeout, may_be_away: false };
    let mut nodes = 0;
    let mut fresh = || {
        nodes += 1;
        let prefix = format!("ä b+c&<SlowDown>/%{nodes}");
        super::s3::open(&remote, bucket, &prefix, opening, &|_| None).unwrap()
    };
    contract::check(|| Arc::new(fresh()));
    a_dead_holders_lease_runs_out(&fresh());
    a_dead_writers_upload_is_listed_and_aborted(&fresh(), || ());

    // More records than fit in one page of a listing, or in one bulk delete.
    let node = fresh();
    put(&node, JOURNAL, b"-").unwrap();
    for offset in 1..1_050 {
        append(&node, offset, &[offset as u8]).unwrap();
    }
    assert_eq!(node.read_journal(JOURNAL, 1_047, 100).unwrap(), [23, 24, 25]);
    node.remove(JOURNAL, None).unwrap();
    assert_eq!(node.list(Area::Catalog).unwrap(), []);
}

pub(super) fn take(node: &BucketNode, term: Duration) -> Option<LockGuard> {
    try_take(&node.bucket, Lock::Write, term).unwrap()
}

/// The lease of a holder that has died keeps others out until its term is over, and no longer.
pub(super) fn a_dead_holders_lease_runs_out(node: &BucketNode) {
    let (objects, path) = (node.bucket.objects.clone(), node.bucket.root.clone().join("locks"));
    wait(async move { objects.put(&path.join("write"), "0123456789abcdef".into()).await }).unwrap();
    assert!(take(node, Duration::from_secs(600)).is_none());
    // A server's stamps may count whole seconds.
    let replacement = (0..100).find_map(|_| {
        sleep(SHORT);
        take(node, SHORT)
    });
    assert!(replacement.is_some());
}

/// `node` must track its uploads. `while_unfinished` runs when one is under way.
pub(super) fn a_dead_writers_upload_is_listed_and_aborted(
    node: &dyn NodeIo,
    while_unfinished: impl Fn(),
) {
    let bytes = pattern(PART + 1);
    put(node, SHARD, &bytes).unwrap();
    let published = Listed { file: SHARD, bytes: bytes.len() as u64, unfinished: None };
    assert_eq!(node.list(Area::Shards).unwrap(), [published]);

    let mut sink = node.create(SHARD, OWNER).unwrap();
    sink.write(&[&vec![0; PART + 2]]).and_then(|()| sink.sync()).unwrap();
    while_unfinished();
    let unfinished = Listed { file: SHARD, bytes: 0, unfinished: Some(OWNER) };
    assert_eq!(node.list(Area::Shards).unwrap(), [published, unfinished]);

    node.remove(SHARD, Some(OWNER)).unwrap();
    assert_eq!(node.list(Area::Shards).unwrap(), [published]);
    assert!(sink.publish().is_err(), "the upload was still there");
    let mut read = vec![0; bytes.len()];
    assert_eq!(node.read_at(SHARD, 0, &mut read).unwrap(), bytes.len());
    assert!(read == bytes);
}

pub(super) fn wait<T: Send + 'static>(work: impl Future<Output = T> + Send + 'static) -> T {
    super::runtime::start(async { Ok(work.await) }).unwrap().wait().unwrap()
}

pub(super) fn put(node: &dyn NodeIo, file: FileName, bytes: &[u8]) -> io::Result<()> {
    let mut sink = node.create(file, OWNER)?;
    bytes.chunks(3 * MIB + 1).try_for_each(|chunk| sink.write(&[chunk]))?;
    sink.sync()?;
    sink.publish()
}

/// Bytes that differ from one MiB to the next.
pub(super) fn pattern(length: usize) -> Vec<u8> {
    let period: Vec<u8> = (0..251).collect();
    let mut bytes = period.repeat(length / period.len() + 1);
    bytes.truncate(length);
    bytes
}

pub(super) fn append(node: &dyn NodeIo, offset: u64, bytes: &[u8]) -> io::Result<()> {
    let mut sink = node.append(JOURNAL, offset)?;
    sink.write(&[bytes])?;
    sink.publish()
}
