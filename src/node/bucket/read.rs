//! Ranged reads.
//!
//! Invariant: an object is called damaged only if its server says that it is there, and fails to
//! send it both before and after. A server that checks its own disks gives no wrong bytes for a
//! rotten object: it breaks the reply off, just as a bad network would.

use std::io::{self, ErrorKind};
use std::ops::Range;

use bytes::Bytes;
use futures::TryStreamExt;
use object_store::path::Path;
use object_store::{GetOptions, ObjectStoreExt};

use super::Bucket;
use super::failure::{explain, is_past_end};
use super::names::ObjectName;
use crate::format::FileName;
use crate::node::is_local_fault;

/// The part of `range` that lies within the file, as it came off the wire.
pub(super) async fn range(
    bucket: &Bucket,
    file: FileName,
    range: Range<u64>,
) -> io::Result<Vec<Bytes>> {
    let path = bucket.path(ObjectName::whole(file));
    if !range.is_empty() {
        match get(bucket, &path, range.clone()).await {
            Err(error) if may_be_the_objects(&error) => {}
            outcome => return outcome,
        }
    }
    // A range past the end has no error of its own, so only the size can tell.
    let size = bucket.objects.head(&path).await.map_err(explain)?.size;
    if range.is_empty() || range.start >= size {
        return Ok(Vec::new());
    }
    get(bucket, &path, range).await.map_err(|error| match may_be_the_objects(&error) {
        true => {
            io::Error::new(ErrorKind::InvalidData, format!("the server cannot send it: {error}"))
        }
        false => error,
    })
}

async fn get(bucket: &Bucket, path: &Path, range: Range<u64>) -> io::Result<Vec<Bytes>> {
    match bucket.objects.get_opts(path, GetOptions::new().with_range(Some(range))).await {
        Ok(found) => found.into_stream().try_collect().await.map_err(explain),
        Err(error) if is_past_end(&error) => Ok(Vec::new()),
        Err(error) => Err(explain(error)),
    }
}

/// Whether the fault may lie with this object's bytes, and not with the way to the server.
fn may_be_the_objects(error: &io::Error) -> bool {
    use ErrorKind::*;
    let is_elsewhere = matches!(
        error.kind(),
        NotFound
            | PermissionDenied
            | ResourceBusy
            | TimedOut
            | ConnectionRefused
            | HostUnreachable
            | NetworkUnreachable
    );
    !is_elsewhere && !is_local_fault(error)
}
