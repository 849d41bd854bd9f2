//! The page's "Format 2": the rows that are not objects. It works out from the objects what those
//! rows must be, so it also shows that a store's indexes are exact.

use std::collections::{BTreeMap, BTreeSet};

use super::catalog::{Content, Journal, Pack, PackId, pack, pack_id};
use super::encoding::{Body, whole};
use super::shards::padding_bytes;
use super::snapshots::retained;

const SMALL_PACK_BYTES: usize = 1 << 20;

fn number(number: u64) -> String {
    let digits: Vec<_> = std::iter::successors(Some(number), |rest| Some(rest / 128))
        .take_while(|&rest| rest > 0)
        .collect();
    let count = [digits.len() as u64];
    count.iter().chain(digits.iter().rev()).map(|digit| char::from((digit % 128) as u8)).collect()
}

fn id_in_key(id: PackId) -> String {
    [id.begun, id.nonce, id.serial].map(number).concat()
}

fn pack_row(body: &mut Body) -> Pack {
    let pack = pack(body);
    let growth = body.optional(|body| (body.bool(), body.list(Body::size)));
    Pack { earlier_segments: growth.map(|(_growing, segments)| segments), ..pack }
}

/// Fills in the journal's packs, and checks that it has exactly the rows that the page calls for.
pub fn read_tables(journal: &mut Journal) {
    assert!(journal.packs.is_empty(), "a delta of format 2 lists packs");
    let mut left = journal.rows.clone();
    left.retain(|key, _| key.starts_with('\0') && !key.starts_with("\0r"));
    assert_eq!(left.len(), journal.usage.index_rows);
    let mut take = |key: String| left.remove(&key).unwrap_or_else(|| panic!("no row {key:?}"));

    let (mut holders, retained) = (BTreeMap::<_, BTreeSet<&str>>::new(), retained(journal));
    let objects = journal.entries.iter().map(|(key, entry)| (key.as_str(), entry));
    for (key, entry) in objects.chain(retained.iter().map(|it| (it.row, &it.entry))) {
        if let Content::Extents(extents) = &entry.content {
            for extent in extents {
                holders.entry((extent.pack, extent.offset, extent.length)).or_default().insert(key);
            }
        }
    }
    let (mut live_bytes, mut retained_bytes) = (BTreeMap::<PackId, usize>::new(), 0);
    for ((id, offset, length), mut holders) in holders {
        *live_bytes.entry(id).or_default() += length;
        let key = format!("\0e{}{}", id_in_key(id), number(offset as u64));
        let (count, retained, first) =
            whole(&take(key.clone()), |body| (body.size(), body.size(), body.optional(Body::text)));
        assert_eq!(count, holders.len());
        assert_eq!(retained, holders.iter().filter(|holder| holder.starts_with('\0')).count());
        retained_bytes += if retained == count { length } else { 0 };
        assert!(first.is_none_or(|first| holders.remove(&*first)));
        assert!(holders.iter().all(|holder| take(format!("{key}{holder}")).is_empty()));
    }

    let coded_bytes = journal.retention.coded_bytes;
    assert!(coded_bytes >= retained_bytes && (coded_bytes == 0) == (retained_bytes == 0));

    let (mut small_packs, mut packs_by_layout) = (0, BTreeMap::new());
    for (id, live_bytes) in live_bytes {
        let pack = whole(&take(format!("\0p{}", id_in_key(id))), pack_row);
        assert_eq!(pack.live_bytes, live_bytes);
        if live_bytes < pack.user_bytes {
            take(format!(
                "\0g{}{}",
                number((64 * live_bytes / pack.user_bytes) as u64),
                id_in_key(id)
            ));
        }
        let padding_bytes = padding_bytes(&pack, &journal.layouts[&pack.layout]);
        let is_padded = pack.segments().len() > 1 && padding_bytes > pack.user_bytes / 5;
        if is_padded || (pack.user_bytes < SMALL_PACK_BYTES && !pack.pinned) {
            take(format!("\0s{}", id_in_key(id)));
            small_packs += if is_padded { padding_bytes.div_ceil(128 << 10) } else { 1 };
        }
        for moved in pack.shards.iter().filter_map(|&(_, own_id)| own_id) {
            assert_eq!(whole(&take(format!("\0m{}", id_in_key(moved))), pack_id), id);
        }
        *packs_by_layout.entry(pack.layout).or_default() += 1;
        journal.packs.insert(id, pack);
    }
    assert!(left.is_empty(), "rows that nothing calls for: {:?}", left.keys());
    assert_eq!(
        (small_packs, &packs_by_layout),
        (journal.usage.small_packs, &journal.usage.packs_by_layout)
    );
}
