//! Writing: stage objects, then commit them in a batch.

mod batch;
mod batch_commit;
mod commit;
mod edit;
mod foresight;
mod giving_way;
mod new_pack;
mod open_pack;
mod packer;
mod shared_pack;
mod sharing;
#[cfg(test)]
mod tests;
mod writer;
mod zeros;

pub use self::batch::{Batch, Condition};
pub(crate) use self::batch_commit::{CommitSize, commit_batch};
pub(crate) use self::commit::{commit_packs, weakening_by};
pub(crate) use self::foresight::foresee_conflict;
pub(crate) use self::new_pack::NewPack;
pub(crate) use self::packer::Packer;
pub(crate) use self::shared_pack::seal_packs;
pub(super) use self::sharing::Sharing;
pub use self::writer::{PutOptions, Staged, Writer};
