//! Listing one level of keys, as a file system lists a folder.

use super::list::List;
use crate::Result;
use crate::objects::info::Info;

/// One item of a [folder](crate::Store::list_folder).
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Listed {
    /// What some keys start with, up to and including the delimiter, such as `photos/2026/`.
    Folder(String),
    /// An object whose key has no delimiter after the prefix.
    Object(Info),
}

/// The items of a [folder](crate::Store::list_folder). It ends after its first error.
#[derive(Debug)]
pub struct ListFolder {
    /// `None` once no key can follow.
    keys: Option<List>,
    prefix_bytes: usize,
    after: String,
    delimiter: String,
}

impl Listed {
    /// The object's key or the folder's prefix. Give it as `after` to go on from here.
    pub fn name(&self) -> &str {
        match self {
            Self::Folder(prefix) => prefix,
            Self::Object(info) => info.key(),
        }
    }
}

impl ListFolder {
    /// `keys` is the listing of `prefix` from `after` on.
    pub(crate) fn new(keys: List, prefix: &str, after: Option<&str>) -> Self {
        let (after, delimiter) = (after.unwrap_or_default().to_owned(), "/".to_owned());
        Self { keys: Some(keys), prefix_bytes: prefix.len(), after, delimiter }
    }

    /// Ends a folder's name at this text instead of at `/`. With an empty one there are no folders.
    #[must_use]
    pub fn delimiter(mut self, delimiter: impl Into<String>) -> Self {
        self.delimiter = delimiter.into();
        self
    }

    fn folder_of<'k>(&self, key: &'k str) -> Option<&'k str> {
        let at = key[self.prefix_bytes..].find(&self.delimiter)?;
        (!self.delimiter.is_empty()).then(|| &key[..self.prefix_bytes + at + self.delimiter.len()])
    }
}

impl Iterator for ListFolder {
    type Item = Result<Listed>;

    fn next(&mut self) -> Option<Result<Listed>> {
        loop {
            let info = match self.keys.as_mut()?.next()? {
                Ok(info) => info,
                Err(error) => return Some(Err(error)),
            };
            let Some(folder) = self.folder_of(info.key()) else {
                return Some(Ok(Listed::Object(info)));
            };
            match first_key_past(folder) {
                Some(key) => self.keys.as_mut()?.skip_to(&key),
                None => self.keys = None,
            }
            if *folder > *self.after {
                return Some(Ok(Listed::Folder(folder.to_owned())));
            }
        }
    }
}

/// The least text that sorts after all that start with `prefix`, if there is one.
fn first_key_past(prefix: &str) -> Option<String> {
    let mut key = prefix.trim_end_matches(char::MAX).to_owned();
    let last = key.pop()?;
    key.extend((last..=char::MAX).nth(1));
    Some(key)
}
