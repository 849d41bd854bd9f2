//! The catalog: keys to extents, and packs to seats, kept whole on every node. It joins the log to
//! the index, and is all that the layers above see of either.

mod checkpoint;
mod commit;
mod draft;
mod handle;
mod lookup;
mod scan;
#[cfg(test)]
mod tests;
mod workspace;

pub(crate) use commit::Needs;
pub(crate) use draft::{Draft, displaced, swept};
pub(crate) use handle::Catalog;
pub(crate) use lookup::{HasIndex, Lookup};
pub(crate) use scan::Scan;
pub(crate) use workspace::compaction_share;
