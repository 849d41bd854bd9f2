//! A reader of both formats that follows `docs/format.md` and uses none of duplet's code, so that the
//! page cannot drift from the stores. It panics at anything that the page does not allow.

mod catalog;
mod encoding;
mod shards;
mod snapshots;
mod tables;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use self::catalog::{Content, Entry, Journal, Layout, Marker, PackId};
use self::encoding::crc;
use super::contents::{bytes_of, samples};
use super::directory_of;

struct Node {
    directory: PathBuf,
    marker: Marker,
    journal: Journal,
}

fn nodes_in(store: &Path) -> Vec<Node> {
    let children = fs::read_dir(store).unwrap().map(|child| child.unwrap().path());
    let node = |directory: PathBuf| {
        let mut journal = Journal::read(&directory);
        if journal.format == 2 {
            tables::read_tables(&mut journal);
        }
        Node { marker: Marker::read(&directory), journal, directory }
    };
    children.filter(|child| child.is_dir()).map(node).collect()
}

/// The format and the objects of a store whose nodes lie in its own directory.
pub fn read_store(store: &Path) -> (u8, BTreeMap<String, Vec<u8>>) {
    let nodes = nodes_in(store);
    let (state, packs) = (state_of(&nodes), packs_of(&nodes));
    let objects = state.entries.iter().map(|(key, entry)| (key.clone(), object_of(entry, &packs)));
    (state.format, objects.collect())
}

/// The objects of each snapshot of such a store, by its name.
pub fn read_snapshots(store: &Path) -> BTreeMap<String, BTreeMap<String, Vec<u8>>> {
    let nodes = nodes_in(store);
    let (state, packs) = (state_of(&nodes), packs_of(&nodes));
    let objects = |generation| {
        let entries = snapshots::entries_of(state, generation).into_iter();
        entries.map(|(key, entry)| (key, object_of(&entry, &packs))).collect()
    };
    state.snapshots.iter().map(|(&generation, name)| (name.clone(), objects(generation))).collect()
}

fn state_of(nodes: &[Node]) -> &Journal {
    nodes.iter().map(|node| &node.journal).max_by_key(|journal| journal.rank).unwrap()
}

/// The user bytes of every pack, each checked against all of its shards.
fn packs_of(nodes: &[Node]) -> BTreeMap<PackId, Vec<u8>> {
    let state = state_of(nodes);
    let mut packs = BTreeMap::new();
    for (&id, pack) in &state.packs {
        let mut files = Vec::new();
        for (column, &(seat, own_id)) in pack.shards.iter().enumerate() {
            let node = nodes.iter().find(|node| node.marker.seat == seat).unwrap();
            let PackId { begun, nonce, serial } = own_id.unwrap_or(id);
            let name = format!("shards/shard-{begun:08x}-{nonce:016x}-{serial:x}-{column:x}");
            files.push(fs::read(node.directory.join(name)).unwrap());
        }
        let layout = &state.layouts[&pack.layout];
        packs.insert(id, shards::decode(state.store, id, pack, layout, &files));
    }
    packs
}

fn object_of(entry: &Entry, packs: &BTreeMap<PackId, Vec<u8>>) -> Vec<u8> {
    let extents = match &entry.content {
        Content::Inline(bytes) => return bytes.clone(),
        Content::Extents(extents) => extents,
    };
    let mut object = Vec::new();
    for extent in extents {
        let bytes = &packs[&extent.pack][extent.offset..][..extent.length];
        assert_eq!(u64::from(crc(bytes)), extent.crc);
        object.extend(bytes);
    }
    object
}

