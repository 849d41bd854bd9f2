//! What users are told of an object.

use std::collections::BTreeMap;
use std::time::SystemTime;

use crate::format::{Body, Entry, Version};

/// One version of an object, without its bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Info {
    key: String,
    size: u64,
    version: Version,
    attributes: BTreeMap<String, String>,
    is_pinned: bool,
}

impl Info {
    pub(crate) fn of(key: String, entry: Entry) -> (Self, Body) {
        let Entry { version, is_pinned, attributes, body, .. } = entry;
        (Self { key, size: body.size(), version, attributes, is_pinned }, body)
    }

    /// Its key.
    pub fn key(&self) -> &str {
        &self.key
    }

    /// Its length in bytes.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Changes with every put, copy, rename or join onto the key, and with new attributes.
    /// Maintenance never changes it.
    pub fn version(&self) -> Version {
        self.version
    }

    /// When it was committed. It is later than the time of the object that it replaced, whatever
    /// the clock says. It is also later than that of every earlier commit, unless the clock of that
    /// commit was over an hour ahead.
    pub fn committed(&self) -> SystemTime {
        self.version.time()
    }

    /// The attributes that it was put with, or last given.
    pub fn attributes(&self) -> &BTreeMap<String, String> {
        &self.attributes
    }

    /// Whether it was put [pinned](crate::PutOptions::pinned).
    pub fn is_pinned(&self) -> bool {
        self.is_pinned
    }
}
