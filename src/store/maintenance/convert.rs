//! Convert: rewrites objects in another layout.

use std::collections::BTreeMap;

use super::job::Job;
use super::{Maintenance, Report};
use crate::catalog::{ClusterView, Extent, Needs, SeatId};
use crate::format::{Geometry, PackId, default_cell_bytes};
use crate::store::{Store, open};
use crate::{Error, ErrorKind, Layout, Result};

/// A pass misses what another process renames or rewrites meanwhile, so it may take several.
const PASSES: usize = 3;

/// What a conversion has to move.
#[derive(Default)]
struct Backlog {
    inline_bytes: u64,
    /// The bytes of the extents in each pack, counting copies again.
    packs: BTreeMap<PackId, u64>,
}

impl Store {
    /// Rewrites the objects under `prefix` in another layout. It matches whole path segments: `old`
    /// or `old/` covers the key `old` and all of `old/`, but not `older`. Without a prefix it takes them all,
    /// and the layout becomes the default. Versions stay the same, and
    /// [pinned](crate::PutOptions::pinned) objects are left as they are.
    ///
    /// # Errors
    /// [`InvalidInput`](ErrorKind::InvalidInput) if the layout needs more nodes than the store
    /// has; [`NoQuorum`](ErrorKind::NoQuorum), with nothing changed, if the data would not fit in
    /// it, or too few nodes are well for it to be the default. Otherwise as for [`Store::commit`], and [`Cancelled`](ErrorKind::Cancelled). An object
    /// that cannot be read is a [failure](Report::failures), and stays as it is. Data moves only to
    /// whole packs, so too few nodes for one is a failure too.
    pub fn convert(
        &self,
        layout: &Layout,
        prefix: Option<&str>,
        options: &Maintenance,
    ) -> Result<Report> {
        Job::run(self, options, "convert", |job| {
            let (catalog, view) = (&self.0.catalog, job.current_view()?);
            open::check_width(layout, view.roster.seats.len())?;
            self.0.options.check(layout)?;
            let (sets_default, prefix) = (prefix.is_none(), prefix.unwrap_or_default());
            let differs = |extent: &Extent| {
                catalog.state().packs.get(&extent.pack).is_some_and(|pack| pack.layout != *layout)
            };
            let mut backlog = job.backlog(prefix, differs)?;
            self.check_fit(&view, layout, &backlog)?;
            if sets_default {
                self.check_placeable(&view, layout)?;
                let (weakening, new) = (self.weakening_by(layout), layout.clone());
                let needs = Needs { k: layout.survives() + 1, ..Needs::default() };
                job.commit(needs, move |draft| draft.set_default_layout(&new))?;
                job.note_change();
                if let Some(warning) = weakening {
                    tracing::warn!(target: "duplet", "{warning}");
                }
            }
            for pass in 1..=PASSES {
                job.pace.expect(backlog.inline_bytes + backlog.packs.values().sum::<u64>());
                let outcome = self.with_room_to_work(|| job.rewrite(layout, prefix, true, differs));
                job.pass_over_too_few(outcome)?;
                if job.failures() > 0 || job.pace.has_stopped() {
                    break;
                }
                backlog = job.backlog(prefix, differs)?;
                if backlog.packs.is_empty() {
                    break;
                }
                if pass == PASSES {
                    let message = format!(
                        "other processes keep adding objects that are not in {layout}; run this again"
                    );
                    job.pass_over(Error::new(ErrorKind::Busy, message));
                }
            }
            catalog.relax_k()
        })
    }

    /// Refuses a conversion whose result the nodes could not hold.
    fn check_fit(&self, view: &ClusterView, layout: &Layout, backlog: &Backlog) -> Result<()> {
        let (mut user_bytes, mut freed) = (backlog.inline_bytes, BTreeMap::<SeatId, u64>::new());
        for (id, &moved_bytes) in &backlog.packs {
            let Some(pack) = self.0.catalog.state().packs.get(id).cloned() else { continue };
            user_bytes += moved_bytes.min(pack.geometry.user_bytes);
            for shard in pack.shards.iter().filter(|_| moved_bytes >= pack.live_bytes) {
                *freed.entry(shard.seat).or_default() += pack.geometry.shard_bytes();
            }
        }
        if user_bytes == 0 {
            return Ok(());
        }
        // No node takes two shards of a pack, so none can take more than one column of the whole.
        let column_bytes =
            Geometry::new(layout, default_cell_bytes(layout, false), user_bytes, false)
                .shard_bytes();
        self.0.space.forget();
        let rooms = self.0.rooms(view);
        let room_on = |seat: SeatId| match rooms.iter().find(|room| room.seat == seat) {
            Some(room) => {
                room.free() - room.headroom_bytes + freed.get(&seat).copied().unwrap_or(0)
            }
            // A node that is away is no lack of space, and the rewrite says what it is.
            None => u64::MAX,
        };
        let seats = || view.roster.seats.iter().map(|seat| seat.id);
        let room_bytes: u64 = seats().map(|seat| room_on(seat).min(column_bytes)).sum();
        let needed_bytes = column_bytes.saturating_mul(layout.nodes() as u64);
        if room_bytes >= needed_bytes {
            return Ok(());
        }
        let message = format!(
            "nothing was changed: in {layout} the data takes {needed_bytes} bytes, and the nodes \
             would be full after {room_bytes}; delete objects, add a node, or choose a layout that \
             takes less space"
        );
        let short = seats().filter(|&seat| room_on(seat) < column_bytes).map(|it| it.to_string());
        Err(Error::new(ErrorKind::NoQuorum, message)
            .with_nodes(short.collect())
            .for_lack_of_space(true))
    }
}

impl Job<'_> {
    fn backlog(&self, prefix: &str, differs: impl Fn(&Extent) -> bool) -> Result<Backlog> {
        let mut backlog = Backlog::default();
        self.scan(prefix, |_, entry| {
            backlog.inline_bytes += entry.body.inline_bytes();
            for extent in entry.body.extents().iter().filter(|it| !entry.is_pinned && differs(it)) {
                *backlog.packs.entry(extent.pack).or_default() += extent.span.bytes;
            }
            Ok(())
        })?;
        Ok(backlog)
    }
}
