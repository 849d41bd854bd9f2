//! Writes one object: in a single request if it is small, and in parts if not.
//!
//! Invariant: every part but the last is 5 MiB to 5 GiB, and there are at most 10,000, as S3
//! demands. An upload that is not completed is aborted, since its parts are billed but not listed.

use std::io::{self, ErrorKind};
use std::mem;
use std::sync::Arc;

use object_store::{MultipartUpload, ObjectStoreExt, PutPayload, PutPayloadMut};

use super::failure::explain;
use super::names::ObjectName;
use super::runtime::{self, Pending};
use super::{Bucket, tracked};
use crate::format::Session;
use crate::node::Sink;

const MIB: u64 = 1 << 20;
const BLOCK_BYTES: usize = 256 << 10;

/// The size of part `index`, or `None` past the last that S3 allows.
///
/// A shard's length is not known when it starts. Parts are equal for the first 39 GiB, which some
/// services require and which keeps memory flat; only then do they grow, to reach past 5 TiB.
pub(super) fn part_bytes(index: usize) -> Option<u64> {
    match index {
        0..5_000 => Some(8 * MIB),
        5_000..10_000 => Some(((16 * MIB) << ((index - 5_000) / 500)).min(5_120 * MIB)),
        _ => None,
    }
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
        self.sending.take().map_or(Ok(()), Pending::wait).inspect_err(|_| self.broken = true)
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
            completed.map(drop).map_err(explain)
        })
    }
}

impl Sink for Upload {
    fn write(&mut self, slices: &[&[u8]]) -> io::Result<()> {
        for mut rest in slices.iter().copied() {
            while !rest.is_empty() {
                let Some(part_bytes) = part_bytes(self.parts) else {
                    let message = "a shard in a bucket is limited to 10,000 parts (6 TiB)";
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
