//! `object_store`'s own suite, on real directories.
//!
//! This is all of it but the four functions for `MultipartStore` and `PaginatedListStore`.

use object_store::integration as suite;

use super::*;

async fn pass(objects: &DupletStore) {
    suite::put_get_delete_list(objects).await;
    suite::stream_get(objects).await;
    suite::put_get_attributes(objects).await;
    suite::get_opts(objects).await;
    suite::put_opts(objects, true).await;
    suite::list_uses_directories_correctly(objects).await;
    suite::list_with_delimiter(objects).await;
    suite::list_with_offset_exclusivity(objects).await;
    suite::rename_and_copy(objects).await;
    suite::copy_if_not_exists(objects).await;
    suite::copy_rename_nonexistent_object(objects).await;
    suite::multipart_race_condition(objects, true).await;
    suite::multipart_out_of_order(objects).await;
    let missing = suite::get_nonexistent_object(objects, None).await;
    assert!(matches!(missing, Err(Error::NotFound { .. })));
}

fn pass_without(lost: &[&str]) {
    let scratch = tempfile::tempdir().unwrap();
    let dir = scratch.path().join("store");
    let store = Store::create(&dir, &"simplex:3".parse().unwrap()).unwrap();
    for node in lost {
        std::fs::remove_dir_all(dir.join(node)).unwrap();
    }
    run(pass(&DupletStore::new(store.clone())));
    assert_eq!(store.status().unwrap().healthy, lost.is_empty());
}

#[test]
fn healthy() {
    pass_without(&[]);
}

#[test]
fn with_a_node_lost() {
    pass_without(&["node-0"]);
}
