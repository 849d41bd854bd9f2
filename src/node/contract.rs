//! What every kind of node must do, as one suite.
//!
//! The simulation proves something about real disks only as far as its nodes behave like them,
//! so the same clauses run on directories, buckets and simulated nodes.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use super::{Listed, Lock, NodeIo};
use crate::format::{Area, Epoch, FileName, PackId, Session};

const OWNER: Session = Session { begun: 1, nonce: 2 };
const RIVAL: Session = Session { begun: 1, nonce: 3 };
const TICKET: PackId = PackId { session: OWNER, serial: 4 };
const EPOCH: Epoch = Epoch { round: 5, tie: 6 };
const SHARD: FileName = FileName::Shard(TICKET, 7);
const JOURNAL: FileName = FileName::Journal(EPOCH, 8);

type Clause = fn(&dyn NodeIo) -> io::Result<()>;

/// Runs each clause on a node from `fresh`, which must be empty and not yet prepared.
pub(crate) fn check(mut fresh: impl FnMut() -> Arc<dyn NodeIo>) {
    an_unprepared_node_is_empty_and_stays_so(&*fresh());
    let clauses: [(&str, Clause); 11] = [
        ("preparing", preparing_again_keeps_files),
        ("listing", each_file_is_listed_in_its_area_with_its_length),
        ("reading", reads_give_the_bytes_at_any_offset_and_end_with_zero),
        ("missing files", a_missing_file_is_not_found_and_removing_it_is_no_error),
        ("publishing", a_file_appears_whole_at_publish_in_place_of_the_old),
        ("abandoning", a_dropped_sink_leaves_nothing),
        ("rival sinks", two_owners_of_one_name_do_not_mix),
        ("unfinished files", an_unfinished_file_is_listed_and_removed_by_owner),
        ("appending", a_journal_reads_from_any_length_that_it_has_had),
        ("removing journals", a_removed_journal_takes_its_records_along),
        ("locking", a_lock_is_held_until_its_guard_drops),
    ];
    for (name, clause) in clauses {
        let node = fresh();
        node.prepare()
            .and_then(|()| clause(&*node))
            .unwrap_or_else(|error| panic!("{name}: {error}"));
    }
}

fn put(node: &dyn NodeIo, file: FileName, bytes: &[u8]) -> io::Result<()> {
    let mut sink = node.create(file, OWNER)?;
    let (first, second) = bytes.split_at(bytes.len() / 3);
    sink.write(&[first, &[], second])?;
    sink.sync()?;
    sink.publish()?;
    node.sync_area(file.area())
}

fn append(node: &dyn NodeIo, offset: u64, bytes: &[u8]) -> io::Result<()> {
    let mut sink = node.append(JOURNAL, offset)?;
    sink.write(&[bytes])?;
    sink.sync()?;
    sink.publish()
}

fn read_from(node: &dyn NodeIo, file: FileName, offset: u64) -> io::Result<Vec<u8>> {
    let (mut all, mut buffer) = (Vec::new(), vec![0; 30_000]);
    loop {
        match node.read_at(file, offset + all.len() as u64, &mut buffer)? {
            0 => return Ok(all),
            bytes => all.extend_from_slice(&buffer[..bytes]),
        }
    }
}

fn published(node: &dyn NodeIo, area: Area) -> io::Result<Vec<(FileName, u64)>> {
    let listing = node.list(area)?.into_iter().filter(|listed| listed.unfinished.is_none());
    let mut files: Vec<_> = listing.map(|listed| (listed.file, listed.bytes)).collect();
    files.sort();
    Ok(files)
}

fn an_unprepared_node_is_empty_and_stays_so(node: &dyn NodeIo) {
    if node.capabilities().has_free_space {
        assert!(put(node, SHARD, b"x").is_err(), "wrote a shard to a bare mount point");
        assert!(put(node, JOURNAL, b"x").is_err(), "wrote a journal to a bare mount point");
    }
    for area in Area::FOLDERS.into_iter().chain([Area::Root]) {
        assert_eq!(node.list(area).unwrap(), []);
    }
    assert_eq!(read_from(node, FileName::Marker, 0).unwrap_err().kind(), ErrorKind::NotFound);
}

fn preparing_again_keeps_files(node: &dyn NodeIo) -> io::Result<()> {
    put(node, SHARD, b"kept")?;
    let site = node.site()?;
    node.prepare()?;
    assert_eq!(read_from(node, SHARD, 0)?, b"kept");
    assert_eq!((node.site()?.device, node.site()?.real_path), (site.device, site.real_path));
    Ok(())
}

