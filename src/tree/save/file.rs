//! A regular file or symbolic link on its way into the store.

use std::fs::{self, File};
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use rustix::fs::FileType;

use crate::tree::contents::{has_same_bytes, link_target};
use crate::tree::errors::{io_error, unreadable};
use crate::tree::metadata::{Attributes, HardLink, Metadata, Xattrs};
use crate::tree::namesakes;
use crate::tree::stage::{Fault, Input};
use crate::tree::tally::{Loss, Tally};
use crate::tree::walk::Found;
use crate::{Object, PutOptions, Result, Staged, Store, Version};

/// An entry of the source, and what the walk has learnt of its place in the tree.
#[derive(Clone)]
pub struct Item {
    pub found: Found,
    /// The version of the stored file or folder whose name this folder or file has taken.
    pub replaces: Option<Version>,
    /// For a hard-linked file, the key of the first of its names that the walk met.
    pub first_name: Option<Arc<str>>,
}

pub struct Opened {
    pub item: Item,
    pub stat: fs::Metadata,
    content: Content,
}

enum Content {
    File(File),
    Link(Vec<u8>),
}

/// An entry's metadata, also as attributes.
pub struct Description {
    pub metadata: Metadata,
    pub attributes: Attributes,
    /// Why some extended attributes are missing from these, if any are.
    shortfall: Option<io::Error>,
}

impl Item {
    /// The first name of its file, if that is another than this.
    pub fn earlier_name(&self) -> Option<&str> {
        self.first_name.as_deref().filter(|&first| first != self.found.key)
    }

    pub fn hard_link(&self, stat: &fs::Metadata) -> Option<HardLink> {
        let first_name = self.first_name.as_ref().filter(|_| stat.nlink() > 1)?;
        Some(HardLink::new(first_name, stat))
    }

    /// `attributes` are any that it is to have besides its metadata.
    pub fn describe(
        &self,
        mut metadata: Metadata,
        xattrs: io::Result<Xattrs>,
        mut attributes: Attributes,
    ) -> Description {
        let read = xattrs.map(|xattrs| metadata.xattrs = xattrs);
        namesakes::spell_into(self.replaces, &mut attributes);
        let spelt = metadata.spell(&mut attributes);
        if spelt.is_err() {
            metadata.xattrs = Xattrs::parse(&attributes);
        }
        Description { metadata, attributes, shortfall: read.and(spelt).err() }
    }
}

impl Description {
    /// The attributes, for an entry that is about to be stored with them.
    pub fn into_attributes(self, item: &Item, tally: &Tally) -> Attributes {
        if let Some(cause) = self.shortfall {
            let action = format!("keep the extended attributes of {:?}", item.found.path);
            tally.lose(Loss::OtherMetadata, io_error(action, cause));
        }
        self.attributes
    }
}

impl Opened {
    /// Gives `None`, and leaves the entry out unless it has vanished, if it cannot be opened.
    pub fn new(item: Item, tally: &Tally) -> Option<Self> {
        let found = &item.found;
        let open = || -> io::Result<_> {
            if found.kind != FileType::Symlink {
                return found.open().map(|(file, stat)| (stat, Content::File(file)));
            }
            let stat = fs::symlink_metadata(&found.path)?;
            Ok((stat, Content::Link(fs::read_link(&found.path)?.into_os_string().into_vec())))
        };
        match open() {
            Ok((stat, content)) => return Some(Self { item, stat, content }),
            Err(_) if found.has_vanished() => {}
            Err(cause) => tally.leave_out(&found.key, unreadable(&found.path, cause)),
        }
        None
    }

    /// To be called before its bytes are read.
    pub fn describe(&self) -> Description {
        let file = self.input().map(|input| input.file);
        let mut metadata = Metadata::new(&self.stat, file);
        metadata.hard_link = self.item.hard_link(&self.stat);
        let xattrs = file.map_or_else(|| Ok(Xattrs::default()), Xattrs::read);
        self.item.describe(metadata, xattrs, Attributes::new())
    }

    pub fn stage(
        &self,
        store: &Store,
        options: PutOptions,
        tally: &Tally,
    ) -> Result<Staged, Fault> {
        match &self.content {
            Content::File(file) => self.input_of(file).stage(store, options, tally),
            Content::Link(target) => stage_bytes(store, target, options).map_err(Fault::Store),
        }
    }

    /// Whether it has the object's bytes, and is still as it was opened. If either cannot be read, it
    /// has not.
    pub fn is_same_as(&self, object: &Object, tally: &Tally) -> bool {
        match &self.content {
            Content::File(file) => {
                has_same_bytes(object, file, &self.item.found.path, tally).unwrap_or(false)
                    && self.input_of(file).check_at_rest().is_ok()
            }
            Content::Link(target) => link_target(object).is_ok_and(|stored| stored == *target),
        }
    }

    fn input(&self) -> Option<Input<'_>> {
        match &self.content {
            Content::File(file) => Some(self.input_of(file)),
            Content::Link(_) => None,
        }
    }

    fn input_of<'a>(&'a self, file: &'a File) -> Input<'a> {
        Input { file, path: &self.item.found.path, stat: &self.stat }
    }
}

pub fn stage_bytes(store: &Store, bytes: &[u8], options: PutOptions) -> Result<Staged> {
    let mut writer = store.writer(options)?;
    writer.write_from(bytes)?;
    writer.finish()
}
