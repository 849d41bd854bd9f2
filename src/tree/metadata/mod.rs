//! What a tree remembers of a file besides its bytes, and how that is spelt in attributes.
//!
//! The spellings are part of the stored format. Release 1 knows only the [`Stamp`], and passes over
//! the other attributes.

mod holes;
mod inode;
mod stamp;
mod xattrs;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::time::SystemTime;

pub(super) use self::holes::{Holes, find_holes};
pub(crate) use self::inode::HardLink;
pub(super) use self::inode::Inode;
pub use self::inode::Owner;
pub(super) use self::stamp::Stamp;
pub(super) use self::xattrs::Xattrs;
use crate::Info;

pub(super) type Attributes = BTreeMap<String, String>;

/// The store's limit on an object's attributes.
const MOST_ATTRIBUTE_BYTES: usize = 8 << 10;

/// What a tree keeps of a file, folder or symbolic link besides its bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Metadata {
    pub(super) stamp: Stamp,
    pub(super) owner: Option<Owner>,
    pub(super) inode: Option<Inode>,
    pub(super) hard_link: Option<HardLink>,
    pub(super) holes: Holes,
    pub(super) xattrs: Xattrs,
}

impl Metadata {
    /// Reads an object's attributes. It is `None` for one that was not stored as part of a tree.
    pub fn of(info: &Info) -> Option<Self> {
        Self::parse(info.attributes(), info.size())
    }

    /// `size` is that of the object.
    pub(super) fn parse(attributes: &Attributes, size: u64) -> Option<Self> {
        let stamp = Stamp::in_attributes(attributes)?;
        let (owner, inode) = inode::parse(attributes);
        Some(Self {
            stamp,
            owner,
            inode,
            hard_link: HardLink::of(attributes),
            holes: Holes::parse(attributes, size).unwrap_or_default(),
            xattrs: Xattrs::parse(attributes),
        })
    }

    /// Whether it is a symbolic link, whose object holds the target.
    pub fn is_symlink(&self) -> bool {
        self.stamp.is_link()
    }

    /// The mode without the kind of file.
    pub fn permissions(&self) -> u32 {
        self.stamp.permissions()
    }

    /// The permissions that a restore gives a file of this owner. A file's set-user-ID and
    /// set-group-ID bits are only for the owner that it had.
    pub(crate) fn permissions_for(&self, owner: Owner) -> u32 {
        self.stamp.permissions_for(owner)
    }

    /// The modification time.
    pub fn modified(&self) -> SystemTime {
        self.stamp.modified()
    }

    /// The owner, unless release 1 stored the object.
    pub fn owner(&self) -> Option<Owner> {
        self.owner
    }

    /// What it shares with the file's other names, if it had any.
    #[cfg(all(feature = "mount", target_os = "linux"))]
    pub(crate) fn hard_link(&self) -> Option<HardLink> {
        self.hard_link
    }

    /// The 64 largest holes of a sparse file, in order. They read as zeros.
    #[cfg(all(feature = "mount", target_os = "linux"))]
    pub(crate) fn holes(&self) -> &[std::ops::Range<u64>] {
        &self.holes.largest
    }

    /// The length of all holes together.
    #[cfg(all(feature = "mount", target_os = "linux"))]
    pub(crate) fn hole_bytes(&self) -> u64 {
        self.holes.total_bytes
    }

    /// The extended attributes by name. Linux keeps access control lists among them.
    pub fn extended_attributes(&self) -> &BTreeMap<OsString, Vec<u8>> {
        &self.xattrs.0
    }

    /// Describes what `stat` was taken of, but for its extended attributes. `file` is that, opened, if
    /// it is a regular file. Its bytes must be read after this: see [`Inode::settled`].
    pub(super) fn new(stat: &fs::Metadata, file: Option<&File>) -> Self {
        Self {
            stamp: Stamp::new(stat),
            owner: Some(Owner::of(stat)),
            inode: (!stat.is_dir()).then(|| Inode::settled(stat)),
            hard_link: None,
            holes: file.map(|file| Holes::of(file, stat)).unwrap_or_default(),
            xattrs: Xattrs::default(),
        }
    }

    /// Adds the metadata to `attributes`, with the extended attributes that fit. It fails if some
    /// do not, but adds all the rest even then.
    pub(super) fn spell(&self, attributes: &mut Attributes) -> io::Result<()> {
        self.stamp.spell_into(attributes);
        inode::spell_into(self.owner, self.inode, attributes);
        if let Some(link) = self.hard_link {
            link.spell_into(attributes);
        }
        self.holes.spell_into(attributes);
        let used_bytes: usize = attributes.iter().map(|(name, it)| name.len() + it.len()).sum();
        self.xattrs.spell_into(attributes, MOST_ATTRIBUTE_BYTES.saturating_sub(used_bytes))
    }

    /// Whether a restore of either would give the same. Root keeps what has no stored owner.
    pub(super) fn restores_like(&self, other: &Self) -> bool {
        let owner = |it: &Self| it.owner.unwrap_or(Owner::ROOT);
        (self.stamp, owner(self), &self.xattrs) == (other.stamp, owner(other), &other.xattrs)
            && (self.hard_link, &self.holes) == (other.hard_link, &other.holes)
    }

    /// The owner that a restore by this process gives, if that is not the one in `stat`.
    pub(super) fn owner_to_restore(&self, stat: &fs::Metadata) -> Option<Owner> {
        self.owner.filter(|&owner| owner != Owner::of(stat) && is_root())
    }
}

pub(super) fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}
