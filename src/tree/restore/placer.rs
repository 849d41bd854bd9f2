//! Gives each key of a listing its place in the target, or says why it has none.
//!
//! Invariant: no two keys of one run get the same name, however the target spells it.

use std::ffi::OsString;
use std::sync::Arc;
use std::sync::mpsc::SyncSender;

use super::folder::Folder;
use super::spellings::Spellings;
use crate::tree::errors::io_error;
use crate::tree::metadata::{Metadata, Stamp};
use crate::tree::names::{is_plain, unescape};
use crate::tree::namesakes::{namesake, replaces};
use crate::tree::source::Source;
use crate::tree::tally::Tally;
use crate::{Error, ErrorKind, Info, Remedy, Result};

/// A file or link whose folder is ready for it.
pub struct Task<'a> {
    pub folder: Arc<Folder<'a>>,
    pub name: OsString,
    pub key: String,
}

/// Follows the listing down and up the tree.
pub struct Placer<'a> {
    source: &'a dyn Source,
    /// The folders from the target down to the last key, and the names given out in each.
    open: Vec<(Arc<Folder<'a>>, Spellings)>,
    /// The files so far that a later key may still start with, shortest first.
    files: Vec<Info>,
    /// The last folder that could not be entered, and why. That goes for every key in it.
    refused: Option<(String, Error)>,
    overwrite: bool,
    tasks: SyncSender<Task<'a>>,
    tally: &'a Tally<'a>,
}

impl<'a> Placer<'a> {
    pub fn new(
        source: &'a dyn Source,
        root: Arc<Folder<'a>>,
        overwrite: bool,
        tasks: SyncSender<Task<'a>>,
        tally: &'a Tally<'a>,
    ) -> Self {
        let open = vec![(root, Spellings::default())];
        Self { source, open, files: Vec::new(), refused: None, overwrite, tasks, tally }
    }

    /// `next_key` follows `info` in the listing. It shows that most files have no folder of their
    /// name, which spares a look-up.
    pub fn place(&mut self, info: &Info, next_key: Option<&str>) -> Result<()> {
        let key = info.key();
        let unfit = |why: &str| Error::invalid(why).with_remedy(Remedy::GetOne);
        let may_have_namesake =
            !key.ends_with('/') && next_key.is_some_and(|next| next.starts_with(key));
        if may_have_namesake && namesake(self.source, key)?.is_some_and(|it| replaces(&it, info)) {
            if Stamp::of(info).is_none() {
                return Err(unfit("a folder of that name was stored later"));
            }
            self.warn_of_outdated(key, "folder");
            return Ok(());
        }
        let Some(relative) = key.strip_prefix(&self.open[0].0.key) else {
            return Err(unfit("it is the prefix itself, which has no name in the tree"));
        };
        let mut segments = relative.split('/');
        let last = segments.next_back().unwrap_or_default();
        let is_folder = last.is_empty() && info.size() == 0;
        if !segments.all(is_plain) || !(is_folder || is_plain(last)) {
            return Err(unfit("a segment of the key is empty, \".\" or \"..\""));
        }
        self.files.retain(|file| key.starts_with(file.key()));
        if let Some(file) = self.files.iter().find(|it| key[it.key().len()..].starts_with('/')) {
            return self.pass_over_key_below(file, info);
        }
        let metadata = if is_folder { Metadata::of(info) } else { None };
        let folder = self.enter(&key[..key.len() - last.len()], metadata)?;
        if !is_folder {
            let name = self.claim(last)?;
            self.files.push(info.clone());
            let _ = self.tasks.send(Task { folder, name, key: key.to_owned() });
        }
        Ok(())
    }

    /// `info` lies in a folder whose name `file` has taken.
    fn pass_over_key_below(&self, file: &Info, info: &Info) -> Result<()> {
        let folder = &info.key()[..=file.key().len()];
        let are_of_trees = Stamp::of(file).is_some() && Stamp::of(info).is_some();
        let is_older = match info.key() == folder {
            true => replaces(file, info),
            false => info.committed() < file.committed(),
        };
        if are_of_trees && is_older {
            if info.key() == folder {
                self.warn_of_outdated(folder, "file");
            }
            return Ok(());
        }
        let message = format!(
            "{:?} is both a file and a folder in the store; restore {folder:?} by itself, \
             elsewhere",
            file.key()
        );
        Err(Error::new(ErrorKind::Conflict, message))
    }

    fn warn_of_outdated(&self, key: &str, new_kind: &str) {
        let message = format!(
            "passed over {key:?}, which had become a {new_kind} when the tree was stored again; \
             the store keeps both until what is gone is deleted"
        );
        self.tally.warn(message, Some(&Remedy::DeleteGone));
    }

    /// Opens the folder whose key is `key`, and those above it. `metadata` is for that folder alone.
    fn enter(&mut self, key: &str, mut metadata: Option<Metadata>) -> Result<Arc<Folder<'a>>> {
        if let Some((folder, error)) = &self.refused
            && key.starts_with(folder)
        {
            return Err(error.clone());
        }
        self.open.retain(|(folder, _)| key.starts_with(&folder.key));
        loop {
            let parent = self.open.last().expect("every key starts with the target's").0.clone();
            let Some((segment, rest)) = key[parent.key.len()..].split_once('/') else {
                return Ok(parent);
            };
            let own_key = &key[..key.len() - rest.len()];
            let metadata = metadata.take_if(|_| rest.is_empty());
            let name = self.claim(segment);
            match name.and_then(|name| parent.child(&name, own_key, metadata, self.overwrite)) {
                Ok(child) => self.open.push((Arc::new(child), Spellings::default())),
                Err(error) => {
                    self.refused = Some((own_key.to_owned(), error.clone()));
                    return Err(error);
                }
            }
        }
    }

    /// The name for `segment` in the folder that was entered last, unless an earlier key has it.
    fn claim(&mut self, segment: &str) -> Result<OsString> {
        let (folder, spellings) = self.open.last_mut().expect("the target stays open");
        let name = unescape(segment);
        match spellings.claim(&folder.handle, &name) {
            Ok(None) => Ok(name),
            Ok(Some(earlier)) => Err(Error::new(
                ErrorKind::Conflict,
                format!(
                    "{name:?} and {earlier:?} are one name in {:?}, and the key of {earlier:?} \
                     comes first",
                    folder.path
                ),
            )
            .with_remedy(Remedy::GetOne)),
            Err(cause) => Err(io_error(format_args!("write {:?}", folder.path.join(name)), cause)),
        }
    }
}
