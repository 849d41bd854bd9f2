//! Makes the rows that format 2 has and format 1 lacks: the packs, and the indexes that find them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::reader::{IndexReader, unlisted};
use crate::Result;
use crate::format::rows::{self, FIRST_OBJECT_KEY, Holders};
use crate::format::{Entry, Extent, PackId, PackRecord, RowKey, Usage};

type Window = BTreeMap<Extent, BTreeSet<RowKey>>;

/// Gives `emit` those rows for a state of format 1, in key order, and returns their sums.
///
/// It holds at most `window` extents in memory, and reads all objects once for each so many.
pub(crate) fn write_pack_rows(
    index: &IndexReader<'_>,
    window: usize,
    mut emit: impl FnMut(RowKey, Arc<[u8]>),
) -> Result<Usage> {
    let (state, mut usage) = (&index.state, Usage::default());
    let (mut live_bytes, mut after) = (BTreeMap::<PackId, u64>::new(), None);
    loop {
        let extents = next_extents(index, after, window)?;
        let is_last = extents.len() < window;
        for (extent, mut holders) in extents {
            if !state.packs.contains_key(&extent.pack) {
                return Err(unlisted(extent.pack));
            }
            *live_bytes.entry(extent.pack).or_default() += extent.span.bytes;
            let (key, count) =
                (rows::extent_key(extent.pack, extent.span.offset), holders.len() as u64);
            let first = holders.pop_first().map(|first| first.to_string());
            emit(key.as_str().into(), Holders { count, retained: 0, first }.encode());
            for holder in holders {
                emit(format!("{key}{holder}").into(), Arc::default());
            }
            usage.index_rows += count;
            after = Some(extent);
        }
        if is_last {
            break;
        }
    }
    let mut pack_rows = BTreeMap::new();
    for (&id, pack) in &state.packs {
        // A pack that no object holds is left to the next compaction, as the shards of no record.
        let Some(&live_bytes) = live_bytes.get(&id) else { continue };
        let pack = PackRecord { live_bytes, ..PackRecord::clone(pack) };
        usage.replace(None, Some(&pack), &state.layouts).map_err(|it| it.within("the catalog"))?;
        pack_rows.extend(rows::of_pack(id, &pack, &state.layouts));
    }
    usage.index_rows += pack_rows.len() as u64;
    pack_rows.into_iter().for_each(|(key, value)| emit(key, value));
    Ok(usage)
}

/// The lowest `window` extents above `after`, each with all the objects that hold it.
fn next_extents(index: &IndexReader<'_>, after: Option<Extent>, window: usize) -> Result<Window> {
    let (mut extents, mut objects) = (Window::new(), index.rows("", FIRST_OBJECT_KEY)?);
    while let Some((key, value)) = objects.next()? {
        for &extent in Entry::decode(&key, &value)?.body.extents() {
            if Some(extent) > after {
                extents.entry(extent).or_default().insert(key.clone());
                if extents.len() > window {
                    extents.pop_last();
                }
            }
        }
    }
    Ok(extents)
}
