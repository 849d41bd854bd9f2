//! Reading: one version of an object, streams of it, and listings.

mod list;
mod object;
mod reader;
mod stored_object;

pub use self::list::List;
pub use self::object::Object;
pub use self::reader::Reader;
pub(crate) use self::stored_object::StoredObject;
