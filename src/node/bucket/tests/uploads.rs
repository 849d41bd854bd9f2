//! Uploads keep S3's rules, and leave nothing behind.

use super::watched::Request::{Abort, Begin, Complete, Part, Put};
use super::*;
use crate::node::bucket::upload::{blame_part_sizes, part_bytes};

#[test]
fn the_parts_that_s3_allows_reach_its_largest_object() {
    let sizes: Vec<u64> = (0..).map_while(|index| part_bytes(None, index)).collect();
    assert_eq!(sizes.len(), 10_000);
    assert!(sizes.iter().all(|bytes| (5 << 20..=5 << 30).contains(bytes)));
    assert!(sizes.iter().sum::<u64>() >= 5 << 40);
}

#[test]
fn a_chosen_part_size_never_grows_and_is_advised_once_parts_have_grown() {
    let chosen = Some(64 << 20);
    assert!((0..).map_while(|index| part_bytes(chosen, index)).eq([64 << 20; 10_000]));
    let is_advised = |chosen, parts| {
        let error = blame_part_sizes(std::io::Error::other("InvalidPart"), chosen, parts);
        error.to_string().contains("set `part_size`")
    };
    assert!(is_advised(None, 5_001) && !is_advised(None, 5_000) && !is_advised(chosen, 5_001));
}

#[test]
fn a_file_is_one_request_up_to_a_part_and_then_equal_parts() {
    let cases = [
        (0, vec![Put]),
        (PART, vec![Put]),
        (PART + 1, vec![Begin, Part(PART), Part(1), Complete]),
        (2 * PART, vec![Begin, Part(PART), Part(PART), Complete]),
    ];
    for (length, requests) in cases {
        let (watched, node) = watched_node();
        let bytes = pattern(length);
        put(&node, SHARD, &bytes).unwrap();
        assert_eq!(watched.take_requests(), requests);
        let mut read = vec![0; length + 1];
        assert_eq!(node.read_at(SHARD, 0, &mut read).unwrap(), length);
        assert!(read[..length] == bytes);
    }
}

#[test]
fn a_dropped_upload_is_aborted() {
    let (watched, node) = watched_node();
    node.create(SHARD, OWNER).unwrap().write(&[&pattern(PART + 1)]).unwrap();
    assert_eq!(watched.take_requests(), [Begin, Part(PART), Abort]);
}

#[test]
fn an_upload_that_fails_at_any_step_is_aborted_and_never_appears() {
    for refused in [Part(PART), Part(1), Complete] {
        let (watched, node) = watched_node();
        watched.refuse(Some(refused));
        assert!(put(&node, SHARD, &pattern(PART + 1)).is_err());
        assert_eq!(watched.take_requests().last(), Some(&Abort));
        assert_eq!(node.list(Area::Shards).unwrap(), []);
    }
}

#[test]
fn an_upload_that_lost_a_part_cannot_be_published_by_trying_again() {
    for refused in [Begin, Part(PART)] {
        let (watched, node) = watched_node();
        watched.refuse(Some(refused));
        let mut sink = node.create(SHARD, OWNER).unwrap();
        assert!(sink.write(&[&pattern(PART + 1)]).and_then(|()| sink.sync()).is_err());
        watched.refuse(None);
        assert!(sink.publish().is_err());
        assert_eq!(node.list(Area::Shards).unwrap(), []);
    }
}

#[test]
fn another_process_can_abort_an_upload() {
    let memory = Arc::new(InMemory::new());
    let extras = Extras { uploads: Some(memory.clone()), ..Extras::default() };
    let node = BucketNode::new(memory, extras, "some/prefix".into(), Site::default());
    a_dead_writers_upload_is_listed_and_aborted(&node, || ());
}
