//! Uploads keep S3's rules, and leave nothing behind.

use super::watched::Request::{Abort, Begin, Complete, Part, Put};
use super::*;
use crate::node::Listed;
use crate::node::bucket::upload::part_bytes;

const PART: usize = 8 * MIB;

#[test]
fn the_parts_that_s3_allows_reach_its_largest_object() {
    let sizes: Vec<u64> = (0..).map_while(part_bytes).collect();
    assert_eq!(sizes.len(), 10_000);
    assert!(sizes.iter().all(|bytes| (5 << 20..=5 << 30).contains(bytes)));
    assert!(sizes.iter().sum::<u64>() >= 5 << 40);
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

/// `node` must track its uploads. `while_unfinished` runs when one is under way.
pub fn a_dead_writers_upload_is_listed_and_aborted(node: &dyn NodeIo, while_unfinished: impl Fn()) {
    let bytes = pattern(PART + 1);
    put(node, SHARD, &bytes).unwrap();
    let published = Listed { file: SHARD, bytes: bytes.len() as u64, unfinished: None };
    assert_eq!(node.list(Area::Shards).unwrap(), [published]);

    let mut sink = node.create(SHARD, OWNER).unwrap();
    sink.write(&[&vec![0; PART + 2]]).and_then(|()| sink.sync()).unwrap();
    while_unfinished();
    let unfinished = Listed { file: SHARD, bytes: 0, unfinished: Some(OWNER) };
    assert_eq!(node.list(Area::Shards).unwrap(), [published, unfinished]);

    node.remove(SHARD, Some(OWNER)).unwrap();
    assert_eq!(node.list(Area::Shards).unwrap(), [published]);
    assert!(sink.publish().is_err(), "the upload was still there");
    let mut read = vec![0; bytes.len()];
    assert_eq!(node.read_at(SHARD, 0, &mut read).unwrap(), bytes.len());
    assert!(read == bytes);
}

#[test]
fn another_process_can_abort_an_upload() {
    let memory = Arc::new(InMemory::new());
    let node = BucketNode::new(memory.clone(), Some(memory), "some/prefix".into(), Site::default());
    a_dead_writers_upload_is_listed_and_aborted(&node, || ());
}
