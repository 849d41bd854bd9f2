//! Writes one object: in a single request if it is small, and in parts if not.
//!
//! Invariant: every part but the last is 5 MiB to 5 GiB, and there are at most 10,000, as S3
//! demands. An upload that is not completed is aborted, since its parts are billed but not listed.

use std::io::{self, ErrorKind};
use std::mem;
#[cfg(feature = "s3")]
use std::ops::RangeInclusive;
use std::sync::Arc;

use object_store::{MultipartUpload, ObjectStoreExt, PutPayload, PutPayloadMut};

use super::failure::{explain, is_unreachable};
use super::names::ObjectName;
use super::runtime::{self, Pending};
use super::{Bucket, tracked};
use crate::format::Session;
use crate::node::Sink;

const MIB: u64 = 1 << 20;
const BLOCK_BYTES: usize = 256 << 10;
/// What S3 allows.
#[cfg(feature = "s3")]
pub(super) const PART_BYTES_RANGE: RangeInclusive<u64> = 5 * MIB..=5_120 * MIB;
const MAX_PARTS: usize = 10_000;
const EQUAL_PARTS: usize = 5_000;

/// The size of part `index`, or `None` past the last that S3 allows.
///
/// A shard's length is not known when it starts. Unless the user has `chosen` a size, parts are equal
/// for the first 39 GiB, which keeps memory flat; only then do they grow, to reach past 5 TiB.
pub(super) fn part_bytes(chosen: Option<u64>, index: usize) -> Option<u64> {
    match index {
        MAX_PARTS.. => None,
        _ if chosen.is_some() => chosen,
        0..EQUAL_PARTS => Some(8 * MIB),
        _ => Some(((16 * MIB) << ((index - EQUAL_PARTS) / 500)).min(5_120 * MIB)),
    }
}

/// Adds the likely cause to the failure of an upload of so many `parts`.
pub(super) fn blame_part_sizes(error: io::Error, chosen: Option<u64>, parts: usize) -> io::Error {
    if chosen.is_some() || parts <= EQUAL_PARTS || is_unreachable(&error) {
        return error;
    }
    let advice = "parts grow after 39 GiB, so if the service needs equal ones, set `part_size`";
    io::Error::new(error.kind(), format!("{error}; {advice}"))
}

/// Fills one part while the one before is sent.
pub(super) struct Upload {
    pub bucket: Arc<Bucket>,
    pub name: ObjectName,
    owner: Session,
    filling: PutPayloadMut,
    parts: usize,
    multipart: Option<Box<dyn MultipartUpload>>,
    sending: Option<Pending<()>>,
    /// A part was lost, so completing the upload would publish a file with a hole.
    broken: bool,
}

impl Upload {
    pub fn new(bucket: Arc<Bucket>, name: ObjectName, owner: Session) -> Self {
        let filling = PutPayloadMut::new();
        Self {
            bucket,
            name,
            owner,
            filling,
            parts: 0,
            multipart: None,
            sending: None,
            broken: false,
        }
    }

    fn take_filled(&mut self) -> PutPayload {
        mem::replace(&mut self.filling, PutPayloadMut::new().with_block_size(BLOCK_BYTES)).freeze()
    }

    fn await_part(&mut self) -> io::Result<()> {
        if self.broken {
            return Err(io::Error::other("an earlier part of the upload failed"));
        }
        let sent = self.sending.take().map_or(Ok(()), Pending::wait);
        self.broken = sent.is_err();
        sent.map_err(|error| blame_part_sizes(error, self.bucket.extras.part_bytes, self.parts))
    }

    fn send_part(&mut self) -> io::Result<()> {
        self.await_part()?;
        self.broken = true;
        let (name, owner, payload) = (self.name, self.owner, self.take_filled());
        let started = self.multipart.take();
        // A client may spawn tasks as soon as it is given a part, so that too is done on the runtime.
        let (multipart, sending) = self.bucket.run(async move |bucket| {
            let mut multipart = match started {
                Some(multipart) => multipart,
                None => tracked::begin(bucket, name, owner).await.map_err(explain)?,
            };
            let part = multipart.put_part(payload);
            Ok((multipart, runtime::start(async { part.await.map_err(explain) })?))
        })?;
        (self.multipart, self.sending) = (Some(multipart), Some(sending));
        self.parts += 1;
        self.broken = false;
        Ok(())
    }

    /// Makes the object appear.
    pub fn finish(&mut self) -> io::Result<()> {
        if self.parts > 0 && !self.filling.is_empty() {
            self.send_part()?;
        }
        self.await_part()?;
        let (name, payload, multipart) = (self.name, self.take_filled(), self.multipart.take());
        let parts = self.parts;
        self.bucket.run(async move |bucket| {
            let Some(mut multipart) = multipart else {
                return bucket
                    .objects
                    .put(&bucket.path(name), payload)
                    .await
                    .map(drop)
                    .map_err(explain);
            };
            let completed = multipart.complete().await;
            if completed.is_err() {
                drop(multipart.abort().await);
            }
            let blame = |error| blame_part_sizes(explain(error), bucket.extras.part_bytes, parts);
            completed.map(drop).map_err(blame)
        })
    }
}

impl Sink for Upload {
    fn write(&mut self, slices: &[&[u8]]) -> io::Result<()> {
        for mut rest in slices.iter().copied() {
            while !rest.is_empty() {
                let chosen = self.bucket.extras.part_bytes;
                let Some(part_bytes) = part_bytes(chosen, self.parts) else {
                    let limit = chosen.map_or("6 TiB", |_| "raise the remote's `part_size`");
                    let message =
                        format!("a shard in a bucket is limited to 10,000 parts ({limit})");
                    return Err(io::Error::new(ErrorKind::FileTooLarge, message));
                };
                match part_bytes - self.filling.content_length() as u64 {
                    // Sent only once more follows, so that a file of one part is one request.
                    0 => self.send_part()?,
                    room => {
                        let (now, later) = rest.split_at(room.min(rest.len() as u64) as usize);
                        self.filling.extend_from_slice(now);
                        rest = later;
                    }
                }
            }
        }
        Ok(())
    }

    /// The bytes become durable in the request that publishes them.
    fn sync(&mut self) -> io::Result<()> {
        self.await_part()
    }

    fn publish(mut self: Box<Self>) -> io::Result<()> {
        self.finish()
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        let Some(mut multipart) = self.multipart.take() else { return };
        let sending = self.sending.take();
        let aborting = runtime::start(async move {
            // A part that arrives after the abort may be kept.
            drop(tokio::task::spawn_blocking(|| sending.map(Pending::wait)).await);
            multipart.abort().await.map_err(explain)
        });
        if let Ok(aborting) = aborting {
            aborting.wait_briefly();
        }
    }
}
