//! Deltas, whose packs name their layouts by number.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::{MAX_BYTES, keyed, ticket_in, ticket_out, types};
use crate::catalog::delta::{Delta, LayoutId, PackRecord, Placement, Summary};
use crate::catalog::roster::{MAX_SEATS, SeatId};
use crate::codec::BLOCK_BYTES;
use crate::format::{Geometry, PackId, Session, max_cell_bytes};
use crate::layout::{Layout, Recipe};

type Layouts = BTreeMap<LayoutId, Layout>;

/// Appends the delta to `head`. `known` are the layouts of the deltas before it.
pub fn encode_delta(head: Vec<u8>, delta: &Delta, known: &Layouts) -> Vec<u8> {
    let pack = |id: PackId, pack: &PackRecord| {
        let mut layouts = delta.layouts.iter().chain(known);
        let found = layouts.find(|(_, layout)| **layout == pack.layout);
        let shard = |it: &Placement| (it.seat.0, (it.ticket != id).then(|| ticket_out(it.ticket)));
        types::Pack {
            layout: found.expect("a draft registers the layout of each pack").0.0,
            cell_bytes: pack.geometry.cell_bytes as u32,
            user_bytes: pack.geometry.user_bytes,
            is_pinned: pack.geometry.is_pinned,
            live_bytes: pack.live_bytes,
            shards: pack.shards.iter().map(shard).collect(),
            verified_nanos: pack.verified_nanos,
            lost: pack.lost.iter().map(|range| (range.start, range.end)).collect(),
        }
    };
    let layout = |layout: &Layout| match layout.recipe() {
        Recipe::Xor { spec, parts, columns } => types::Layout::Xor { spec, parts, columns },
        Recipe::ReedSolomon { data, parity } => types::Layout::ReedSolomon { data, parity },
    };
    let Summary { default_layout, objects, bytes, inline_bytes, clock_nanos, void_before } =
        delta.summary;
    let packs =
        delta.packs.iter().map(|(&id, it)| (ticket_out(id), it.as_ref().map(|it| pack(id, it))));
    let delta = types::Delta {
        default_layout: default_layout.0,
        objects,
        bytes,
        inline_bytes,
        clock_nanos,
        void_before,
        layouts: delta.layouts.iter().map(|(id, it)| (id.0, layout(it))).collect(),
        packs: packs.collect(),
        voided: delta.voided.iter().map(|session| (session.begun, session.nonce)).collect(),
        entries: delta.entries.iter().map(|(key, stored)| keyed(key, stored)).collect(),
    };
    postcard::to_io(&delta, head).expect("these types always encode")
}

/// Adds the delta's layouts to `known`, those of the deltas before it.
pub fn decode_delta(bytes: &[u8], known: &mut Layouts) -> Option<Delta> {
    let delta: types::Delta<'_> = postcard::from_bytes(bytes).ok()?;
    let mut layouts = Layouts::new();
    for (id, layout) in delta.layouts {
        let recipe = match layout {
            types::Layout::Xor { columns, .. } if columns.len() > MAX_SEATS => return None,
            types::Layout::Xor { spec, parts, columns } => Recipe::Xor { spec, parts, columns },
            types::Layout::ReedSolomon { data, parity } => Recipe::ReedSolomon { data, parity },
        };
        if id == u32::MAX || known.contains_key(&LayoutId(id)) {
            return None;
        }
        layouts.insert(LayoutId(id), Layout::from_recipe(recipe).ok()?);
    }
    known.extend(layouts.clone());
    let mut packs = BTreeMap::new();
    for (id, pack) in delta.packs {
        let id = ticket_in(id);
        packs.insert(id, pack.map_or(Some(None), |pack| pack_in(id, pack, known).map(Some))?);
    }
    let types::Delta { objects, bytes, inline_bytes, clock_nanos, void_before, .. } = delta;
    let default_layout =
        Some(LayoutId(delta.default_layout)).filter(|id| known.contains_key(id))?;
    let entries = delta.entries.into_iter();
    Some(Delta {
        summary: Summary { default_layout, objects, bytes, inline_bytes, clock_nanos, void_before },
        layouts,
        packs,
        voided: delta.voided.into_iter().map(|(begun, nonce)| Session { begun, nonce }).collect(),
        entries: entries
            .map(|(key, stored)| (key.into(), stored.map(|it| it[..].into())))
            .collect(),
    })
}

/// The cell size by which to read a pack, unless a reader could not hold one of its stripes.
///
/// Release 1 could compact with a cell size that is over the layout's limit, and then refused its
/// own record. Those shards are sound, so they are read.
fn cell_bytes_in(pack: &types::Pack, layout: &Layout) -> Option<usize> {
    let (stored, limit) = (pack.cell_bytes as usize, max_cell_bytes(layout));
    if stored == 0 || !stored.is_multiple_of(BLOCK_BYTES) {
        return None;
    }
    if stored <= limit {
        return Some(stored);
    }
    // A pack of less than one stripe has the same bytes under every cell size that holds it.
    let filled = pack.user_bytes.div_ceil(layout.parts() as u64).min(stored as u64) as usize;
    let cell_bytes = filled.next_multiple_of(BLOCK_BYTES).max(limit);
    (!pack.is_pinned && cell_bytes <= 4 * limit).then_some(cell_bytes)
}

fn pack_in(id: PackId, pack: types::Pack, layouts: &Layouts) -> Option<Arc<PackRecord>> {
    let layout = layouts.get(&LayoutId(pack.layout))?;
    let cell_bytes = cell_bytes_in(&pack, layout)?;
    let seats: BTreeSet<u32> = pack.shards.iter().map(|shard| shard.0).collect();
    let is_sane = (1..MAX_BYTES).contains(&pack.user_bytes)
        && [seats.len(), pack.shards.len()] == [layout.nodes(); 2];
    let shard = |(seat, ticket): (u32, Option<types::PackId>)| Placement {
        seat: SeatId(seat),
        ticket: ticket.map_or(id, ticket_in),
    };
    is_sane.then(|| {
        Arc::new(PackRecord {
            layout: layout.clone(),
            geometry: Geometry::new(layout, cell_bytes, pack.user_bytes, pack.is_pinned),
            live_bytes: pack.live_bytes,
            shards: pack.shards.into_iter().map(shard).collect(),
            verified_nanos: pack.verified_nanos,
            lost: pack.lost.into_iter().map(|(start, end)| start..end).collect(),
        })
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pack_that_release_1_wrote_with_too_large_a_cell_is_read_if_memory_allows() {
        let layout: Layout = "simplex:3".parse().unwrap();
        let read_as = |cell_bytes: u32, user_bytes| {
            let pack = types::Pack {
                layout: 0,
                cell_bytes,
                user_bytes,
                is_pinned: false,
                live_bytes: 0,
                shards: Vec::new(),
                verified_nanos: None,
                lost: Vec::new(),
            };
            cell_bytes_in(&pack, &layout)
        };
        assert_eq!(read_as(16 << 20, 200_000), Some(max_cell_bytes(&layout)));
        assert_eq!(read_as(16 << 20, 200 << 20), Some(16 << 20));
        assert_eq!(read_as(1 << 30, 200 << 20), None);
        assert_eq!(read_as(1000, 200_000), None);
    }
}
