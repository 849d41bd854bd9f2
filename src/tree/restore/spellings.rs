//! Finds the keys that are one name on the target, as `README` and `readme` are on exFAT.
//!
//! File systems fold case and accents by rules of their own, and through FUSE two spellings of one
//! file may not even share an inode number. So names that could be one are found by a generous
//! folding, and the file system is then asked about just those.
//!
//! Invariant: the verdict depends on the keys and the file system, and not on what the folder holds
//! already. It is the same on every run.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::ffi::OsStrExt;

use rustix::fs::{AtFlags, Dir, Mode, OFlags};
use rustix::io::{Errno, Result};
use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

use super::draft::draft_name;

/// The names that this run has given out in one folder, by the hash of their folded form.
#[derive(Default)]
pub struct Spellings(HashMap<u64, Vec<OsString>>);

impl Spellings {
    /// Takes `name`, or else gives the earlier name that `folder` cannot tell from it.
    pub fn claim(&mut self, folder: &File, name: &OsStr) -> Result<Option<OsString>> {
        let similar = self.0.entry(fold(name)).or_insert_with(|| Vec::with_capacity(1));
        if !similar.is_empty() {
            match find_alias(folder, name, similar) {
                Ok(Some(earlier)) => return Ok(Some(earlier.clone())),
                Ok(None) => {}
                // A folder that cannot be written may show that it holds the names side by side.
                Err(_) if lists_all(folder, name, similar) => {}
                Err(cause) => return Err(cause),
            }
        }
        similar.push(name.to_owned());
        Ok(None)
    }
}

/// Equal for names that differ only in case, accents, composition, invisible characters, or the
/// dots and spaces that Windows drops from the end.
fn fold(name: &OsStr) -> u64 {
    let text = name.to_string_lossy();
    let mut hasher = DefaultHasher::new();
    let letters = text.trim_end_matches(['.', ' ']).chars().flat_map(char::to_lowercase);
    for letter in letters.flat_map(char::to_uppercase).nfkd().flat_map(char::to_uppercase) {
        if letter.is_ascii() || (letter.is_alphanumeric() && !is_combining_mark(letter)) {
            letter.hash(&mut hasher);
        }
    }
    hasher.finish()
}

/// Makes `name` in an empty folder, which folds as its parent does, and looks for the others there.
fn find_alias<'a>(
    folder: &File,
    name: &OsStr,
    others: &'a [OsString],
) -> Result<Option<&'a OsString>> {
    let scratch_name = draft_name();
    rustix::fs::mkdirat(folder, &scratch_name, Mode::RWXU)?;
    let ask = || {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let scratch = rustix::fs::openat(folder, &scratch_name, flags, Mode::empty())?;
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        drop(rustix::fs::openat(&scratch, name, flags, Mode::RUSR | Mode::WUSR)?);
        let mut alias = Ok(None);
        for other in others {
            match rustix::fs::statat(&scratch, other, AtFlags::SYMLINK_NOFOLLOW) {
                Err(Errno::NOENT | Errno::INVAL | Errno::ILSEQ | Errno::NAMETOOLONG) => {}
                found => {
                    alias = found.map(|_| Some(other));
                    break;
                }
            }
        }
        rustix::fs::unlinkat(&scratch, name, AtFlags::empty())?;
        alias
    };
    let alias = ask();
    let _ = rustix::fs::unlinkat(folder, &scratch_name, AtFlags::REMOVEDIR);
    alias
}

fn lists_all(folder: &File, name: &OsStr, others: &[OsString]) -> bool {
    let Ok(entries) = Dir::read_from(folder) else { return false };
    let is_wanted = |listed: &OsStr| listed == name || others.iter().any(|other| other == listed);
    let wanted = entries
        .map_while(Result::ok)
        .filter(|entry| is_wanted(OsStr::from_bytes(entry.file_name().to_bytes())));
    wanted.count() == others.len() + 1
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_that_some_file_system_takes_for_one_fold_alike() {
        let pairs = [
            ("README", "readme"),
            ("caf\u{e9}", "CAFE\u{301}"),
            ("stra\u{df}e", "STRA\u{1e9e}E"),
            ("\u{3c3}", "\u{3c2}"),
            ("\u{130}", "i"),
            ("\u{d55c}", "\u{1112}\u{1161}\u{11ab}"),
            ("a\u{200c}b", "ab"),
            ("notes. ", "notes"),
        ];
        for (one, two) in pairs {
            assert_eq!(fold(one.as_ref()), fold(two.as_ref()), "{one} {two}");
        }
        assert_ne!(fold("a.b".as_ref()), fold("ab".as_ref()));
    }
}
