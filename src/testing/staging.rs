//! Shortcuts by which the benchmarks stage stores that would take hours to fill.

use std::path::Path;
use std::time::Duration;
use std::{fs, io};

use super::SimNode;
use super::speed::Flushes;
use crate::catalog::{Draft, Needs};
use crate::format::{
    Area, Body, Entry, Extent, Geometry, PackId, PackRecord, Placement, Session, Span,
};
use crate::{Result, Store};

/// Commits a small pinned object in a pack of its own under each of `keys`, and writes no shards.
/// The catalog is then as if they had been put, but they cannot be read.
pub fn add_packs_without_shards(store: &Store, keys: Vec<String>) -> Result<()> {
    const OBJECT_BYTES: u64 = 8;
    let catalog = &store.objects.catalog;
    let (layout, state) = (store.layout(), catalog.state());
    let session = Session { begun: state.rank.sequence, nonce: fastrand::u64(..) };
    let needs = Needs { k: 0, growth_bytes: 256 * keys.len() as u64 };
    let add_all = move |draft: &mut Draft<'_>| {
        let mut seats: Vec<_> = state.roster.seats.iter().map(|seat| seat.id).collect();
        for (key, serial) in keys.iter().zip(0..) {
            let id = PackId { session, serial };
            fastrand::shuffle(&mut seats);
            let shards = seats[..layout.nodes()].iter().map(|&seat| Placement { seat, ticket: id });
            let record = PackRecord {
                layout: layout.clone(),
                geometry: Geometry::new(&layout, 4096, OBJECT_BYTES, true),
                live_bytes: 0,
                shards: shards.collect(),
                verified_nanos: None,
                lost: Vec::new(),
                is_growing: false,
            };
            draft.add_pack(id, record, &[])?;
            let span = Span { offset: 0, bytes: OBJECT_BYTES, crc: fastrand::u32(..) };
            let entry = Entry {
                version: draft.new_version(None),
                generation: Default::default(),
                is_pinned: true,
                attributes: Default::default(),
                body: Body::Extents(vec![Extent { pack: id, span }]),
            };
            draft.replace(key, None, Some(&entry))?;
        }
        Ok(())
    };
    catalog.commit(needs, add_all).map(drop)
}

/// Does the catalog's own upkeep, and leaves the garbage in the packs.
pub fn checkpoint_if_due(store: &Store) -> Result<()> {
    store.objects.catalog.checkpoint_if_due()?;
    store.objects.catalog.merge_runs(&|| true)
}

/// Makes `directory` a node with the same files as `node`. Nothing is synced.
pub fn copy_to_directory(node: &SimNode, directory: &Path) -> io::Result<()> {
    for area in Area::FOLDERS.into_iter().chain([Area::Root]) {
        let folder = directory.join(area.folder());
        fs::create_dir_all(&folder)?;
        for file in node.files_in(area) {
            fs::write(folder.join(file.to_string()), node.file_bytes(file).unwrap_or_default())?;
        }
    }
    Ok(())
}

/// Makes each sync of the node wait for a flush that takes `time`.
pub fn slow_down_syncs(node: &SimNode, time: Duration) {
    node.state().flushes = Some(Flushes::new(time));
}
