//! Judges, without reading either, whether a stored object still stands for a file.

use std::fs;

use super::file::Item;
use super::options::Save;
use crate::Info;
use crate::tree::metadata::{Inode, Metadata, Owner, Stamp};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Unchanged,
    /// The bytes are taken to be the same, but the attributes may lack something.
    SameBytes,
    /// Only reading both can tell.
    Unsure,
    Changed,
}

/// `stat` is that of `item`, and `old` is stored under its key.
pub fn judge(save: &Save, item: &Item, stat: &fs::Metadata, old: &Info) -> Verdict {
    let wants_pin = save.pinned && stat.is_file() && !old.is_pinned();
    let Some(stored) = Metadata::of(old) else { return Verdict::Changed };
    let stamp = Stamp::new(stat);
    if save.force || wants_pin || old.size() != stat.len() || stored.is_symlink() != stamp.is_link()
    {
        return Verdict::Changed;
    }
    if save.checksum {
        return Verdict::Unsure;
    }
    if stored.modified() != stamp.modified() {
        return Verdict::Changed;
    }
    if stored.stamp != stamp || stored.owner.is_some_and(|owner| owner != Owner::of(stat)) {
        return Verdict::Unsure;
    }
    match stored.inode {
        // Release 1 stored it, and so knew nothing of its inode.
        None if save.ignore_inode || Inode::change_time(stat) < old.committed() => {
            Verdict::SameBytes
        }
        None => Verdict::Unsure,
        Some(_) if save.ignore_inode => Verdict::Unchanged,
        Some(inode) if !inode.is_unchanged(stat) => Verdict::Unsure,
        Some(_) if stored.hard_link != item.hard_link(stat) => Verdict::SameBytes,
        Some(_) => Verdict::Unchanged,
    }
}