#[test]
fn the_page_is_enough_to_list_and_read_each_store() {
    for (format, sample) in samples() {
        let nodes = nodes_in(&directory_of(format, sample.name));
        let (state, packs) = (state_of(&nodes), packs_of(&nodes));
        let mut listing = String::new();
        for (key, entry) in &state.entries {
            let (nanos, tie) = (entry.commit_nanos, entry.tie);
            listing += &format!("{nanos:016x}{tie:08x} {} {key}\n", object_of(entry, &packs).len());
        }
        assert_eq!(
            listing,
            fs::read_to_string(directory_of(format, sample.name).join("listing.txt")).unwrap()
        );
        for object in sample.objects() {
            let entry = &state.entries[object.key];
            assert!(object_of(entry, &packs) == bytes_of(&object), "{}", object.key);
            assert_eq!(entry.attributes, [("seed".to_owned(), object.seed.to_string())]);
            assert_eq!(entry.pinned, object.key == "pinned");
        }
    }
}

#[test]
fn every_node_is_in_its_seat_and_holds_the_whole_catalog() {
    for (format, sample) in samples() {
        let nodes = nodes_in(&directory_of(format, sample.name));
        let state = state_of(&nodes);
        assert_eq!(nodes.len(), state.disks.len());
        for Node { marker, journal, .. } in &nodes {
            assert_eq!((marker.store, marker.disk), (state.store, state.disks[&marker.seat]));
            assert_eq!((journal.rank, &journal.entries), (state.rank, &state.entries));
        }
    }
}

#[test]
fn the_stores_hold_each_thing_that_the_page_describes() {
    for (format, sample) in samples() {
        let nodes = nodes_in(&directory_of(format, sample.name));
        let state = state_of(&nodes);
        assert!(nodes.iter().any(|node| node.marker.replaces.is_some()), "no replacement");
        assert!(nodes.iter().any(|node| node.journal.records > 0), "no record");
        assert!(state.packs.values().flat_map(|pack| &pack.shards).any(|(_, own)| own.is_some()));

        let in_a_run = |key| state.in_runs.get(key).is_some_and(Option::is_some);
        assert!(in_a_run("inline/in a run") && !in_a_run("inline/in the journal"));
        assert!(in_a_run("deleted") && !state.entries.contains_key("deleted"));

        let extents = |key: &str| match &state.entries[key].content {
            Content::Inline(_) => &[][..],
            Content::Extents(extents) => extents,
        };
        assert!(extents("inline/in a run").is_empty());
        assert!(extents("inline/in the journal").is_empty());
        assert_eq!(extents("shared/a")[0].pack, extents("shared/ünïcode")[0].pack);
        assert_eq!(extents("shared/a"), extents("shared/a copy"));
        assert_eq!(extents("large").len() > 1, sample.name == "rs-2-1");
        assert!(state.packs[&extents("pinned")[0].pack].pinned);

        let has_reed_solomon = (state.packs.values())
            .any(|pack| matches!(state.layouts[&pack.layout], Layout::ReedSolomon { .. }));
        assert_eq!(has_reed_solomon, sample.name != "fvy");
    }
}

#[test]
fn the_store_with_a_history_holds_each_thing_that_format_2_adds() {
    let nodes = nodes_in(&directory_of(2, "history"));
    let state = state_of(&nodes);
    let extents = |key: &str| match &state.entries[key].content {
        Content::Inline(_) => panic!("{key} is in the catalog"),
        Content::Extents(extents) => extents,
    };
    assert_eq!(*extents("joined"), [&extents("a")[..], extents("b")].concat());
    assert!(extents("sparse").windows(2).any(|pair| pair[0] == pair[1]), "no repeated extent");
    assert!(state.packs.values().any(|pack| pack.segments().len() > 2), "no shared pack");
    assert!(state.retention.inline_bytes > 0 && state.retention.coded_bytes > 0);
    for letter in ["\0p", "\0e", "\0g", "\0s", "\0r"] {
        assert!(state.rows.keys().any(|row| row.starts_with(letter)), "no row {letter:?}");
    }
    let files = fs::read_dir(nodes[0].directory.join("catalog")).unwrap();
    let mut files = files.map(|file| fs::read(file.unwrap().path()).unwrap());
    assert!(files.any(|bytes| bytes.windows(5).any(|head| head == b"DupI\x02")), "no sections");
}
