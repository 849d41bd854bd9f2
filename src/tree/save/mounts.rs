//! Tells a folder that was emptied from a mount point whose disk is away.
//!
//! A folder's object says whether the folder was a mount point, in the attribute `duplet.mount`:
//! `yes` or `no`. If the root of a tree lies deeper in a mount other than `/`, its attribute
//! `duplet.mount-above` has the path of that mount point. These spellings are part of the stored
//! format. Release 1 neither writes nor reads them.

use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::SystemTime;

use crate::tree::metadata::{Attributes, Inode, Stamp};
use crate::tree::names::unescape;
use crate::tree::walk::{Found, Listing, is_mounted_at};
use crate::{Error, ErrorKind, Info, Remedy};

const ATTRIBUTE: &str = "duplet.mount";
const ABOVE_ATTRIBUTE: &str = "duplet.mount-above";

pub fn spell_into(folder: &Listing, attributes: &mut Attributes) {
    if let Some(path) = &folder.mount_above {
        attributes.insert(ABOVE_ATTRIBUTE.into(), path.clone());
    }
    attributes.insert(ATTRIBUTE.into(), if folder.is_mount_point { "yes" } else { "no" }.into());
}

/// Whether the stored folder says of mounts what is true `now`.
pub fn is_up_to_date(stored: &Info, now: &Listing) -> bool {
    was_mount_point(stored) == now.is_mount_point
        && stored.attributes().get(ABOVE_ATTRIBUTE) == now.mount_above.as_ref()
}

/// The mount point, at or above `folder`, that has lost its disk since the folder was stored.
pub fn bare_mount_point(folder: &Found, stored: &Info, now: &Listing) -> Option<PathBuf> {
    if is_uncovered(stored, now) {
        return Some(folder.path.clone());
    }
    let above = PathBuf::from(unescape(stored.attributes().get(ABOVE_ATTRIBUTE)?));
    let is_still_above = fs::canonicalize(&folder.path).ok()?.starts_with(&above);
    (folder.is_root() && !now.is_mount_point && is_still_above && !is_mounted_at(&above).ok()?)
        .then_some(above)
}

/// Whether the stored folder is known to have been a mount point.
pub fn was_mount_point(stored: &Info) -> bool {
    stored.attributes().get(ATTRIBUTE).is_some_and(|value| value == "yes")
}

/// Whether `now` is the directory that a mount had covered when the folder was stored.
fn is_uncovered(stored: &Info, now: &Listing) -> bool {
    if now.is_mount_point {
        return false;
    }
    if stored.attributes().contains_key(ATTRIBUTE) {
        return was_mount_point(stored);
    }
    // Emptying a folder sets its change time. An empty one that has not changed since the put, and
    // yet has another mode or time than was stored, is not the directory that was stored.
    let changed = Inode::change_time(&now.stat);
    now.entries.is_empty()
        && Stamp::of(stored).is_some_and(|stamp| stamp != Stamp::new(&now.stat))
        && (changed..SystemTime::now()).contains(&stored.committed())
}

/// Why the keys under the folder `key` stay as they are, and the ways out.
pub fn disk_is_away(key: &str, finding: &str) -> Error {
    let message = format!(
        "{finding}, so the keys under it are kept as they are; mount its disk, or forget the mount \
         if that is gone for good"
    );
    let folder = key.strip_suffix('/').unwrap_or(key).to_owned();
    Error::new(ErrorKind::Io, message).with_remedy(Remedy::ForgetMount(folder))
}

/// The root of the source, or a mount point in it, as the walk found it.
pub struct Volume {
    pub key: String,
    pub path: PathBuf,
    pub is_root: bool,
    /// Whether it holds anything but folders.
    pub has_files: bool,
    identity: (u64, u64),
}

impl Volume {
    pub fn new(folder: &Found, metadata: &Metadata, has_files: bool) -> Self {
        let (key, path) = (folder.key.clone(), folder.path.clone());
        let identity = (metadata.dev(), metadata.ino());
        Self { key, path, is_root: folder.is_root(), has_files, identity }
    }

    /// If not, what the walk did not find in it may only have been out of sight.
    pub fn is_still_there(&self) -> bool {
        fs::metadata(&self.path).is_ok_and(|now| (now.dev(), now.ino()) == self.identity)
    }
}
