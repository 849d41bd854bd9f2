//! The files of a simulated node, and what a power cut leaves of them.
//!
//! Invariant: a power cut keeps exactly what was synced, and does what it likes with the rest.
//!
//! - A name not yet synced goes back to any file that it has had since its area was, or to none.
//!   Names fare independently, so no order between them survives.
//! - Bytes not yet synced are cut off anywhere, and any sector of them may be zeros or noise.
//! - Bytes whose sync failed read well until the cut and are zeros after it, however many later
//!   syncs succeeded, unless they were written again. Linux does this: it marks the pages clean
//!   when it reports the error.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use fastrand::Rng;

use crate::format::{Area, FileName, Session};
use crate::node::{Listed, Lock};

const SECTOR_BYTES: usize = 512;

/// A directory entry: a published file, or one owner's unfinished attempt at it.
pub(super) type Name = (FileName, Option<Session>);

/// What a power cut does with writes that were not synced.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Loss {
    /// All of them go.
    Total,
    /// Each is kept, torn or lost as this seed decides.
    Random(u64),
}

impl Loss {
    /// The same kind of loss, with other luck for each `disk`.
    pub fn varied(self, disk: u64) -> Self {
        match self {
            Self::Total => Self::Total,
            Self::Random(seed) => Self::Random(seed << 8 | disk),
        }
    }
}

/// What a test does to one byte of a file.
#[derive(Clone, Copy, Debug)]
pub(super) enum Flaw {
    FlippedBit,
    /// Every read that covers it fails.
    BadSector,
}

#[derive(Clone, Default)]
pub(super) struct File {
    /// Tells a file from an earlier one of its name, as an inode number does.
    pub id: u64,
    /// Shared with snapshots until either side writes.
    pub bytes: Arc<Vec<u8>>,
    synced_bytes: usize,
    doomed: Vec<Range<usize>>,
    /// The contents before a truncation that is not yet durable.
    untruncated: Option<Arc<Vec<u8>>>,
    /// What each byte that was flipped became, so that no second flip undoes the first.
    flipped: BTreeMap<usize, u8>,
    unreadable: BTreeSet<usize>,
}

impl File {
    pub fn extend(&mut self, bytes: &[u8]) {
        Arc::make_mut(&mut self.bytes).extend_from_slice(bytes);
    }

    /// Writes over bytes that the file has, and returns where they end.
    pub fn rewrite(&mut self, start: usize, bytes: &[u8]) -> usize {
        let end = start + bytes.len();
        if self.bytes.get(start..end) != Some(bytes) {
            let held = Arc::make_mut(&mut self.bytes).iter_mut().skip(start);
            held.zip(bytes).for_each(|(old, new)| *old = *new);
        }
        self.unreadable.retain(|at| !(start..end).contains(at));
        for range in self.doomed.extract_if(.., |range| start <= range.start && range.end <= end) {
            self.synced_bytes = self.synced_bytes.min(range.start);
        }
        end
    }

    pub fn sync(&mut self) {
        self.synced_bytes = self.bytes.len();
        self.untruncated = None;
    }

    pub fn fail_sync(&mut self) {
        self.doomed.push(self.synced_bytes..self.bytes.len());
    }

    pub fn truncate(&mut self, bytes: usize) {
        self.untruncated = Some(self.bytes.clone());
        Arc::make_mut(&mut self.bytes).truncate(bytes);
        self.synced_bytes = self.synced_bytes.min(bytes);
        self.doomed.retain(|range| range.start < bytes);
        self.unreadable.retain(|&at| at < bytes);
    }

    /// Changes the bytes on the platter, behind the store's back.
    pub fn edit(&mut self, change: impl FnOnce(&mut Vec<u8>)) {
        change(Arc::make_mut(&mut self.bytes));
        self.sync();
    }

    /// Says whether the file has that byte.
    pub fn damage(&mut self, at: usize, flaw: Flaw) -> bool {
        let Some(&byte) = self.bytes.get(at) else { return false };
        match flaw {
            Flaw::BadSector => _ = self.unreadable.insert(at),
            Flaw::FlippedBit if self.flipped.get(&at) == Some(&byte) => {}
            Flaw::FlippedBit => {
                self.edit(|bytes| bytes[at] ^= 1);
                self.flipped.insert(at, byte ^ 1);
            }
        }
        true
    }

