//! The rows of format 2's tree that are not objects: packs, the indexes that find them, and the
//! entries that are retained for snapshots.
//!
//! Invariant: their keys start with NUL, which no object's key contains. So they sort before all
//! objects, and no user can name one. Within a table, keys sort as their numbers do.

use std::sync::Arc;

use super::delta::RowKey;
use super::file_name::{PackId, Session};
use super::invalid::Invalid;
use super::pack_record::{Layouts, PackRecord};
use super::snapshot::Generation;
use super::wire;
use crate::{Error, Result};

/// No object's key sorts below this, and no other row's above it.
pub(crate) const FIRST_OBJECT_KEY: &str = "\u{1}";

/// The garbage table sorts packs by their live share, in so many steps.
const GARBAGE_GRADES: u64 = 64;

/// A kind of row. The tables are declared in the order of their keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Table {
    /// Pack and offset to [`Holders`]. The same and an object's key, to nothing, for each holder that
    /// the extent's own row does not name.
    Extents,
    /// Grade and pack, to nothing, for each pack that has garbage. The emptiest come first.
    Garbage,
    /// The id under which a moved shard is filed, to the id of its pack.
    MovedShards,
    /// Pack to [`PackRecord`].
    Packs,
    /// An object's key and the generation that overwrote or deleted it, to the entry that it had.
    Retained,
    /// Pack to nothing, for each small pack.
    SmallPacks,
}

/// The entries that hold one extent.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Holders {
    pub count: u64,
    /// How many of them are retained for snapshots.
    pub retained: u64,
    /// One of them, so that an extent which is not shared needs no second row.
    pub first: Option<String>,
}

impl Table {
    /// What all of the table's keys start with.
    pub fn prefix(self) -> &'static str {
        match self {
            Self::Extents => "\0e",
            Self::Garbage => "\0g",
            Self::MovedShards => "\0m",
            Self::Packs => "\0p",
            Self::Retained => "\0r",
            Self::SmallPacks => "\0s",
        }
    }

    /// The key of a pack's row, or in the table of extents what all of its keys start with.
    pub fn key(self, id: PackId) -> String {
        let mut key = self.prefix().to_owned();
        push_id(&mut key, id);
        key
    }

    /// The pack that one of the table's keys names.
    pub fn pack_in(self, key: &str) -> Result<PackId> {
        let mut rest = key.strip_prefix(self.prefix()).ok_or_else(|| bad_key(key))?;
        if self == Self::Garbage {
            take_number(&mut rest);
        }
        take_id(&mut rest).ok_or_else(|| bad_key(key))
    }
}

pub(crate) fn is_object(key: &str) -> bool {
    !key.starts_with('\0')
}

pub(crate) fn is_retained(key: &str) -> bool {
    key.starts_with(Table::Retained.prefix())
}

/// Whether the row's value is an [`Entry`](super::Entry).
pub(crate) fn has_entry(key: &str) -> bool {
    is_object(key) || is_retained(key)
}

/// What the keys of the retained entries start with, for the objects whose keys start with `prefix`.
pub(crate) fn retained_prefix(prefix: &str) -> String {
    format!("{}{prefix}", Table::Retained.prefix())
}

/// The key under which an entry is retained that was overwritten or deleted in the generation `ended`.
/// The NUL makes these sort by their objects' keys first.
pub(crate) fn retained_key(object: &str, ended: Generation) -> String {
    let mut key = retained_prefix(object) + "\0";
    push_number(&mut key, ended.0);
    key
}

/// Undoes [`retained_key`].
pub(crate) fn split_retained(key: &str) -> Result<(&str, Generation)> {
    let parts = key.strip_prefix(Table::Retained.prefix()).and_then(|rest| rest.split_once('\0'));
    let parts = parts.and_then(|(object, mut rest)| Some((object, take_number(&mut rest)?)));
    let (object, ended) =
        parts.ok_or_else(|| bad_row(key, Invalid::new("its key names no generation")))?;
    Ok((object, Generation(ended)))
}

/// The key of the object that an entry is, or was.
pub(crate) fn object_key(key: &str) -> Result<&str> {
    if is_retained(key) { Ok(split_retained(key)?.0) } else { Ok(key) }
}

/// The key of an extent's row. Followed by an object's key, it is that of a further holder's row.
pub(crate) fn extent_key(pack: PackId, offset: u64) -> String {
    let mut key = Table::Extents.key(pack);
    push_number(&mut key, offset);
    key
}

/// The object that a row of the table of extents names, if it names one.
pub(crate) fn holder_in(key: &str, value: &[u8]) -> Result<Option<String>> {
    let mut rest = key.strip_prefix(Table::Extents.prefix()).ok_or_else(|| bad_key(key))?;
    take_id(&mut rest).and_then(|_| take_number(&mut rest)).ok_or_else(|| bad_key(key))?;
    if rest.is_empty() { Ok(Holders::decode(key, value)?.first) } else { Ok(Some(rest.to_owned())) }
}

