//! The disks of a simulation, the faults that pass, and the harm that stays.

use std::time::Duration;

use fastrand::Rng;

use super::lost_syncs::Sync;
use super::promise::Slots;
use super::stage::Stage;
use crate::format::{Area, FileName};
use crate::node::Capabilities;
use crate::testing::{SimNode, Snapshot};

/// A fault that lasts for one round, and loses nothing that was synced.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fault {
    Away,
    ReadOnly,
    /// It has room for this many more bytes.
    Full(u64),
    /// It has room for this many more files.
    FewFiles(usize),
    FailedSyncs(u32),
    LostReplies(u32),
    MisdirectedReads(u32),
    ShortReads(usize),
    /// Each request takes this long.
    Slow(Duration),
    /// It answers nothing for this long, and then carries out what it was asked meanwhile.
    Hung(Duration),
}

/// A disk that is no slower than this is healthy, as any disk that spins is.
pub(super) const HEALTHY_DELAY: Duration = Duration::from_millis(8);

impl Fault {
    /// Whether the store owes as much with it as without it.
    pub fn excuses_nothing(self) -> bool {
        matches!(self, Self::ShortReads(_))
            || matches!(self, Self::Slow(delay) if delay <= HEALTHY_DELAY)
    }

    /// Whether the node behaves the same way throughout, so that a look at it tells all.
    pub fn is_steady(self) -> bool {
        matches!(self, Self::Away | Self::ReadOnly | Self::ShortReads(_))
    }
}

/// A loss of bytes that were synced.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Harm {
    Wipe,
    /// It goes back to its last backup, or is wiped if it has none.
    Rollback,
    /// About half of the area's files get a flipped bit, are cut short, swapped or removed.
    Rot(Area, u64),
}

/// How a slot stands in the store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Tenancy {
    Seated,
    /// Seated, and its newest disk is to take the seat by a replace.
    ToReplace,
    /// An add or a drain was begun, and is not known to have ended.
    Joining,
    Leaving,
    Gone,
}

#[derive(Clone)]
pub(super) struct Slot {
    pub seat: String,
    /// Oldest first. Those that were replaced stay listed until they are shelved.
    pub disks: Vec<SimNode>,
    /// How many of the oldest disks are off the list of nodes.
    pub shelved: usize,
    pub tenancy: Tenancy,
    /// A snapshot, and whether the seat has had another disk since.
    backup: Option<(Snapshot, bool)>,
}

/// The kinds of node in a fleet.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Hardware {
    pub buckets: Slots,
    /// Whether the buckets grant every lease to all who ask. Without buckets, the directories do
    /// that with their locks, which no store is meant to bear.
    pub is_lockless: bool,
    pub is_uncached: bool,
    /// A sync that every disk ignores, which no store is meant to bear either.
    pub lost_sync: Option<Sync>,
}

#[derive(Clone)]
pub(super) struct Fleet {
    pub slots: Vec<Slot>,
    pub hardware: Hardware,
    /// Rises with each change to the list of nodes. A process then opens the store again.
    pub edition: u32,
}

impl Fleet {
    pub fn new(stage: &Stage, hardware: Hardware, slots: usize) -> Self {
        let mut fleet = Self { slots: Vec::new(), hardware, edition: 0 };
        for _ in 0..slots {
            fleet.add_slot(stage, Tenancy::Seated);
        }
        fleet
    }

    /// The same disks, with copies of their contents, on another stage.
    pub fn fork(&self, stage: &Stage) -> Self {
        let mut fork = self.clone();
        for (index, slot) in self.slots.iter().enumerate() {
            fork.slots[index].disks.clear();
            slot.disks
                .iter()
                .for_each(|disk| fork.add_disk(stage, index).restore(&disk.snapshot()));
        }
        fork
    }

    pub fn add_slot(&mut self, stage: &Stage, tenancy: Tenancy) -> usize {
        let slot = self.slots.len();
        self.slots.push(Slot {
            seat: format!("node-{slot}"),
            disks: Vec::new(),
            shelved: 0,
            tenancy,
            backup: None,
        });
        self.add_disk(stage, slot);
        slot
    }

    pub fn add_disk(&mut self, stage: &Stage, slot: usize) -> SimNode {
        let is_bucket = self.hardware.buckets.has(slot);
        let name = format!("disk-{slot}{}", "'".repeat(self.slots[slot].disks.len()));
        let disk = SimNode::with_capabilities(
            name,
            if is_bucket { Capabilities::BUCKET } else { Capabilities::DIRECTORY },
        );
        if self.hardware.is_lockless && (is_bucket || self.hardware.buckets == Slots::NONE) {
            disk.make_lockless();
        }
        if self.hardware.is_uncached {
            disk.make_uncached();
        }
        stage.add_disk(&disk, slot);
        self.slots[slot].disks.push(disk.clone());
        self.edition += 1;
        disk
    }

