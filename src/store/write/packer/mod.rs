//! Turns extents into durable packs that are ready to be named by a commit.
//!
//! Invariant: a new pack that lacks shards still survives one more loss, or is at least readable
//! if its layout survives only one. Data that is already safe moves only to whole packs.

mod new_pack;
mod opening;

use std::io;

pub(crate) use self::new_pack::NewPack;
use crate::catalog::{ClusterView, Extent, SeatId};
use crate::node::{is_full, is_local_fault};
use crate::pack::{PackWriter, Sealing, Span};
use crate::runtime::local_fault;
use crate::sabotage::Defence;
use crate::store::Store;
use crate::store::placement::{Demand, Shortage};
use crate::{Error, ErrorKind, Layout, Result};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    Put,
    /// One uncapped pack, whose last stripe is padded in full.
    Pinned,
    Rewrite,
}

impl Purpose {
    /// How many shards a pack may lack.
    fn spare(self, layout: &Layout) -> usize {
        match (self, layout.survives()) {
            (Purpose::Rewrite, _) => 0,
            (_, survives @ (0 | 1)) => survives,
            (_, survives) => survives - usize::from(Defence::Margin.stands()),
        }
    }

    pub(in crate::store) fn demand(self, layout: &Layout, shard_bytes: u64) -> Demand {
        let (spare, is_rewrite) = (self.spare(layout), self == Purpose::Rewrite);
        Demand { columns: layout.nodes(), spare, shard_bytes, is_rewrite }
    }
}

pub(crate) struct Packer {
    store: Store,
    layout: Layout,
    purpose: Purpose,
    open: Option<Open>,
    /// The last pack, whose syncs overlap the writing of the next.
    sealing: Option<(Sealing, NewPack)>,
    done: Vec<NewPack>,
}

/// The writer comes first, so that it stops before the pack's files are removed.
struct Open {
    writer: PackWriter,
    pack: NewPack,
    cap_bytes: u64,
    extent_start: u64,
}

impl Packer {
    pub fn new(store: &Store, layout: Layout, purpose: Purpose) -> Self {
        Self { store: store.clone(), layout, purpose, open: None, sealing: None, done: Vec::new() }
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
            self.open = Some(self.open_pack(bytes)?);
        }
        Ok(())
    }

    /// Lets `fill` put some bytes straight into the open pack's stripe, and returns how many.
    pub fn fill(&mut self, fill: impl FnOnce(&mut [u8]) -> Result<usize>) -> Result<usize> {
        let writer = &mut self.open.as_mut().expect("room was made").writer;
        let bytes = fill(writer.room())?;
        writer.advance(bytes)?;
        if writer.has_failed() {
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
        let Some(Open { writer, mut pack, .. }) =
            self.open.take().filter(|open| open.extent_start > 0)
        else {
            return Ok(());
        };
        let sealing = writer.seal()?;
        pack.record.geometry = sealing.geometry;
        pack.count_as_staged(u64::saturating_add);
        pack.extents
            .iter_mut()
            .zip(&sealing.extent_crcs)
            .for_each(|(extent, &crc)| extent.span.crc = crc);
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
        let has_full = errors.iter().flatten().any(is_full);
        for (disk, error) in sealing.1.disks.iter_mut().zip(&errors) {
            disk.take_if(|_| error.is_some());
        }
        let seats = sealing.1.record.shards.iter().map(|shard| shard.seat);
        let failures: Vec<_> = seats
            .zip(errors)
            .filter_map(|(seat, error)| Some((seat, error?.to_string())))
            .collect();
        if failures.len() > self.spare() {
            self.store.0.space.forget();
            let needed = self.layout.nodes() - self.spare();
            let shortage = Shortage { needed, reasons: failures, has_full };
            return Err(too_few(&self.store.0.catalog.view(), &self.layout, &shortage));
        }
        for (seat, why) in failures {
            let node = seat.to_string();
            tracing::warn!(target: "duplet", node, "{node} missed a shard ({why}); run `duplet repair --known` once it is well");
        }
        self.done.push(sealing.1);
        Ok(())
    }

    fn spare(&self) -> usize {
        self.purpose.spare(&self.layout)
    }
}

/// The error for a pack that too few nodes took, or would take.
fn too_few(view: &ClusterView, layout: &Layout, shortage: &Shortage) -> Error {
    let Shortage { needed, reasons, has_full } = shortage;
    let describe = |(seat, why): &(SeatId, String)| match view.standing_for(*seat) {
        Some(found) => format!("{seat} at {:?}: {why}", found.node.location),
        None => format!("{seat}: {why}"),
    };
    let message = format!(
        "nothing was changed: a pack of {layout} needs {needed} nodes that are well and have room \
         ({}); bring nodes back or free space, or see `duplet status`",
        reasons.iter().map(describe).collect::<Vec<_>>().join("; ")
    );
    Error::new(ErrorKind::NoQuorum, message)
        .with_nodes(reasons.iter().map(|it| it.0.to_string()).collect())
        .for_lack_of_space(*has_full)
}
