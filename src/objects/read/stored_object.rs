//! Reads the extents of one version of an object, wherever maintenance has moved them.
//!
//! Invariant: maintenance moves an extent whole, so its place in the object never changes. A read
//! that fails looks the version up again before it calls that damage.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use crate::catalog::HasIndex;
use crate::codec::RunningCrc;
use crate::format::{Body, Entry, Extent};
use crate::index::find_version;
use crate::log::Freshness;
use crate::objects::holds::HeldPacks;
use crate::objects::info::Info;
use crate::objects::parts::Objects;
use crate::pack::{Pack, Via};
use crate::runtime::RwLock;
use crate::{Error, ErrorKind, Layout, Remedy, Result};

/// A whole extent up to this size is first tried as one cached read.
const QUICK_EXTENT_BYTES: usize = 64 << 10;

pub(crate) struct StoredObject {
    pub(super) objects: Arc<Objects>,
    pub(super) info: Info,
    inline: Option<Vec<u8>>,
    /// Where each extent was last known to be.
    extents: RwLock<Vec<Extent>>,
    /// Where each extent ends in the object.
    ends: Vec<u64>,
    /// Set if it was opened through a view.
    pub(super) held: OnceLock<HeldPacks>,
}

impl StoredObject {
    pub fn new(objects: &Arc<Objects>, key: &str, entry: Entry) -> Arc<Self> {
        let (info, body) = Info::of(key.to_owned(), entry);
        let (inline, extents) = match body {
            Body::Inline(bytes) => (Some(bytes), Vec::new()),
            Body::Extents(extents) => (None, extents),
        };
        let (mut ends, mut end) = (Vec::with_capacity(extents.len()), 0);
        for extent in &extents {
            end += extent.span.bytes;
            ends.push(end);
        }
        Arc::new(Self {
            objects: objects.clone(),
            info,
            inline,
            extents: RwLock::new(extents),
            ends,
            held: OnceLock::new(),
        })
    }

    /// The layout of the first extent, or else the store's default.
    pub(super) fn layout(&self) -> Layout {
        let first = self.extents.read().first().copied();
        match first.and_then(|extent| self.pack_of(&extent)) {
            Some(pack) => pack.layout.clone(),
            None => self.objects.default_layout(),
        }
    }

    /// The extent's pack, if it can be had. [`Self::read_extent`] says why if it cannot.
    pub(super) fn pack_of(&self, extent: &Extent) -> Option<Arc<Pack>> {
        self.objects.packs.open_holding(extent).ok()?
    }

    pub(super) fn check_range(&self, range: &Range<u64>) -> Result<()> {
        let (key, size) = (self.info.key(), self.info.size());
        if range.start > range.end || range.end > size {
            let message = format!(
                "the range {range:?} is not within {key:?}, which has {size} bytes; ask for less"
            );
            return Err(Error::invalid(message).with_key(key));
        }
        Ok(())
    }

    pub(super) fn inline(&self) -> Option<&[u8]> {
        self.inline.as_deref()
    }

    /// The extent that holds `offset`: its number, its range in the object, and its place.
    pub(super) fn extent_at(&self, offset: u64) -> (usize, Range<u64>, Extent) {
        let index = self.ends.partition_point(|&end| end <= offset);
        let (end, extent) = (self.ends[index], self.extents.read()[index]);
        (index, end - extent.span.bytes..end, extent)
    }

