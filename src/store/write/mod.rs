//! Writing: stage objects, then commit them in a batch.

mod batch;
mod packer;
mod session;
mod writer;

pub use self::batch::{Batch, Condition};
pub(super) use self::packer::{NewPack, Packer, Purpose};
pub(super) use self::session::{LiveSession, Sessions};
pub use self::writer::{PutOptions, Staged, Writer};
