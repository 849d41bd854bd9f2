//! Convert: rewrites objects in another layout.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use super::compact::{pass_over_too_few, with_room_to_work};
use super::operation::Operation;
use super::plan::rewrites::{self, Candidate};
use super::tasks::{Inline, Rewrite, scan_prefix};
use crate::catalog::Needs;
use crate::cluster::ClusterView;
use crate::format::{Geometry, PackId, SeatId, default_cell_bytes};
use crate::health::Holes;
use crate::objects::{Objects, Purpose, check_width, too_few, weakening_by};
use crate::{Error, ErrorKind, Layout, Result};

/// A pass misses what another process renames or rewrites meanwhile, so it may take several.
const PASSES: usize = 3;

/// What a conversion has to move.
#[derive(Default)]
struct Backlog {
    inline_bytes: u64,
    /// The packs of other layouts, each with the bytes that are to move out of it.
    packs: Vec<Candidate>,
    /// What the packs that are left with nothing take on each seat.
    freed_bytes: BTreeMap<SeatId, u64>,
}

pub(crate) fn convert(
    operation: &mut Operation<'_>,
    layout: &Layout,
    prefix: Option<&str>,
) -> Result<()> {
    let (objects, view) = (operation.objects, operation.current_view()?);
    check_width(layout, view.roster.seats.len())?;
    objects.settings.check(layout)?;
    let (sets_default, prefix) = (prefix.is_none(), prefix.unwrap_or_default());
    let mut backlog = Backlog::find(operation, layout, prefix)?;
    check_fit(objects, &view, layout, &backlog)?;
    if sets_default {
        set_default(objects, &view, layout)?;
        operation.ledger.has_changed = true;
    }
    for pass in 1..=PASSES {
        operation.budget.expect(backlog.bytes());
        let inline = if backlog.inline_bytes > 0 { Inline::ALL } else { Inline::None };
        let like = rewrites::of_inline(inline, layout.clone(), Purpose::Rewrite);
        let plan = rewrites::tasks(&backlog.packs, &Rewrite { prefix: prefix.to_owned(), ..like });
        let result = with_room_to_work(objects, || operation.execute(plan, Holes::default()));
        pass_over_too_few(operation, result)?;
        if operation.is_cut_short() {
            break;
        }
        backlog = Backlog::find(operation, layout, prefix)?;
        if backlog.packs.is_empty() {
            break;
        }
        if pass == PASSES {
            let message = format!(
                "other processes keep adding objects that are not in {layout}; run this again"
            );
            operation.ledger.pass_over(Error::new(ErrorKind::Busy, message));
        }
    }
    objects.catalog.relax_k()
}

/// Refuses a layout in which, with the nodes that are well, no put could write a pack.
fn set_default(objects: &Objects, view: &ClusterView, layout: &Layout) -> Result<()> {
    let rooms = objects.space.rooms(view);
    if let Err(shortage) =
        Purpose::Put.demand(layout, objects.format(), 0).place(&rooms, &view.roster)
    {
        return Err(too_few(view, layout, &shortage));
    }
    let (weakening, new) = (weakening_by(&objects.catalog, layout), layout.clone());
    let needs = Needs { k: objects.catalog.state().k_for(layout), ..Needs::default() };
    objects.catalog.commit(needs, move |draft| draft.set_default_layout(&new))?;
    if let Some(warning) = weakening {
        tracing::warn!(target: "duplet", "{warning}");
    }
    Ok(())
}

impl Backlog {
    fn find(operation: &Operation<'_>, layout: &Layout, prefix: &str) -> Result<Self> {
        let (catalog, mut backlog) = (&operation.objects.catalog, Self::default());
        // This counts an extent again for each copy of it.
        let mut bytes_by_pack = BTreeMap::<PackId, u64>::new();
        scan_prefix(catalog, &operation.budget, prefix, |_, entry| {
            backlog.inline_bytes += entry.body.inline_bytes();
            if !entry.is_pinned {
                for extent in entry.body.extents() {
                    *bytes_by_pack.entry(extent.pack).or_default() += extent.span.bytes;
                }
            }
            Ok(ControlFlow::Continue(()))
        })?;
        for (id, bytes) in bytes_by_pack {
            let Some(pack) = catalog.pack(id)?.filter(|pack| pack.layout != *layout) else {
                continue;
            };
            let live_bytes = bytes.min(pack.geometry.user_bytes);
            backlog.packs.push(Candidate {
                layout: layout.clone(),
                live_bytes,
                ..Candidate::of(id, &pack)
            });
            if bytes >= pack.live_bytes {
                for shard in &pack.shards {
                    *backlog.freed_bytes.entry(shard.seat).or_default() +=
                        pack.geometry.shard_bytes();
                }
            }
        }
        Ok(backlog)
    }

    fn bytes(&self) -> u64 {
        self.inline_bytes + self.packs.iter().map(|pack| pack.live_bytes).sum::<u64>()
    }
}

/// Refuses a conversion whose result the nodes could not hold.
fn check_fit(
    objects: &Objects,
    view: &ClusterView,
    layout: &Layout,
    backlog: &Backlog,
) -> Result<()> {
    let user_bytes = backlog.bytes();
    if user_bytes == 0 {
        return Ok(());
    }
    // No node takes two shards of a pack, so none can take more than one column of the whole.
    let column_bytes =
        Geometry::new(layout, default_cell_bytes(layout, false), user_bytes, false).shard_bytes();
    let rooms = objects.space.fresh_rooms(view);
    let room_on = |seat: SeatId| match rooms.iter().find(|room| room.seat == seat) {
        Some(room) => {
            room.free() - room.headroom_bytes + backlog.freed_bytes.get(&seat).copied().unwrap_or(0)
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