    pub(super) fn read(&self, mut out: &mut [u8], mut offset: u64, via: Via) -> Result<()> {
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

    /// Adds the whole object to the end of `out`. A cached extent is verified by its own checksum,
    /// and any other block by block.
    pub(super) fn read_onto(&self, out: &mut Vec<u8>) -> Result<()> {
        out.extend_from_slice(self.inline().unwrap_or_default());
        for index in 0..self.ends.len() {
            let (extent, start) = (self.extents.read()[index], out.len());
            let pack = self.pack_of(&extent);
            let crc = pack.and_then(|pack| pack.read_cached_onto(extent.span.range(), out));
            if crc != Some(extent.span.crc) {
                out.resize(start + extent.span.bytes as usize, 0);
                let (crc, _) = self.read_extent(index, 0, &mut out[start..], Via::Soonest, true)?;
                self.check_crc(&extent, crc)?;
            }
        }
        Ok(())
    }

    /// A small extent's own checksum verifies it, which saves reading those of its blocks.
    fn read_quickly(&self, extent: &Extent, out: &mut [u8]) -> bool {
        out.len() <= QUICK_EXTENT_BYTES
            && self
                .pack_of(extent)
                .is_some_and(|pack| pack.read_cached_unverified(extent.span.offset, out))
            && crc32fast::hash(out) == extent.span.crc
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
        let mut changed = None;
        loop {
            let extent = self.extents.read()[index];
            let pack = self.objects.packs.open_holding(&extent)?;
            if let Some((old_extent, old_pack, error)) = tried
                && (old_extent, old_pack.as_ref().map(Arc::as_ptr))
                    == (extent, pack.as_ref().map(Arc::as_ptr))
            {
                let may_return = self.objects.catalog.view().awaits_old_disk();
                let kind = if may_return && error.kind() == ErrorKind::Corrupt {
                    ErrorKind::Unavailable
                } else {
                    error.kind()
                };
                // Shards of an old version that are gone were removed by another process.
                let changed = changed.filter(|_| kind == ErrorKind::Corrupt || pack.is_none());
                return Err(changed.unwrap_or_else(|| self.cannot_read(error.with_kind(kind))));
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
                    self.objects.packs.warn_of_missing(pack);
                    outcome
                }
            };
            tried = match outcome {
                Ok(was_cached) => return Ok((crc.value(), was_cached)),
                Err(error) if error.kind() == ErrorKind::Io => return Err(error),
                Err(error) => Some((extent, pack, error)),
            };
            let doubt = match self.look_up_again() {
                Err(error) if error.kind() == ErrorKind::Changed && self.held.get().is_some() => {
                    changed = Some(error);
                    None
                }
                doubt => doubt?,
            };
            self.objects.packs.search_for_former_names(extent.pack)?;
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

    /// Learns where the extents are now. If too few nodes answered to be sure of that, returns why.
    fn look_up_again(&self) -> Result<Option<Error>> {
        let (catalog, key) = (&self.objects.catalog, self.info.key());
        // Even without a quorum this learns which nodes are away, which the error should say.
        let doubt = catalog
            .refresh(Freshness::Nodes)
            .err()
            .filter(|error| error.kind() == ErrorKind::NoQuorum);
        let entry = match self.held.get() {
            Some(held) => held.follow(key, self.info.version())?,
            None => catalog.lookup().read(|index| find_version(index, key, self.info.version()))?,
        };
        let entry = entry.ok_or_else(|| {
            let message = format!(
                "{key:?} was overwritten or deleted while it was being read; read it again"
            );
            Error::new(ErrorKind::Changed, message).with_key(key)
        })?;
        for (known, now) in self.extents.write().iter_mut().zip(entry.body.extents()) {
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
        Err(self.cannot_read(
            Error::corrupt(
                "its blocks pass their checksums, but are not those that were put; scrub the store",
            )
            .with_remedy(Remedy::Scrub),
        ))
    }

    fn cannot_read(&self, error: Error) -> Error {
        let key = self.info.key();
        error.within(format_args!("cannot read {key:?}")).with_key(key)
    }
}

pub(super) fn check_set(layout: &Layout, set: usize) -> Result<()> {
    let last = layout.availability() - 1;
    if set > last {
        return Err(Error::invalid(format!(
            "{layout} has no recovery set {set}; choose one from 0 to {last}"
        )));
    }
    Ok(())
}
