//! Directory trees in a store: [`Save`] one, [`Restore`] it, [`Check`] it against a directory, and
//! copy or rename it with [`Transfer`].
//!
//! A file is the object `PREFIX/relative/path`, a symbolic link is an object that holds its target,
//! and a folder is an empty object whose key ends with a slash. Each carries its [`Metadata`] in
//! attributes. The object of a sparse or hard-linked file reads as the whole file, so a program that
//! knows nothing of trees gets the right bytes too.
//!
//! ```
//! use duplet::tree::{Prefix, Restore, Save, Watch};
//! # let dir = tempfile::tempdir()?;
//! # let store = duplet::Store::create(dir.path().join("store"), &"simplex:2".parse()?)?;
//! # let (pictures, copy) = (dir.path().join("pictures"), dir.path().join("copy"));
//! # std::fs::create_dir(&pictures)?;
//! std::fs::write(pictures.join("cat.jpg"), "a cat")?;
//! let (photos, watch) = (Prefix::new("photos"), Watch::new());
//!
//! Save::new().delete(true).run(&store, &photos, &pictures, &watch)?.complete()?;
//! assert_eq!(store.get("photos/cat.jpg")?, b"a cat");
//!
//! let report = Restore::new().run(&store, &photos, &copy, &watch)?.complete()?;
//! assert_eq!(report.files, 1);
//! # Ok::<(), duplet::Error>(())
//! ```

mod check;
mod contents;
mod errors;
mod exclude;
#[cfg(feature = "_internals")]
pub(crate) mod fuzz;
mod metadata;
pub(crate) mod names;
pub(crate) mod namesakes;
mod prefix;
mod report;
mod restore;
mod save;
mod source;
mod stage;
mod tally;
mod transfer;
mod walk;
mod watch;

pub use check::{Check, Comparison, Difference, DifferenceKind};
pub use exclude::Exclude;
pub use metadata::{Metadata, Owner};
pub use prefix::Prefix;
pub use report::Report;
pub use restore::Restore;
pub use save::Save;
pub use source::Source;
pub use stage::stage_file;
pub use transfer::Transfer;
pub use watch::{Event, Watch};
