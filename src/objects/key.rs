//! The limits on keys and attributes.

use std::collections::BTreeMap;

use crate::catalog::Catalog;
use crate::format::Entry;
use crate::{Error, ErrorKind, Remedy, Result};

pub(crate) const MAX_KEY_BYTES: usize = 1024;
/// U+10FFFF is a noncharacter, which Unicode keeps out of text, so no name starts with this by chance.
pub(crate) const HIDDEN_PREFIX: &str = "\u{10FFFF}duplet/";
/// The least key that sorts after all the hidden ones.
pub(super) const PAST_HIDDEN: &str = "\u{10FFFF}duplet0";
const MAX_ATTRIBUTE_BYTES: usize = 8 << 10;

pub(crate) fn check_key(key: &str) -> Result<()> {
    let message = if key.is_empty() {
        "a key cannot be empty; give it 1 to 1,024 bytes".to_owned()
    } else if key.len() > MAX_KEY_BYTES {
        let (start, bytes) = (&key[..key.floor_char_boundary(40)], key.len());
        format!(
            "the key {start:?}... has {bytes} bytes, over the limit of 1,024; use a shorter one"
        )
    } else if key.contains('\0') {
        format!("the key {key:?} has a NUL character, which no key may; leave it out")
    } else {
        return Ok(());
    };
    Err(Error::invalid(message).with_key(key))
}

/// Whether what goes through the keys with `prefix` passes over this one.
pub(crate) fn is_hidden_from(key: &str, prefix: &str) -> bool {
    key.starts_with(HIDDEN_PREFIX) && !prefix.starts_with(HIDDEN_PREFIX)
}

/// The entry of a key that must exist.
pub(crate) fn find_entry(catalog: &Catalog, key: &str) -> Result<Entry> {
    check_key(key)?;
    catalog.get(key)?.ok_or_else(|| not_found(key))
}

/// Whether `key` is `prefix` or lies below it, by whole path segments.
pub(crate) fn is_under(key: &str, prefix: &str) -> bool {
    let stem = prefix.strip_suffix('/').unwrap_or(prefix);
    stem.is_empty()
        || key.strip_prefix(stem).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

pub(super) fn attribute_bytes(attributes: &BTreeMap<String, String>) -> usize {
    attributes.iter().map(|(name, value)| name.len() + value.len()).sum()
}

pub(super) fn check_attributes(attributes: &BTreeMap<String, String>) -> Result<()> {
    let bytes = attribute_bytes(attributes);
    if bytes > MAX_ATTRIBUTE_BYTES {
        return Err(Error::invalid(format!(
            "the attributes total {bytes} bytes, over the limit of 8 KiB; keep the rest in an object"
        )));
    }
    Ok(())
}

pub(super) fn not_found(key: &str) -> Error {
    let message = format!("no object has the key {key:?}");
    Error::new(ErrorKind::NotFound, message).with_remedy(Remedy::ListKeys).with_key(key)
}
