//! Streams one object in, and stages it for a commit.

use std::collections::BTreeMap;
use std::fmt;
use std::io::{self, Read, Write};
use std::sync::Arc;

use super::new_pack::NewPack;
use super::open_pack::latest_layout;
use super::packer::Packer;
use super::zeros::Zeros;
use crate::format::{Extent, Format, StoreId};
use crate::log::Freshness;
use crate::objects::key::check_attributes;
use crate::objects::parts::Objects;
use crate::objects::placement::{Purpose, check_width};
use crate::{Error, Layout, Result};

/// How an object is stored.
#[derive(Clone, Debug, Default)]
pub struct PutOptions {
    pub(super) layout: Option<Layout>,
    pub(super) is_pinned: bool,
    pub(super) attributes: BTreeMap<String, String>,
}

impl PutOptions {
    /// The store's default layout, and no attributes.
    pub fn new() -> Self {
        Self::default()
    }

    /// Stores the object in this layout. If it survives more losses than any other in the store,
    /// every later write needs that many more nodes.
    #[must_use]
    pub fn layout(mut self, layout: Layout) -> Self {
        self.layout = Some(layout);
        self
    }

    /// Publishes the object for private retrieval. It gets one pack of its own, whatever its
    /// size, which no conversion or compaction rewrites.
    #[must_use]
    pub fn pinned(mut self, is_pinned: bool) -> Self {
        self.is_pinned = is_pinned;
        self
    }

    /// Whether it asks for no pack of a certain kind.
    pub(crate) fn is_plain(&self) -> bool {
        self.layout.is_none() && !self.is_pinned
    }

    /// Sets an attribute. The names and values of an object's attributes may total 8 KiB. Names
    /// that start with `duplet.` are kept for duplet's own use.
    #[must_use]
    pub fn attribute(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.attributes.insert(name.into(), value.into());
        self
    }
}

/// Takes an object's bytes, in bounded memory. Dropping it takes them back.
///
/// ```
/// use std::io::Write;
/// use duplet::{Batch, Condition, PutOptions};
/// # let dir = tempfile::tempdir()?;
/// # let store = duplet::Store::create(dir.path(), &"simplex:2".parse()?)?;
/// let mut writer = store.writer(PutOptions::new().attribute("type", "text/plain"))?;
/// writeln!(writer, "any number of bytes")?;
/// let mut batch = Batch::new();
/// batch.put("notes", writer.finish()?, Condition::Absent);
/// assert_eq!(store.commit(batch)?[0].size(), 20);
/// # Ok::<(), duplet::Error>(())
/// ```
pub struct Writer {
    objects: Arc<Objects>,
    options: PutOptions,
    /// All of the bytes, until there are enough for a pack of their own.
    small: Vec<u8>,
    packer: Option<Packer>,
    /// How many bytes the packer has been given.
    packed_bytes: u64,
    /// How many it will have been given in the end, at least.
    expected_bytes: u64,
    zeros: Zeros,
    /// After a failure some bytes are missing, so nothing more may succeed.
    failure: Option<Error>,
}

/// An object that is ready to be [put in a batch](crate::Batch::put). Dropping it takes it back.
///
/// One under 1 MiB is still in memory, so that those of a batch can share a pack.
pub struct Staged {
    pub(super) store: StoreId,
    pub(super) options: PutOptions,
    pub(super) content: Content,
}

pub(super) enum Content {
    Small(Arc<Vec<u8>>),
    /// The packs, and the extents of them that make up the object.
    Packs(Vec<NewPack>, Vec<Extent>),
}

impl Writer {
    pub(crate) fn new(objects: &Arc<Objects>, options: PutOptions) -> Result<Self> {
        check_attributes(&options.attributes)?;
        if let Some(layout) = &options.layout {
            let seats = || objects.catalog.state().roster.seats.len();
            if layout.nodes() > seats() {
                objects.catalog.refresh(Freshness::Commits)?;
            }
            check_width(layout, seats())?;
        }
        objects
            .settings
            .check(&options.layout.clone().unwrap_or_else(|| objects.default_layout()))?;
        Ok(Self {
            objects: objects.clone(),
            options,
            small: Vec::new(),
            packer: None,
            packed_bytes: 0,
            expected_bytes: 0,
            zeros: Zeros::default(),
            failure: None,
        })
    }

