//! An embedded object store that keeps files safe and fast across several disks.

mod codec;
mod error;
mod layout;
mod node;
#[cfg(feature = "pir")]
pub mod pir;
#[cfg(any(test, feature = "testing"))]
pub mod testing;
mod text;

#[cfg(feature = "testing")]
#[doc(hidden)]
pub use codec::exposed as codec_for_benchmarks;
pub use error::{Error, ErrorKind, Result};
pub use layout::{Advice, Bounds, Choice, Fraction, Layout, RebuildCost};
pub use node::Location;
