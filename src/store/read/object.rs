//! One version of an object, and reads of its bytes.
//!
//! Invariant: maintenance moves an extent whole, so its place in the object never changes. A read
//! that fails looks the version up again before it calls that damage.

use std::fmt;
use std::io::Read;
use std::ops::Range;
use std::sync::Arc;

use super::Reader;
use crate::catalog::{Body, Entry, Extent};
use crate::codec::RunningCrc;
use crate::pack::{Pack, Via};
use crate::runtime::RwLock;
use crate::store::{Info, Store};
use crate::{Error, ErrorKind, Layout, Result};

/// A longer read goes through a stream, which keeps several nodes busy.
const DIRECT_READ_BYTES: usize = 4 << 20;
/// A whole extent up to this size is first tried as one cached read.
const QUICK_EXTENT_BYTES: usize = 64 << 10;

/// One version of an object. Clones are cheap, and many threads may read it at once.
///
/// Every read gives bytes of this version or an error, whatever is put, deleted or moved meanwhile.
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
pub struct Object(Arc<Shared>);

struct Shared {
    store: Store,
    info: Info,
    inline: Option<Vec<u8>>,
    /// Where each extent was last known to be.
    extents: RwLock<Vec<Extent>>,
    /// Where each extent ends in the object.
    ends: Vec<u64>,
}

impl Store {
    /// Opens the current version of an object.
    ///
    /// # Errors
    /// As for [`Store::info`].
    pub fn object(&self, key: &str) -> Result<Object> {
        Ok(Object::new(self, key.to_owned(), self.entry(key)?))
    }

    pub(in crate::store) fn read_whole(&self, key: &str) -> Result<Vec<u8>> {
        let entry = match self.entry(key)? {
            Entry { body: Body::Inline(bytes), .. } => return Ok(bytes),
            entry => entry,
        };
        let object = Object::new(self, key.to_owned(), entry);
        let (size, mut bytes) = (object.info().size(), Vec::new());
        bytes.try_reserve_exact(usize::try_from(size).unwrap_or(usize::MAX)).map_err(|cause| {
            Error::io(
                format_args!("hold the {size} bytes of {key:?} in memory (stream it instead)"),
                cause.into(),
            )
        })?;
        if size > DIRECT_READ_BYTES as u64 {
            object.reader().read_to_end(&mut bytes)?;
        } else {
            bytes.resize(size as usize, 0);
            object.read(&mut bytes, 0, Via::Soonest)?;
        }
        Ok(bytes)
    }
}

impl Object {
    pub(in crate::store) fn new(store: &Store, key: String, entry: Entry) -> Self {
        let (info, body) = Info::of(key, entry);
        let (inline, extents) = match body {
            Body::Inline(bytes) => (Some(bytes), Vec::new()),
            Body::Extents(extents) => (None, extents),
        };
        let mut end = 0;
        let ends = extents.iter().map(|extent| {
            end += extent.span.bytes;
            end
        });
        let ends = ends.collect();
        Self(Arc::new(Shared {
            store: store.clone(),
            info,
            inline,
            extents: RwLock::new(extents),
            ends,
        }))
    }

    /// Its size, version and attributes.
    pub fn info(&self) -> &Info {
        &self.0.info
    }

    /// The layout of its first bytes. An object that is still in the catalog, where every node
    /// has a copy, gives the store's default.
    pub fn layout(&self) -> Layout {
        let first =
            self.0.extents.read().first().and_then(|extent| self.0.store.0.pack(extent.pack));
        first.map_or_else(|| self.0.store.layout(), |pack| pack.layout.clone())
    }

    /// Fills `out` with the bytes from `offset` on, verified, from whichever nodes are quickest.
    ///
    /// # Errors
    /// [`InvalidInput`](ErrorKind::InvalidInput) if the range passes the end;
    /// [`Changed`](ErrorKind::Changed) if this version is gone;
    /// [`Unavailable`](ErrorKind::Unavailable) or [`Corrupt`](ErrorKind::Corrupt) if the nodes at
    /// hand cannot give the bytes. What `out` then holds must not be used.
    pub fn read_exact_at(&self, out: &mut [u8], offset: u64) -> Result<()> {
        if out.len() <= DIRECT_READ_BYTES {
            return self.read(out, offset, Via::Soonest);
        }
        Ok(self.range(offset..offset.saturating_add(out.len() as u64))?.read_exact(out)?)
    }

