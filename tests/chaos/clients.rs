//! The commands that write and read objects, and what each of their answers means for the model.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::ErrorKind;
use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

use fastrand::Rng;

use crate::log::Checked;
use crate::model::{Digest, Outcome, Seen, Tick};
use crate::process::{End, Ended, Odds};
use crate::trial::Trial;

/// Few enough that writers and readers meet on one key.
const OBJECTS: usize = 12;
const TREE_FILES: usize = 24;
const LARGEST_INLINE_BYTES: usize = 32 << 10;

const WRITER_ODDS: Odds = Odds { kill: 15, terminate: 3, pause: 15, long_pause: 2 };
const READER_ODDS: Odds = Odds { kill: 2, terminate: 0, pause: 30, long_pause: 10 };

/// Every object is a slice of this, which is much quicker than making new noise in a debug build.
static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut noise = vec![0; 8 << 20];
    Rng::with_seed(0).fill(&mut noise);
    noise
});

fn object_key(number: usize) -> String {
    format!("objects/{number}")
}

fn tree_key(number: usize) -> String {
    format!("tree/folder-{}/file-{number}", number % 3)
}

pub fn all_keys() -> impl Iterator<Item = String> {
    (0..OBJECTS).map(object_key).chain((0..TREE_FILES).map(tree_key))
}

/// Low numbers are written often, and high ones lie still for maintenance to move.
fn skewed(count: usize, rng: &mut Rng) -> usize {
    rng.usize(..count).min(rng.usize(..count))
}

fn contents(rng: &mut Rng) -> &'static [u8] {
    let size = match rng.u32(..20) {
        0 => rng.choice([0, LARGEST_INLINE_BYTES, LARGEST_INLINE_BYTES + 1, 1 << 20]).unwrap(),
        1..6 => rng.usize(1..LARGEST_INLINE_BYTES),
        6..12 => LARGEST_INLINE_BYTES + rng.usize(1..4096),
        12..19 => rng.usize(64 << 10..400 << 10),
        _ => rng.usize(1 << 20..5 << 20),
    };
    &NOISE[rng.usize(..NOISE.len() - size)..][..size]
}

/// Sometimes too short to outlast a paused writer, so that commands are refused.
pub fn lock_wait(rng: &mut Rng) -> &'static str {
    if rng.u32(..5) == 0 { "--lock-wait 50ms" } else { "" }
}

/// The source of the mirrored tree, which lies under `source/tree`.
#[derive(Default)]
pub struct Mirror {
    /// The changes that no `put -r` has acknowledged yet.
    unsaved: BTreeMap<String, Option<Digest>>,
    files_written: u64,
}

