//! Lets a test take one defence away, to show that the simulation notices.
//!
//! Invariant: outside the crate's own tests [`Defence::stands`] is the constant `true`, so none
//! of this is in a build that stores data.

use std::io;

use crate::format::FileName;

/// A sync, or a rule of the catalog. `docs/architecture.md` lists the rules.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Defence {
    /// The sync of a new file's bytes, before it gets its name.
    Bytes(Kind),
    /// The sync of a new file's name.
    Name(Kind),
    /// The sync of an append to a journal.
    Append,
    /// The syncs of names that a dead process may have left unsynced.
    InheritedName(Kind),
    /// A journal's last record is written and synced again before a new epoch appends to it.
    InheritedRecord,
    /// An epoch is claimed before anything is written in it.
    Claim,
    /// A quorum is at least k nodes, and not just a majority.
    QuorumOfK,
    /// Journals rank by epoch before length.
    RankByEpoch,
    /// A failed sync is not retried.
    NoRetry,
    /// A pack that lacks shards survives one more loss.
    Margin,
    /// The claim is checked after each write to a bucket.
    ClaimCheck,
    /// Files of a later epoch are left alone.
    LaterFiles,
    /// No record names a pack that was voided.
    Void,
    /// A reader needs R sound nodes.
    ReadQuorum,
    /// A joint roster needs the old quorum too.
    JointQuorum,
    /// A replacement is not sound before it is seated.
    UnsoundReplacement,
    /// `init` takes over only nodes without a claim or a shard.
    UnusedOnly,
}

/// The kinds of file that differ in what their syncs protect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Marker,
    Claim,
    Journal,
    Run,
    Shard,
    /// A note or a piece of the reserve, whose loss costs no data.
    Hint,
}

impl From<FileName> for Kind {
    fn from(file: FileName) -> Self {
        match file {
            FileName::Marker => Self::Marker,
            FileName::Claim(_) => Self::Claim,
            FileName::Journal(..) => Self::Journal,
            FileName::Run(..) => Self::Run,
            FileName::Shard(..) => Self::Shard,
            _ => Self::Hint,
        }
    }
}

impl Defence {
    pub const fn stands(self) -> bool {
        true
    }

    /// Takes `step` if the defence stands.
    pub fn run(self, step: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        if self.stands() { step() } else { Ok(()) }
    }
}
