//! A file that became a folder, or the reverse, leaves both `name` and `name/` in the store until
//! `--delete` takes one. This says which of the two is current.
//!
//! The later one has the version of the earlier in its attribute `duplet.replaces`, so a wrong clock
//! cannot swap them. That spelling is part of the stored format. Release 1 does not write it, and
//! then the times of the commits decide.

use duplet::{Info, PutOptions, Store, Version};

use super::{Stamp, look_up};
use crate::failure::Outcome;

const ATTRIBUTE: &str = "duplet.replaces";

/// The folder that has the name of the file `key`, or the file that has the name of the folder.
pub fn namesake(store: &Store, key: &str) -> Outcome<Option<Info>> {
    match key.strip_suffix('/') {
        Some(file) => look_up(store, file),
        None => look_up(store, &format!("{key}/")),
    }
}

/// Whether `put -r` stored `later` in the place of its namesake `earlier`.
pub fn replaces(later: &Info, earlier: &Info) -> bool {
    let names = |one: &Info, other: &Info| {
        one.attributes().get(ATTRIBUTE) == Some(&other.version().to_string())
    };
    names(later, earlier)
        || (Stamp::of(later).is_some()
            && !names(earlier, later)
            && later.committed() > earlier.committed())
}

pub fn attach(options: PutOptions, replaced: Option<Version>) -> PutOptions {
    match replaced {
        Some(version) => options.attribute(ATTRIBUTE, version.to_string()),
        None => options,
    }
}
