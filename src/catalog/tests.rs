//! The catalog on simulated nodes, with packs that have records and no shards.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::*;
use crate::Location;
use crate::cluster::Founding;
use crate::format::{
    Area, Body, Entry, Extent, FileName, Format, Geometry, PackId, PackRecord, Placement, SeatId,
    Session, Span,
};
use crate::index::write_pack_rows;
use crate::layout::Layout;
use crate::node::Node;
use crate::testing::SimNode;
use crate::testing::fuzz::{LONG_JOURNAL, clockwork_options};

const EXTENT_BYTES: u64 = 100;
const EXTENTS_OF_A_PACK: u64 = 4;

fn layout() -> Layout {
    "copies:2".parse().unwrap()
}

/// Each handle of a store needs a `number` of its own. With a `format`, it founds the store.
fn open(disks: &[SimNode], number: u64, journal_bytes: u64, format: Option<Format>) -> Catalog {
    let config = clockwork_options(disks, number, journal_bytes).catalog_config();
    let node = |location: Location| {
        let io = location.io.clone().unwrap();
        std::sync::Arc::new(Node::new(location, io, &*config.environment))
    };
    let nodes: Vec<_> = disks.iter().map(Location::from).map(node).collect();
    if let Some(format) = format {
        Founding::plan(&config, &nodes).unwrap().write(&config, &nodes, &layout(), format).unwrap();
    }
    Catalog::open(config, nodes, None, None).unwrap()
}

fn pack_id(serial: u32) -> PackId {
    PackId { session: Session { begun: 1, nonce: 2 }, serial }
}

/// Sets or deletes keys in one commit, which also adds `new_pack`. Returns how many packs it drops.
fn commit(
    catalog: &Catalog,
    new_pack: Option<PackId>,
    changes: Vec<(String, Option<Body>)>,
) -> usize {
    let transaction = move |draft: &mut Draft<'_>| {
        if let Some(id) = new_pack {
            let pack = PackRecord {
                geometry: Geometry::new(&layout(), 4096, EXTENT_BYTES * EXTENTS_OF_A_PACK, false),
                layout: layout(),
                live_bytes: 0,
                shards: [0, 1].map(|seat| Placement { seat: SeatId(seat), ticket: id }).into(),
                verified_nanos: None,
                lost: Vec::new(),
                is_growing: false,
            };
            draft.add_pack(id, pack, &[None, None])?;
        }
        for (key, body) in changes {
            let (old, version) = (draft.get(&key)?, draft.new_version(None));
            let new = body.map(|body| Entry {
                generation: Default::default(),
                version,
                is_pinned: false,
                attributes: BTreeMap::new(),
                body,
            });
            draft.replace(&key, old.as_ref(), new.as_ref())?;
        }
        Ok(())
    };
    catalog.commit(Needs::default(), transaction).unwrap().1.len()
}

fn keys(catalog: &Catalog) -> Vec<String> {
    let mut scan = Scan::new("", "");
    std::iter::from_fn(|| scan.next(catalog).unwrap()).map(|(key, _)| key).collect()
}

type Model = BTreeMap<String, Vec<Extent>>;

fn packs_in(model: &Model) -> BTreeSet<PackId> {
    model.values().flatten().map(|extent| extent.pack).collect()
}

/// Gives a few keys extents of a new pack or of other objects, or deletes them.
fn change_some(catalog: &Catalog, model: &mut Model, id: PackId, rng: &mut Rng) {
    let new = |at| Extent {
        pack: id,
        span: Span { offset: at * EXTENT_BYTES, bytes: EXTENT_BYTES, crc: 0 },
    };
    let choices: Vec<_> =
        model.values().flatten().copied().chain((0..EXTENTS_OF_A_PACK).map(new)).collect();
    let (before, mut changes) = (packs_in(model), Vec::new());
    for _ in 0..rng.usize(1..4) {
        let key = rng.char('a'..='h').to_string();
        let extents: Vec<_> = (0..rng.usize(..4)).map(|_| *rng.choice(&choices).unwrap()).collect();
        model.insert(key.clone(), extents.clone());
        changes.push((key, (!extents.is_empty()).then_some(Body::Extents(extents))));
    }
    model.retain(|_, extents| !extents.is_empty());
    assert_eq!(commit(catalog, Some(id), changes), before.len() + 1 - packs_in(model).len());
}