    /// Like [`read_exact_at`](Self::read_exact_at), using only one [recovery
    /// set](Layout::recovery_sets) of each part, counted from 0. Reads of the same part through
    /// different sets touch different nodes.
    ///
    /// # Errors
    /// Also [`InvalidInput`](ErrorKind::InvalidInput) if the layout has no such set.
    pub fn read_via(&self, set: usize, out: &mut [u8], offset: u64) -> Result<()> {
        check_set(&self.layout(), set)?;
        self.read(out, offset, Via::Set(set))
    }

    /// A stream of the whole object.
    pub fn reader(&self) -> Reader {
        Reader::new(self.clone(), 0..self.info().size())
    }

    /// A stream of some of the object. It reads nothing beyond the range, and its positions count
    /// from the range's start.
    ///
    /// # Errors
    /// [`InvalidInput`](ErrorKind::InvalidInput) if the range runs backwards or passes the end.
    pub fn range(&self, range: Range<u64>) -> Result<Reader> {
        self.check_range(&range)?;
        Ok(Reader::new(self.clone(), range))
    }

    fn check_range(&self, range: &Range<u64>) -> Result<()> {
        let (key, size) = (self.info().key(), self.info().size());
        if range.start > range.end || range.end > size {
            let message = format!(
                "the range {range:?} is not within {key:?}, which has {size} bytes; ask for less"
            );
            return Err(Error::invalid(message).with_key(key));
        }
        Ok(())
    }

    pub(super) fn store(&self) -> &Store {
        &self.0.store
    }

    pub(super) fn inline(&self) -> Option<&[u8]> {
        self.0.inline.as_deref()
    }

    /// The extent that holds `offset`: its number, its range in the object, and its place.
    pub(super) fn extent_at(&self, offset: u64) -> (usize, Range<u64>, Extent) {
        let index = self.0.ends.partition_point(|&end| end <= offset);
        let (end, extent) = (self.0.ends[index], self.0.extents.read()[index]);
        (index, end - extent.span.bytes..end, extent)
    }

    fn read(&self, mut out: &mut [u8], mut offset: u64, via: Via) -> Result<()> {
        self.check_range(&(offset..offset.saturating_add(out.len() as u64)))?;
        if let Some(inline) = self.inline() {
            out.copy_from_slice(&inline[offset as usize..][..out.len()]);
            return Ok(());
        }
        while !out.is_empty() {
            let (index, range, extent) = self.extent_at(offset);
            let (now, later) =
                out.split_at_mut((range.end - offset).min(out.len() as u64) as usize);
            let is_whole = now.len() as u64 == extent.span.bytes;
            if !(is_whole && via == Via::Soonest && self.read_quickly(&extent, now)) {
                let (crc, _) = self.read_extent(index, offset - range.start, now, via, is_whole)?;
                if is_whole {
                    self.check_crc(&extent, crc)?;
                }
            }
            offset += now.len() as u64;
            out = later;
        }
        Ok(())
    }

    /// A small extent's own checksum verifies it, which saves reading those of its blocks.
    fn read_quickly(&self, extent: &Extent, out: &mut [u8]) -> bool {
        let pack =
            (out.len() <= QUICK_EXTENT_BYTES).then(|| self.0.store.0.pack(extent.pack)).flatten();
        pack.is_some_and(|pack| {
            holds(&pack, extent) && pack.read_cached_unverified(extent.span.offset, out)
        }) && crc32fast::hash(out) == extent.span.crc
    }