    /// Says that at least this many bytes are still to be written, not counting
    /// [zeros](Self::write_zeros). No snapshot then [gives way](crate::SnapshotOptions::gives_way) to an
    /// object that is larger than all the space that would be free without it. The write is refused instead.
    pub fn expect_bytes(&mut self, bytes: u64) {
        self.expected_bytes = (self.packed_bytes + self.small.len() as u64).saturating_add(bytes);
    }

    /// Writes all that `source` gives, without the copy that [`io::copy`] would make, and returns
    /// how much that was.
    ///
    /// # Errors
    /// [`Io`](crate::ErrorKind::Io) if the source fails, or as for [`finish`](Self::finish).
    pub fn write_from(&mut self, mut source: impl Read) -> Result<u64> {
        let cannot_read = |cause: io::Error| {
            cause.downcast().unwrap_or_else(|cause| Error::io("read the source", cause))
        };
        self.guarded(|writer| {
            let mut total = 0;
            if writer.packer.is_none() {
                let room = writer.small_room();
                total = source
                    .by_ref()
                    .take(room as u64)
                    .read_to_end(&mut writer.small)
                    .map_err(cannot_read)? as u64;
                if total < room as u64 {
                    return Ok(total);
                }
            }
            let mut read = |room: &mut [u8]| loop {
                match source.read(room) {
                    Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                    outcome => return outcome.map_err(cannot_read),
                }
            };
            loop {
                match writer.fill(&mut read)? {
                    0 => return Ok(total),
                    bytes => total += bytes as u64,
                }
            }
        })
    }

    /// Writes this many zeros, as for a hole of a sparse file. Runs from 64 KiB on share their stored
    /// zeros, so that 256 MiB of them take 1 MiB, and 1 TiB takes 64 MiB. They take their full size in
    /// format 1, in a [pinned](PutOptions::pinned) object, and if they end within its first MiB.
    ///
    /// # Errors
    /// [`InvalidInput`](crate::ErrorKind::InvalidInput) if the object's zeros would pass 2^49 bytes,
    /// or as for [`finish`](Self::finish).
    pub fn write_zeros(&mut self, mut bytes: u64) -> Result<()> {
        self.guarded(|writer| {
            writer.zeros.begin_run(bytes)?;
            let stays_small = writer.packer.is_none() && bytes < writer.small_room() as u64;
            // Format 1 counts the bytes of an extent once for each use of it.
            let may_share = !stays_small
                && !writer.options.is_pinned
                && writer.objects.catalog.state().format != Format::One;
            while may_share && let Some(block_bytes) = writer.zeros.next_block_bytes(bytes) {
                writer.end_extent()?;
                if !writer.zeros.repeat(writer.packed_bytes, block_bytes) {
                    writer.write_zeros_out(block_bytes)?;
                    writer.end_extent()?;
                }
                bytes -= block_bytes;
            }
            writer.write_zeros_out(bytes)
        })
    }

    /// Ends the object. The bytes of a large one are durable when this returns.
    ///
    /// # Errors
    /// [`NoQuorum`](crate::ErrorKind::NoQuorum) if too few nodes are well and have room, or the
    /// error of an earlier write.
    pub fn finish(mut self) -> Result<Staged> {
        let content = self.guarded(|writer| {
            if writer.options.is_pinned && !writer.small.is_empty() {
                writer.fill(|_| Ok(0))?;
            }
            match &mut writer.packer {
                Some(packer) => {
                    let packs = packer.finish()?;
                    let written = packs.iter().flat_map(|pack| &pack.extents).copied().collect();
                    Ok(Content::Packs(packs, writer.zeros.extents(written)))
                }
                None => Ok(Content::Small(Arc::new(std::mem::take(&mut writer.small)))),
            }
        })?;
        let store = self.objects.catalog.state().store;
        Ok(Staged { store, options: self.options, content })
    }

