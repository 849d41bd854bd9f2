//! Copies extents and inline objects into new packs, and points their objects there.
//!
//! Invariant: an extent moves whole and keeps its checksum, and its object keeps its version.

use std::collections::BTreeMap;
use std::io::BufRead;
use std::ops::Range;
use std::sync::Arc;

use super::relocate::{Move, Source, relocate};
use crate::catalog::Draft;
use crate::format::{Body, Entry, Extent, SMALL_PACK_BYTES, Version, rows};
use crate::maintenance::executor::Context;
use crate::maintenance::ledger::Outcome;
use crate::maintenance::tidy::tidy_catalog;
use crate::objects::{NewPack, Packer, Purpose, Reader, StoredObject, commit_packs};
use crate::pack::Meter;
use crate::{Error, ErrorKind, Layout, Result};

/// Bounds the memory and the record of one commit.
const MOVES_PER_COMMIT: usize = 16_384;

/// Each commit writes an object's whole list of extents. With a commit for each new pack, the work
/// would grow with the square of the object's size, so it moves in at most about this many.
const COMMITS_PER_OBJECT: usize = 32;

/// Copies of an extent this large go on sharing it, even if they are met after its commit.
const SHARED_EXTENT_BYTES: u64 = 64 << 10;

pub(super) struct Rewriter<'a, 'b> {
    context: &'a mut Context<'b>,
    /// Objects that are not under it stay where they are, even if they share an extent that moves.
    prefix: String,
    purpose: Purpose,
    packer: Packer,
    /// The packs that are durable and have been read back, but are not committed.
    finished: Vec<NewPack>,
    pending: Vec<Pending>,
    /// How many extents the packer has been given since the last commit.
    written: usize,
    /// The number among those of each extent that was copied whole.
    copied: BTreeMap<Extent, usize>,
    /// Where the extents of the last commit went, and the large ones of earlier commits.
    committed: BTreeMap<Extent, Extent>,
    copied_bytes: u64,
    /// From here on, only further holders of the extents that have been copied are moved.
    most_bytes: u64,
}

/// A move that the next commit is to make.
struct Pending {
    key: String,
    version: Version,
    source: Source,
    destination: Destination,
}

#[derive(Clone, Copy)]
enum Destination {
    /// The packer's extent of this number.
    Written(usize),
    Committed(Extent),
}

impl<'a, 'b> Rewriter<'a, 'b> {
    pub fn new(
        context: &'a mut Context<'b>,
        layout: &Layout,
        prefix: &str,
        purpose: Purpose,
        most_bytes: u64,
    ) -> Self {
        let packer = Packer::new(context.objects, layout.clone(), purpose);
        let (finished, pending, copied, committed) = Default::default();
        Self {
            context,
            prefix: prefix.to_owned(),
            purpose,
            packer,
            finished,
            pending,
            written: 0,
            copied,
            committed,
            copied_bytes: 0,
            most_bytes,
        }
    }

    /// Rewrites the object if it rides in the catalog.
    pub fn add_inline(&mut self, key: &str, entry: &Entry) -> Result<()> {
        let Body::Inline(bytes) = &entry.body else { return Ok(()) };
        if bytes.is_empty() {
            return Ok(());
        }
        self.make_room(bytes.len() as u64, 1)?;
        self.packer.write(bytes)?;
        let destination = Destination::Written(self.end_extent());
        let (key, version) = (key.to_owned(), entry.version);
        self.pending.push(Pending { key, version, source: Source::Inline, destination });
        self.context.budget.advance();
        self.context.meter.count_last(0, 0, bytes.len() as u64)?;
        self.commit_if_many()
    }

    /// Rewrites those of the object's extents that it `takes`.
    pub fn add_extents(
        &mut self,
        key: &str,
        entry: &Entry,
        takes: impl Fn(&Extent) -> bool,
    ) -> Result<()> {
        let extents = entry.body.extents();
        if entry.is_pinned || !extents.iter().any(&takes) {
            return Ok(());
        }
        let (object, mut end) =
            (StoredObject::new(self.context.objects, rows::object_key(key)?, entry.clone()), 0);
        for (index, extent) in extents.iter().enumerate() {
            end += extent.span.bytes;
            if !takes(extent) {
                continue;
            }
            if !self.context.budget.may_go_on()? {
                break;
            }
            let destination = if let Some(&new) = self.committed.get(extent) {
                Destination::Committed(new)
            } else if let Some(&number) = self.copied.get(extent) {
                Destination::Written(number)
            } else if self.copied_bytes >= self.most_bytes {
                continue;
            } else {
                self.make_room(extent.span.bytes, extents.len())?;
                match self.copy(&object, end - extent.span.bytes..end) {
                    Ok(Some(number)) => self.note_copy(extent, number)?,
                    Ok(None) => continue,
                    Err(error) if error.kind() == ErrorKind::Changed => break,
                    Err(error) => return Err(error),
                }
            };
            let (key, version, source) =
                (key.to_owned(), entry.version, Source::Extent(index, *extent));
            self.pending.push(Pending { key, version, source, destination });
        }
        self.commit_if_many()
    }