impl Trial<'_> {
    /// Gives every key a first version.
    pub fn fill(&self, rng: &mut Rng) -> Checked {
        for key in all_keys() {
            let digest = self.write_source(&mut self.mirror.lock(), &key, contents(rng));
            self.model.lock().settle(&key, Some(digest));
        }
        self.runner.succeed("put -r vault objects source/objects")?;
        self.runner.succeed("put -r vault tree source/tree").map(drop)
    }

    /// Puts or deletes one object. `writer` names the caller's scratch file.
    pub fn write_something(&self, writer: &str, rng: &mut Rng) -> Checked {
        let key = object_key(skewed(OBJECTS, rng));
        let (line, value) = if rng.u32(..5) == 0 {
            (format!("rm vault {key} {}", lock_wait(rng)), None)
        } else {
            let bytes = contents(rng);
            fs::write(self.path(writer), bytes).unwrap();
            (format!("put vault {key} {writer} {}", lock_wait(rng)), Some(Digest::of(bytes)))
        };
        let began = self.model.lock().now();
        let write = self.model.lock().begin_write(&key, value);
        let ended = self.runner.run_disturbed(&line, WRITER_ODDS, rng)?;
        if value.is_none() && ended.end == End::Exit(4) {
            // Withdrawn first, so that the delete is not its own excuse.
            self.model.lock().withdraw(write);
            return self.check_read(&key, began, Seen::Absent, &ended);
        }
        let outcome = self.outcome_of_write(&ended);
        self.model.lock().end_write(write, outcome);
        Ok(())
    }

    /// Puts an object of a size that needs a pack, where nothing can be in the way.
    pub fn put_at_rest(&self, rng: &mut Rng) -> Checked {
        let (key, bytes) = (object_key(0), &NOISE[rng.usize(..1 << 20)..][..100_000]);
        fs::write(self.path("input"), bytes).unwrap();
        let write = self.model.lock().begin_write(&key, Some(Digest::of(bytes)));
        self.runner.succeed(&format!("put vault {key} input"))?;
        self.model.lock().end_write(write, Outcome::Acknowledged);
        Ok(())
    }

    /// Changes some files of the source, and brings the store's copy up to date.
    pub fn mirror_something(&self, rng: &mut Rng) -> Checked {
        let mut mirror = self.mirror.lock();
        for _ in 0..rng.usize(1..6) {
            let number = skewed(TREE_FILES, rng);
            let key = tree_key(number);
            // One file always stays, since `--delete` distrusts an empty source.
            let value = if number != 0 && rng.u32(..3) == 0 {
                let _ = fs::remove_file(self.path(format!("source/{key}")));
                None
            } else {
                Some(self.write_source(&mut mirror, &key, contents(rng)))
            };
            mirror.unsaved.insert(key, value);
        }
        let begin = |(key, value): (&String, &_)| self.model.lock().begin_write(key, *value);
        let writes: Vec<_> = mirror.unsaved.iter().map(begin).collect();
        let line = format!("put -r vault tree source/tree --delete {}", lock_wait(rng));
        let outcome = self.outcome_of_write(&self.runner.run_disturbed(&line, WRITER_ODDS, rng)?);
        for write in writes {
            self.model.lock().end_write(write, outcome);
        }
        if outcome == Outcome::Acknowledged {
            mirror.unsaved.clear();
        }
        Ok(())
    }

    fn write_source(&self, mirror: &mut Mirror, key: &str, bytes: &[u8]) -> Digest {
        let path = self.path(format!("source/{key}"));
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, bytes).unwrap();
        // `put -r` goes by size and time, and the file system's clock may be coarse.
        mirror.files_written += 1;
        let time = SystemTime::UNIX_EPOCH + Duration::from_secs(1 << 30 | mirror.files_written);
        File::open(&path).unwrap().set_modified(time).unwrap();
        Digest::of(bytes)
    }

    fn outcome_of_write(&self, ended: &Ended) -> Outcome {
        let has_failed_files = !ended.items("failed").is_empty();
        match (ended.end, ended.error_kind()) {
            (End::Exit(0), None) => Outcome::Acknowledged,
            (End::Exit(5), Some("busy" | "no_quorum")) => Outcome::Refused,
            (End::Exit(6), Some("busy" | "no_quorum")) if !has_failed_files => Outcome::Unknown,
            (End::Exit(1), Some("outcome_unknown")) | (End::Killed, _) => Outcome::Unknown,
            _ => {
                self.runner.log.complain(format_args!("a write fails without cause: {ended}"));
                Outcome::Unknown
            }
        }
    }

    /// Reads one object, the tree or the listing. `reader` names the caller's scratch files.
    pub fn read_something(&self, reader: &str, rng: &mut Rng) -> Checked {
        let began = self.model.lock().now();
        let (choice, key) = (rng.u32(..10), rng.choice(all_keys().collect::<Vec<_>>()).unwrap());
        let line = match choice {
            0 => "ls vault".to_owned(),
            1 => format!("get -r vault tree {reader}/tree"),
            _ => format!("get vault {key} {reader}/object"),
        };
        self.empty_folder(reader);
        let ended = self.runner.run_disturbed(&line, READER_ODDS, rng)?;
        match (choice, ended.end) {
            (_, End::Killed) => Ok(()),
            (0, _) => self.check_listing(began, &ended),
            (1, _) => self.check_restored("tree", reader, began, &ended),
            (_, End::Exit(0)) => {
                let seen = self.seen_in(&format!("{reader}/object"));
                self.check_read(&key, began, seen, &ended)
            }
            _ => self.check_failed_read(&key, began, ended.error_kind(), &ended),
        }
    }

    /// Reads and checks every key, and leaves the copies under `audit`. No command may be running.
    pub fn audit(&self) -> Checked {
        self.empty_folder("audit");
        for prefix in ["objects", "tree"] {
            let began = self.model.lock().now();
            let ended = self.runner.run(&format!("get -r vault {prefix} audit/{prefix}"))?;
            self.check_restored(prefix, "audit", began, &ended)?;
        }
        Ok(())
    }

    /// Holds the store to what the last audit read, which must have followed a commit.
    pub fn settle_model(&self) {
        for key in all_keys() {
            let value = self.digest_in(&format!("audit/{key}"));
            self.model.lock().settle(&key, value);
        }
    }

    fn check_listing(&self, began: Tick, ended: &Ended) -> Checked {
        if ended.end != End::Exit(0) {
            return Err(self.runner.log.halt(format_args!("UNREADABLE listing: {ended}")));
        }
        for key in all_keys() {
            let listed = ended.items("objects").iter().find(|object| object["key"] == key);
            let seen = listed.map_or(Seen::Absent, |it| Seen::Size(it["size"].as_u64().unwrap()));
            self.check_read(&key, began, seen, ended)?;
        }
        Ok(())
    }

    fn check_restored(&self, prefix: &str, folder: &str, began: Tick, ended: &Ended) -> Checked {
        let failed = ended.items("failed");
        if ended.error_kind().is_some() || (ended.end == End::Exit(0)) != failed.is_empty() {
            return Err(self.runner.log.halt(format_args!("UNREADABLE tree: {ended}")));
        }
        for key in all_keys().filter(|key| key.starts_with(prefix)) {
            match failed.iter().find(|failure| failure["key"] == key) {
                Some(failure) => {
                    self.check_failed_read(&key, began, failure["kind"].as_str(), ended)?
                }
                None => {
                    self.check_read(&key, began, self.seen_in(&format!("{folder}/{key}")), ended)?
                }
            }
        }
        Ok(())
    }

    fn check_failed_read(&self, key: &str, began: Tick, kind: Option<&str>, by: &Ended) -> Checked {
        match kind {
            Some("not_found") => self.check_read(key, began, Seen::Absent, by),
            Some("changed") if self.model.lock().may_have_changed(key, began) => {
                self.runner.totals.count("reads checked", "overwritten meanwhile");
                Ok(())
            }
            _ => Err(self.runner.log.halt(format_args!("UNREADABLE {key}: {by}"))),
        }
    }

    fn check_read(&self, key: &str, began: Tick, seen: Seen, by: &Ended) -> Checked {
        let kind = match seen {
            Seen::Absent => "absent",
            Seen::Bytes(_) => "bytes",
            Seen::Size(_) => "listed",
        };
        self.runner.totals.count("reads checked", kind);
        let checked = self.model.lock().check_read(key, began, seen);
        checked.map_err(|why| self.runner.log.halt(format_args!("WRONG READ: {why}: {by}")))
    }

    fn seen_in(&self, file: &str) -> Seen {
        self.digest_in(file).map_or(Seen::Absent, Seen::Bytes)
    }

    fn digest_in(&self, file: &str) -> Option<Digest> {
        match fs::read(self.path(file)) {
            Err(cause) if cause.kind() == ErrorKind::NotFound => None,
            bytes => Some(Digest::of(&bytes.unwrap())),
        }
    }

    fn empty_folder(&self, name: &str) {
        let _ = fs::remove_dir_all(self.path(name));
        fs::create_dir(self.path(name)).unwrap();
    }
}
