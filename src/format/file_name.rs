//! The names of the files on a node.
//!
//! Invariant: a name is made of numbers alone, never of a key, and parses only in the one
//! spelling that duplet prints. A file that does not parse is someone else's, and is left alone.

use std::fmt;

use super::wire;

/// Tells one store's nodes and files from another's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct StoreId(pub [u8; 16]);

/// One writer's term as the only one that may commit: Paxos's ballot. Later epochs compare higher.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Epoch {
    pub round: u64,
    /// Random, to part two writers that chose the same round.
    pub tie: u32,
}

/// A period in which one handle writes shards. It holds a lock throughout, as its sign of life.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Session {
    /// The catalog's sequence number when the session began.
    pub begun: u64,
    pub nonce: u64,
}

/// Names a pack. No id is issued twice. A shard that moves is filed under a fresh id, which no pack
/// has, so that a late removal of its old file cannot hit the new one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct PackId {
    pub session: Session,
    pub serial: u32,
}

/// Where a scrub stopped. Later ones compare higher.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ScrubCursor {
    /// When it began on the pack, in nanoseconds since 1970.
    pub begun_nanos: u64,
    pub pack: PackId,
    /// The first stripe that it has not verified.
    pub stripe: u64,
    /// The CRC so far of the extent that goes on into that stripe.
    pub crc: u32,
}

/// A folder of a node: the unit of listing, and of making names durable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Area {
    Root,
    Claims,
    Catalog,
    Shards,
    Notes,
}

impl Area {
    /// Every area but the root.
    pub const FOLDERS: [Area; 4] = [Area::Claims, Area::Catalog, Area::Shards, Area::Notes];

    /// The area's path within a node, empty for the root.
    pub fn folder(self) -> &'static str {
        match self {
            Area::Root => "",
            Area::Claims => "claims",
            Area::Catalog => "catalog",
            Area::Shards => "shards",
            Area::Notes => "notes",
        }
    }
}

/// A file on a node. `Display` gives its name within its [area](FileName::area).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum FileName {
    /// Says which store and seat the node belongs to.
    Marker,
    /// A piece of the space held back so that a full node can still record a delete.
    Reserve(u8),
    /// An empty file: the node has promised this epoch to follow no earlier one.
    Claim(Epoch),
    /// The only kind of file that grows. The highest name is the node's current journal.
    Journal(Epoch, u64),
    /// A sorted run of catalog entries.
    Run(Epoch, u64),
    /// An empty file: a run on this node was found damaged.
    CatalogNote,
    /// An empty file: the node was found slow at this time, in seconds since 1970.
    SlowNote(u64),
    /// One column of a pack.
    Shard(PackId, u16),
    /// An empty file: that shard was found damaged.
    Note(PackId, u16),
    /// An empty file: a scrub stopped here.
    ScrubCursor(ScrubCursor),
}

impl FileName {
    pub fn area(self) -> Area {
        match self {
            FileName::Marker => Area::Root,
            FileName::Claim(_) => Area::Claims,
            FileName::Reserve(_) | FileName::CatalogNote | FileName::SlowNote(_) => Area::Catalog,
            FileName::Journal(..) | FileName::Run(..) => Area::Catalog,
            FileName::Shard(..) => Area::Shards,
            FileName::Note(..) | FileName::ScrubCursor(..) => Area::Notes,
        }
    }

    /// For a shard, the name of its note.
    pub fn note(self) -> Option<Self> {
        let FileName::Shard(ticket, column) = self else { return None };
        Some(FileName::Note(ticket, column))
    }

    /// The epoch that made it, for a claim, a journal or a run.
    pub fn epoch(self) -> Option<Epoch> {
        match self {
            FileName::Claim(epoch) | FileName::Journal(epoch, _) | FileName::Run(epoch, _) => {
                Some(epoch)
            }
            _ => None,
        }
    }

    /// The file that `text` names in `area`, if it is one of duplet's.
    pub fn parse(area: Area, text: &str) -> Option<Self> {
        let mut fields = text.split('-');
        let kind = fields.next()?;
        let mut number = || u64::from_str_radix(fields.next()?, 16).ok();
        let name = match kind {
            "duplet.node" => FileName::Marker,
            "damaged.catalog" => FileName::CatalogNote,
            "slow" => FileName::SlowNote(number()?),
            "reserve" => FileName::Reserve(number()? as u8),
            "claim" | "journal" | "run" => {
                let epoch = Epoch { round: number()?, tie: number()? as u32 };
                match kind {
                    "claim" => FileName::Claim(epoch),
                    "journal" => FileName::Journal(epoch, number()?),
                    _ => FileName::Run(epoch, number()?),
                }
            }
            "shard" | "damaged" | "scrub" => {
                let session = Session { begun: number()?, nonce: number()? };
                let ticket = PackId { session, serial: number()? as u32 };
                match kind {
                    "shard" => FileName::Shard(ticket, number()? as u16),
                    "damaged" => FileName::Note(ticket, number()? as u16),
                    _ => FileName::ScrubCursor(ScrubCursor {
                        pack: ticket,
                        stripe: number()?,
                        crc: number()? as u32,
                        begun_nanos: number()?,
                    }),
                }
            }
            _ => return None,
        };
        // Printing it back also refuses numbers that the casts above cut short.
        (name.area() == area && name.to_string() == text).then_some(name)
    }
}

impl fmt::Display for FileName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            FileName::Marker => f.write_str("duplet.node"),
            FileName::CatalogNote => f.write_str("damaged.catalog"),
            FileName::SlowNote(seconds) => write!(f, "slow-{seconds:x}"),
            FileName::Reserve(piece) => write!(f, "reserve-{piece:x}"),
            FileName::Claim(epoch) => write!(f, "claim-{epoch}"),
            FileName::Journal(epoch, serial) => write!(f, "journal-{epoch}-{serial:x}"),
            FileName::Run(epoch, serial) => write!(f, "run-{epoch}-{serial:x}"),
            FileName::Shard(ticket, column) => write!(f, "shard-{ticket}-{column:x}"),
            FileName::Note(ticket, column) => write!(f, "damaged-{ticket}-{column:x}"),
            FileName::ScrubCursor(ScrubCursor { begun_nanos, pack, stripe, crc }) => {
                write!(f, "scrub-{pack}-{stripe:x}-{crc:x}-{begun_nanos:x}")
            }
        }
    }
}

impl fmt::Display for Epoch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08x}-{:08x}", self.round, self.tie)
    }
}

impl fmt::Display for Session {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08x}-{:016x}", self.begun, self.nonce)
    }
}

impl Session {
    /// The inverse of `Display`.
    pub fn parse(text: &str) -> Option<Self> {
        let (begun, nonce) = text.split_once('-')?;
        let hex = |digits| u64::from_str_radix(digits, 16).ok();
        let session = Session { begun: hex(begun)?, nonce: hex(nonce)? };
        (session.to_string() == text).then_some(session)
    }
}

impl fmt::Display for PackId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{:x}", self.session, self.serial)
    }
}

impl From<PackId> for wire::PackId {
    fn from(id: PackId) -> Self {
        ((id.session.begun, id.session.nonce), id.serial)
    }
}

impl From<wire::PackId> for PackId {
    fn from(((begun, nonce), serial): wire::PackId) -> Self {
        Self { session: Session { begun, nonce }, serial }
    }
}
