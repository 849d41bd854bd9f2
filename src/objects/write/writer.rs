//! Streams one object in, and stages it for a commit.

use std::collections::BTreeMap;
use std::fmt;
use std::io::{self, Read, Write};
use std::sync::Arc;

use super::new_pack::NewPack;
use super::open_pack::latest_layout;
use super::packer::Packer;
use crate::format::StoreId;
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
    Packs(Vec<NewPack>),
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
            failure: None,
        })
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
                Some(packer) => packer.finish().map(Content::Packs),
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
            packer.make_room(1)?;
            packer.fill(|room| Ok(rest.read(room)?))?;
        }
        packer.make_room(1)?;
        packer.fill(fill)
    }
}

impl Write for Writer {
    fn write(&mut self, mut bytes: &[u8]) -> io::Result<usize> {
        let written = self.guarded(|writer| {
            if bytes.is_empty() || (writer.packer.is_none() && bytes.len() < writer.small_room()) {
                writer.small.extend_from_slice(bytes);
                return Ok(bytes.len());
            }
            writer.fill(|room| Ok(bytes.read(room)?))
        });
        Ok(written?)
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
            Content::Packs(packs) => packs.iter().map(|pack| pack.record.geometry.user_bytes).sum(),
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
