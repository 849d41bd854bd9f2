//! Whose a file is, and which file it is.
//!
//! `duplet.inode` is `UID GID`, then the inode number unless it is a folder's, then the change time
//! as `SECONDS NANOSECONDS` if that can be trusted. `duplet.link` is `ID NAMES`, the id in hexadecimal.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, SystemTime};

use super::Attributes;
use super::stamp::time_of;

const ATTRIBUTE: &str = "duplet.inode";
const LINK_ATTRIBUTE: &str = "duplet.link";

/// Two changes this close may get one time: a tick of the kernel's clock, and one of exFAT's.
const FINE_TICK: Duration = Duration::from_millis(25);
/// Likewise, where times are whole seconds. FAT counts in twos.
const COARSE_TICK: Duration = Duration::from_millis(2025);

/// The owner of a file, by number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Owner {
    /// The user ID.
    pub user: u32,
    /// The group ID.
    pub group: u32,
}

impl Owner {
    pub(in crate::tree) const ROOT: Self = Self { user: 0, group: 0 };

    pub(in crate::tree) fn of(stat: &fs::Metadata) -> Self {
        Self { user: stat.uid(), group: stat.gid() }
    }
}

/// What shows, without reading it, that a file is the one that was stored and has not been written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Inode {
    pub number: u64,
    /// `None` if a write after the file was read could have left the change time as it was.
    changed: Option<(i64, u32)>,
}

impl Inode {
    /// A file that has only just changed could change again within the same tick of the clock. This
    /// waits for a short tick to end, and leaves the change time out for a long one.
    pub fn settled(stat: &fs::Metadata) -> Self {
        let (seconds, nanoseconds) = change_time(stat);
        let (changed, now) = (time_of(seconds, nanoseconds), SystemTime::now());
        let distance = now.duration_since(changed).unwrap_or_else(|ahead| ahead.duration());
        if nanoseconds != 0 && distance < FINE_TICK {
            std::thread::sleep((changed + FINE_TICK).duration_since(now).unwrap_or_default());
        }
        let is_racy = nanoseconds == 0 && distance < COARSE_TICK;
        Self { number: stat.ino(), changed: (!is_racy).then_some((seconds, nanoseconds)) }
    }

    pub fn is_unchanged(self, stat: &fs::Metadata) -> bool {
        self.number == stat.ino() && self.changed == Some(change_time(stat))
    }

    /// Whether it also tells the file from those of other file systems. An image may give all of
    /// its files one time in whole seconds.
    pub fn identifies(self, stat: &fs::Metadata) -> bool {
        self.is_unchanged(stat) && stat.ctime_nsec() != 0
    }

    pub fn change_time(stat: &fs::Metadata) -> SystemTime {
        let (seconds, nanoseconds) = change_time(stat);
        time_of(seconds, nanoseconds)
    }
}

fn change_time(stat: &fs::Metadata) -> (i64, u32) {
    (stat.ctime(), stat.ctime_nsec() as u32)
}

pub fn parse(attributes: &Attributes) -> (Option<Owner>, Option<Inode>) {
    fn next<T: std::str::FromStr>(fields: &mut std::str::Split<'_, char>) -> Option<T> {
        fields.next()?.parse().ok()
    }
    let fields = &mut attributes.get(ATTRIBUTE).map_or("", String::as_str).split(' ');
    // The system takes the highest number to mean "leave it as it is".
    let mut id = || next::<u32>(fields).filter(|&id| id != u32::MAX);
    let owner = id().zip(id()).map(|(user, group)| Owner { user, group });
    let inode =
        next(fields).map(|number| Inode { number, changed: next(fields).zip(next(fields)) });
    (owner, inode)
}

pub fn spell_into(owner: Option<Owner>, inode: Option<Inode>, attributes: &mut Attributes) {
    let Some(Owner { user, group }) = owner else { return };
    let text = match inode {
        None => format!("{user} {group}"),
        Some(Inode { number, changed: None }) => format!("{user} {group} {number}"),
        Some(Inode { number, changed: Some((seconds, nanoseconds)) }) => {
            format!("{user} {group} {number} {seconds} {nanoseconds}")
        }
    };
    attributes.insert(ATTRIBUTE.into(), text);
}

/// What the names of one hard-linked file have in common.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct HardLink {
    /// Objects of one size with the same id are one file, as it was at one time.
    pub id: u64,
    /// How many names the file had, also outside the tree.
    pub names: u64,
}

impl HardLink {
    /// `first_key` is that of the file's first name in the tree. A name that is still stored as it
    /// was before a write has another id, and so is not linked to the newer ones.
    pub(in crate::tree) fn new(first_key: &str, stat: &fs::Metadata) -> Self {
        let facts = format!("{} {:?} {first_key}", stat.ino(), change_time(stat));
        Self { id: fnv1a(&facts), names: stat.nlink() }
    }

    /// The link among the copies at `place`, which are another file than the originals.
    pub(in crate::tree) fn copied_to(self, place: &str) -> Self {
        Self { id: fnv1a(&format!("{} {place}", self.id)), ..self }
    }

    pub(in crate::tree) fn of(attributes: &Attributes) -> Option<Self> {
        let (id, names) = attributes.get(LINK_ATTRIBUTE)?.split_once(' ')?;
        Some(Self { id: u64::from_str_radix(id, 16).ok()?, names: names.parse().ok()? })
    }

    pub(in crate::tree) fn spell_into(self, attributes: &mut Attributes) {
        attributes.insert(LINK_ATTRIBUTE.into(), format!("{:016x} {}", self.id, self.names));
    }
}

/// The standard library's hashes may differ between builds.
fn fnv1a(text: &str) -> u64 {
    let step = |hash: u64, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    text.bytes().fold(0xcbf2_9ce4_8422_2325, step)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_spelling_is_fixed() {
        let owner = Some(Owner { user: 1000, group: 100 });
        let racy = Inode { number: 12, changed: None };
        for (inode, text) in [
            (None, "1000 100"),
            (Some(racy), "1000 100 12"),
            (Some(Inode { changed: Some((-3, 4)), ..racy }), "1000 100 12 -3 4"),
        ] {
            let mut attributes = Attributes::new();
            spell_into(owner, inode, &mut attributes);
            assert_eq!(attributes["duplet.inode"], text);
            assert_eq!(parse(&attributes), (owner, inode));
        }
        let (link, mut attributes) = (HardLink { id: 0xab, names: 2 }, Attributes::new());
        link.spell_into(&mut attributes);
        assert_eq!(attributes["duplet.link"], "00000000000000ab 2");
        assert_eq!(HardLink::of(&attributes), Some(link));
    }

    #[test]
    fn a_write_just_after_the_look_is_noticed() {
        let file = tempfile::NamedTempFile::new().unwrap();
        for _ in 0..5 {
            fs::write(&file, "old").unwrap();
            let stat = file.as_file().metadata().unwrap();
            let inode = Inode::settled(&stat);
            let age = Inode::change_time(&stat).elapsed().unwrap();
            assert!(age >= FINE_TICK || inode.changed.is_none(), "{age:?}");
            fs::write(&file, "new").unwrap();
            assert!(!inode.is_unchanged(&file.as_file().metadata().unwrap()));
        }
    }
}
