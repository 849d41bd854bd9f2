//! Edits markers, checkpoints, records and runs, and then uses the store.
//!
//! Invariant: a sealed edit passes every checksum, those by which one frame names another too.
//! The catalog may then say anything, so all that is asked of the store is not to panic or hang.

use std::io::Read;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};

use super::edit::{Edit, stored_form};
use super::sample::{LONG_JOURNAL, contents, options, put, restored};
use crate::format::frame::{self, Kind};
use crate::format::{Area, FileName, Format};
use crate::testing::{SimNode, Snapshot};
use crate::{
    Batch, Condition, Maintenance, PutOptions, Replacement, RestoreSnapshot, Result,
    SnapshotOptions, Store,
};

/// Past this, a frame of the sample holds only an object's bytes.
const REACH_BYTES: usize = 1500;
/// Maintenance takes as long as the catalog says the packs are large, so it is cut off here.
const MAX_STRIPES: u32 = 100;

static SAMPLES: LazyLock<[Vec<Snapshot>; 2]> = LazyLock::new(|| {
    [Format::One, Format::Two].map(|format| sample(format).expect("nothing is wrong yet"))
});

/// Has two runs, records of every kind, and packs of three layouts. In format 2 it also has a shared pack,
/// and two snapshots that hold overwritten objects.
fn sample(format: Format) -> Result<Vec<Snapshot>> {
    let nodes = SimNode::many(5);
    let packed = |spec: &str| Ok::<_, crate::Error>(PutOptions::new().layout(spec.parse()?));
    let store = options(&nodes[..4], 1, LONG_JOURNAL)
        .format(format)
        .create_on_nodes(&"simplex:2".parse()?)?;
    put(&store, "a", &contents(20_000), packed("simplex:2")?.attribute("name", "value"))?;
    put(&store, "b", &contents(10), packed("rs:2+1")?)?;
    store.put("c", b"inline")?;
    store.put("d", &contents(8200))?;
    store.put("e", b"")?;
    _ = store.compact(&Maintenance::new())?;

    let store = options(&nodes[..4], 2, 1).open_on_nodes()?;
    let mut batch = Batch::new();
    batch.rename("c", "f", Condition::Always);
    store.commit(batch)?;
    store.put("g", &contents(900))?;

    let store = options(&nodes[..4], 3, LONG_JOURNAL).open_on_nodes()?;
    put(&store, "h", &contents(100), packed("fvy")?.pinned(true))?;
    store.add([&nodes[4]])?;
    store.delete("e")?;
    if format == Format::Two {
        for (name, key) in [("first", "a"), ("second", "f")] {
            store.snapshots().create(name, SnapshotOptions::new())?;
            store.put(key, &contents(40_000))?;
        }
    }
    _ = store.scrub(&Maintenance::new())?;
    Ok(nodes.iter().map(SimNode::snapshot).collect())
}

/// The first byte chooses the format and the nodes to spare, the second what to do, and the rest are
/// edits.
/// Returns how many objects could be read.
pub fn catalog(input: &[u8]) -> Result<usize> {
    let &[spared, action, ref edits @ ..] = input else { return Ok(0) };
    let nodes = restored(&SAMPLES[usize::from(spared >> 5 & 1)]);
    // Most inputs edit all nodes alike, since one good copy would hide the edit.
    let is_spared = |at: usize| spared >= 0xC0 && spared >> at & 1 == 1;
    for (_, node) in nodes.iter().enumerate().filter(|&(at, _)| !is_spared(at)) {
        forge(node, edits);
    }
    let store = options(&nodes, 4, 2000).stale_ok(action >= 0x80).open_on_nodes()?;
    let readable = read_all(&store);
    act(&store, &nodes, action)?;
    read_all(&options(&nodes, 5, 2000).open_on_nodes()?);
    Ok(readable)
}

fn read_all(store: &Store) -> usize {
    let read = |key: &str| -> Result<()> {
        let object = store.object(key)?;
        object.read_exact_at(&mut [0; 1][..object.info().size().min(1) as usize], 0)?;
        object.reader().take(1 << 16).read_to_end(&mut Vec::new())?;
        object.read_via(1, &mut [0; 1], object.info().size().saturating_sub(1)).or(Ok(()))
    };
    store.list("", None).map_while(Result::ok).filter(|info| read(info.key()).is_ok()).count()
}

