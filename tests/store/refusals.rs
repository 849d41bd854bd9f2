//! Bad input names its cause, and changes nothing.

use duplet::{ErrorKind, Options, PutOptions, Store};

use crate::support::*;

#[track_caller]
fn assert_invalid<T: std::fmt::Debug>(outcome: duplet::Result<T>, words: &str) {
    let error = outcome.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidInput, "{error}");
    assert!(error.to_string().contains(words), "{error}");
}

#[test]
fn a_store_is_created_only_on_enough_distinct_empty_nodes() {
    let (site, _store) = Site::new("simplex:2");
    let new = site.root.path().join("new");
    let create =
        |nodes: &[std::path::PathBuf]| Options::new().nodes(nodes).create(&new, &site.layout);
    let (a, b) = (new.join("a"), new.join("b"));
    assert_invalid(create(&[a.clone(), b.clone()]), "needs 3 nodes, and there are 2");
    assert_invalid(create(&[a.clone(), b.clone(), a.clone()]), "the same place");
    assert_invalid(create(&[a.clone(), b.clone(), a.join("inner")]), "one inside the other");
    assert_invalid(create(&[a, b, site.node(0)]), "already holds a node");
    assert_invalid(Store::create(&new, &"general:8,2".parse().unwrap()), "at most 256 nodes");
    assert_invalid(Options::new().cell_bytes(1000).create(&new, &site.layout), "multiple of 4096");
    assert_invalid(Store::open(&new), "is not a store");
    assert!(!new.exists());
    assert_invalid(Store::create(site.home(), &site.layout), "already holds a store");
}

#[test]
fn keys_attributes_layouts_and_ranges_have_limits() {
    let (_site, store) = Site::new("simplex:2");
    store.put(&"k".repeat(1024), b"12345").unwrap();
    assert_invalid(store.put(&"k".repeat(1025), b""), "limit of 1,024");
    assert_invalid(store.put("", b""), "empty");
    assert_invalid(store.put("a\0b", b""), "NUL");
    assert!(store.writer(PutOptions::new().attribute("a", "x".repeat(8191))).is_ok());
    assert_invalid(store.writer(PutOptions::new().attribute("a", "x".repeat(8192))), "8 KiB");
    assert_invalid(store.writer(PutOptions::new().layout("fvy".parse().unwrap())), "needs 4 nodes");
    let object = store.object(&"k".repeat(1024)).unwrap();
    assert_invalid(object.read_exact_at(&mut [0; 2], 4), "has 5 bytes");
    assert_invalid(object.read_exact_at(&mut [0; 2], u64::MAX), "has 5 bytes");
    assert_invalid(object.range(0..6), "has 5 bytes");
    assert_eq!(store.list("", None).count(), 1);
}
