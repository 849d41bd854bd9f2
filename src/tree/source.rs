//! What a tree is read from.

use crate::{ErrorKind, Info, List, ListFolder, Object, Result, Store, View};

/// A [`Store`], whose reads give the latest version of each key, or a [`View`] of one moment.
pub trait Source: sealed::Sealed + Sync {
    /// As [`Store::info`].
    fn info(&self, key: &str) -> Result<Info>;
    /// As [`Store::object`].
    fn object(&self, key: &str) -> Result<Object>;
    /// As [`Store::list`].
    fn list(&self, prefix: &str, after: Option<&str>) -> List;
    /// As [`Store::list_folder`].
    fn list_folder(&self, prefix: &str, after: Option<&str>) -> ListFolder;
}

mod sealed {
    pub trait Sealed {}
}

macro_rules! impl_source {
    ($type:ty) => {
        impl sealed::Sealed for $type {}

        impl Source for $type {
            fn info(&self, key: &str) -> Result<Info> {
                self.info(key)
            }

            fn object(&self, key: &str) -> Result<Object> {
                self.object(key)
            }

            fn list(&self, prefix: &str, after: Option<&str>) -> List {
                self.list(prefix, after)
            }

            fn list_folder(&self, prefix: &str, after: Option<&str>) -> ListFolder {
                self.list_folder(prefix, after)
            }
        }
    };
}

impl_source!(Store);
impl_source!(View);

/// What is stored under `key`, if anything.
pub(super) fn look_up(source: &dyn Source, key: &str) -> Result<Option<Info>> {
    match source.info(key) {
        Ok(info) => Ok(Some(info)),
        // A key that breaks the rules, such as one that is too long, has no object either.
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::InvalidInput) => {
            Ok(None)
        }
        Err(error) => Err(error),
    }
}