fn act(store: &Store, nodes: &[SimNode], action: u8) -> Result<()> {
    let (stop, stripes) = (Arc::new(AtomicBool::new(false)), AtomicU32::new(0));
    let bounded = Maintenance::new()
        .cancel_when(stop.clone())
        .on_progress(move |_| stop.store(stripes.fetch_add(1, Relaxed) >= MAX_STRIPES, Relaxed));
    match action % 14 {
        0 => store.status().map(drop),
        1 => put(store, "b", &contents(50), PutOptions::new().layout(store.layout())),
        2 => ["a", "d", "h"].into_iter().try_for_each(|key| store.delete(key)),
        3 => store.repair(&bounded).map(drop),
        4 => store.compact(&bounded).map(drop),
        5 => store.convert(&"copies:2".parse()?, None, &bounded).map(drop),
        6 => store.drain("node-1", &bounded).map(drop),
        7 => store.rebalance(&bounded).map(drop),
        8 => store.add([&SimNode::new("added")]).map(drop),
        9 => store.upgrade().map(drop),
        11 => store.snapshots().restore("first", &RestoreSnapshot::new().delete(true)).map(drop),
        12 => store.snapshots().delete(&["first"]),
        13 => store.snapshots().view("second")?.usage("", 1).map(drop),
        _ => {
            nodes[0].wipe();
            store.replace(&[Replacement::new("node-0")], &bounded).map(drop)
        }
    }
}

/// The stored forms of old checksums and places, and what has become of each.
type Renamings = Vec<(Vec<u8>, Vec<u8>)>;

fn forge(node: &SimNode, edits: &[u8]) {
    let catalog = node.files_in(Area::Catalog);
    let runs = catalog.iter().filter(|file| matches!(file, FileName::Run(..)));
    let journal = catalog.iter().rfind(|file| matches!(file, FileName::Journal(..)));
    // In this order, a frame names only frames before it.
    let files: Vec<_> = [&FileName::Marker].into_iter().chain(runs).chain(journal).collect();
    let olds: Vec<_> = files.iter().filter_map(|&&file| node.file_bytes(file)).collect();
    let pieces: usize = olds.iter().map(|old| frames(old).count()).sum();

    let (mut piece, mut renamings) = (0, Renamings::new());
    for (&file, old) in files.into_iter().zip(&olds) {
        let mut new = Vec::new();
        for (kind, offset, old_frame) in frames(old) {
            let edits = Edit::all_in(edits).filter(|edit| edit.piece % pieces == piece);
            let mut body = old_frame[frame::HEAD_BYTES..].to_vec();
            rename(&mut body, &renamings);
            for edit in edits.clone().filter(|edit| edit.is_sealed) {
                edit.apply(&mut body, REACH_BYTES);
            }
            let format = if old_frame[4] == Format::Two as u8 { Format::Two } else { Format::One };
            let mut new_frame = frame::seal_as(format, kind, new.len() as u64, &[&body]);
            let names = (name(kind, offset, old_frame), name(kind, new.len(), &new_frame));
            renamings.extend(Some(names).filter(|(old, new)| old != new));
            for edit in edits.filter(|edit| !edit.is_sealed) {
                edit.apply(&mut new_frame, REACH_BYTES);
            }
            new.extend(new_frame);
            piece += 1;
        }
        node.edit_file(file, |bytes| *bytes = new);
    }
}

/// The kind, offset and bytes of each frame of an undamaged file.
fn frames(file: &[u8]) -> impl Iterator<Item = (Kind, usize, &[u8])> {
    let kinds = [Kind::Marker, Kind::Checkpoint, Kind::Record, Kind::RunBlock, Kind::RunIndex];
    let mut end = 0;
    std::iter::from_fn(move || {
        let (start, rest) = (end, &file[end..]);
        let open = |kind| Some((kind, frame::open(kind, start as u64, rest).ok()?.bytes()));
        let (kind, bytes) = kinds.into_iter().find_map(open)?;
        end += bytes;
        Some((kind, start, &rest[..bytes]))
    })
}

/// The bytes by which another frame names this one.
fn name(kind: Kind, offset: usize, sealed: &[u8]) -> Vec<u8> {
    let crc = frame::body_crc(sealed);
    match kind {
        Kind::RunIndex => stored_form(&(offset, sealed.len(), crc)),
        Kind::RunBlock => stored_form(&(sealed.len(), crc)),
        _ => stored_form(&crc),
    }
}

fn rename(body: &mut Vec<u8>, renamings: &Renamings) {
    for (old, new) in renamings {
        if let Some(at) = body.windows(old.len()).take(REACH_BYTES).position(|it| it == old) {
            body.splice(at..at + old.len(), new.iter().copied());
        }
    }
}
