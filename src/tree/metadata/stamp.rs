//! The kind, mode and modification time of a file.
//!
//! Every object of a tree pays for this in every node's catalog, so it is one short attribute:
//! `MODE SECONDS NANOSECONDS`, the mode in octal with its kind, as `stat` gives it. A file with a
//! set-user-ID or set-group-ID bit adds `UID GID`.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::time::{Duration, SystemTime};

use rustix::fs::{Timespec, Timestamps, UTIME_NOW};

use super::Attributes;
use super::inode::Owner;
use crate::Info;

const ATTRIBUTE: &str = "duplet.stat";

const KIND: u32 = 0o170_000;
const FOLDER: u32 = 0o040_000;
const REGULAR: u32 = 0o100_000;
const LINK: u32 = 0o120_000;
const SET_ID: u32 = 0o6000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Stamp {
    mode: u32,
    seconds: i64,
    nanoseconds: u32,
    /// The user and group whose rights the file lends, if it lends any.
    lender: Option<Owner>,
}

impl Stamp {
    pub fn new(stat: &fs::Metadata) -> Self {
        let lends = stat.is_file() && stat.mode() & SET_ID != 0;
        Self {
            mode: stat.mode(),
            seconds: stat.mtime(),
            nanoseconds: stat.mtime_nsec() as u32,
            lender: lends.then(|| Owner::of(stat)),
        }
    }

    /// `None` for an object that is not of a tree.
    pub fn of(info: &Info) -> Option<Self> {
        Self::in_attributes(info.attributes())
    }

    pub fn in_attributes(attributes: &Attributes) -> Option<Self> {
        Self::parse(attributes.get(ATTRIBUTE)?)
    }

    pub fn spell_into(self, attributes: &mut Attributes) {
        attributes.insert(ATTRIBUTE.into(), self.spell());
    }

    pub fn is_link(self) -> bool {
        self.mode & KIND == LINK
    }

    pub fn is_regular(self) -> bool {
        self.mode & KIND == REGULAR
    }

    pub fn permissions(self) -> u32 {
        self.mode & 0o7777
    }

    /// A user's program must not come back with root's rights.
    pub fn permissions_for(self, owner: Owner) -> u32 {
        let may_lend = self.mode & KIND == FOLDER || self.lender == Some(owner);
        if may_lend { self.permissions() } else { self.permissions() & !SET_ID }
    }

    pub fn modified(self) -> SystemTime {
        time_of(self.seconds, self.nanoseconds)
    }

    pub fn times(self) -> Timestamps {
        Timestamps {
            // Some FUSE file systems silently set neither time unless they are given both.
            last_access: Timespec { tv_sec: 0, tv_nsec: UTIME_NOW },
            last_modification: Timespec { tv_sec: self.seconds, tv_nsec: self.nanoseconds as _ },
        }
    }

    /// Gives an open file or folder this mode and time. If one is refused, the other is still set.
    pub fn apply(self, file: &File) -> io::Result<()> {
        let mode = match self.mode & SET_ID {
            0 => self.permissions(),
            _ => self.permissions_for(Owner::of(&file.metadata()?)),
        };
        let timed = rustix::fs::futimens(file, &self.times());
        file.set_permissions(Permissions::from_mode(mode))?;
        Ok(timed?)
    }

    fn spell(self) -> String {
        let text = format!("{:o} {} {}", self.mode, self.seconds, self.nanoseconds);
        match self.lender {
            Some(Owner { user, group }) => format!("{text} {user} {group}"),
            None => text,
        }
    }

    fn parse(text: &str) -> Option<Self> {
        let mut fields = text.split(' ');
        let mode = u32::from_str_radix(fields.next()?, 8).ok()?;
        let seconds = fields.next()?.parse().ok()?;
        let mut number = || fields.next()?.parse::<u32>().ok();
        let nanoseconds = number().filter(|&nanoseconds| nanoseconds < 1_000_000_000)?;
        let lender = number().zip(number()).map(|(user, group)| Owner { user, group });
        Some(Self { mode, seconds, nanoseconds, lender })
    }
}

/// A time as `stat` gives it. One that the system cannot hold becomes 1970.
pub(super) fn time_of(seconds: i64, nanoseconds: u32) -> SystemTime {
    let (epoch, whole) = (SystemTime::UNIX_EPOCH, Duration::from_secs(seconds.unsigned_abs()));
    let time = if seconds < 0 { epoch.checked_sub(whole) } else { epoch.checked_add(whole) };
    time.and_then(|time| time.checked_add(Duration::from_nanos(nanoseconds.into())))
        .unwrap_or(epoch)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_spelling_is_fixed() {
        let plain = Stamp { mode: 0o100_644, seconds: -5, nanoseconds: 7, lender: None };
        let lender = Some(Owner { user: 1000, group: 100 });
        let lending = Stamp { mode: 0o104_755, lender, ..plain };
        for (stamp, text) in [(plain, "100644 -5 7"), (lending, "104755 -5 7 1000 100")] {
            assert_eq!(stamp.spell(), text);
            assert_eq!(Stamp::parse(text), Some(stamp));
        }
        for text in ["", "100644 1", "9 1 1", "100644 1 1000000000"] {
            assert_eq!(Stamp::parse(text), None, "{text}");
        }
    }

    #[test]
    fn set_id_bits_come_back_only_for_the_same_owner() {
        let file = tempfile::tempfile().unwrap();
        let owner = Owner::of(&file.metadata().unwrap());
        let other = Owner { user: owner.user + 1, ..owner };
        for (lender, mode) in [(Some(owner), 0o4755), (Some(other), 0o755), (None, 0o755)] {
            Stamp { mode: 0o104_755, seconds: 0, nanoseconds: 0, lender }.apply(&file).unwrap();
            assert_eq!(file.metadata().unwrap().mode() & 0o7777, mode, "{lender:?}");
        }
    }
}
