//! A file that became a folder, or the reverse, leaves both `name` and `name/` in the store until
//! a save deletes one. This says which of the two is current.
//!
//! The later one has the version of the earlier in its attribute `duplet.replaces`, so a wrong clock
//! cannot swap them. That spelling is part of the stored format. Release 1 does not write it, and
//! then the times of the commits decide.

use super::metadata::{Attributes, Stamp};
use super::source::{Source, look_up};
use crate::{Info, Result, Version};

const ATTRIBUTE: &str = "duplet.replaces";

/// The folder that has the name of the file `key`, or the file that has the name of the folder.
pub(super) fn namesake(source: &dyn Source, key: &str) -> Result<Option<Info>> {
    match key.strip_suffix('/') {
        Some(file) => look_up(source, file),
        None => look_up(source, &format!("{key}/")),
    }
}

/// Of a file `x` and a folder `x/`, whether a save stored `later` in the place of `earlier`. A
/// restore gives the folder if that replaces the file, and otherwise the file.
pub fn replaces(later: &Info, earlier: &Info) -> bool {
    let names = |one: &Info, other: &Info| {
        one.attributes().get(ATTRIBUTE) == Some(&other.version().to_string())
    };
    names(later, earlier)
        || (Stamp::of(later).is_some()
            && !names(earlier, later)
            && later.committed() > earlier.committed())
}

pub(super) fn spell_into(replaced: Option<Version>, attributes: &mut Attributes) {
    if let Some(version) = replaced {
        attributes.insert(ATTRIBUTE.into(), version.to_string());
    }
}