    pub fn disks(&self) -> impl Iterator<Item = &SimNode> {
        self.slots.iter().flat_map(|slot| &slot.disks)
    }

    /// The disks that a process is given when it opens the store.
    pub fn listed_disks(&self) -> impl Iterator<Item = &SimNode> {
        self.slots.iter().flat_map(|slot| &slot.disks[slot.shelved..])
    }

    /// Takes the disks that a finished replace or drain has retired off the list.
    pub fn shelve_retired(&mut self) {
        for slot in &mut self.slots {
            match slot.tenancy {
                Tenancy::Seated => slot.shelved = slot.disks.len() - 1,
                Tenancy::Gone => slot.shelved = slot.disks.len(),
                _ => {}
            }
        }
        self.edition += 1;
    }

    /// Lists every disk that was ever in the store, as `duplet attach` can.
    pub fn attach_retired(&mut self) {
        self.slots.iter_mut().for_each(|slot| slot.shelved = 0);
        self.edition += 1;
    }

    pub fn slot_of_seat(&self, seat: &str) -> Option<usize> {
        let seated = self.with(&[Tenancy::Seated, Tenancy::ToReplace, Tenancy::Leaving]);
        seated.into_iter().find(|&slot| self.slots[slot].seat == seat)
    }

    pub fn newest_disk(&self, slot: usize) -> &SimNode {
        self.slots[slot].disks.last().expect("a slot has a disk")
    }

    pub fn with(&self, tenancies: &[Tenancy]) -> Vec<usize> {
        (0..self.slots.len())
            .filter(|&slot| tenancies.contains(&self.slots[slot].tenancy))
            .collect()
    }

    /// The slots that surely have a seat.
    pub fn seated(&self) -> Vec<usize> {
        self.with(&[Tenancy::Seated, Tenancy::ToReplace])
    }

    pub fn impose(&self, slot: usize, fault: Fault, spares_newest: bool) {
        for disk in self.slots[slot].disks.iter().rev().skip(spares_newest.into()) {
            match fault {
                Fault::Away => disk.disconnect(),
                Fault::ReadOnly => disk.make_read_only(),
                Fault::Full(bytes) => disk.limit_bytes(disk.used_bytes() + bytes),
                Fault::FewFiles(files) => disk.limit_files(disk.used_files() + files),
                Fault::FailedSyncs(count) => disk.fail_syncs(count),
                Fault::LostReplies(count) => disk.lose_replies(count),
                Fault::MisdirectedReads(count) => disk.misdirect_reads(count),
                Fault::ShortReads(bytes) => disk.shorten_reads(bytes),
                Fault::Slow(delay) => disk.delay_requests(delay),
                Fault::Hung(time) => disk.hang_for(time),
            }
        }
    }

    pub fn back_up(&mut self, slot: usize) {
        let is_outdated = self.slots[slot].tenancy != Tenancy::Seated;
        self.slots[slot].backup = Some((self.newest_disk(slot).snapshot(), is_outdated));
    }

    pub fn condemn(&mut self, slot: usize) {
        let slot = &mut self.slots[slot];
        slot.tenancy = Tenancy::ToReplace;
        slot.backup.iter_mut().for_each(|(_, is_outdated)| *is_outdated = true);
    }

    pub fn harm(&mut self, slot: usize, harm: Harm) {
        let disk = self.newest_disk(slot);
        let needs_replace = match (harm, &self.slots[slot].backup) {
            (Harm::Rollback, Some((snapshot, is_outdated))) => {
                disk.restore(snapshot);
                *is_outdated
            }
            (Harm::Wipe | Harm::Rollback, _) => {
                disk.wipe();
                true
            }
            (Harm::Rot(area, seed), _) => {
                rot(disk, area, &mut Rng::with_seed(seed));
                area == Area::Root
            }
        };
        if needs_replace {
            self.condemn(slot);
        }
    }
}

fn rot(disk: &SimNode, area: Area, rng: &mut Rng) {
    let mut files = disk.files_in(area);
    files.retain(|file| !matches!(file, FileName::Reserve(_)));
    for &file in &files {
        let bytes = disk.file_bytes(file).unwrap_or_default().len();
        match rng.u8(..10) {
            0 => disk.remove_file(file),
            1 => disk.edit_file(file, |contents| contents.truncate(rng.usize(..=bytes))),
            2 => {
                let other = disk.file_bytes(files[rng.usize(..files.len())]).unwrap_or_default();
                disk.edit_file(file, |contents| *contents = other);
            }
            3..6 if bytes > 0 => {
                disk.edit_file(file, |contents| contents[rng.usize(..bytes)] ^= 1 << rng.u8(..8))
            }
            _ => {}
        }
    }
}
