//! The parts that need a catalog, on simulated nodes.

use std::io::Write;
use std::sync::Arc;

use super::pack_contents::spans_of_first;
use super::*;
use crate::catalog::Needs;
use crate::format::{Area, Format, PackId};
use crate::testing::SimNode;
use crate::{Options, Store};

fn create() -> (Vec<SimNode>, Store) {
    let nodes = SimNode::many(2);
    let store = Options::new().nodes(&nodes).create_on_nodes(&"copies:2".parse().unwrap());
    (nodes, store.unwrap())
}

/// Puts objects of these sizes into one pack, under `name/0` and on.
fn put_pack(store: &Store, name: &str, sizes: &[usize]) -> PackId {
    let mut batch = Batch::new();
    for (at, &size) in sizes.iter().enumerate() {
        let mut writer = store.writer(PutOptions::new().layout(store.layout())).unwrap();
        writer.write_all(&vec![1; size]).unwrap();
        batch.put(format!("{name}/{at}"), writer.finish().unwrap(), Condition::Always);
    }
    store.commit(batch).unwrap();
    find_entry(store.catalog(), &format!("{name}/0")).unwrap().body.extents()[0].pack
}

#[test]
fn a_window_of_spans_holds_whole_packs_up_to_its_limit_and_counts_a_copy_once() {
    let options = Options::new().nodes(&SimNode::many(2)).format(Format::One);
    let store = options.create_on_nodes(&"copies:2".parse().unwrap()).unwrap();
    let packs =
        [("c", &[1, 2, 3][..]), ("b", &[4, 5]), ("a", &[6])].map(|it| put_pack(&store, it.0, it.1));
    let sizes = |most_spans| -> Vec<Vec<u64>> {
        let window = spans_of_first(store.catalog(), &packs, most_spans).unwrap();
        window.iter().map(|spans| spans.iter().map(|span| span.bytes).collect()).collect()
    };
    assert_eq!(sizes(5), [&[1, 2, 3][..], &[4, 5]]);
    assert_eq!(sizes(1), [[1, 2, 3]]);

    let mut batch = Batch::new();
    batch.copy("b/1", "copy", Condition::Always);
    store.commit(batch).unwrap();
    let spans = PackSpans::new(packs);
    let counts = [2, 0, 1, 1].map(|at| spans.take(store.catalog(), packs[at]).unwrap().len());
    assert_eq!(counts, [1, 3, 2, 2]);

    // With a pack index, one pack at a time is no slower.
    store.upgrade().unwrap();
    assert_eq!(sizes(5), [[1, 2, 3]]);
    let spans = PackSpans::new(packs);
    assert_eq!(packs.map(|id| spans.take(store.catalog(), id).unwrap().len()), [3, 2, 1]);
}

#[test]
fn an_open_pack_is_kept_until_its_record_or_its_nodes_change() {
    let (nodes, store) = create();
    let (kept, deleted) = (put_pack(&store, "kept", &[9]), put_pack(&store, "deleted", &[9]));
    let open = |id| store.objects.packs.open(id).unwrap();
    let (first, closed) = (open(kept).unwrap(), Arc::downgrade(&open(deleted).unwrap()));
    Options::new().nodes(&nodes).open_on_nodes().unwrap().delete("deleted/0").unwrap();
    store.refresh().unwrap();
    assert!(closed.upgrade().is_none() && open(deleted).is_none());
    assert!(Arc::ptr_eq(&first, &open(kept).unwrap()));

    nodes[0].disconnect();
    store.status().unwrap();
    assert_eq!(open(kept).unwrap().shards.iter().filter(|it| it.node.is_some()).count(), 1);
}

#[test]
fn a_session_is_shared_and_alive_until_it_is_dropped_and_is_not_used_once_void() {
    let (_nodes, store) = create();
    let sessions = &store.objects.sessions;
    let first = sessions.current();
    let id = first.id;
    assert!(sessions.current().id == id && !sessions.is_dead(id));
    let void = move |draft: &mut crate::catalog::Draft<'_>| {
        draft.void([id], u64::MAX);
        Ok(())
    };
    store.catalog().commit(Needs::default(), void).unwrap();
    assert!(sessions.is_void(id) && sessions.current().id != id);
    drop(first);
    assert!(sessions.is_dead(id));
}

#[test]
fn a_pack_that_is_not_committed_counts_as_used_space_until_it_is_dropped_and_removed() {
    let (nodes, store) = create();
    let objects = &store.objects;
    let used_bytes = || objects.space.rooms(&objects.catalog.view())[0].used_bytes;
    let mut packer = Packer::new(objects, store.layout(), Purpose::Put);
    packer.make_room(5000).unwrap();
    packer.write(&[7; 5000]).unwrap();
    let packs = packer.finish().unwrap();
    assert_eq!(used_bytes(), packs[0].record.geometry.shard_bytes());
    assert_eq!(nodes[0].files_in(Area::Shards).len(), 1);
    drop(packs);
    assert_eq!((used_bytes(), nodes[0].files_in(Area::Shards)), (0, vec![]));
}