fn check(catalog: &Catalog, model: &Model) {
    assert!(keys(catalog).iter().eq(model.keys()));
    let packs: Vec<_> = catalog.packs(None).map(Result::unwrap).collect();
    assert!(packs.iter().map(|(id, _)| id).eq(&packs_in(model)));
    for (id, pack) in &packs {
        let mut held: Vec<_> = model.values().flatten().filter(|it| it.pack == *id).collect();
        if catalog.has_pack_index() {
            held.sort();
            held.dedup();
        }
        assert_eq!(pack.live_bytes, held.len() as u64 * EXTENT_BYTES);
        let holders: BTreeSet<_> =
            catalog.entries_in(&[*id].into()).map(|it| it.unwrap().0).collect();
        let expected = model.iter().filter(|(_, extents)| extents.iter().any(|it| it.pack == *id));
        assert!(holders.iter().eq(expected.map(|(key, _)| key)));
    }
    let garbage = |packs: &[(PackId, std::sync::Arc<PackRecord>)]| -> Vec<u64> {
        packs.iter().map(|(_, pack)| pack.dead_bytes()).filter(|&bytes| bytes > 0).collect()
    };
    let mut expected = garbage(&packs);
    expected.sort_by(|one, two| two.cmp(one));
    assert_eq!(catalog.state().usage.garbage_bytes, 2 * expected.iter().sum::<u64>());
    expected.truncate(2);
    assert_eq!(garbage(&catalog.emptiest_packs(2).unwrap()), expected);
    assert_eq!(catalog.small_packs(usize::MAX).unwrap(), packs);
}

#[test]
fn packs_and_their_holders_follow_a_model_through_flushes_merges_and_an_upgrade() {
    for (seed, format) in [(1, Format::One), (2, Format::One), (3, Format::Two)] {
        let (disks, mut rng, mut model) = (SimNode::many(3), Rng::with_seed(seed), Model::new());
        let (mut catalog, mut merges) = (open(&disks, 0, 600, Some(format)), 0);
        for step in 1..120 {
            change_some(&catalog, &mut model, pack_id(step), &mut rng);
            catalog.checkpoint_if_due().unwrap();
            if rng.u8(..4) == 0 {
                merges += usize::from(catalog.due_merge_bytes().is_some());
                catalog.merge_runs(&|| true).unwrap();
                assert_eq!(catalog.due_merge_bytes(), None);
            }
            if step == 60 {
                assert_eq!(catalog.upgrade().unwrap(), format == Format::One);
            }
            if step % 20 == 0 {
                catalog = open(&disks, step.into(), 600, None);
            }
            check(&catalog, &model);
        }
        assert!(merges > 2, "{merges}");
        commit(&catalog, None, model.into_keys().map(|key| (key, None)).collect());
        catalog.compact_index(&|| true).unwrap();
        let state = catalog.state();
        assert_eq!((state.runs.len(), state.live_rows(), state.usage.stored_bytes), (0, 0, 0));
    }
}

#[test]
fn an_upgrade_makes_the_same_rows_in_any_amount_of_memory() {
    let (disks, mut rng, mut model) = (SimNode::many(3), Rng::with_seed(4), Model::new());
    let catalog = open(&disks, 0, LONG_JOURNAL, Some(Format::One));
    (0..8).for_each(|serial| change_some(&catalog, &mut model, pack_id(serial), &mut rng));
    let rows_with = |window| {
        let mut rows = Vec::new();
        let read = lookup::HasIndex::lookup(&catalog)
            .read(|index| write_pack_rows(index, window, |key, value| rows.push((key, value))));
        (read.unwrap(), rows)
    };
    let (usage, rows) = rows_with(1000);
    assert!(rows.len() > 8 && rows.is_sorted() && usage.index_rows == rows.len() as u64);
    assert!((1..5).all(|window| rows_with(window) == (usage.clone(), rows.clone())));
}

