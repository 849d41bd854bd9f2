//! Listings.

use duplet::{Batch, Condition, PutOptions};
use futures::StreamExt;

use super::*;

fn put_empty(store: &Store, keys: impl IntoIterator<Item = impl AsRef<str>>) {
    let mut batch = Batch::new();
    for key in keys {
        let staged = store.writer(PutOptions::new()).unwrap().finish().unwrap();
        batch.put(key.as_ref(), staged, Condition::Always);
    }
    store.commit(batch).unwrap();
}

#[test]
fn a_long_listing_is_whole_and_sorted_and_can_be_deleted_as_it_streams() {
    let fixture = Fixture::new();
    let wanted: Vec<String> = (0..2_001).map(|number| format!("in/{number:04}")).collect();
    put_empty(&fixture.store, wanted.iter().rev());
    put_empty(&fixture.store, ["in", "in-not/a", "inside"]);
    let (objects, folder) = (&fixture.objects, Path::from("in"));
    run(async {
        assert_eq!(keys(objects.list(Some(&folder))).await, wanted);
        let offset = Path::from("in/1000");
        assert_eq!(keys(objects.list_with_offset(Some(&folder), &offset)).await, wanted[1_001..]);
        assert!(keys(objects.list_with_offset(Some(&folder), &"z".into())).await.is_empty());

        let listed = objects.list(Some(&folder)).map_ok(|meta| meta.location).boxed();
        let deleted: Vec<Path> = objects.delete_stream(listed).try_collect().await.unwrap();
        assert_eq!(deleted.len(), wanted.len());
        assert_eq!(keys(objects.list(None)).await, ["in", "in-not/a", "inside"]);
    });
}

#[test]
fn a_key_that_is_no_path_is_left_out() {
    let fixture = Fixture::new();
    put_empty(&fixture.store, ["/lead", "a//b", "a/../b", "line\nbreak", "ok/", "ok/x", "trail/"]);
    // More than a page of them must not end the listing.
    put_empty(&fixture.store, (0..1_100).map(|number| format!("b//{number}")));
    run(async {
        assert_eq!(keys(fixture.objects.list(None)).await, ["ok/x"]);
        let top = fixture.objects.list_with_delimiter(None).await.unwrap();
        assert_eq!((top.objects, top.common_prefixes), (vec![], vec!["ok".into()]));
    });
}

#[test]
fn folders_are_sorted_and_the_key_just_after_one_is_kept() {
    let fixture = Fixture::new();
    put_empty(&fixture.store, ["t/a", "t/a-b/x", "t/a/x", "t/a/y", "t/a0", "t/%41/x"]);
    let level = run(fixture.objects.list_with_delimiter(Some(&"t".into()))).unwrap();
    let folders: Vec<&str> = level.common_prefixes.iter().map(Path::as_ref).collect();
    let objects: Vec<&str> = level.objects.iter().map(|meta| meta.location.as_ref()).collect();
    assert_eq!((folders, objects), (vec!["t/%41", "t/a", "t/a-b"], vec!["t/a", "t/a0"]));
}

#[test]
fn a_folder_is_skipped_and_not_scanned() {
    let fixture = Fixture::new();
    let padding = |number: u64| fastrand::Rng::with_seed(number).u128(..);
    put_empty(&fixture.store, (0..20_000).map(|number| format!("big/{:x}", padding(number))));
    put_empty(&fixture.store, ["small/a"]);
    assert!(fixture.store.compact(&duplet::Maintenance::new()).unwrap().failures.is_empty());
    let objects = DupletStore::new(fixture.other_handle());
    run(async {
        fixture.take_bytes_read();
        assert_eq!(objects.list_with_delimiter(None).await.unwrap().common_prefixes.len(), 2);
        let skipping = fixture.take_bytes_read();
        assert_eq!(keys(objects.list(None)).await.len(), 20_001);
        let scanning = fixture.take_bytes_read();
        assert!(skipping * 4 < scanning, "read {skipping} bytes to skip, and {scanning} to scan");
    });
}
