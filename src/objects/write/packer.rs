//! Turns extents into durable packs that are ready to be named by a commit.
//!
//! Invariant: a finished pack lacks no more shards than its [`Purpose`] allows.

use std::io;
use std::sync::Arc;

use super::giving_way::would_waste_snapshots;
use super::new_pack::NewPack;
use super::open_pack::{OpenPack, stripe_bytes};
use crate::catalog::{displaced, swept};
use crate::format::{Extent, Span};
use crate::node::{is_full, is_local_fault};
use crate::objects::parts::Objects;
use crate::objects::placement::{Purpose, Shortage, too_few};
use crate::pack::Sealing;
use crate::runtime::local_fault;
use crate::{Layout, Result};

pub(crate) struct Packer {
    objects: Arc<Objects>,
    layout: Layout,
    purpose: Purpose,
    open: Option<OpenPack>,
    /// The last pack, whose syncs overlap the writing of the next.
    sealing: Option<(Sealing, NewPack)>,
    done: Vec<NewPack>,
}

impl Packer {
    pub fn new(objects: &Arc<Objects>, layout: Layout, purpose: Purpose) -> Self {
        Self {
            objects: objects.clone(),
            layout,
            purpose,
            open: None,
            sealing: None,
            done: Vec::new(),
        }
    }

    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    /// Whether the open pack has no room for an extent of `bytes`.
    pub fn is_too_full_for(&self, bytes: u64) -> bool {
        self.open.as_ref().is_some_and(|open| {
            open.writer.geometry().user_bytes.saturating_add(bytes) > open.cap_bytes
        })
    }

    /// Makes sure that a pack is open which can take an extent of `bytes` unsplit.
    pub fn make_room(&mut self, bytes: u64) -> Result<()> {
        if self.is_too_full_for(bytes) {
            self.seal()?;
        }
        if self.open.is_none() {
            self.open = Some(OpenPack::create(&self.objects, &self.layout, self.purpose, bytes)?);
        }
        Ok(())
    }

    /// Makes sure that a pack is open which can take more of a stream, for which snapshots may give way.
    /// At least `bytes_to_come` will follow.
    pub fn make_room_for_stream(&mut self, bytes_to_come: u64) -> Result<()> {
        // A seal that fails has lost bytes, so only the opening is tried again.
        if self.is_too_full_for(1) {
            self.seal()?;
        }
        if self.open.is_none() && self.objects.catalog.state().retention.entries > 0 {
            if self.is_nearly_full() {
                // The last pack may not have reached the disks, which would then seem to have room.
                self.await_sealing()?;
                self.objects.space.forget();
            }
            if would_waste_snapshots(&self.objects, &self.layout, self.spare(), bytes_to_come)? {
                // This fails now, before the stream fills the disks and other writes cost the snapshots.
                return self.make_room(bytes_to_come);
            }
            // A pack may grow to a whole stripe on any room, and it is too late once a disk is full.
            let (objects, bytes) =
                (self.objects.clone(), stripe_bytes(&self.objects, &self.layout));
            match objects.reclaimer.retry(&objects, || self.make_room(bytes)) {
                Err(error) if error.is_for_lack_of_space() => {}
                outcome => return outcome,
            }
        }
        self.make_room(1)
    }

    fn is_nearly_full(&self) -> bool {
        let Objects { catalog, settings, space, .. } = &*self.objects;
        let rooms = space.rooms(&catalog.view());
        rooms.iter().any(|room| room.free() - room.headroom_bytes < settings.pack_bytes)
    }

    /// Lets `fill` put some bytes straight into the open pack's stripe, and returns how many.
    pub fn fill(&mut self, fill: impl FnOnce(&mut [u8]) -> Result<usize>) -> Result<usize> {
        let open = self.open.as_mut().expect("room was made");
        let bytes = fill(open.writer.room())?;
        open.writer.advance(bytes)?;
        open.end_early_if_slowed();
        if open.writer.has_failed() {
            self.seal()?;
            self.await_sealing()?;
        }
        Ok(bytes)
    }

    /// Writes into the open pack, whatever its cap.
    pub fn write(&mut self, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            self.fill(|room| Ok(io::Read::read(&mut bytes, room)?))?;
        }
        Ok(())
    }

    /// Ends the extent that is being written, and says whether there was one.
    pub fn end_extent(&mut self) -> bool {
        let Some(open) = &mut self.open else { return false };
        let (offset, end) = (open.extent_start, open.writer.geometry().user_bytes);
        if end > offset {
            open.writer.end_extent();
            open.pack.extents.push(Extent {
                pack: open.pack.id,
                span: Span { offset, bytes: end - offset, crc: 0 },
            });
            open.extent_start = end;
        }
        end > offset
    }

    /// Makes all that was written durable. The packs' extents are in the order of writing.
    pub fn finish(&mut self) -> Result<Vec<NewPack>> {
        self.seal()?;
        self.await_sealing()?;
        Ok(std::mem::take(&mut self.done))
    }

    fn seal(&mut self) -> Result<()> {
        self.end_extent();
        let Some(OpenPack { writer, mut pack, .. }) =
            self.open.take().filter(|open| open.extent_start > 0)
        else {
            return Ok(());
        };
        let sealing = writer.seal()?;
        pack.record.geometry = sealing.geometry.clone();
        self.objects.space.stage(&pack.record);
        for (extent, &crc) in pack.extents.iter_mut().zip(&sealing.extent_crcs) {
            extent.span.crc = crc;
        }
        let sealing = (sealing, pack);
        self.await_sealing()?;
        self.sealing = Some(sealing);
        Ok(())
    }

    fn await_sealing(&mut self) -> Result<()> {
        let Some(mut sealing) = self.sealing.take() else { return Ok(()) };
        let errors = sealing.0.wait();
        if let Some(error) = errors.iter().flatten().find(|error| is_local_fault(error)) {
            return Err(local_fault(error));
        }
        if errors.iter().flatten().any(|error| error.kind() == io::ErrorKind::NotFound)
            && self.objects.sessions.was_swept(sealing.1.id.session)
        {
            return Err(swept());
        }
        let has_full = errors.iter().flatten().any(is_full);
        if !has_full
            && errors.iter().flatten().count() > self.spare()
            && let Some(seat) = sealing.1.first_displaced(|column| errors[column].is_some())
        {
            return Err(displaced(seat));
        }
        for (disk, error) in sealing.1.disks.iter_mut().zip(&errors) {
            if error.is_some() {
                *disk = None;
            }
        }
        let seats = sealing.1.record.shards.iter().map(|shard| shard.seat);
        let failures: Vec<_> = seats
            .zip(errors)
            .filter_map(|(seat, error)| Some((seat, error?.to_string())))
            .collect();
        if failures.len() > self.spare() {
            self.objects.space.forget();
            let needed = self.layout.nodes() - self.spare();
            let shortage = Shortage { needed, reasons: failures, has_full };
            return Err(too_few(&self.objects.catalog.view(), &self.layout, &shortage));
        }
        for (seat, why) in failures {
            let node = seat.to_string();
            tracing::warn!(target: "duplet", node, "{node} missed a shard ({why}); run `duplet repair --known` once it is well");
        }
        self.done.push(sealing.1);
        Ok(())
    }

    fn spare(&self) -> usize {
        self.purpose.spare(&self.layout, self.objects.format())
    }
}
