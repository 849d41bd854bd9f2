//! Trees: `put -r` and `get -r`.
//!
//! A file is the object `PREFIX/relative/path`, a link is an object that holds its target, and a
//! folder is an empty object whose key ends with a slash. Each carries a [`Stamp`].

mod names;
mod namesakes;
mod restore;
mod save;
mod stamp;
mod tally;

use duplet::{ErrorKind, Info, Store};

pub use restore::restore;
pub use save::{Save, SaveFlags};
pub use stamp::Stamp;

use crate::failure::Outcome;

/// What is stored under `key`, if anything.
fn look_up(store: &Store, key: &str) -> Outcome<Option<Info>> {
    match store.info(key) {
        Ok(info) => Ok(Some(info)),
        // A key that breaks the rules, such as one that is too long, has no object either.
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::InvalidInput) => {
            Ok(None)
        }
        Err(error) => Err(error.into()),
    }
}
