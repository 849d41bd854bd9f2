//! The changes of a batch that bring no new bytes, and so only edit the catalog.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::batch::Edit;
use crate::catalog::{Catalog, Draft};
use crate::format::{Body, Entry, Extent, MAX_BYTES, Version};
use crate::log::Freshness;
use crate::objects::key::{check_attributes, check_key, not_found};
use crate::{Error, ErrorKind, Result};

/// Enough for S3's largest upload, 10,000 parts of 5 GiB. Such an entry takes about 8 MB.
const MAX_JOINED_EXTENTS: usize = 1 << 18;

/// What a change does to its key.
pub(super) enum Effect {
    Nothing,
    Deletes,
    /// It gives the key this entry, with a new version.
    Writes(Entry),
    /// Likewise, and deletes the key that has that entry.
    Renames(String, Entry),
    /// It changes only where the key's bytes are.
    Moves(Entry),
}

impl Edit {
    /// Checks all that needs no catalog.
    pub fn validate(&self) -> Result<()> {
        match self {
            Self::Join { parts } if parts.is_empty() => {
                Err(Error::invalid("a join has no parts; give it at least one"))
            }
            Self::SetAttributes(attributes) => check_attributes(attributes),
            _ => self.sources().iter().try_for_each(|key| check_key(key)),
        }
    }

    /// The keys whose bytes it takes.
    pub fn sources(&self) -> &[String] {
        match self {
            Self::Copy { from, .. } => std::slice::from_ref(from),
            Self::Join { parts } => parts,
            _ => &[],
        }
    }

    /// `old` is what `key` has now, and `place` is where a repack's bytes have been written.
    pub fn effect(
        &self,
        key: &str,
        old: Option<&Entry>,
        place: Option<Extent>,
        draft: &Draft<'_>,
    ) -> Result<Effect> {
        let existing = || old.cloned().ok_or_else(|| not_found(key));
        Ok(match self {
            Self::Check => Effect::Nothing,
            Self::Delete { must_exist: true } if old.is_none() => return Err(not_found(key)),
            Self::Delete { .. } => Effect::Deletes,
            Self::Copy { from, removes_source } => {
                let source = draft.get(from)?.ok_or_else(|| not_found(from))?;
                if *removes_source && from != key {
                    Effect::Renames(from.clone(), source)
                } else {
                    Effect::Writes(source)
                }
            }
            Self::Join { parts } => Effect::Writes(join(key, parts, draft)?),
            Self::SetAttributes(attributes) => {
                Effect::Writes(Entry { attributes: attributes.clone(), ..existing()? })
            }
            Self::Repack(version, _) if old.is_some_and(|old| is_inline(old, *version)) => {
                let extent = place.expect("nothing rides inline beside a join");
                Effect::Moves(Entry { body: Body::Extents(vec![extent]), ..existing()? })
            }
            Self::Repack(..) => Effect::Nothing,
        })
    }
}

fn is_inline(entry: &Entry, version: Version) -> bool {
    entry.version == version && entry.body.inline_bytes() > 0
}

/// The repacks for those of `keys` that are inline. An object is either inline or extents, so a
/// join needs its parts in packs.
pub(super) fn repacks(catalog: &Catalog, keys: BTreeSet<&str>) -> Result<Vec<(String, Edit)>> {
    catalog.refresh(Freshness::Commits)?;
    let mut repacks = Vec::new();
    for key in keys {
        if let Some(Entry { version, body: Body::Inline(bytes), .. }) = catalog.get(key)?
            && !bytes.is_empty()
        {
            repacks.push((key.to_owned(), Edit::Repack(version, Arc::new(bytes))));
        }
    }
    Ok(repacks)
}

fn join(key: &str, parts: &[String], draft: &Draft<'_>) -> Result<Entry> {
    let (mut first, mut extents, mut size) = (None, Vec::new(), 0);
    for part in parts {
        let entry = draft.get(part)?.ok_or_else(|| not_found(part))?;
        if entry.is_pinned {
            let message = format!("{part:?} is pinned, so it cannot be joined; put it unpinned");
            return Err(Error::invalid(message).with_key(part));
        }
        if entry.body.inline_bytes() > 0 {
            let message = format!(
                "nothing was changed: {part:?} was overwritten just before the join; try again"
            );
            return Err(Error::new(ErrorKind::Busy, message).with_key(part));
        }
        extents.extend_from_slice(entry.body.extents());
        size += entry.body.size();
        if extents.len() > MAX_JOINED_EXTENTS || size >= MAX_BYTES {
            let message = format!(
                "{key:?} would pass the limit of {MAX_JOINED_EXTENTS} pieces or that of 2^50 bytes; \
                 join fewer parts, or put the small ones as one"
            );
            return Err(Error::invalid(message).with_key(key));
        }
        first.get_or_insert(entry);
    }
    let body = if extents.is_empty() { Body::Inline(Vec::new()) } else { Body::Extents(extents) };
    Ok(Entry { body, ..first.expect("a join has parts") })
}
