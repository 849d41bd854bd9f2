//! Listing one level.

use std::collections::BTreeSet;

use duplet::{Batch, Condition, ListFolder, Listed, PutOptions, Store};

use crate::support::*;

fn put_empty(store: &Store, keys: impl IntoIterator<Item = String>) {
    let mut batch = Batch::new();
    for key in keys {
        batch.put(
            key,
            store.writer(PutOptions::new()).unwrap().finish().unwrap(),
            Condition::Always,
        );
    }
    store.commit(batch).unwrap();
}

fn names(items: ListFolder) -> Vec<(String, bool)> {
    let name = |item: Listed| (item.name().to_owned(), matches!(item, Listed::Folder(_)));
    items.map(Result::unwrap).map(name).collect()
}

#[test]
fn a_folder_is_the_keys_cut_at_the_delimiter_from_any_starting_point() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut text = |most| -> String {
        let letters = ['/', '/', '-', '0', 'é', '\u{d7ff}', '\u{e000}', char::MAX];
        (0..rng.usize(..=most)).map(|_| rng.choice(letters).unwrap()).collect()
    };
    let keys: BTreeSet<_> = (0..300).map(|_| text(5)).filter(|key| !key.is_empty()).collect();
    let (_disks, store) = create("copies:1");
    put_empty(&store, keys.clone());
    for _ in 0..500 {
        let (prefix, delimiter) = (text(2), text(2));
        let after = format!("{prefix}{}", text(2));
        let item = |rest: &str| match rest.split_once(&delimiter) {
            Some((name, _)) if !delimiter.is_empty() => {
                (format!("{prefix}{name}{delimiter}"), true)
            }
            _ => (format!("{prefix}{rest}"), false),
        };
        let all: BTreeSet<_> =
            keys.iter().filter_map(|key| key.strip_prefix(&prefix)).map(item).collect();
        let listed = |after| names(store.list_folder(&prefix, after).delimiter(&delimiter));
        assert!(listed(None).iter().eq(&all), "{prefix:?} {delimiter:?}");
        assert!(listed(Some(&after)).iter().eq(all.iter().filter(|it| it.0 > after)), "{after:?}");
    }
}

#[test]
fn what_a_folder_holds_is_not_read() {
    let (disks, store) = create("copies:1");
    put_empty(&store, (0..20_000).map(|at| format!("big/{at:080}")).chain(["last".to_owned()]));
    compact(&store);
    let store = open(&disks);
    disks[0].take_counts();
    assert_eq!(names(store.list_folder("", None)), [("big/".into(), true), ("last".into(), false)]);
    let folder_bytes = disks[0].take_counts().bytes_read;
    assert_eq!(store.list("", None).count(), 20_001);
    assert!(folder_bytes * 10 < disks[0].take_counts().bytes_read);
}