#[test]
fn a_moved_shard_is_named_under_its_new_id_only() {
    for format in [Format::One, Format::Two] {
        let catalog = open(&SimNode::many(3), 0, LONG_JOURNAL, Some(format));
        let extent = Extent { pack: pack_id(0), span: Span { offset: 0, bytes: 1, crc: 0 } };
        commit(
            &catalog,
            Some(pack_id(0)),
            vec![("a".to_owned(), Some(Body::Extents(vec![extent])))],
        );
        for serial in 1..3 {
            let place = Placement { seat: SeatId(2), ticket: pack_id(serial) };
            let shift = move |draft: &mut Draft<'_>| {
                draft.pack_mut(pack_id(0))?.unwrap().shards[1] = place;
                draft.names_shard(place.seat, FileName::Shard(place.ticket, 1))
            };
            assert!(catalog.commit(Needs::default(), shift).unwrap().0);
        }
        let names = |seat, serial, column| {
            let ask = move |draft: &mut Draft<'_>| {
                draft.names_shard(SeatId(seat), FileName::Shard(pack_id(serial), column))
            };
            catalog.commit(Needs::default(), ask).unwrap().0
        };
        assert!(names(0, 0, 0) && names(2, 2, 1));
        assert!(!names(1, 0, 1) && !names(2, 1, 1) && !names(1, 2, 1));
    }
}

/// A catalog with four runs that are due to be merged, and long enough for that to look up midway.
fn with_four_large_runs(disks: &[SimNode]) -> Catalog {
    let catalog = open(disks, 0, 600, Some(Format::Two));
    for key in ["a", "b", "a", "b"] {
        commit(&catalog, None, vec![(key.to_owned(), Some(Body::Inline(vec![7; 1 << 20])))]);
        catalog.checkpoint_if_due().unwrap();
    }
    assert_eq!(catalog.state().runs.len(), 4);
    catalog
}

#[test]
fn commits_and_flushes_go_on_while_runs_are_merged() {
    // Another process removes a run that has been begun, and the merge is then made again under the lock.
    for (is_other_process, chunks_written, runs_left) in [(false, 1, 2), (true, 0, 2), (true, 1, 1)]
    {
        let disks = SimNode::many(3);
        let (catalog, other) = (with_four_large_runs(&disks), open(&disks, 1, 600, None));
        let (writer, calls) = (if is_other_process { &other } else { &catalog }, Cell::new(0));
        let meanwhile = || {
            if calls.replace(calls.get() + 1) == chunks_written {
                commit(
                    writer,
                    None,
                    vec![
                        ("a".to_owned(), None),
                        ("c".to_owned(), Some(Body::Inline(vec![7; 700]))),
                    ],
                );
                writer.checkpoint_frugally().unwrap();
                commit(writer, None, vec![("d".to_owned(), Some(Body::Inline(Vec::new())))]);
            }
            true
        };
        catalog.merge_runs(&meanwhile).unwrap();
        assert_eq!(catalog.state().runs.len(), runs_left);
        disks.iter().for_each(SimNode::cut_power);
        assert_eq!(keys(&open(&disks[1..], 2, 600, None)), ["b", "c", "d"]);
    }
}

#[test]
fn a_checkpoint_leaves_the_run_of_its_own_handles_merge_alone() {
    let disks = SimNode::many(3);
    let (catalog, chunks) = (with_four_large_runs(&disks), Cell::new(0));
    let unfinished = || Vec::from_iter(disks.iter().flat_map(|it| it.unfinished_in(Area::Catalog)));
    let begun = RefCell::new(Vec::new());
    let meanwhile = || {
        if chunks.replace(chunks.get() + 1) == 1 {
            begun.replace(unfinished());
            catalog.checkpoint_frugally().unwrap();
            assert_eq!(unfinished(), *begun.borrow());
        }
        true
    };
    catalog.merge_runs(&meanwhile).unwrap();
    assert_eq!(begun.take(), [catalog.state().runs[0].at.file(); 3]);
}

#[test]
fn a_merge_that_is_stopped_or_overtaken_changes_nothing() {
    let disks = SimNode::many(3);
    let (catalog, other) = (with_four_large_runs(&disks), open(&disks, 1, 600, None));
    catalog.merge_runs(&|| false).unwrap();
    assert_eq!(catalog.state().runs.len(), 4);
    catalog.merge_runs(&|| other.merge_runs(&|| true).is_ok()).unwrap();
    assert_eq!(catalog.state().runs[0].at, other.state().runs[0].at);
    assert_eq!(keys(&open(&disks, 2, 600, None)), ["a", "b"]);
}
