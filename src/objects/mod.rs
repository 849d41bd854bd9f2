//! The data path: writes objects into packs, commits them, and reads them back.
//!
//! Invariant: a pack's shards are durable before any record names the pack, and are removed only
//! after a commit shows that nothing can name them again. A crash can leave shards without a key,
//! but never a key without its bytes. `write/commit.rs` is where both happen.

mod activity;
mod former_names;
mod holds;
mod info;
mod key;
mod listing;
#[cfg(feature = "pir")]
mod mapped_shard;
mod open_packs;
mod pack_contents;
mod parts;
mod placement;
mod read;
mod reclaim;
mod removal;
mod session;
mod space;
#[cfg(test)]
mod tests;
mod write;

pub(crate) use self::holds::held_shards;
pub use self::info::Info;
pub(crate) use self::key::{HIDDEN_PREFIX, check_key, find_entry, is_hidden_from, is_under};
pub(crate) use self::listing::{Listing, find_shards, list_unnamed};
pub(crate) use self::open_packs::node_of;
pub(crate) use self::pack_contents::{PackSpans, entries_in};
pub(crate) use self::parts::{Objects, PackSettings};
pub(crate) use self::placement::{Purpose, Room, best, check_width, too_few};
pub(crate) use self::read::StoredObject;
pub use self::read::{List, ListFolder, Listed, Object, Reader, Usage, View};
pub(crate) use self::removal::remove_files;
pub(crate) use self::session::LiveSession;
pub use self::write::{Batch, Condition, PutOptions, Staged, Writer};
pub(crate) use self::write::{
    CommitSize, NewPack, Packer, commit_batch, commit_packs, foresee_conflict, seal_packs,
    weakening_by,
};
#[cfg(feature = "pir")]
pub(crate) use self::{key::MAX_KEY_BYTES, mapped_shard::MappedShard};
