//! What a directory does beyond the contract. Tests that need root or mounts have their own target.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;
use std::time::{Duration, SystemTime};

use tempfile::TempDir;

use super::Directory;
use super::sharing::WRITE_LOCK;
use crate::format::{Area, Epoch, FileName, PackId, Session};
use crate::node::errors::Step;
use crate::node::{Lock, NodeIo, is_full, is_local_fault};

const OWNER: Session = Session { begun: 1, nonce: 2 };
const SHARD: FileName = FileName::Shard(PackId { session: OWNER, serial: 3 }, 4);
const JOURNAL: FileName = FileName::Journal(Epoch { round: 5, tie: 6 }, 0);

fn prepared(mode: u32) -> (TempDir, Directory) {
    let root = tempfile::tempdir().unwrap();
    fs::set_permissions(&root, Permissions::from_mode(mode)).unwrap();
    let node = Directory::new(root.path().to_owned(), false);
    node.prepare().unwrap();
    (root, node)
}

fn put(node: &Directory, file: FileName, bytes: &[u8]) {
    let mut sink = node.create(file, OWNER).unwrap();
    sink.write(&[bytes]).unwrap();
    sink.publish().unwrap();
}

fn mode_of(path: impl AsRef<Path>) -> u32 {
    fs::metadata(path).unwrap().mode() & 0o7777
}

#[test]
fn new_files_and_folders_take_the_permissions_of_the_directory() {
    for (directory, folder, file) in [
        (0o700, 0o700, 0o600),
        (0o777, 0o777, 0o666),
        (0o750, 0o750, 0o640),
        (0o1777, 0o755, 0o644),
    ] {
        let (root, node) = prepared(directory);
        put(&node, SHARD, b"x");
        let _session = node.try_lock(Lock::Session(OWNER)).unwrap();
        assert_eq!(mode_of(root.path().join("shards")), folder, "{directory:o}");
        assert_eq!(mode_of(node.path(SHARD, None)), file, "{directory:o}");
        assert_eq!(mode_of(root.path().join(format!("sessions/{OWNER}"))), file, "{directory:o}");
    }
}

#[test]
fn a_link_in_the_place_of_an_unfinished_file_is_not_written_through() {
    let (root, node) = prepared(0o755);
    fs::write(root.path().join("notes.txt"), "mine").unwrap();
    std::os::unix::fs::symlink("../notes.txt", node.path(SHARD, Some(OWNER))).unwrap();
    put(&node, SHARD, b"shard");
    assert_eq!(fs::read(root.path().join("notes.txt")).unwrap(), b"mine");
}

#[test]
fn an_error_names_its_step_and_its_file() {
    let (root, node) = prepared(0o755);
    let unpublished = node.create(SHARD, OWNER).unwrap();
    fs::create_dir(node.path(FileName::Marker, None)).unwrap();
    let unreadable = node.read_at(FileName::Marker, 0, &mut [0]).unwrap_err().to_string();
    assert!(unreadable.starts_with("cannot read \"") && unreadable.contains("duplet.node"));
    for folder in ["claims", "catalog", "shards", "sessions"] {
        fs::remove_dir_all(root.path().join(folder)).unwrap();
        fs::write(root.path().join(folder), "").unwrap();
    }
    fs::remove_file(root.path().join("claims")).unwrap();
    let cases = [
        (node.try_lock(Lock::Next).map(drop), "open the folder", "claims"),
        (node.try_lock(Lock::Session(OWNER)).map(drop), "create", "sessions/"),
        (node.sync_area(Area::Claims), "open the folder", "claims"),
        (node.list(Area::Shards).map(drop), "list", "shards"),
        (node.read_at(SHARD, 0, &mut [0]).map(drop), "open", "shards/shard-"),
        (node.read_journal(JOURNAL, 0, 9).map(drop), "open", "catalog/journal-"),
        (node.append(JOURNAL, 0).map(drop), "append to", "catalog/journal-"),
        (node.rewrite(JOURNAL, 0).map(drop), "write", "catalog/journal-"),
        (node.create(SHARD, OWNER).map(drop), "create", "shards/shard-"),
        (unpublished.publish(), "rename", "shards/shard-"),
        (node.remove(SHARD, None), "remove", "shards/shard-"),
        (node.prepare(), "create the folder", "catalog"),
    ];
    for (outcome, step, file) in cases {
        let message = outcome.unwrap_err().to_string();
        let start = format!("cannot {step} \"{}/{file}", root.path().display());
        assert!(message.starts_with(&start), "{message}\ndoes not start with\n{start}");
    }
}

#[test]
fn an_error_with_its_step_is_judged_as_it_was_without() {
    use rustix::io::Errno;
    for code in [Errno::MFILE, Errno::NFILE, Errno::NOMEM, Errno::NOSPC, Errno::DQUOT, Errno::IO] {
        let judge = |error: io::Error| (error.kind(), is_full(&error), is_local_fault(&error));
        let named = Err::<(), _>(io::Error::from(code)).step("open", Path::new("x"));
        assert_eq!(judge(named.unwrap_err()), judge(code.into()), "{code}");
    }
}

#[test]
fn an_abandoned_append_takes_back_only_its_own_bytes() {
    let (_root, node) = prepared(0o755);
    put(&node, JOURNAL, b"head");
    let mut sink = node.append(JOURNAL, 4).unwrap();
    sink.write(&[b"-ours"]).unwrap();
    let mut other = fs::File::options().append(true).open(node.path(JOURNAL, None)).unwrap();
    other.write_all(b"-theirs").unwrap();
    drop(sink);
    assert_eq!(node.read_journal(JOURNAL, 0, 99).unwrap(), b"head-ours-theirs");
}

