//! The catalog's bytes, as `postcard` writes these types.
//!
//! Invariant: they are frozen. `postcard` is positional, so adding, dropping or reordering a field
//! or a variant makes a new format, which needs a new version or feature bit in the frame.

use serde::{Deserialize, Serialize};
use serde_bytes::Bytes;

/// The bytes of one of this module's types.
pub fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(value).expect("these types always encode")
}

/// Round, tie-break.
pub type Epoch = (u64, u32);
/// The sequence number at its start, nonce.
pub type Session = (u64, u64);
/// Session, serial.
pub type PackId = (Session, u32);
/// Format 2 only: a disk, and its errors of reading, of writing and of checksums.
pub type DiskErrors = (u64, u64, u64, u64);
/// A row: its key, and its encoded value or nothing for a tombstone.
pub type Keyed<'a> = (&'a str, Option<&'a Bytes>);

#[derive(Serialize, Deserialize)]
pub struct Marker {
    pub store: [u8; 16],
    pub seat: u32,
    pub disk: u64,
    pub replaces: Option<u64>,
}

/// A [`Delta`] from nothing follows it.
#[derive(Serialize, Deserialize)]
pub struct CheckpointHead {
    pub store: [u8; 16],
    pub epoch: Epoch,
    pub sequence: u64,
    pub roster: Roster,
    pub runs: Vec<Run>,
}

/// A [`Delta`] follows it.
#[derive(Serialize, Deserialize)]
pub struct RecordHead {
    pub epoch: Epoch,
    pub sequence: u64,
    pub previous_crc: u32,
    pub roster: Option<Roster>,
}

#[derive(Serialize, Deserialize)]
pub struct Roster {
    pub seats: Vec<Seat>,
    pub k: u16,
    pub previous_k: Option<u16>,
    pub next_seat: u32,
    pub retired: Vec<u64>,
}

#[derive(Serialize, Deserialize)]
pub struct Seat {
    pub id: u32,
    pub disk: u64,
    pub role: Role,
    pub location: String,
    pub mount_depth: Option<u8>,
}

#[derive(Serialize, Deserialize)]
pub enum Role {
    Member,
    Draining,
    Joining,
    Leaving,
}

#[derive(Serialize, Deserialize)]
pub struct Run {
    pub epoch: Epoch,
    pub serial: u64,
    pub entries: u64,
    pub index_offset: u64,
    pub index_bytes: u32,
    pub index_crc: u32,
}

/// The index of a section of a run is a list of these, and a block is a list of [`Keyed`].
#[derive(Serialize, Deserialize)]
pub struct IndexEntry<'a> {
    pub last_key: &'a str,
    pub block_bytes: u32,
    pub block_crc: u32,
}

/// Format 2 only: a run of several sections ends in a list of these.
#[derive(Serialize, Deserialize)]
pub struct SectionEntry<'a> {
    pub last_key: &'a str,
    pub blocks_bytes: u64,
    pub index_bytes: u32,
    pub index_crc: u32,
}

/// In format 2 it has no `packs`, and a [`DeltaTail`] follows it.
#[derive(Serialize, Deserialize)]
pub struct Delta<'a> {
    pub default_layout: u32,
    pub objects: u64,
    pub bytes: u64,
    pub inline_bytes: u64,
    pub clock_nanos: u64,
    pub void_before: u64,
    pub layouts: Vec<(u32, Layout)>,
    pub packs: Vec<(PackId, Option<Pack>)>,
    pub voided: Vec<Session>,
    #[serde(borrow)]
    pub entries: Vec<Keyed<'a>>,
}

#[derive(Serialize, Deserialize)]
pub enum Layout {
    /// For each column, for each cell, its parts.
    Xor {
        spec: String,
        parts: u16,
        columns: Vec<Vec<Vec<u16>>>,
    },
    ReedSolomon {
        data: u16,
        parity: u16,
    },
}

#[derive(Serialize, Deserialize)]
pub struct Pack {
    pub layout: u32,
    pub cell_bytes: u32,
    pub user_bytes: u64,
    pub is_pinned: bool,
    pub live_bytes: u64,
    /// For each column: its seat, and its ticket unless that is the pack's.
    pub shards: Vec<(u32, Option<PackId>)>,
    pub verified_nanos: Option<u64>,
    /// Start, end.
    pub lost: Vec<(u64, u64)>,
}

/// Format 2 only: an optional one follows the [`Pack`] in a pack's row.
#[derive(Serialize, Deserialize)]
pub struct Growth {
    pub is_growing: bool,
    /// The user bytes of each segment but the last.
    pub earlier_segments: Vec<u32>,
}

/// In format 2 its generation follows it, unless that is 0.
#[derive(Serialize, Deserialize)]
pub struct Entry<'a> {
    pub commit_nanos: u64,
    pub tie: u32,
    pub is_pinned: bool,
    #[serde(borrow)]
    pub attributes: Vec<(&'a str, &'a str)>,
    #[serde(borrow)]
    pub body: Body<'a>,
}

#[derive(Serialize, Deserialize)]
pub enum Body<'a> {
    Inline(#[serde(borrow)] &'a Bytes),
    Extents(Vec<Extent>),
}

#[derive(Serialize, Deserialize)]
pub struct Extent {
    pub pack: PackId,
    pub offset: u64,
    pub bytes: u64,
    pub crc: u32,
}

/// Format 2 only.
#[derive(Serialize, Deserialize)]
pub struct Usage {
    pub stored_bytes: u64,
    pub garbage_bytes: u64,
    pub small_packs: u64,
    pub largest_shard_bytes: u64,
    pub index_rows: u64,
    pub moves: u64,
    /// Seat, bytes.
    pub seats: Vec<(u32, u64)>,
    /// Layout, packs.
    pub layouts: Vec<(u32, u64)>,
}

/// Format 2 only: the value of an extent's row.
#[derive(Serialize, Deserialize)]
pub struct Holders<'a> {
    pub count: u64,
    pub retained: u64,
    #[serde(borrow)]
    pub first: Option<&'a str>,
}

/// Format 2 only.
#[derive(Serialize, Deserialize)]
pub struct Snapshot<'a> {
    pub name: &'a str,
    pub created_nanos: u64,
    pub expires_nanos: Option<u64>,
    pub gives_way: bool,
}

/// Format 2 only.
#[derive(Serialize, Deserialize)]
pub struct Retention<'a> {
    pub generation: u64,
    pub entries: u64,
    pub inline_bytes: u64,
    pub coded_bytes: u64,
    /// When it began, its next row, and whether it repeats.
    #[serde(borrow)]
    pub release: Option<(u64, &'a str, bool)>,
}

/// What follows a [`Delta`] in format 2.
#[derive(Default, Serialize, Deserialize)]
pub struct DeltaTail<'a> {
    pub usage: Option<Usage>,
    pub disk_errors: Vec<DiskErrors>,
    #[serde(borrow)]
    pub retention: Option<Retention<'a>>,
    /// By generation.
    #[serde(borrow)]
    pub snapshots: Vec<(u64, Option<Snapshot<'a>>)>,
}
