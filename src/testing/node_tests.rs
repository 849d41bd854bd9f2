//! The simulated node keeps the contract when healthy, and each of its faults really bites.

use std::collections::BTreeSet;
use std::io::ErrorKind;

use super::SimNode;
use super::port::{Process, Verdict};
use crate::format::{Area, Epoch, FileName, Session};
use crate::node::{Capabilities, Lock, NodeIo, contract};

const OWNER: Session = Session { begun: 0, nonce: 0 };
const RUN: FileName = FileName::Run(Epoch { round: 1, tie: 0 }, 0);
const JOURNAL: FileName = FileName::Journal(Epoch { round: 1, tie: 0 }, 0);

fn prepared() -> (SimNode, std::sync::Arc<dyn NodeIo>) {
    let node = SimNode::new("disk");
    let io = node.io();
    io.prepare().unwrap();
    (node, io)
}

fn publish(io: &dyn NodeIo, file: FileName, bytes: &[u8], sync: bool) -> std::io::Result<()> {
    let mut sink = io.create(file, OWNER)?;
    sink.write(&[bytes])?;
    if sync {
        sink.sync()?;
    }
    sink.publish()
}

/// Every state of `file` that some power cut leaves.
fn after_cuts(node: &SimNode, file: FileName) -> BTreeSet<Option<Vec<u8>>> {
    let before = node.snapshot();
    let cut = |seed| {
        node.restore(&before);
        node.cut_power_and_tear(seed);
        node.file_bytes(file)
    };
    (0..100).map(cut).collect()
}

#[test]
fn simulated_directories_and_buckets_keep_the_contract() {
    for capabilities in [Capabilities::DIRECTORY, Capabilities::BUCKET] {
        contract::check(|| SimNode::with_capabilities("disk".into(), capabilities).io());
    }
}

#[test]
fn a_name_is_durable_only_once_its_area_is_synced() {
    let (node, io) = prepared();
    publish(&*io, RUN, b"old", true).unwrap();
    io.sync_area(Area::Catalog).unwrap();
    publish(&*io, RUN, b"new", true).unwrap();
    io.remove(RUN, None).unwrap();
    io.sync_area(Area::Shards).unwrap();
    let unsynced = node.snapshot();
    let states = [None, Some(b"new".to_vec()), Some(b"old".to_vec())];
    assert_eq!(after_cuts(&node, RUN), states.into());
    node.restore(&unsynced);
    io.sync_area(Area::Catalog).unwrap();
    assert_eq!(after_cuts(&node, RUN), [None].into());
}

#[test]
fn unsynced_bytes_are_kept_cut_or_garbled_and_synced_ones_stay() {
    let (node, io) = prepared();
    publish(&*io, JOURNAL, b"head", true).unwrap();
    io.sync_area(Area::Catalog).unwrap();
    let mut sink = io.append(JOURNAL, 4).unwrap();
    sink.write(&[b"tail"]).unwrap();
    sink.publish().unwrap();
    let states: Vec<_> = after_cuts(&node, JOURNAL).into_iter().flatten().collect();
    assert!(states.iter().all(|bytes| bytes.starts_with(b"head")));
    for state in [&b"head"[..], b"headta", b"headtail", b"head\0\0\0\0"] {
        assert!(states.iter().any(|bytes| bytes == state), "no cut leaves {state:?}");
    }
}

#[test]
fn a_failed_sync_loses_the_bytes_though_its_retry_succeeds() {
    let (node, io) = prepared();
    node.fail_syncs(1);
    let mut sink = io.create(RUN, OWNER).unwrap();
    sink.write(&[b"abc"]).unwrap();
    assert!(sink.sync().is_err());
    sink.sync().and_then(|()| sink.publish()).unwrap();
    io.sync_area(Area::Catalog).unwrap();
    assert_eq!(node.file_bytes(RUN).unwrap(), b"abc");
    node.cut_power();
    assert_eq!(node.file_bytes(RUN).unwrap(), [0; 3]);
}

#[test]
fn a_full_or_read_only_node_refuses_until_it_has_room_or_is_healed() {
    let (node, io) = prepared();
    let refusal = |file| publish(&*io, file, b"123456", true).unwrap_err().kind();
    node.limit_bytes(10);
    publish(&*io, RUN, b"123456", true).unwrap();
    assert_eq!(refusal(JOURNAL), ErrorKind::StorageFull);
    assert_eq!(io.site().unwrap().free_bytes, Some(4));
    node.heal();
    node.limit_files(1);
    assert_eq!(refusal(JOURNAL), ErrorKind::StorageFull);
    io.remove(RUN, None).and_then(|()| publish(&*io, JOURNAL, b"x", true)).unwrap();
    node.make_read_only();
    assert_eq!(refusal(RUN), ErrorKind::ReadOnlyFilesystem);
    assert_eq!(io.read_journal(JOURNAL, 0, 9).unwrap(), b"x");
}

#[test]
fn reads_are_shortened_misdirected_and_counted() {
    let (node, io) = prepared();
    publish(&*io, RUN, b"right", true)
        .and_then(|()| publish(&*io, JOURNAL, b"wrong", true))
        .unwrap();
    node.shorten_reads(3);
    node.misdirect_reads(1);
    for wanted in [b"wro\0\0", b"rig\0\0"] {
        let mut out = [0; 5];
        assert_eq!((io.read_at(RUN, 0, &mut out).unwrap(), &out), (3, wanted));
    }
    let counts = node.take_counts();
    assert_eq!(
        (counts.reads, counts.bytes_read, counts.bytes_written, counts.syncs),
        (2, 6, 10, 2)
    );
}

#[test]
fn a_stalled_request_waits_for_the_node_to_heal() {
    let (node, io) = prepared();
    node.stall();
    let request = std::thread::spawn(move || io.site());
    while node.stalled_requests() == 0 {
        assert!(!request.is_finished());
        std::thread::yield_now();
    }
    node.heal();
    request.join().unwrap().unwrap();
}

#[test]
fn a_killed_process_frees_its_locks_and_cleans_nothing_up() {
    let (node, other) = prepared();
    let process = Process::new(|_, _, _| Verdict::Proceed);
    let io = process.connect(&node);
    let (guard, sink) = (io.try_lock(Lock::Write).unwrap(), io.create(RUN, OWNER).unwrap());
    process.kill();
    let _taken_over = other.try_lock(Lock::Write).unwrap().unwrap();
    drop((guard, sink));
    assert!(other.try_lock(Lock::Write).unwrap().is_none());
    assert_eq!(other.list(Area::Catalog).unwrap()[0].unfinished, Some(OWNER));
    assert!(io.site().is_err());
}
