//! The transaction of a rewrite, which points entries at the new copies of their bytes.
//!
//! Invariant: it changes only what is still where it was read, so a rewrite never undoes a newer
//! write. On format 2, the holders of an extent move in one commit, so that neither a crash nor a
//! racing copy or overwrite leaves the extent stored twice.

use std::collections::{BTreeMap, BTreeSet};

use crate::catalog::Draft;
use crate::format::{Body, Extent, Version, rows};
use crate::objects::is_under;
use crate::{Error, Result};

/// Bounds the record. Any further holders move when the rewrite comes to them.
const MOST_OTHER_HOLDERS: usize = 16_384;

/// Some bytes of one version of an entry, and where they have been copied to.
pub(super) struct Move {
    pub key: String,
    pub version: Version,
    pub source: Source,
    pub to: Extent,
}

#[derive(Clone, Copy)]
pub(super) enum Source {
    Inline,
    /// The extent of this number in the object.
    Extent(usize, Extent),
}

/// Objects that are not under `prefix` stay where they are.
pub(super) fn relocate(draft: &mut Draft<'_>, moves: &[Move], prefix: &str) -> Result<()> {
    let mut usable = Vec::new();
    for it in moves {
        // The pack of an earlier commit is gone if all that moved there has been deleted since.
        if draft.pack(it.to.pack)?.is_some() {
            usable.push(it);
        }
    }
    let mut by_entry = usable.chunk_by(|a, b| (&a.key, a.version) == (&b.key, b.version));
    by_entry.try_for_each(|moves| relocate_entry(draft, moves))?;

    let places = usable.iter().filter_map(|it| match it.source {
        Source::Extent(_, from) if from.span.crc == it.to.span.crc => Some((from, it.to)),
        _ => None,
    });
    relocate_other_holders(draft, &places.collect(), prefix)
}

/// Makes the moves of one version of one entry, as far as it is still as it was read.
fn relocate_entry(draft: &mut Draft<'_>, moves: &[&Move]) -> Result<()> {
    let Move { key, version, .. } = moves[0];
    let Some(old) = draft.get(key)?.filter(|old| old.version == *version) else { return Ok(()) };
    let mut moved = old.clone();
    for &&Move { source, to, .. } in moves {
        let old_crc = match (source, &mut moved.body) {
            (Source::Inline, Body::Inline(bytes)) => {
                let crc = crc32fast::hash(bytes);
                moved.body = Body::Extents(vec![to]);
                crc
            }
            (Source::Extent(index, from), Body::Extents(extents))
                if extents.get(index) == Some(&from) =>
            {
                extents[index] = to;
                from.span.crc
            }
            _ => continue,
        };
        if old_crc != to.span.crc {
            let key = rows::object_key(key)?;
            return Err(Error::corrupt(format!(
                "the copy of {key:?} differs from the original, which stays"
            )));
        }
    }
    if moved == old { Ok(()) } else { draft.replace(key, Some(&old), Some(&moved)) }
}

/// Moves the entries that still hold an extent which has a new place.
fn relocate_other_holders(
    draft: &mut Draft<'_>,
    places: &BTreeMap<Extent, Extent>,
    prefix: &str,
) -> Result<()> {
    let mut holders = BTreeSet::new();
    for from in places.keys() {
        if holders.len() < MOST_OTHER_HOLDERS {
            let found = draft.holders(from, MOST_OTHER_HOLDERS)?.into_iter();
            holders.extend(found.filter(|key| rows::is_retained(key) || is_under(key, prefix)));
        }
    }
    for key in holders {
        let Some(old) = draft.get(&key)? else { continue };
        let mut moved = old.clone();
        if let Body::Extents(extents) = &mut moved.body {
            for extent in extents {
                *extent = places.get(extent).copied().unwrap_or(*extent);
            }
        }
        if moved != old {
            draft.replace(&key, Some(&old), Some(&moved))?;
        }
    }
    Ok(())
}