fn each_file_is_listed_in_its_area_with_its_length(node: &dyn NodeIo) -> io::Result<()> {
    let files = [
        (FileName::Marker, 3),
        (FileName::Reserve(1), 9),
        (FileName::Claim(EPOCH), 0),
        (JOURNAL, 5),
        (FileName::Run(EPOCH, 1), 6),
        (SHARD, 4097),
        (FileName::Shard(TICKET, 8), 1),
        (FileName::Note(TICKET, 7), 0),
    ];
    for (file, bytes) in files {
        put(node, file, &vec![1; bytes as usize])?;
    }
    for area in Area::FOLDERS.into_iter().chain([Area::Root]) {
        let wanted: Vec<_> = files.into_iter().filter(|(file, _)| file.area() == area).collect();
        assert_eq!(published(node, area)?, wanted);
        assert_eq!(node.list(area)?.len(), wanted.len(), "left an unfinished file in {area:?}");
    }
    let shards = node.list_shards(&|_, _| true)?;
    assert_eq!((shards.files.len(), shards.denied), (2, Vec::new()));
    let (one, absent) =
        (shards.files[0], FileName::Shard(crate::format::PackId { session: RIVAL, serial: 77 }, 0));
    assert_eq!(node.list_shards(&|file, _| file == one.file)?.files, [one]);
    assert_eq!(node.find_shards(&[absent, one.file])?.files, [one]);
    Ok(())
}

fn reads_give_the_bytes_at_any_offset_and_end_with_zero(node: &dyn NodeIo) -> io::Result<()> {
    let mut bytes = vec![0; 70_001];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    put(node, SHARD, &bytes)?;
    for offset in [0, 1, 4096, 70_000, 70_001, 90_000] {
        let wanted = bytes.get(offset..).unwrap_or_default();
        assert!(read_from(node, SHARD, offset as u64)? == wanted, "wrong bytes from {offset}");
    }
    let mut out = [0; 100];
    assert!(!node.read_cached(SHARD, 50, &mut out) || out == bytes[50..150]);
    assert!(!node.read_cached(SHARD, 69_950, &mut out), "a cached read passed the end");
    let mut onto = bytes[..50].to_vec();
    let is_read = node.read_cached_onto(SHARD, 50, 100, &mut onto);
    assert!(!node.read_cached_onto(SHARD, 69_950, 100, &mut onto), "a cached read passed the end");
    assert_eq!(onto, bytes[..if is_read { 150 } else { 50 }]);
    put(node, FileName::Claim(EPOCH), b"")?;
    assert_eq!(read_from(node, FileName::Claim(EPOCH), 0)?, b"");
    Ok(())
}

fn a_missing_file_is_not_found_and_removing_it_is_no_error(node: &dyn NodeIo) -> io::Result<()> {
    put(node, SHARD, b"soon gone")?;
    read_from(node, SHARD, 0)?;
    for _ in 0..2 {
        node.remove(SHARD, None)?;
        node.remove(SHARD, Some(OWNER))?;
    }
    assert_eq!(node.cached_length(SHARD), None);
    assert_eq!(node.list(Area::Shards)?, []);
    assert_eq!(read_from(node, SHARD, 0).unwrap_err().kind(), ErrorKind::NotFound);
    assert_eq!(node.read_journal(JOURNAL, 0, 100).unwrap_err().kind(), ErrorKind::NotFound);
    Ok(())
}

fn a_file_appears_whole_at_publish_in_place_of_the_old(node: &dyn NodeIo) -> io::Result<()> {
    put(node, SHARD, b"the old bytes")?;
    let mut sink = node.create(SHARD, OWNER)?;
    sink.write(&[b"new"])?;
    sink.write(&[b"er"])?;
    sink.sync()?;
    assert_eq!(read_from(node, SHARD, 0)?, b"the old bytes");
    assert_eq!(published(node, Area::Shards)?, [(SHARD, 13)]);
    sink.publish()?;
    node.forget(SHARD);
    assert_eq!(read_from(node, SHARD, 0)?, b"newer");
    assert_eq!(node.list(Area::Shards)?, [Listed { file: SHARD, bytes: 5, unfinished: None }]);
    Ok(())
}

