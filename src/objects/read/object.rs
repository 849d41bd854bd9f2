//! The public handle on one version of an object.

use std::fmt;
use std::io::Read;
use std::ops::Range;
use std::sync::Arc;

use super::reader::Reader;
use super::stored_object::{StoredObject, check_set};
use crate::format::Entry;
use crate::objects::holds::HeldPacks;
use crate::objects::info::Info;
use crate::objects::parts::Objects;
use crate::pack::Via;
use crate::{Error, Layout, Result};

/// A longer read goes through a stream, which keeps several nodes busy.
const DIRECT_READ_BYTES: usize = 4 << 20;

/// One version of an object. Clones are cheap, and many threads may read it at once.
///
/// Every read gives bytes of this version or an error, whatever is put, deleted or moved meanwhile.
/// One that was opened [through a view](crate::View::object) also keeps those bytes from being removed.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let store = duplet::Store::create(dir.path(), &"simplex:2".parse()?)?;
/// store.put("digits", b"0123456789")?;
/// let mut some = [0; 3];
/// store.object("digits")?.read_exact_at(&mut some, 4)?;
/// assert_eq!(&some, b"456");
/// # Ok::<(), duplet::Error>(())
/// ```
#[derive(Clone)]
pub struct Object(Arc<StoredObject>);

impl Object {
    pub(crate) fn new(objects: &Arc<Objects>, key: &str, entry: Entry) -> Self {
        Self(StoredObject::new(objects, key, entry))
    }

    pub(super) fn holding(self, packs: HeldPacks) -> Self {
        self.0.held.get_or_init(|| packs);
        self
    }

    /// Reads all of the object into memory.
    pub(crate) fn read_to_vec(&self) -> Result<Vec<u8>> {
        let (key, size, mut bytes) = (self.info().key(), self.info().size(), Vec::new());
        bytes.try_reserve_exact(usize::try_from(size).unwrap_or(usize::MAX)).map_err(|cause| {
            Error::io(
                format_args!("hold the {size} bytes of {key:?} in memory (stream it instead)"),
                cause.into(),
            )
        })?;
        if size > DIRECT_READ_BYTES as u64 {
            self.reader().read_to_end(&mut bytes)?;
        } else {
            self.0.read_onto(&mut bytes)?;
        }
        Ok(bytes)
    }

    /// Its size, version and attributes.
    pub fn info(&self) -> &Info {
        &self.0.info
    }

    /// The layout of its first bytes. An object that is still in the catalog, where every node
    /// has a copy, gives the store's default.
    pub fn layout(&self) -> Layout {
        self.0.layout()
    }

    /// Fills `out` with the bytes from `offset` on, verified, from whichever nodes are quickest.
    ///
    /// # Errors
    /// [`InvalidInput`](crate::ErrorKind::InvalidInput) if the range passes the end;
    /// [`Changed`](crate::ErrorKind::Changed) if this version is gone;
    /// [`Unavailable`](crate::ErrorKind::Unavailable) or [`Corrupt`](crate::ErrorKind::Corrupt) if the nodes at
    /// hand cannot give the bytes. What `out` then holds must not be used.
    pub fn read_exact_at(&self, out: &mut [u8], offset: u64) -> Result<()> {
        if out.len() <= DIRECT_READ_BYTES {
            return self.0.read(out, offset, Via::Soonest);
        }
        Ok(self.range(offset..offset.saturating_add(out.len() as u64))?.read_exact(out)?)
    }

    /// Like [`read_exact_at`](Self::read_exact_at), using only one [recovery
    /// set](Layout::recovery_sets) of each part, counted from 0. Reads of the same part through
    /// different sets touch different nodes.
    ///
    /// # Errors
    /// Also [`InvalidInput`](crate::ErrorKind::InvalidInput) if the layout has no such set.
    pub fn read_via(&self, set: usize, out: &mut [u8], offset: u64) -> Result<()> {
        check_set(&self.layout(), set)?;
        self.0.read(out, offset, Via::Set(set))
    }

    /// A stream of the whole object.
    pub fn reader(&self) -> Reader {
        Reader::new(self.0.clone(), 0..self.info().size())
    }

    /// A stream of some of the object. It reads nothing beyond the range, and its positions count
    /// from the range's start.
    ///
    /// # Errors
    /// [`InvalidInput`](crate::ErrorKind::InvalidInput) if the range runs backwards or passes the end.
    pub fn range(&self, range: Range<u64>) -> Result<Reader> {
        self.0.check_range(&range)?;
        Ok(Reader::new(self.0.clone(), range))
    }
}

impl fmt::Debug for Object {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Object").field(self.info()).finish()
    }
}
