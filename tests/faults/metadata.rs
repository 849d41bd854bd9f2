//! Markers, catalogs and layouts that are lost, changed or unknown.

use std::fs;
use std::path::{Path, PathBuf};

use duplet::{Batch, ErrorKind, Layout, Maintenance, Options, PutOptions, Store};

use crate::rig::*;
use crate::support::*;

fn file_named(node: &Path, start: &str) -> PathBuf {
    let is_it = |file: &PathBuf| file.file_name().unwrap().to_str().unwrap().starts_with(start);
    files_under(node).into_keys().rfind(is_it).unwrap()
}

fn garble(node: &Path, start: &str) {
    edit(&file_named(node, start), |bytes| bytes[30] ^= 1);
}

const HARMS: [fn(&Path); 8] = [
    |node| fs::remove_file(node.join("duplet.node")).unwrap(),
    |node| garble(node, "duplet.node"),
    |node| fs::remove_dir_all(node.join("catalog")).unwrap(),
    |node| garble(node, "journal-"),
    |node| edit(&file_named(node, "journal-"), Vec::clear),
    // The first record, which others follow.
    |node| {
        edit(&file_named(node, "journal-"), |bytes| {
            let record = bytes.windows(4).position(|it| it == b"DupR").unwrap();
            bytes[record + 22] ^= 1;
        })
    },
    |node| fs::remove_file(file_named(node, "run-")).unwrap(),
    |node| garble(node, "run-"),
];

/// Harms some nodes of a store that has keys in a run and in its journal, and loses its settings.
fn harmed(harm: fn(&Path), nodes: usize) -> (Site, Options, Vec<(String, Vec<u8>)>) {
    let (site, store) = Site::new("fvy");
    let mut objects = fill(&store, 2, 10_000);
    assert!(store.compact(&Maintenance::new()).unwrap().failures.is_empty());
    for key in ["recent/1", "recent/2"] {
        store.put(key, b"bytes").unwrap();
        objects.push((key.to_owned(), b"bytes".to_vec()));
    }
    drop(store);
    (0..nodes).for_each(|at| harm(&site.node(at)));
    fs::remove_dir_all(site.home()).unwrap();
    let options = Options::new().nodes((0..4).map(|at| site.node(at)));
    (site, options, objects)
}

#[test]
fn the_nodes_alone_open_the_store_with_as_many_catalogs_lost_as_it_survives() {
    for harm in HARMS {
        let (site, options, objects) = harmed(harm, 2);
        let store = options.attach(site.home()).unwrap();
        assert!(keys(&store).iter().eq(objects.iter().map(|(key, _)| key)));
        assert_holds(&store, &objects);
        let report = scrub(&store);
        assert!(!report.healthy || !report.damage.is_empty(), "the harm went unnoticed");
    }
}

#[test]
fn with_every_catalog_lost_there_is_an_error_and_never_an_empty_store() {
    for (number, harm) in HARMS.into_iter().enumerate() {
        let (site, options, _) = harmed(harm, 4);
        let listed = options.clone().open_on_nodes().and_then(|store| {
            assert_ne!(store.get("object/0000").unwrap_err().kind(), ErrorKind::NotFound);
            store.list("", None).collect::<Result<Vec<_>, _>>()
        });
        assert!(listed.is_err(), "harm {number}: {listed:?}");
        refusal(options.create(site.home(), &site.layout), ErrorKind::InvalidInput, &[]);
    }
}

#[test]
fn each_object_is_read_in_the_layout_that_it_was_written_in() {
    let (site, store) = Site::new("simplex:2");
    let mut objects = fill(&store, 1, 50_000);
    let file = site.root.path().join("code.txt");
    let mut layouts = Vec::new();
    // Two codes under one name, of which the file then holds neither.
    for (key, code) in [("one", "x1\nx2\nx1+x2"), ("two", "x1+x2\nx1\nx2")] {
        fs::write(&file, code).unwrap();
        let layout: Layout = format!("file:{}", file.display()).parse().unwrap();
        let (mut batch, options) = (Batch::new(), PutOptions::new().layout(layout.clone()));
        add_put(&store, &mut batch, key, &noise(7, 50_000), options.pinned(true));
        store.commit(batch).unwrap();
        objects.push((key.to_owned(), noise(7, 50_000)));
        layouts.push((key, layout));
    }
    fs::remove_file(file).unwrap();
    store.add([site.node(3)]).unwrap();
    site.without(&[0], || assert_holds(&site.open(), &objects));
    assert!(
        store
            .convert(&"rs:3+1".parse().unwrap(), None, &Maintenance::new())
            .unwrap()
            .failures
            .is_empty()
    );
    site.without(&[0], || {
        let store = Options::new().cell_bytes(16 * BLOCK).open(site.home()).unwrap();
        assert_holds(&store, &objects);
        layouts.iter().for_each(|(key, it)| assert_eq!(store.object(key).unwrap().layout(), *it));
    });
}

#[test]
fn a_later_format_is_refused_by_name_and_left_as_it_is() {
    for file in ["duplet.node", "journal-", "shard-"] {
        for (at, value, name) in [(4, 3, "format version 3"), (6, 2, "feature bit 1")] {
            let (site, store) = Site::new("simplex:2");
            put_packed(&store, "x", b"bytes");
            drop(store);
            edit(&file_named(&site.node(1), file), |bytes| {
                bytes[at] = value;
                let crc = crc32fast::hash(&bytes[..16]);
                bytes[16..20].copy_from_slice(&crc.to_le_bytes());
            });
            let before = files_under(site.root.path());
            let repaired = Store::open(site.home()).and_then(|it| it.repair(&Maintenance::new()));
            refusal(repaired, ErrorKind::Unsupported, &[name]);
            assert!(files_under(site.root.path()) == before);
        }
    }
}

#[test]
fn an_impossible_layout_is_refused_with_choices_that_work() {
    for spec in ["raid:5", "optimal:2,3", "simplex:0", "rs:0+2", "best:3,9"] {
        assert_eq!(spec.parse::<Layout>().unwrap_err().kind(), ErrorKind::InvalidInput, "{spec}");
    }
    refusal("raid:5".parse::<Layout>(), ErrorKind::InvalidInput, &["simplex:P", "rs:D+P"]);

    let nodes = duplet::testing::SimNode::many(5);
    let create = |spec: &str| Options::new().nodes(&nodes).create_on_nodes(&spec.parse()?);
    let message = refusal(create("simplex:3"), ErrorKind::InvalidInput, &["needs 7"]).to_string();
    assert!(nodes.iter().all(|node| node.used_bytes() == 0));
    let choices = message.split("such as ").nth(1).unwrap().split(" (").next().unwrap();
    for choice in choices.split(", ") {
        let (rig, store) = Rig::on(choice, 5, 0);
        let objects = fill(&store, 1, 50_000);
        for lost in patterns(5).filter(|lost| lost.len() == store.layout().survives()) {
            rig.without(&lost, || assert_holds(&rig.open(), &objects));
        }
    }
}
