//! Ranged reads.
//!
//! Invariant: an object is called damaged only if its server says that it is there, and yet calls it
//! corrupt or breaks off at the same byte, time after time. A server that checks its own disks gives
//! no wrong bytes for a rotten object. A bad network breaks replies off too, but lets a read get on.

use std::io::{self, ErrorKind};
use std::ops::Range;

use bytes::Bytes;
use futures::TryStreamExt;
use object_store::path::Path;
use object_store::{GetOptions, ObjectStoreExt};

use super::Bucket;
use super::failure::{explain, is_past_end, is_unreachable};
use super::progress::Progress;

/// How many requests in a row must fail at one byte to show that the object is damaged there.
const FAILURES_FOR_DAMAGE: usize = 3;

/// The part of `range` that lies within the object, as it came off the wire.
pub(super) async fn range(
    bucket: &Bucket,
    path: &Path,
    range: Range<u64>,
) -> io::Result<Vec<Bytes>> {
    let size = async || bucket.objects.head(path).await.map(|meta| meta.size).map_err(explain);
    if range.is_empty() {
        return size().await.map(|_| Vec::new());
    }
    let mut download = Download { rest: range, chunks: Vec::new(), e_tag: None };
    let mut failures = 0;
    loop {
        let start = download.rest.start;
        let (error, is_suspect) = match download.resume(bucket, path).await {
            Ok(()) => return Ok(download.chunks),
            Err(Failure::Refused(error) | Failure::BrokenOff(error)) if is_final(&error) => {
                return Err(error);
            }
            Err(Failure::BrokenOff(_)) if download.rest.is_empty() => return Ok(download.chunks),
            Err(Failure::BrokenOff(_)) if download.rest.start > start => {
                failures = 0;
                continue;
            }
            Err(Failure::BrokenOff(error)) => (error, true),
            Err(Failure::Refused(error)) => {
                let is_corrupt = error.kind() == ErrorKind::InvalidData;
                (error, is_corrupt)
            }
        };
        // Some stores have no error of its own for a range past the end, so only the size can tell.
        if start >= size().await? {
            return Ok(download.chunks);
        }
        if !is_suspect {
            return Err(error);
        }
        failures += 1;
        if failures == FAILURES_FOR_DAMAGE {
            let message = format!("the server cannot send it from byte {start}: {error}");
            return Err(io::Error::new(ErrorKind::InvalidData, message));
        }
    }
}

fn is_final(error: &io::Error) -> bool {
    is_unreachable(error)
        || matches!(error.kind(), ErrorKind::NotFound | ErrorKind::PermissionDenied)
}

struct Download {
    rest: Range<u64>,
    chunks: Vec<Bytes>,
    /// Of the object that `chunks` came from.
    e_tag: Option<String>,
}

enum Failure {
    Refused(io::Error),
    /// The server had begun to send the object.
    BrokenOff(io::Error),
}

impl Download {
    /// Asks once for the rest.
    async fn resume(&mut self, bucket: &Bucket, path: &Path) -> Result<(), Failure> {
        let options = GetOptions::new().with_range(Some(self.rest.clone()));
        let found = match bucket.objects.get_opts(path, options).await {
            Err(error) if is_past_end(&error) => return Ok(()),
            found => found.map_err(|error| Failure::Refused(explain(error)))?,
        };
        if !self.chunks.is_empty() && found.meta.e_tag != self.e_tag {
            return Err(Failure::Refused(io::Error::other("it was replaced while being read")));
        }
        self.e_tag.clone_from(&found.meta.e_tag);
        let (mut body, progress) = (found.into_stream(), Progress::current());
        let broken_off = |error| Failure::BrokenOff(explain(error));
        while let Some(chunk) = body.try_next().await.map_err(broken_off)? {
            self.rest.start += chunk.len() as u64;
            self.chunks.push(chunk);
            progress.note();
        }
        Ok(())
    }
}
