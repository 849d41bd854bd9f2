//! A journal on a service that cannot append: its first bytes, then one object a record.
//!
//! Invariant: a journal is its first object and the records that follow on from it without a gap.
//! The first object is removed first, so a journal vanishes whole and is never seen to shrink.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use object_store::ObjectStoreExt;

use super::failure::explain;
use super::names::{ObjectName, Piece};
use super::upload::Upload;
use super::{Bucket, read};
use crate::format::{Area, FileName, Session};
use crate::node::{Listed, Sink};

/// The owner under which records are listed once their journal has gone, so that they are swept
/// up like any unfinished file. A writer that has been superseded can leave one.
pub(super) const NO_OWNER: Session = Session { begun: 0, nonce: 0 };

const READS_IN_FLIGHT: usize = 16;

/// What a node remembers, to save listings: they cost as much as writes.
#[derive(Default)]
pub(super) struct Memory {
    /// The journal that this process wrote last, and its length.
    end: Option<(FileName, u64)>,
    /// The last listing of the catalog, unless this process has written a journal since.
    pub listing: Vec<(ObjectName, u64)>,
}

/// The objects of one file that count. Any file but a journal has at most one.
pub(super) struct Chain {
    /// Each with the offsets that it covers.
    links: Vec<(ObjectName, std::ops::Range<u64>)>,
    record_bytes: Option<u64>,
}

impl Chain {
    /// `pieces` are those of one file, sorted.
    pub fn of(pieces: &[(ObjectName, u64)]) -> Self {
        let mut chain = Chain { links: Vec::new(), record_bytes: None };
        for &(name, bytes) in pieces {
            let start = match name.piece {
                Piece::Whole => 0,
                Piece::Record(offset) => {
                    chain.record_bytes =
                        Some(bytes.saturating_add(chain.record_bytes.unwrap_or(0)));
                    if chain.length() != Some(offset) {
                        continue;
                    }
                    offset
                }
                Piece::Upload(_) => continue,
            };
            chain.links.push((name, start..start.saturating_add(bytes)));
        }
        chain
    }

    fn length(&self) -> Option<u64> {
        self.links.last().map(|(_, covered)| covered.end)
    }

    pub fn listed(&self, file: FileName) -> Option<Listed> {
        let whole = self.length().map(|bytes| Listed { file, bytes, unfinished: None });
        whole.or(self.record_bytes.map(|bytes| Listed { file, bytes, unfinished: Some(NO_OWNER) }))
    }
}

fn pieces_of(file: FileName, catalog: &[(ObjectName, u64)]) -> Vec<(ObjectName, u64)> {
    catalog.iter().filter(|(name, _)| name.file == file).copied().collect()
}

fn missing(file: FileName) -> io::Error {
    io::Error::new(ErrorKind::NotFound, format!("{file} is not in the bucket"))
}

pub(super) async fn read(
    bucket: &Bucket,
    file: FileName,
    offset: u64,
    listed_bytes: Option<u64>,
    limit_bytes: u64,
) -> io::Result<Vec<u8>> {
    let mut catalog = bucket.journals.lock().listing.clone();
    if listed_bytes.is_none() || Chain::of(&pieces_of(file, &catalog)).length() != listed_bytes {
        catalog = bucket.objects_in(Area::Catalog).await?;
    }
    let chain = Chain::of(&pieces_of(file, &catalog));
    let length = chain.length().ok_or_else(|| missing(file))?;
    if length.saturating_sub(offset) > limit_bytes {
        let message = format!("{file} is over the limit of {limit_bytes} bytes");
        return Err(io::Error::new(ErrorKind::FileTooLarge, message));
    }
    let wanted =
        chain.links.into_iter().filter(|(_, covered)| covered.end > offset.max(covered.start));
    let mut pieces = stream::iter(wanted.collect::<Vec<_>>())
        .map(|(name, covered)| async move {
            let range = offset.saturating_sub(covered.start)..covered.end - covered.start;
            read::range(bucket, &bucket.path(name), range).await
        })
        .buffered(READS_IN_FLIGHT);
    let mut bytes = Vec::new();
    while let Some(chunks) = pieces.try_next().await? {
        for chunk in chunks {
            bytes.extend_from_slice(&chunk);
        }
    }
    // A listing is no snapshot: it may show the first object of a journal that is being removed,
    // and miss its records. Only a journal that has a successor is removed.
    if catalog
        .iter()
        .any(|(name, _)| matches!(name.file, FileName::Journal(..)) && name.file > file)
    {
        bucket.objects.head(&bucket.path(ObjectName::whole(file))).await.map_err(explain)?;
    }
    Ok(bytes)
}

pub(super) async fn remove(bucket: &Bucket, file: FileName) -> io::Result<()> {
    let pieces = {
        let mut memory = bucket.journals.lock();
        memory.end.take_if(|(last, _)| *last == file);
        memory.listing.extract_if(.., |(name, _)| name.file == file).collect::<Vec<_>>()
    };
    bucket.delete(vec![bucket.path(ObjectName::whole(file))]).await?;
    if pieces.is_empty() {
        return remove_orphans(bucket, file).await;
    }
    // A record that came after the listing is left, and is then listed as unfinished.
    remove_records(bucket, &pieces).await
}

/// Removes the records of a journal that has gone.
pub(super) async fn remove_orphans(bucket: &Bucket, file: FileName) -> io::Result<()> {
    let pieces = pieces_of(file, &bucket.objects_in(Area::Catalog).await?);
    match Chain::of(&pieces).length() {
        Some(_) => Ok(()),
        None => remove_records(bucket, &pieces).await,
    }
}

async fn remove_records(bucket: &Bucket, pieces: &[(ObjectName, u64)]) -> io::Result<()> {
    let records = pieces.iter().filter(|(name, _)| matches!(name.piece, Piece::Record(_)));
    bucket.delete(records.map(|&(name, _)| bucket.path(name)).collect()).await
}

/// A write that starts a journal, or adds a record to one.
pub(super) struct Extension {
    upload: Upload,
    end: u64,
}

impl Extension {
    pub fn start(upload: Upload) -> Self {
        Self { upload, end: 0 }
    }

    pub fn append(bucket: Arc<Bucket>, file: FileName, offset: u64) -> io::Result<Self> {
        if bucket.journals.lock().end != Some((file, offset)) {
            let catalog = bucket.run(async |bucket| bucket.objects_in(Area::Catalog).await)?;
            let length =
                Chain::of(&pieces_of(file, &catalog)).length().ok_or_else(|| missing(file))?;
            if length != offset {
                let message = format!("{file} is {length} bytes long, not {offset}");
                return Err(io::Error::new(ErrorKind::InvalidInput, message));
            }
        }
        // Records are written one at a time, so the offset tells their uploads apart.
        let owner = Session { begun: 0, nonce: offset };
        let name = ObjectName { file, piece: Piece::Record(offset) };
        Ok(Self { upload: Upload::new(bucket, name, owner), end: offset })
    }
}

impl Sink for Extension {
    fn write(&mut self, slices: &[&[u8]]) -> io::Result<()> {
        self.end += slices.iter().map(|slice| slice.len() as u64).sum::<u64>();
        self.upload.write(slices)
    }

    fn sync(&mut self) -> io::Result<()> {
        self.upload.sync()
    }

    fn publish(mut self: Box<Self>) -> io::Result<()> {
        let outcome = self.upload.finish();
        // After a failure the record may be there or not.
        let end = outcome.is_ok().then_some((self.upload.name.file, self.end));
        *self.upload.bucket.journals.lock() = Memory { end, listing: Vec::new() };
        outcome
    }
}