    fn guarded<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if let Some(failure) = &self.failure {
            return Err(failure.clone());
        }
        let outcome = work(self);
        self.objects.activity.note_failure(&self.objects.catalog, &outcome);
        outcome.inspect_err(|error| (self.failure, self.packer) = (Some(error.clone()), None))
    }

    fn small_room(&self) -> usize {
        self.objects.settings.staged_bytes.saturating_sub(self.small.len())
    }

    /// Moves on to packs, if that has not happened yet, and lets `fill` add to the open one.
    fn fill(&mut self, fill: impl FnOnce(&mut [u8]) -> Result<usize>) -> Result<usize> {
        let packer = match &mut self.packer {
            Some(packer) => packer,
            none => {
                let layout = match &self.options.layout {
                    Some(layout) => layout.clone(),
                    None => latest_layout(&self.objects)?,
                };
                let purpose = if self.options.is_pinned { Purpose::Pinned } else { Purpose::Put };
                none.insert(Packer::new(&self.objects, layout, purpose))
            }
        };
        let small = std::mem::take(&mut self.small);
        let mut rest = &small[..];
        while !rest.is_empty() {
            packer.make_room_for_stream(self.expected_bytes.saturating_sub(self.packed_bytes))?;
            self.packed_bytes += packer.fill(|room| Ok(rest.read(room)?))? as u64;
        }
        packer.make_room_for_stream(self.expected_bytes.saturating_sub(self.packed_bytes))?;
        let bytes = packer.fill(fill)?;
        self.packed_bytes += bytes as u64;
        Ok(bytes)
    }

    /// Takes some of `bytes`, and returns how many.
    fn take(&mut self, mut bytes: &[u8]) -> Result<usize> {
        if bytes.is_empty() || (self.packer.is_none() && bytes.len() < self.small_room()) {
            self.small.extend_from_slice(bytes);
            return Ok(bytes.len());
        }
        self.fill(|room| Ok(bytes.read(room)?))
    }

    fn write_zeros_out(&mut self, mut bytes: u64) -> Result<()> {
        static ZEROS: [u8; 16 << 10] = [0; _];
        while bytes > 0 {
            bytes -= self.take(&ZEROS[..bytes.min(ZEROS.len() as u64) as usize])? as u64;
        }
        Ok(())
    }

    /// Ends the extent that is being written, so that zeros can be shared from here on.
    fn end_extent(&mut self) -> Result<()> {
        if self.packer.is_none() {
            self.fill(|_| Ok(0))?;
        }
        self.packer.as_mut().expect("a fill opens the packer").end_extent();
        Ok(())
    }
}

impl Write for Writer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Ok(self.guarded(|writer| writer.take(bytes))?)
    }

    /// Does nothing: only a commit makes an object durable.
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Staged {
    /// Sets an attribute that was not known when the writing began, such as a digest.
    ///
    /// # Errors
    /// [`InvalidInput`](crate::ErrorKind::InvalidInput), with the attributes left as they were, if
    /// they would pass their [limit](PutOptions::attribute).
    pub fn set_attribute(
        &mut self,
        name: impl Into<String>,
        value: impl Into<String>,
    ) -> Result<()> {
        let options = self.options.clone().attribute(name, value);
        check_attributes(&options.attributes)?;
        self.options = options;
        Ok(())
    }

    /// Its length in bytes.
    pub fn size(&self) -> u64 {
        match &self.content {
            Content::Small(bytes) => bytes.len() as u64,
            Content::Packs(_, extents) => extents.iter().map(|extent| extent.span.bytes).sum(),
        }
    }
}

impl fmt::Debug for Writer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Writer").field("options", &self.options).finish_non_exhaustive()
    }
}

impl fmt::Debug for Staged {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Staged").field("size", &self.size()).finish_non_exhaustive()
    }
}
