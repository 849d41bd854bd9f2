//! What a tree remembers of a file besides its bytes: its kind, mode and modification time.
//!
//! Every object of a tree pays for this in every node's catalog, so it is one short attribute:
//! `MODE SECONDS NANOSECONDS`, the mode in octal with its kind, as `stat` gives it. A file with a
//! set-user-ID or set-group-ID bit adds `UID GID`. This spelling is part of the stored format.

use std::fs::{File, Metadata, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt};

use duplet::{Info, PutOptions};
use rustix::fs::{Timespec, Timestamps, UTIME_NOW};

const ATTRIBUTE: &str = "duplet.stat";

const KIND: u32 = 0o170_000;
const REGULAR: u32 = 0o100_000;
const LINK: u32 = 0o120_000;
const SET_ID: u32 = 0o6000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Stamp {
    mode: u32,
    seconds: i64,
    nanoseconds: u32,
    /// The user and group whose rights the file lends, if it lends any.
    lender: Option<(u32, u32)>,
}

impl Stamp {
    pub fn new(metadata: &Metadata) -> Self {
        let lends = metadata.is_file() && metadata.mode() & SET_ID != 0;
        Self {
            mode: metadata.mode(),
            seconds: metadata.mtime(),
            nanoseconds: metadata.mtime_nsec() as u32,
            lender: lends.then(|| (metadata.uid(), metadata.gid())),
        }
    }

    /// `None` for an object that `put -r` did not make.
    pub fn of(info: &Info) -> Option<Self> {
        Self::parse(info.attributes().get(ATTRIBUTE)?)
    }

    pub fn attach(self, options: PutOptions) -> PutOptions {
        options.attribute(ATTRIBUTE, self.spell())
    }

    pub fn is_link(self) -> bool {
        self.mode & KIND == LINK
    }

    /// The read, write and execute bits, if this is a regular file.
    pub fn file_permissions(self) -> Option<u32> {
        (self.mode & KIND == REGULAR).then_some(self.mode & 0o777)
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
        let mut mode = self.mode & 0o7777;
        if mode & SET_ID != 0 {
            // Owners are not restored, and a user's program must not come back with root's rights.
            let now = file.metadata()?;
            if !now.is_dir() && self.lender != Some((now.uid(), now.gid())) {
                mode &= !SET_ID;
            }
        }
        let timed = rustix::fs::futimens(file, &self.times());
        file.set_permissions(Permissions::from_mode(mode))?;
        Ok(timed?)
    }

    fn spell(self) -> String {
        let text = format!("{:o} {} {}", self.mode, self.seconds, self.nanoseconds);
        match self.lender {
            Some((user, group)) => format!("{text} {user} {group}"),
            None => text,
        }
    }

    fn parse(text: &str) -> Option<Self> {
        let mut fields = text.split(' ');
        let mode = u32::from_str_radix(fields.next()?, 8).ok()?;
        let seconds = fields.next()?.parse().ok()?;
        let mut number = || fields.next()?.parse::<u32>().ok();
        let nanoseconds = number().filter(|&nanoseconds| nanoseconds < 1_000_000_000)?;
        Some(Self { mode, seconds, nanoseconds, lender: number().zip(number()) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_spelling_is_fixed() {
        let plain = Stamp { mode: 0o100_644, seconds: -5, nanoseconds: 7, lender: None };
        let lending = Stamp { mode: 0o104_755, lender: Some((1000, 100)), ..plain };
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
        let (user, group) = file.metadata().map(|now| (now.uid(), now.gid())).unwrap();
        for (lender, mode) in
            [(Some((user, group)), 0o4755), (Some((user + 1, group)), 0o755), (None, 0o755)]
        {
            Stamp { mode: 0o104_755, seconds: 0, nanoseconds: 0, lender }.apply(&file).unwrap();
            assert_eq!(file.metadata().unwrap().mode() & 0o7777, mode, "{lender:?}");
        }
    }
}