    /// Reads within one extent. Returns the bytes' CRC, if asked, and whether they were cached.
    pub(super) fn read_extent(
        &self,
        index: usize,
        offset: u64,
        out: &mut [u8],
        via: Via,
        wants_crc: bool,
    ) -> Result<(u32, bool)> {
        let mut tried: Option<(Extent, Option<Arc<Pack>>, Error)> = None;
        loop {
            let extent = self.0.extents.read()[index];
            let pack = self.0.store.0.pack(extent.pack).filter(|pack| holds(pack, &extent));
            if let Some((old_extent, old_pack, error)) = tried
                && (old_extent, old_pack.as_ref().map(Arc::as_ptr))
                    == (extent, pack.as_ref().map(Arc::as_ptr))
            {
                let may_return = self.0.store.0.catalog.view().awaits_old_disk();
                let kind = if may_return && error.kind() == ErrorKind::Corrupt {
                    ErrorKind::Unavailable
                } else {
                    error.kind()
                };
                return Err(self.cannot_read(error.with_kind(kind)));
            }
            let mut crc = RunningCrc::default();
            let outcome = match &pack {
                None => Err(Error::corrupt("the catalog does not list its pack")),
                Some(pack) => {
                    if let Via::Set(set) = via {
                        check_set(&pack.layout, set)?;
                    }
                    let crc = wants_crc.then_some(&mut crc);
                    let outcome = pack.read(extent.span.offset + offset, out, via, crc);
                    self.0.store.0.warn_of_missing(pack);
                    outcome
                }
            };
            tried = match outcome {
                Ok(was_cached) => return Ok((crc.value(), was_cached)),
                Err(error) if error.kind() == ErrorKind::Io => return Err(error),
                Err(error) => Some((extent, pack, error)),
            };
            let doubt = self.look_up_again()?;
            self.0.store.0.search_for_former_names(extent.pack)?;
            if let (Some(doubt), Some((.., error))) = (doubt, &mut tried)
                && error.kind() == ErrorKind::Corrupt
            {
                // A commit that cannot be seen may have moved the bytes.
                let message =
                    format!("too few of its shards are where they were last known; {doubt}");
                *error =
                    Error::new(ErrorKind::Unavailable, message).with_nodes(doubt.nodes().to_vec());
            }
        }
    }

    /// Also says why what it found may not be the latest state, if it may not be.
    fn look_up_again(&self) -> Result<Option<Error>> {
        let (catalog, key) = (&self.0.store.0.catalog, self.info().key());
        // Even without a quorum this learns which nodes are away, which the error should say.
        let doubt = catalog.refresh().err().filter(|error| error.kind() == ErrorKind::NoQuorum);
        let entry = catalog.get(key)?.filter(|entry| entry.version == self.info().version());
        let entry = entry.ok_or_else(|| {
            let message = format!(
                "{key:?} was overwritten or deleted while it was being read; read it again"
            );
            Error::new(ErrorKind::Changed, message).with_key(key)
        })?;
        for (known, now) in self.0.extents.write().iter_mut().zip(entry.body.extents()) {
            if known.span.bytes == now.span.bytes {
                *known = *now;
            }
        }
        Ok(doubt)
    }

    pub(super) fn check_crc(&self, extent: &Extent, crc: u32) -> Result<()> {
        if crc == extent.span.crc {
            return Ok(());
        }
        Err(self.cannot_read(Error::corrupt(
            "its blocks pass their checksums, but are not those that were put; run `duplet scrub`",
        )))
    }

    fn cannot_read(&self, error: Error) -> Error {
        let key = self.info().key();
        error.within(format_args!("cannot read {key:?}")).with_key(key)
    }
}

fn holds(pack: &Pack, extent: &Extent) -> bool {
    extent.span.range().end <= pack.geometry.user_bytes
}

fn check_set(layout: &Layout, set: usize) -> Result<()> {
    let last = layout.availability() - 1;
    if set > last {
        return Err(Error::invalid(format!(
            "{layout} has no recovery set {set}; choose one from 0 to {last}"
        )));
    }
    Ok(())
}

impl fmt::Debug for Object {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Object").field(self.info()).finish()
    }
}
