//! Converts between the catalog's types in memory and their frozen stored forms.
//!
//! Invariant: decoding trusts nothing. What it returns can be used without further checks, and
//! what could not gives `None`.

mod delta;
mod heads;
mod types;

use std::sync::Arc;

use serde::Serialize;
use serde_bytes::Bytes;

pub(super) use self::delta::{decode_delta, encode_delta};
pub(super) use self::heads::{
    decode_checkpoint_head, decode_marker, decode_record_head, encode_checkpoint_head,
    encode_marker, encode_record_head,
};
pub(super) use self::types::{IndexEntry, Keyed};
use super::entry::{Body, Entry, Extent, Stored, Version};
use crate::format::{PackId, Session};
use crate::pack::Span;

/// No pack or object is this large, and sums of a few such numbers cannot overflow.
const MAX_BYTES: u64 = 1 << 50;

pub(super) fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(value).expect("these types always encode")
}

pub(super) fn keyed<'a>(key: &'a str, stored: &'a Stored) -> Keyed<'a> {
    (key, stored.as_deref().map(Bytes::new))
}

fn ticket_out(ticket: PackId) -> types::PackId {
    ((ticket.session.begun, ticket.session.nonce), ticket.serial)
}

fn ticket_in(((begun, nonce), serial): types::PackId) -> PackId {
    PackId { session: Session { begun, nonce }, serial }
}

pub(super) fn encode_entry(entry: &Entry) -> Arc<[u8]> {
    let extent = |&Extent { pack, span: Span { offset, bytes, crc } }: &Extent| types::Extent {
        pack: ticket_out(pack),
        offset,
        bytes,
        crc,
    };
    let entry = types::Entry {
        commit_nanos: entry.version.nanos,
        tie: entry.version.tie,
        is_pinned: entry.is_pinned,
        attributes: entry.attributes.iter().map(|(name, value)| (&**name, &**value)).collect(),
        body: match &entry.body {
            Body::Inline(bytes) => types::Body::Inline(Bytes::new(bytes)),
            Body::Extents(extents) => types::Body::Extents(extents.iter().map(extent).collect()),
        },
    };
    encode(&entry).into()
}

pub(super) fn decode_entry(bytes: &[u8]) -> Option<Entry> {
    let entry: types::Entry<'_> = postcard::from_bytes(bytes).ok()?;
    let mut size = 0u64;
    let extent = |types::Extent { pack, offset, bytes, crc }| {
        size = size.saturating_add(bytes);
        let is_sane = bytes > 0 && offset < MAX_BYTES && size < MAX_BYTES;
        is_sane.then(|| Extent { pack: ticket_in(pack), span: Span { offset, bytes, crc } })
    };
    Some(Entry {
        version: Version { nanos: entry.commit_nanos, tie: entry.tie },
        is_pinned: entry.is_pinned,
        attributes: entry
            .attributes
            .into_iter()
            .map(|(name, value)| (name.into(), value.into()))
            .collect(),
        body: match entry.body {
            types::Body::Inline(bytes) => Body::Inline(bytes.to_vec()),
            types::Body::Extents(all) => {
                Body::Extents(all.into_iter().map(extent).collect::<Option<_>>()?)
            }
        },
    })
}
