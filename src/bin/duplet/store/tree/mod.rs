//! Trees: `put -r` and `get -r`.
//!
//! A file is the object `PREFIX/relative/path`, a link is an object that holds its target, and a
//! folder is an empty object whose key ends with a slash. Each carries a [`Stamp`].

mod batches;
mod entry;
mod folder;
mod names;
mod restore;
mod save;
mod stamp;
mod tally;
mod walk;

pub use restore::restore;
pub use save::{Save, SaveFlags};
pub use stamp::Stamp;
