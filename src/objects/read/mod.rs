//! Reading: one version of an object, streams of it, listings, and views.

mod list;
mod list_folder;
mod object;
mod reader;
mod stored_object;
mod usage;
mod view;

pub use self::list::List;
pub use self::list_folder::{ListFolder, Listed};
pub use self::object::Object;
pub use self::reader::Reader;
pub(crate) use self::stored_object::StoredObject;
pub use self::usage::Usage;
pub use self::view::View;
