//! Edits the shards of one pack, and then reads, scrubs and repairs it.
//!
//! Invariant: a whole read gives the right bytes or an error, even if blocks were forged to pass
//! their checksums. Plain damage to no more shards than the layout survives is repaired exactly.

use std::collections::BTreeSet;
use std::io::Read;
use std::sync::LazyLock;

use super::edit::Edit;
use super::sample::{CELL_BYTES, LONG_JOURNAL, contents, options, put, restored};
use crate::codec::BLOCK_BYTES;
use crate::format::Area;
use crate::format::frame::{self, Kind};
use crate::testing::{SimNode, Snapshot};
use crate::{Layout, Maintenance, PutOptions, Result};

const HEADER_BYTES: usize = 64;
const CHECKSUM_BYTES: usize = 4;

struct Sample {
    layout: Layout,
    object: Vec<u8>,
    snapshots: Vec<Snapshot>,
}

static SAMPLES: LazyLock<[Sample; 4]> = LazyLock::new(|| {
    ["simplex:2", "fvy", "rs:2+2", "best:6,3"].map(|it| sample(it).expect("nothing is wrong yet"))
});

static LAYERED: LazyLock<Sample> =
    LazyLock::new(|| sample("layered:5,2").expect("nothing is wrong yet"));

/// One object of a full stripe and a short one.
fn sample(spec: &str) -> Result<Sample> {
    let layout: Layout = spec.parse()?;
    let (nodes, object) =
        (SimNode::many(layout.nodes()), contents(layout.parts() * CELL_BYTES + 5000));
    let store = options(&nodes, 1, LONG_JOURNAL).create_on_nodes(&layout)?;
    put(&store, "key", &object, PutOptions::new().layout(layout.clone()))?;
    Ok(Sample { layout, object, snapshots: nodes.iter().map(SimNode::snapshot).collect() })
}

/// The first byte chooses the layout, and the rest are edits.
pub fn shard(input: &[u8]) {
    let [choice, edits @ ..] = input else { return };
    let Sample { layout, object, snapshots } = match choice {
        ..0xC0 => &SAMPLES[usize::from(*choice) % SAMPLES.len()],
        _ => &*LAYERED,
    };
    let nodes = restored(snapshots);
    let file_of = |node: &SimNode| node.files_in(Area::Shards)[0];
    let shards = || nodes.iter().map(|node| node.file_bytes(file_of(node))).collect::<Vec<_>>();
    let (originals, mut touched, mut is_forged) = (shards(), BTreeSet::new(), false);
    for edit in Edit::all_in(edits) {
        let node = &nodes[edit.piece % nodes.len()];
        touched.insert(node.name());
        // Half of the edits are plain, so that inputs with no forgery are common.
        let forges = edit.is_sealed && edit.piece >= 0x80;
        is_forged |= forges;
        node.edit_file(file_of(node), |bytes| match forges {
            true => forge(bytes, layout.cells(), edit).unwrap_or_default(),
            false => edit.apply(bytes, usize::MAX),
        });
    }
    let is_survivable = !is_forged && touched.len() <= layout.survives();

    let store = options(&nodes, 2, LONG_JOURNAL).open_on_nodes().expect("the catalog is whole");
    let check_reads = || {
        let opened = store.object("key").expect("the catalog is whole");
        let (mut streamed, mut direct) = (Vec::new(), vec![0; object.len()]);
        let is_streamed = opened.reader().read_to_end(&mut streamed).is_ok();
        assert!(if is_streamed { streamed == *object } else { !is_survivable });
        assert!(is_forged || object.starts_with(&streamed));
        let set = usize::from(*choice) / SAMPLES.len() % layout.availability();
        assert!(opened.read_via(set, &mut direct, 0).is_err() || direct == *object);
        store.get("key").map(|bytes| assert!(bytes == *object)).is_ok()
    };
    let was_readable = check_reads();
    assert!(was_readable || !is_survivable);
    // A forged header may name a later format, which is refused.
    let Ok(report) = store.repair(&Maintenance::new()) else { return assert!(is_forged) };
    assert!(!is_survivable || (report.healthy && shards() == originals), "{report:?}");
    let is_readable = check_reads();
    assert!(is_readable || !report.healthy, "a false all-clear: {report:?}");
    assert!(is_readable || is_forged || !was_readable, "repair lost what could be read");
}

/// Flips a bit of a header or a block, and mends its checksum.
fn forge(shard: &mut [u8], rows: usize, edit: Edit) -> Option<()> {
    if edit.position < HEADER_BYTES {
        let header = shard.get_mut(..HEADER_BYTES)?;
        edit.flip(&mut header[edit.position]);
        let mut sealed = frame::seal(Kind::Shard, 0, &header[frame::HEAD_BYTES..]);
        sealed[..12].copy_from_slice(&header[..12]);
        let head_crc = crc32fast::hash(&sealed[..16]);
        sealed[16..20].copy_from_slice(&head_crc.to_le_bytes());
        header.copy_from_slice(&sealed);
        return Some(());
    }
    let stored_block = BLOCK_BYTES + CHECKSUM_BYTES;
    let stripe_bytes = rows * CELL_BYTES / BLOCK_BYTES * stored_block;
    let at = (edit.position - HEADER_BYTES).checked_rem(shard.len().checked_sub(HEADER_BYTES)?)?;
    let stripe = shard[HEADER_BYTES..].chunks_mut(stripe_bytes).nth(at / stripe_bytes)?;
    let (cells, table) = stripe.split_at_mut(stripe.len() / stored_block * BLOCK_BYTES);
    let (number, within) = (at % stripe_bytes / BLOCK_BYTES, at % stripe_bytes % BLOCK_BYTES);
    let block = cells.chunks_mut(BLOCK_BYTES).nth(number)?;
    let old_crc = crc32fast::hash(block);
    edit.flip(&mut block[within]);
    // The salt cancels out.
    let change = (old_crc ^ crc32fast::hash(block)).to_le_bytes();
    table[number * CHECKSUM_BYTES..].iter_mut().zip(change).for_each(|(byte, by)| *byte ^= by);
    Some(())
}