/// All the rows that stand for a pack, but for those of its extents.
pub(crate) fn of_pack(
    id: PackId,
    pack: &PackRecord,
    layouts: &Layouts,
) -> Vec<(RowKey, Arc<[u8]>)> {
    let value = wire::encode(&(pack.to_wire(id, layouts), pack.growth_to_wire()));
    let mut rows = vec![(Table::Packs.key(id).into(), value.into())];
    if pack.dead_bytes() > 0 {
        let mut key = Table::Garbage.prefix().to_owned();
        push_number(&mut key, pack.live_bytes * GARBAGE_GRADES / pack.geometry.user_bytes);
        push_id(&mut key, id);
        rows.push((key.into(), Arc::default()));
    }
    if pack.is_small() {
        rows.push((Table::SmallPacks.key(id).into(), Arc::default()));
    }
    for moved in pack.moved_ids(id) {
        rows.push((
            Table::MovedShards.key(moved).into(),
            wire::encode(&wire::PackId::from(id)).into(),
        ));
    }
    rows
}

pub(crate) fn decode_pack(id: PackId, value: &[u8], layouts: &Layouts) -> Result<PackRecord> {
    let pack = postcard::from_bytes(value).map_err(Invalid::from);
    let pack = pack.and_then(|(pack, growth): (_, Option<wire::Growth>)| {
        let pack = PackRecord::from_wire(id, pack, layouts)?;
        match growth {
            Some(growth) => pack.with_growth(growth),
            None => Ok(pack),
        }
    });
    pack.map_err(|invalid| invalid.within(format_args!("the catalog's row for pack {id}")))
}

/// The pack that a row of the table of moved shards names.
pub(crate) fn decode_moved(key: &str, value: &[u8]) -> Result<PackId> {
    postcard::from_bytes::<wire::PackId>(value)
        .map(PackId::from)
        .map_err(|cause| bad_row(key, cause.into()))
}

impl Holders {
    /// Whether only snapshots keep the extent.
    pub fn are_all_retained(&self) -> bool {
        self.count > 0 && self.retained == self.count
    }

    pub fn encode(&self) -> Arc<[u8]> {
        let (count, retained, first) = (self.count, self.retained, self.first.as_deref());
        wire::encode(&wire::Holders { count, retained, first }).into()
    }

    pub fn decode(key: &str, value: &[u8]) -> Result<Self> {
        let wire::Holders { count, retained, first } =
            postcard::from_bytes(value).map_err(|cause| bad_row(key, cause.into()))?;
        Ok(Self { count, retained, first: first.map(str::to_owned) })
    }
}

fn bad_key(key: &str) -> Error {
    bad_row(key, Invalid::new("its key names no pack"))
}

fn bad_row(key: &str, invalid: Invalid) -> Error {
    invalid.within(format_args!("the catalog's row {key:?}"))
}

/// Appends the number of 7-bit digits, and then the digits, the highest first. That is valid UTF-8,
/// and sorts as the numbers do.
fn push_number(key: &mut String, number: u64) {
    let digits = (u64::BITS - number.leading_zeros()).div_ceil(7);
    key.push(char::from(digits as u8));
    key.extend((0..digits).rev().map(|digit| char::from((number >> (7 * digit)) as u8 & 0x7F)));
}

fn take_number(key: &mut &str) -> Option<u64> {
    let end = 1 + usize::from(*key.as_bytes().first()?);
    let mut digits = key.get(1..end)?.bytes();
    *key = &key[end..];
    digits.try_fold(0u64, |number, digit| Some(number.checked_mul(128)? | u64::from(digit)))
}

fn push_id(key: &mut String, id: PackId) {
    for number in [id.session.begun, id.session.nonce, id.serial.into()] {
        push_number(key, number);
    }
}

fn take_id(key: &mut &str) -> Option<PackId> {
    let session = Session { begun: take_number(key)?, nonce: take_number(key)? };
    Some(PackId { session, serial: take_number(key)?.try_into().ok()? })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_sort_as_their_numbers_do_and_read_back() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut number = || rng.u64(..) >> rng.u32(..64);
        let mut extent = || {
            let session = Session { begun: number() % 3, nonce: number() };
            (PackId { session, serial: number() as u32 }, number())
        };
        let mut extents: Vec<_> = (0..2000).map(|_| extent()).collect();
        extents.sort_unstable();
        let keys: Vec<_> = extents.iter().map(|&(pack, offset)| extent_key(pack, offset)).collect();
        assert!(keys.is_sorted() && *keys[1999] < *FIRST_OBJECT_KEY);
        for (key, (pack, _)) in keys.iter().zip(extents) {
            assert_eq!(Table::Extents.pack_in(key).unwrap(), pack);
            assert_eq!(holder_in(&format!("{key}é"), b"").unwrap().as_deref(), Some("é"));
        }
    }

    #[test]
    fn a_key_that_is_cut_short_is_an_error() {
        let id = PackId { session: Session { begun: 7, nonce: u64::MAX }, serial: 300 };
        let key = Table::Packs.key(id);
        assert!((0..key.len()).all(|length| Table::Packs.pack_in(&key[..length]).is_err()));
    }
}
