//! Journals, when their objects are lost or left behind.

use std::io::ErrorKind;

use super::watched::Request::{Delete, Get, List, Put};
use super::*;

fn three_pieces() -> (Arc<Watched>, BucketNode) {
    let (watched, node) = watched_node();
    put(&node, JOURNAL, b"head").unwrap();
    append(&node, 4, b"-one").and_then(|()| append(&node, 8, b"-two")).unwrap();
    watched.take_requests();
    (watched, node)
}

#[test]
fn an_append_is_one_request_and_a_read_fetches_only_what_is_new() {
    let (watched, node) = three_pieces();
    append(&node, 12, b"-three").unwrap();
    assert_eq!(watched.take_requests(), [Put]);
    assert_eq!(node.read_journal(JOURNAL, 12, 100).unwrap(), b"-three");
    assert_eq!(watched.take_requests(), [List, Get]);
    assert_eq!(node.read_journal(JOURNAL, 18, 100).unwrap(), b"");
    assert_eq!(watched.take_requests(), [List]);
}

#[test]
fn a_journal_ends_at_a_lost_record() {
    let (watched, node) = three_pieces();
    let lost = Path::from(format!("catalog/{JOURNAL}.at-00000004"));
    wait(async move { watched.delete(&lost).await }).unwrap();
    assert_eq!(node.read_journal(JOURNAL, 0, 100).unwrap(), b"head");
    assert_eq!(node.list(Area::Catalog).unwrap()[0].bytes, 4);
}

#[test]
fn an_append_anywhere_but_at_the_end_is_refused() {
    let (_, node) = three_pieces();
    for offset in [0, 4, 13] {
        assert_eq!(append(&node, offset, b"x").unwrap_err().kind(), ErrorKind::InvalidInput);
    }
    assert_eq!(node.read_journal(JOURNAL, 0, 100).unwrap(), b"head-one-two");
}

#[test]
fn a_listing_saves_the_next_read_or_removal_one_of_its_own() {
    let (watched, node) = three_pieces();
    assert_eq!(node.list(Area::Catalog).unwrap()[0].bytes, 12);
    assert_eq!(node.read_listed_journal(JOURNAL, 8, 12, 100).unwrap(), b"-two");
    assert_eq!(watched.take_requests(), [List, Get]);

    append(&node_on(watched.clone()), 12, b"-three").unwrap();
    assert_eq!(node.read_listed_journal(JOURNAL, 8, 18, 100).unwrap(), b"-two-three");
    watched.take_requests();
    node.remove(JOURNAL, None).unwrap();
    assert_eq!(watched.take_requests(), [Delete, Delete]);
    assert_eq!(node.list(Area::Catalog).unwrap(), []);
}

#[test]
fn the_record_of_a_superseded_writer_is_unfinished_and_can_be_swept_up() {
    let (watched, node) = three_pieces();
    let successor = node_on(watched);
    successor.remove(JOURNAL, None).unwrap();
    append(&node, 12, b"-late").unwrap();
    assert_eq!(successor.read_journal(JOURNAL, 0, 100).unwrap_err().kind(), ErrorKind::NotFound);
    let [orphan] = successor.list(Area::Catalog).unwrap()[..] else { panic!("expected one file") };
    assert!(orphan.unfinished.is_some());
    successor.remove(orphan.file, orphan.unfinished).unwrap();
    assert_eq!(successor.list(Area::Catalog).unwrap(), []);
}

#[test]
fn sweeping_spares_the_records_of_a_live_journal() {
    let (_, node) = three_pieces();
    node.remove(JOURNAL, Some(crate::node::bucket::journal::NO_OWNER)).unwrap();
    assert_eq!(node.read_journal(JOURNAL, 0, 100).unwrap(), b"head-one-two");
}