fn a_dropped_sink_leaves_nothing(node: &dyn NodeIo) -> io::Result<()> {
    node.create(SHARD, OWNER)?.write(&[b"never published"])?;
    assert_eq!(node.list(Area::Shards)?, []);
    put(node, JOURNAL, b"head")?;
    node.append(JOURNAL, 4)?.write(&[b"never published"])?;
    assert_eq!(node.read_journal(JOURNAL, 0, 100)?, b"head");
    Ok(())
}

fn two_owners_of_one_name_do_not_mix(node: &dyn NodeIo) -> io::Result<()> {
    let mut rival = node.create(SHARD, RIVAL)?;
    rival.write(&[b"the rival"])?;
    put(node, SHARD, b"the owner")?;
    rival.write(&[b"'s"])?;
    assert_eq!(read_from(node, SHARD, 0)?, b"the owner");
    rival.sync()?;
    rival.publish()?;
    node.forget(SHARD);
    assert_eq!(read_from(node, SHARD, 0)?, b"the rival's");
    Ok(())
}

fn an_unfinished_file_is_listed_and_removed_by_owner(node: &dyn NodeIo) -> io::Result<()> {
    put(node, SHARD, b"published")?;
    let mut sink = node.create(SHARD, RIVAL)?;
    sink.write(&[b"unfinished"])?;
    // A bucket may keep an upload to itself until it is complete.
    let shows_unfinished = node.capabilities().can_append;
    let is_listed = node.list(Area::Shards)?.iter().any(|file| file.unfinished == Some(RIVAL));
    assert!(is_listed || !shows_unfinished);
    node.remove(SHARD, Some(RIVAL))?;
    assert_eq!(node.list(Area::Shards)?, [Listed { file: SHARD, bytes: 9, unfinished: None }]);
    if shows_unfinished {
        assert!(sink.sync().and_then(|()| sink.publish()).is_err(), "published a removed file");
    }
    assert_eq!(read_from(node, SHARD, 0)?, b"published");
    Ok(())
}

fn a_journal_reads_from_any_length_that_it_has_had(node: &dyn NodeIo) -> io::Result<()> {
    put(node, JOURNAL, b"head")?;
    append(node, 4, b"-one")?;
    append(node, 8, b"-second")?;
    append(node, 15, b"-third")?;
    for offset in [0, 4, 8, 15, 21] {
        let wanted = &b"head-one-second-third"[offset..];
        assert_eq!(node.read_journal(JOURNAL, offset as u64, wanted.len() as u64)?, wanted);
    }
    assert!(node.read_journal(JOURNAL, 4, 16).is_err(), "read past the limit");
    assert_eq!(published(node, Area::Catalog)?, [(JOURNAL, 21)]);
    if node.capabilities().can_append {
        assert!(append(node, 8, b"-late").is_err(), "appended in the middle");
        node.rewrite(JOURNAL, 8)?.write(&[b"-second"])?;
        let mut sink = node.rewrite(JOURNAL, 15)?;
        sink.write(&[b"-third"])?;
        sink.sync()?;
        assert_eq!(node.read_journal(JOURNAL, 0, 100)?, b"head-one-second-third");
    }
    Ok(())
}

fn a_removed_journal_takes_its_records_along(node: &dyn NodeIo) -> io::Result<()> {
    put(node, JOURNAL, b"head")?;
    append(node, 4, b"-one")?;
    node.remove(JOURNAL, None)?;
    assert_eq!(node.list(Area::Catalog)?, []);
    put(node, JOURNAL, b"next")?;
    assert_eq!(node.read_journal(JOURNAL, 0, 100)?, b"next");
    Ok(())
}

fn a_lock_is_held_until_its_guard_drops(node: &dyn NodeIo) -> io::Result<()> {
    let locks = [Lock::Write, Lock::Next, Lock::Session(OWNER), Lock::Session(RIVAL)];
    for _ in 0..2 {
        let mut guards = Vec::new();
        for lock in locks {
            guards.push(node.try_lock(lock)?.unwrap_or_else(|| panic!("{lock:?} is not free")));
            assert!(node.try_lock(lock)?.is_none(), "{lock:?} was granted twice");
        }
        for area in Area::FOLDERS.into_iter().chain([Area::Root]) {
            assert_eq!(node.list(area)?, [], "a lock is listed as a file");
        }
    }
    Ok(())
}

#[test]
fn directories_keep_the_contract_with_and_without_memory_maps() {
    for memory_map in [false, true] {
        let mut roots = Vec::new();
        check(|| {
            let root = tempfile::tempdir().unwrap();
            let node = super::directory::Directory::new(root.path().to_owned(), memory_map);
            roots.push(root);
            Arc::new(node)
        });
    }
}
