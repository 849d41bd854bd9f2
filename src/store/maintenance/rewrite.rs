//! Rewrites extents, and objects that ride in the catalog, into new packs.
//!
//! Invariant: an extent moves whole and keeps its checksum, and its object keeps its version. The
//! commit moves only what still has that version, so a rewrite never undoes a newer write.

use std::collections::BTreeMap;
use std::io::BufRead;

use super::job::Job;
use crate::catalog::{Body, Draft, Entry, Extent, SMALL_PACK_BYTES, Version};
use crate::pack::Meter;
use crate::store::Object;
use crate::store::write::{NewPack, Packer, Purpose};
use crate::{Error, ErrorKind, Layout, Result};

/// Bounds the memory and the record of one commit.
const MOVES_PER_COMMIT: usize = 16_384;
/// Copies of an extent this large go on sharing it, however far apart their keys are.
const SHARED_EXTENT_BYTES: u64 = 64 << 10;

pub(super) struct Rewriter<'a> {
    job: &'a Job<'a>,
    packer: Packer,
    pending: Vec<Pending>,
    /// How many extents the packer has been given since the last commit.
    written: usize,
    /// The bytes of all the extents that have been copied.
    copied_bytes: u64,
    /// Where the extents that have been written went.
    moved: BTreeMap<Extent, Destination>,
}

struct Pending {
    key: String,
    version: Version,
    /// Its number in the object, and the extent; `None` for an inline object.
    source: Option<(usize, Extent)>,
    destination: Destination,
}

#[derive(Clone, Copy)]
enum Destination {
    /// The packer's extent of this number.
    Written(usize),
    Committed(Extent),
}

impl<'a> Rewriter<'a> {
    pub fn new(job: &'a Job<'a>, layout: &Layout) -> Self {
        let packer = Packer::new(job.store, layout.clone(), Purpose::Rewrite);
        Self {
            job,
            packer,
            pending: Vec::new(),
            written: 0,
            copied_bytes: 0,
            moved: BTreeMap::new(),
        }
    }

    /// Rewrites the object if it is inline and `takes_inline`, and those extents that it `takes`.
    pub fn add(
        &mut self,
        key: &str,
        entry: &Entry,
        takes_inline: bool,
        takes: impl Fn(&Extent) -> bool,
    ) -> Result<()> {
        let pending = |source, destination| Pending {
            key: key.to_owned(),
            version: entry.version,
            source,
            destination,
        };
        if let Body::Inline(bytes) = &entry.body
            && takes_inline
            && !bytes.is_empty()
        {
            self.make_room(bytes.len() as u64)?;
            self.packer.write(bytes)?;
            let destination = self.end_extent();
            self.pending.push(pending(None, destination));
            self.job.pace.advance();
            self.job.pace.to_the_end(|| self.job.count(0, 0, bytes.len() as u64))?;
        }
        let (mut object, mut end) = (None, 0);
        for (index, extent) in entry.body.extents().iter().enumerate() {
            end += extent.span.bytes;
            if entry.is_pinned || !takes(extent) || !self.job.pace.may_go_on()? {
                continue;
            }
            if !self.moved.contains_key(extent) {
                let object = object.get_or_insert_with(|| {
                    Object::new(self.job.store, key.to_owned(), entry.clone())
                });
                if !self.copy(object, end - extent.span.bytes..end)? {
                    continue;
                }
                self.moved.insert(*extent, Destination::Written(self.written - 1));
                self.copied_bytes += extent.span.bytes;
                // What goes from one small pack to another would be moved again by the next run.
                if self.copied_bytes >= SMALL_PACK_BYTES || !self.is_merging(extent) {
                    self.job.pace.advance();
                }
            }
            self.pending.push(pending(Some((index, *extent)), self.moved[extent]));
        }
        if self.pending.len() >= MOVES_PER_COMMIT { self.commit() } else { Ok(()) }
    }

    /// Whether the extent lies in a small pack of the layout that it is moving to.
    fn is_merging(&self, extent: &Extent) -> bool {
        let state = self.job.store.0.catalog.state();
        let pack = state.packs.get(&extent.pack);
        pack.is_some_and(|pack| pack.is_small() && pack.layout == *self.packer.layout())
    }

    fn make_room(&mut self, bytes: u64) -> Result<()> {
        if self.packer.is_too_full_for(bytes) {
            self.commit()?;
        }
        self.packer.make_room(bytes)
    }