    pub fn bytes_before_flips(&self) -> Vec<u8> {
        let mut bytes = self.bytes.to_vec();
        for (&at, &flipped) in &self.flipped {
            if bytes.get(at) == Some(&flipped) {
                bytes[at] ^= 1;
            }
        }
        bytes
    }

    pub fn can_read(&self, range: Range<usize>) -> bool {
        self.unreadable.range(range).next().is_none()
    }

    fn cut_power(&mut self, mut rng: Option<&mut Rng>) {
        if let Some(bytes) = self.untruncated.take()
            && rng.as_mut().is_some_and(|rng| rng.bool())
        {
            self.bytes = bytes;
        }
        if self.synced_bytes == self.bytes.len() && self.doomed.is_empty() {
            return;
        }
        let bytes = Arc::make_mut(&mut self.bytes);
        match rng {
            None => bytes.truncate(self.synced_bytes),
            Some(rng) => tear(bytes, self.synced_bytes, rng),
        }
        for range in self.doomed.drain(..) {
            bytes.iter_mut().take(range.end).skip(range.start).for_each(|byte| *byte = 0);
        }
        self.sync();
    }
}

fn tear(bytes: &mut Vec<u8>, synced_bytes: usize, rng: &mut Rng) {
    match rng.u8(..5) {
        0 => {}
        1 => bytes.truncate(synced_bytes),
        2 => bytes.truncate(rng.usize(synced_bytes..=bytes.len())),
        _ => {
            for sector in bytes[synced_bytes..].chunks_mut(SECTOR_BYTES) {
                match rng.u8(..3) {
                    0 => sector.fill(0),
                    1 => rng.fill(sector),
                    _ => {}
                }
            }
        }
    }
}

#[derive(Clone, Default)]
pub(super) struct Disk {
    /// Whether the node's folders exist.
    pub is_prepared: bool,
    pub files: BTreeMap<Name, File>,
    /// What each name held before changes that are not yet durable, oldest first.
    undo: BTreeMap<Name, Vec<Option<File>>>,
    /// Each held lock, with the process that holds it and the id of its guard.
    pub locks: BTreeMap<Lock, (u64, u64)>,
    last_id: u64,
}

impl Disk {
    pub fn next_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    /// Gives `name` to an empty file, and returns its id.
    pub fn create(&mut self, name: Name) -> u64 {
        let id = self.next_id();
        self.link(name, Some(File { id, ..File::default() }));
        id
    }

    /// Gives `name` to `file`, or to none, and returns what it named before.
    pub fn link(&mut self, name: Name, file: Option<File>) -> Option<File> {
        let before = match file {
            Some(file) => self.files.insert(name, file),
            None => Some(self.files.remove(&name)?),
        };
        self.undo.entry(name).or_default().push(before.clone());
        before
    }

    /// The file that was opened as `name`, unless it has been removed or replaced since.
    pub fn opened(&mut self, name: Name, id: u64) -> Option<&mut File> {
        self.files.get_mut(&name).filter(|file| file.id == id)
    }

    pub fn list(&self, area: Area) -> Vec<Listed> {
        let files = self.files.iter().filter(|((file, _), _)| file.area() == area);
        files
            .map(|(&(file, unfinished), held)| Listed {
                file,
                bytes: held.bytes.len() as u64,
                unfinished,
            })
            .collect()
    }

    pub fn used_bytes(&self) -> u64 {
        self.files.values().map(|file| file.bytes.len() as u64).sum()
    }

    pub fn sync_area(&mut self, area: Area) {
        self.undo.retain(|(file, _), _| file.area() != area);
    }

    /// Makes what a name holds now durable, and nothing else.
    pub fn sync_name(&mut self, name: Name) {
        self.undo.remove(&name);
    }

    pub fn cut_power(&mut self, loss: Loss) {
        let mut rng = match loss {
            Loss::Total => None,
            Loss::Random(seed) => Some(Rng::with_seed(seed)),
        };
        for (name, earlier) in std::mem::take(&mut self.undo) {
            let kept_changes = rng.as_mut().map_or(0, |rng| rng.usize(..=earlier.len()));
            match earlier.into_iter().nth(kept_changes) {
                Some(Some(file)) => drop(self.files.insert(name, file)),
                Some(None) => drop(self.files.remove(&name)),
                None => {}
            }
        }
        for file in self.files.values_mut() {
            file.cut_power(rng.as_mut());
        }
    }
}
