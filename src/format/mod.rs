//! What a store keeps on its nodes: ids, file names, frames and geometry. docs/format.md describes
//! the same bytes. Nothing here does I/O.

mod file_name;
pub(crate) mod frame;
pub(crate) mod geometry;

pub(crate) use file_name::{Area, Epoch, FileName, PackId, ScrubCursor, Session, StoreId};
pub(crate) use geometry::{Geometry, Slab, default_cell_bytes, max_cell_bytes};