#[test]
fn the_mount_point_of_a_disk_that_has_gone_is_prepared_only_to_become_a_new_node() {
    let (root, node) = prepared(0o755);
    put(&node, FileName::Marker, b"marker");
    node.read_at(FileName::Marker, 0, &mut [0]).unwrap();
    fs::remove_dir_all(&root).unwrap();
    assert_eq!(node.prepare().unwrap_err().kind(), ErrorKind::NotFound);
    assert!(!root.path().exists());
    node.expect_to_join(&[]);
    node.prepare().unwrap();
}

#[test]
fn a_writer_learns_of_one_on_another_machine_by_its_next_write() {
    let (root, node) = prepared(0o755);
    put(&node, JOURNAL, b"head");
    let _turn = node.try_lock(Lock::Write).unwrap().unwrap();
    assert_eq!(node.locks_exclude(), node.sharing.is_local());
    let sink = node.append(JOURNAL, 4).unwrap();
    fs::write(root.path().join(WRITE_LOCK), "").unwrap();
    sink.publish().unwrap();
    assert!(!node.locks_exclude());
}

#[test]
fn a_session_of_another_mount_is_alive_until_its_file_is_old() {
    let (root, node) = prepared(0o755);
    fs::write(root.path().join(WRITE_LOCK), "").unwrap();
    let path = root.path().join(format!("sessions/{OWNER}"));
    let is_dead = || node.try_lock(Lock::Session(OWNER)).unwrap().is_some();
    let leave = |maker: &[u8], age_seconds| {
        fs::write(&path, maker).unwrap();
        let then = SystemTime::now() - Duration::from_secs(age_seconds);
        fs::File::open(&path).unwrap().set_modified(then).unwrap();
    };
    leave(b"elsewhere", 60);
    node.prepare().unwrap();
    assert!(!is_dead());
    leave(b"elsewhere", 7200);
    put(&node, SHARD, b"a sign of life");
    assert!(!is_dead());
    leave(b"elsewhere", 7200);
    assert!(is_dead());

    let held = node.try_lock(Lock::Session(OWNER)).unwrap().unwrap();
    let this_mount = fs::read(&path).unwrap();
    drop(held);
    leave(&this_mount, 0);
    assert_eq!(is_dead(), cfg!(target_os = "linux"));
}

#[test]
#[cfg(target_os = "linux")]
fn the_write_lock_rests_on_the_common_descriptors_only_while_a_journal_is_written() {
    let (root, node) = prepared(0o755);
    put(&node, JOURNAL, b"head");
    let real_root = root.path().canonicalize().unwrap();
    let is_open_here = || {
        let mut descriptors = fs::read_dir("/proc/self/fd").unwrap().flatten();
        descriptors.any(|it| fs::read_link(it.path()).is_ok_and(|path| path == real_root))
    };
    // As release 1 takes it.
    let is_free = || fs::File::open(&root).unwrap().try_lock().is_ok();
    let guard = node.try_lock(Lock::Write).unwrap().unwrap();
    assert!(!is_free() && !is_open_here());
    let sinks = [node.append(JOURNAL, 4).unwrap(), node.create(FileName::Marker, OWNER).unwrap()];
    drop(guard);
    for sink in sinks {
        assert!(!is_free() && node.try_lock(Lock::Write).unwrap().is_none());
        drop(sink);
    }
    assert!(node.try_lock(Lock::Write).unwrap().is_some());
}

/// Nothing is denied to root, so root runs the calling test again as another user, and gets `true`.
#[cfg(target_os = "linux")]
fn was_run_as_nobody() -> bool {
    use std::os::unix::process::CommandExt;
    if !rustix::process::geteuid().is_root() {
        return false;
    }
    let mut again = std::process::Command::new("/proc/self/exe");
    again.args(["--exact", std::thread::current().name().unwrap()]).env_remove("TMPDIR");
    let output = again.uid(65534).gid(65534).output().unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(report.contains("ok. 1 passed"), "{report}");
    true
}

#[test]
#[cfg(target_os = "linux")]
fn a_node_says_what_permissions_keep_this_process_from() {
    if was_run_as_nobody() {
        return;
    }
    let (root, node) = prepared(0o755);
    put(&node, JOURNAL, b"head");
    put(&node, SHARD, b"shard");
    let (journal, shard) = (node.path(JOURNAL, None), node.path(SHARD, None));
    for (path, mode, is_denied, denied_shards) in [
        (root.path().join("claims"), 0o555, true, 0),
        (root.path().join("catalog"), 0o555, true, 0),
        (root.path().join("shards"), 0o555, true, 0),
        (root.path().join("notes"), 0o555, false, 0),
        (journal.clone(), 0o000, true, 0),
        (journal.clone(), 0o444, false, 0),
        (shard, 0o044, false, 1),
    ] {
        let before = fs::metadata(&path).unwrap().permissions();
        fs::set_permissions(&path, Permissions::from_mode(mode)).unwrap();
        let listing = node.list_shards(&|_, _| true).unwrap();
        let by_name = node.find_shards(&[listing.files[0].file]).unwrap();
        let found = (node.site().unwrap().is_denied, listing.denied.len());
        assert_eq!(by_name, listing);
        fs::set_permissions(&path, before).unwrap();
        assert_eq!(found, (is_denied, denied_shards), "{path:?} with mode {mode:o}");
    }

    fs::set_permissions(&journal, Permissions::from_mode(0o444)).unwrap();
    let mut sink = node.append(JOURNAL, 4).unwrap();
    sink.write(&[b"-more"]).unwrap();
    sink.publish().unwrap();
    assert_eq!(fs::read(&journal).unwrap(), b"head-more");
}
