//! Where a node is.

use std::ffi::{OsStr, OsString};
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::NodeIo;

/// Where a node is: a directory, or a bucket written `s3://ALIAS/BUCKET/PREFIX`.
///
/// A location only says where to look. A node is known by the marker that duplet keeps on it, so
/// locations may be given in any order, and disks may be moved between them.
///
/// ```
/// use duplet::Location;
///
/// let node = Location::new("/mnt/disk-1/photos").domain("left shelf");
/// assert_eq!(node.to_string(), "/mnt/disk-1/photos");
/// ```
#[derive(Clone)]
pub struct Location {
    pub(crate) text: OsString,
    /// How a settings file writes it, if not as `text`.
    pub(crate) listed_as: Option<String>,
    pub(crate) domain: Option<String>,
    pub(crate) capacity_bytes: Option<u64>,
    pub(crate) io: Option<Arc<dyn NodeIo>>,
}

impl Location {
    /// A directory's path, or a bucket's address.
    pub fn new(text: impl AsRef<OsStr>) -> Self {
        let text = text.as_ref().to_owned();
        Self { text, listed_as: None, domain: None, capacity_bytes: None, io: None }
    }

    /// Says that the node fails together with all others of this domain, such as an enclosure.
    /// Nodes on one disk, or on one bucket host, always count as one domain.
    #[must_use]
    pub fn domain(mut self, name: impl Into<String>) -> Self {
        self.domain = Some(name.into());
        self
    }

    /// Lets the store place at most about this many bytes of shards on the node.
    #[must_use]
    pub fn capacity_bytes(mut self, bytes: u64) -> Self {
        self.capacity_bytes = Some(bytes);
        self
    }

    /// A node that no text could name, and so no settings file can hold.
    #[cfg(any(test, feature = "testing", feature = "object-store"))]
    pub(crate) fn custom(name: &str, io: Arc<dyn NodeIo>) -> Self {
        Self { io: Some(io), ..Self::new(name) }
    }

    /// Its name in the settings file and the catalog, which moving the store does not change.
    pub(crate) fn label(&self) -> String {
        self.listed_as.clone().unwrap_or_else(|| self.to_string())
    }

    /// What follows `s3://`, if this is a bucket's address.
    pub(crate) fn bucket_address(&self) -> Option<&str> {
        let (scheme, address) = self.text.to_str()?.split_once("://")?;
        scheme.eq_ignore_ascii_case("s3").then_some(address)
    }

    /// The path, if this is a directory.
    pub(crate) fn path(&self) -> Option<&Path> {
        (self.io.is_none() && self.bucket_address().is_none()).then(|| Path::new(&self.text))
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.text.display().fmt(f)
    }
}

impl fmt::Debug for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.text.fmt(f)
    }
}

impl<T: AsRef<OsStr> + ?Sized> From<&T> for Location {
    fn from(text: &T) -> Self {
        Self::new(text)
    }
}

impl From<PathBuf> for Location {
    fn from(path: PathBuf) -> Self {
        Self::new(path)
    }
}

impl From<String> for Location {
    fn from(text: String) -> Self {
        Self::new(text)
    }
}
