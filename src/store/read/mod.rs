//! Reading: one version of an object, streams of it, and listings.

mod list;
mod object;
mod reader;

pub use self::list::List;
pub use self::object::Object;
pub use self::reader::Reader;