    fn end_extent(&mut self) -> Destination {
        let number = self.written;
        self.written += usize::from(self.packer.end_extent());
        Destination::Written(number)
    }

    /// Copies one extent, and says whether all of it could be read.
    fn copy(&mut self, object: &Object, range: std::ops::Range<u64>) -> Result<bool> {
        self.make_room(range.end - range.start)?;
        let mut reader = object.range(range.clone())?;
        let mut left_bytes = range.end - range.start;
        let failure = loop {
            let bytes = match reader.fill_buf() {
                Ok([]) => break None,
                Ok(bytes) => bytes,
                Err(error) => break Some(Error::from(error)),
            };
            self.packer.write(bytes)?;
            let bytes = bytes.len();
            reader.consume(bytes);
            left_bytes -= bytes as u64;
            let coded_bytes = self.packer.layout().coded_bytes(bytes as u64);
            let counted = self.job.count(bytes as u64, coded_bytes, bytes as u64);
            let is_time_up = counted.is_err();
            // The extents before this one are still worth committing.
            self.job.pace.until_time_is_up(counted)?;
            if is_time_up && left_bytes > 0 {
                self.end_extent();
                return Ok(false);
            }
        };
        // What was copied of an extent that failed is garbage in the new pack.
        self.end_extent();
        match failure {
            None => return Ok(true),
            Some(error) if error.kind() == ErrorKind::Io => return Err(error),
            Some(error) if error.kind() == ErrorKind::Changed => {}
            Some(error) => self.job.pass_over(error),
        }
        Ok(false)
    }

    /// Makes what was written durable, and points the objects at it.
    pub fn commit(&mut self) -> Result<()> {
        let mut packs = self.packer.finish()?;
        if !self.pending.is_empty() {
            self.job.pace.to_the_end(|| packs.iter().try_for_each(|pack| self.read_back(pack)))?;
        }
        let extents: Vec<Extent> =
            packs.iter().flat_map(|pack| pack.extents.iter().copied()).collect();
        let resolve = |destination| match destination {
            Destination::Written(number) => extents[number],
            Destination::Committed(extent) => extent,
        };
        self.written = 0;
        self.moved.retain(|old, destination| {
            *destination = Destination::Committed(resolve(*destination));
            old.span.bytes >= SHARED_EXTENT_BYTES
        });
        let moves: Vec<_> =
            self.pending.drain(..).map(|it| (resolve(it.destination), it)).collect();
        if !moves.is_empty() {
            // It frees more than it adds, so it may use the reserve of a node that is full.
            let relocate = move |draft: &mut Draft<'_>| {
                moves.into_iter().try_for_each(|(new, it)| it.relocate(draft, new))
            };
            let ((), freed_bytes) = self.job.store.commit_packs(&mut packs, 0, relocate)?;
            self.job.report.borrow_mut().bytes_freed += freed_bytes;
            self.job.note_change();
        }
        Ok(())
    }

    fn read_back(&self, new: &NewPack) -> Result<()> {
        let Some(seat) = new.read_back(self.job)? else { return Ok(()) };
        let message = format!(
            "a new shard on {seat} does not read back as it was written, so the old data stays; \
             check that node"
        );
        Err(Error::new(ErrorKind::NoQuorum, message).with_nodes(vec![seat.to_string()]))
    }
}

impl Pending {
    fn relocate(self, draft: &mut Draft<'_>, new: Extent) -> Result<()> {
        let has_pack = draft.pack(new.pack)?.is_some();
        let old = draft.get(&self.key)?.filter(|old| old.version == self.version && has_pack);
        let Some(old) = old else { return Ok(()) };
        let (extents, old_crc) = match (self.source, &old.body) {
            (None, Body::Inline(bytes)) => (vec![new], crc32fast::hash(bytes)),
            (Some((index, source)), Body::Extents(extents))
                if extents.get(index) == Some(&source) =>
            {
                let mut extents = extents.clone();
                extents[index] = new;
                (extents, source.span.crc)
            }
            _ => return Ok(()),
        };
        if old_crc != new.span.crc {
            return Err(Error::corrupt(format!(
                "the copy of {:?} differs from the original, which stays",
                self.key
            )));
        }
        let moved =
            Entry { body: Body::Extents(extents), attributes: old.attributes.clone(), ..old };
        draft.replace(&self.key, Some(&old), Some(&moved))
    }
}
