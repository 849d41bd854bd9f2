//! The directories that play disks. Commands know each as `disks/N`.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

/// Takes disks out by renaming them, so that each goes at one instant, as a real one does.
pub struct Disks {
    root: PathBuf,
    next_number: u32,
    /// The disks that a command of this round may have put to use again.
    reused: BTreeSet<String>,
    /// Whether a command of this round was left to choose its own disk.
    may_reuse_any: bool,
}

impl Disks {
    pub fn new(root: &Path) -> Self {
        for folder in ["disks", "scrap"] {
            fs::create_dir(root.join(folder)).unwrap();
        }
        Self { root: root.into(), next_number: 0, reused: BTreeSet::new(), may_reuse_any: false }
    }

    fn fresh_name(&mut self, folder: &str) -> String {
        self.next_number += 1;
        format!("{folder}/{}", self.next_number)
    }

    pub fn buy(&mut self) -> String {
        let disk = self.fresh_name("disks");
        fs::create_dir(self.root.join(&disk)).unwrap();
        disk
    }

    pub fn is_blank(&self, disk: &str) -> bool {
        fs::read_dir(self.root.join(disk)).unwrap().next().is_none()
    }

    /// Returns where the disk now lies. It stays there until the round ends.
    pub fn unplug(&mut self, disk: &str) -> String {
        let place = self.fresh_name("scrap");
        fs::rename(self.root.join(disk), self.root.join(&place)).unwrap();
        place
    }

    pub fn plug_in(&mut self, place: &str, disk: &str) {
        fs::rename(self.root.join(place), self.root.join(disk)).unwrap();
    }

    /// Leaves an empty directory where the disk was.
    pub fn wipe(&mut self, disk: &str) {
        self.unplug(disk);
        fs::create_dir_all(self.root.join(disk)).unwrap();
    }

    /// To be called before a command that may give a used disk a seat.
    pub fn expect_reuse(&mut self, disk: &str) {
        self.reused.insert(disk.into());
    }

    pub fn expect_reuse_of_any(&mut self) {
        self.may_reuse_any = true;
    }

    /// Wipes a disk that a command has just released, unless the other maintainer may have given
    /// it a seat again. Returns whether it did.
    pub fn wipe_released(&mut self, disk: &str) -> bool {
        let is_free = !self.may_reuse_any && !self.reused.contains(disk);
        if is_free {
            self.wipe(disk);
        }
        is_free
    }

    /// Deletes every disk but those `in_use`. No command may be running.
    pub fn discard_all_but(&mut self, in_use: &[String]) {
        for folder in ["disks", "scrap"] {
            for entry in fs::read_dir(self.root.join(folder)).unwrap() {
                let path = entry.unwrap().path();
                if !in_use.iter().any(|disk| self.root.join(disk) == path) {
                    fs::remove_dir_all(path).unwrap();
                }
            }
        }
        self.reused.clear();
        self.may_reuse_any = false;
    }
}