    fn note_copy(&mut self, extent: &Extent, number: usize) -> Result<Destination> {
        self.copied.insert(*extent, number);
        self.copied_bytes += extent.span.bytes;
        // What goes from one small pack to another would be moved again by the next run.
        if self.copied_bytes >= SMALL_PACK_BYTES || !self.is_merging(extent)? {
            self.context.budget.advance();
        }
        Ok(Destination::Written(number))
    }

    /// Whether the extent lies in a small pack of the layout that it is moving to.
    fn is_merging(&self, extent: &Extent) -> Result<bool> {
        let pack = self.context.objects.catalog.pack(extent.pack)?;
        Ok(pack.is_some_and(|pack| pack.is_small() && pack.layout == *self.packer.layout()))
    }

    /// Makes sure that a pack is open which can take `bytes` of an object with so many extents.
    fn make_room(&mut self, bytes: u64, object_extents: usize) -> Result<()> {
        if self.packer.is_too_full_for(bytes) {
            self.finish_pack()?;
            if self.pending.len() >= object_extents / COMMITS_PER_OBJECT {
                self.commit()?;
            }
        }
        match self.packer.make_room(bytes) {
            // The old packs that a commit frees may make the room.
            Err(error) if error.kind() == ErrorKind::NoQuorum && !self.finished.is_empty() => {
                self.commit()?;
                self.packer.make_room(bytes)
            }
            result => result,
        }
    }

    /// Ends the extent that is being written, and gives its number.
    fn end_extent(&mut self) -> usize {
        let number = self.written;
        self.written += usize::from(self.packer.end_extent());
        number
    }

    /// Copies one extent, and gives its number unless it could not be read or the time ran out.
    /// What was copied of such an extent is garbage in the new pack.
    fn copy(&mut self, object: &Arc<StoredObject>, range: Range<u64>) -> Result<Option<usize>> {
        let mut left_bytes = range.end - range.start;
        let mut reader = Reader::new(object.clone(), range);
        while left_bytes > 0 {
            let bytes = match reader.fill_buf().map_err(Error::from) {
                Ok(bytes) => bytes,
                Err(error) => {
                    self.end_extent();
                    if matches!(error.kind(), ErrorKind::Io | ErrorKind::Changed) {
                        return Err(error);
                    }
                    self.context.outcomes.push(Outcome::Failed(error));
                    return Ok(None);
                }
            };
            self.packer.write(bytes)?;
            let bytes = bytes.len() as u64;
            reader.consume(bytes as usize);
            left_bytes -= bytes;
            let counted =
                self.context.meter.count(bytes, self.packer.layout().coded_bytes(bytes), bytes);
            let is_time_up = counted.is_err();
            // The extents before this one are still worth committing.
            self.context.budget.until_time_is_up(counted)?;
            if is_time_up {
                break;
            }
        }
        let number = self.end_extent();
        Ok((left_bytes == 0).then_some(number))
    }

    /// Makes the open pack durable, and reads it back from the devices.
    fn finish_pack(&mut self) -> Result<()> {
        let packs = self.packer.finish()?;
        let meter = &self.context.meter;
        for pack in packs {
            if !self.pending.is_empty()
                && let Some(seat) = meter.to_the_end(|| pack.read_back(meter))?
            {
                let message = format!(
                    "a new shard on {seat} does not read back as it was written, so the old data \
                     stays; check that node"
                );
                return Err(
                    Error::new(ErrorKind::NoQuorum, message).with_nodes(vec![seat.to_string()])
                );
            }
            self.finished.push(pack);
        }
        Ok(())
    }

    fn commit_if_many(&mut self) -> Result<()> {
        if self.pending.len() >= MOVES_PER_COMMIT { self.commit() } else { Ok(()) }
    }

    /// Points the objects at what has been written.
    pub fn commit(&mut self) -> Result<()> {
        self.finish_pack()?;
        let mut packs = std::mem::take(&mut self.finished);
        let extents: Vec<Extent> =
            packs.iter().flat_map(|pack| pack.extents.iter().copied()).collect();
        self.written = 0;
        self.committed.retain(|old, _| old.span.bytes >= SHARED_EXTENT_BYTES);
        for (old, number) in std::mem::take(&mut self.copied) {
            self.committed.insert(old, extents[number]);
        }
        let resolve = |Pending { key, version, source, destination }| {
            let to = match destination {
                Destination::Written(number) => extents[number],
                Destination::Committed(extent) => extent,
            };
            Move { key, version, source, to }
        };
        let moves: Vec<_> = self.pending.drain(..).map(resolve).collect();
        if moves.is_empty() {
            return Ok(());
        }
        let prefix = self.prefix.clone();
        let transaction = move |draft: &mut Draft<'_>| relocate(draft, &moves, &prefix);
        // It frees more than it adds, so it may use the reserve of a node that is full.
        let ((), freed_bytes) = commit_packs(self.context.objects, &mut packs, 0, transaction)?;
        self.context.outcomes.push(Outcome::Rewritten { new_packs: packs.len(), freed_bytes });
        // Upkeep makes its checkpoints in steps of their own, which pack inline objects first.
        if self.purpose == Purpose::Rewrite {
            tidy_catalog(&self.context.objects.catalog, self.context.budget);
        }
        Ok(())
    }
}
