//! Walks the source and the store's listing side by side, to find what is new, changed and gone.

use std::collections::HashMap;
use std::fs;
use std::iter::Peekable;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use rustix::fs::FileType;

use super::file::{Item, Opened};
use super::mounts::{self, Volume};
use super::run::Run;
use super::upload::{Job, Uploader};
use super::verdict::{Verdict, judge};
use super::waiting::Waiting;
use crate::tree::errors::unreadable;
use crate::tree::metadata::{Attributes, Metadata, Xattrs};
use crate::tree::namesakes::{namesake, replaces};
use crate::tree::walk::{Found, Listing};
use crate::{Error, Info, List, Remedy, Result, Store, Version};

/// What a pass has learnt, besides what it stored.
#[derive(Default)]
pub struct Survey {
    /// The stored keys that the walk did not meet, in order. Gathered only by a save that deletes.
    pub unmet: Vec<Unmet>,
    /// The keys of what the walk did not look at or into, though it has not left them out.
    pub unseen: Vec<String>,
    pub volumes: Vec<Volume>,
    /// How many files and links the store had under the prefix.
    pub stored_files: usize,
}

pub struct Unmet {
    pub key: String,
    pub version: Version,
    pub was_mount_point: bool,
    /// Whether another process has put it since this save began, and so perhaps after the walk had
    /// listed its folder.
    pub is_recent: bool,
}

impl Unmet {
    pub fn is_folder(&self) -> bool {
        self.key.ends_with('/')
    }
}

/// Uploads what differs, but for the files that it leaves `waiting`.
pub fn compare<'w>(run: &Run, uploader: &Uploader<'_, 'w>, waiting: &'w Waiting) -> Result<Survey> {
    let root = run.scope.root();
    let stored = run.store.list(&root.key, None).peekable();
    let (survey, files_met, first_names) = Default::default();
    let mut pass = Comparison { run, uploader, waiting, stored, survey, files_met, first_names };
    let old_root = pass.advance(Some(&root.key))?;
    pass.visit(root, old_root)?;
    if run.save.delete && !run.tally.is_stopped() {
        pass.advance(None)?;
    }
    Ok(pass.survey)
}

/// What is stored under an entry's key.
struct Old {
    info: Info,
    /// Whether a restore would give its namesake instead.
    is_replaced: bool,
}

struct Comparison<'a, 'w> {
    run: &'a Run<'a>,
    uploader: &'a Uploader<'a, 'w>,
    waiting: &'w Waiting,
    stored: Peekable<List>,
    survey: Survey,
    files_met: u64,
    /// By device and inode, the first key of each hard-linked file and how many names have been met.
    first_names: HashMap<(u64, u64), (Arc<str>, u64)>,
}

impl Comparison<'_, '_> {
    fn entry(&mut self, found: Found) -> Result<()> {
        self.files_met += u64::from(!found.is_folder());
        if self.run.is_own_node(&found)? {
            self.run.tally.note(format_args!("skipped {:?}: a node of this store", found.path));
            return Ok(());
        }
        if let Err(error) = Store::check_key(&found.key) {
            self.run.tally.leave_out(&found.key, error);
            return Ok(());
        }
        let old = self.advance(Some(&found.key))?;
        self.visit(found, old)
    }

    /// `old` is what is stored under the entry's key.
    fn visit(&mut self, found: Found, old: Option<Info>) -> Result<()> {
        // The listing shows that most files have no folder of their name, which spares a look-up.
        let may_have_namesake = found.is_folder()
            || matches!(self.stored.peek(), Some(Ok(next)) if next.key().starts_with(&found.key));
        let other = if may_have_namesake { namesake(self.run.store, &found.key)? } else { None };
        let old = old.map(|info| {
            let is_replaced = other.as_ref().is_some_and(|other| replaces(other, &info));
            Old { info, is_replaced }
        });
        let item = Item { found, replaces: other.as_ref().map(Info::version), first_name: None };
        let found = &item.found;
        match found.kind {
            FileType::Directory => self.folder(&item, old)?,
            FileType::RegularFile | FileType::Symlink => self.file(item, old),
            // Only a running program can make a socket, so nothing is lost with it.
            FileType::Socket => {
                self.run.tally.note(format_args!("skipped {:?}: a socket", found.path));
            }
            _ => {
                let why = "it is a pipe or a device, which only a put of its own reads";
                self.run
                    .tally
                    .leave_out(&found.key, Error::invalid(why).with_remedy(Remedy::PutOne));
            }
        }
        Ok(())
    }

    fn folder(&mut self, item: &Item, old: Option<Old>) -> Result<()> {
        let found = &item.found;
        let mut listing = match found.list(&self.run.scope) {
            Ok(listing) => listing,
            Err(cause) => {
                let error = unreadable(&found.path, cause);
                if found.is_root() {
                    return Err(error);
                } else if found.has_vanished() {
                    self.survey.unseen.push(found.key.clone());
                } else {
                    self.run.tally.leave_out(&found.key, error);
                }
                return Ok(());
            }
        };
        if let Some(old) = &old
            && !listing.is_foreign
            && let Some(mount_point) = mounts::bare_mount_point(found, &old.info, &listing)
            && !self.run.save.forgets_mount(&found.key)
            && self.has_stored_files(&found.key)?
        {
            self.pass_over_mount_point(found, &listing, &mount_point);
            return Ok(());
        }
        self.store_folder(item, old, &mut listing);
        if listing.is_foreign {
            self.run
                .tally
                .note(format_args!("skipped what is in {:?}: another file system", found.path));
            self.survey.unseen.push(found.key.clone());
            return Ok(());
        }
        let files_before = self.files_met;
        for entry in listing.entries {
            if self.run.tally.is_stopped() {
                return Ok(());
            }
            self.entry(entry)?;
        }
        if found.is_root() || listing.is_mount_point {
            let has_files = self.files_met > files_before;
            self.survey.volumes.push(Volume::new(found, &listing.stat, has_files));
        }
        Ok(())
    }

    /// Files that were written to a bare mount point must not replace the copies of the disk's own.
    fn pass_over_mount_point(&self, found: &Found, listing: &Listing, mount_point: &Path) {
        let finding = format!("{mount_point:?} was a mount point, and is not mounted");
        let error = mounts::disk_is_away(&found.key, &finding);
        if self.run.save.delete || !listing.is_empty() {
            self.run.tally.leave_out(&found.key, error);
        } else {
            // Nothing that was asked for is left undone.
            self.run.tally.warn(&error, error.remedy());
        }
    }

    fn has_stored_files(&self, folder: &str) -> Result<bool> {
        for info in self.run.store.list(folder, None) {
            if !info?.key().ends_with('/') {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Puts the folder's own object, if need be.
    fn store_folder(&mut self, item: &Item, old: Option<Old>, now: &mut Listing) {
        let found = &item.found;
        // An empty source may be a disk that is not mounted, and then its mode is not the tree's.
        let may_be_away =
            found.is_root() && now.is_empty() && (old.is_some() || self.stored.peek().is_some());
        if found.key.is_empty() || may_be_away {
            return;
        }
        let mut attributes = Attributes::new();
        mounts::spell_into(now, &mut attributes);
        let xattrs = std::mem::replace(&mut now.xattrs, Ok(Xattrs::default()));
        let description = item.describe(Metadata::new(&now.stat, None), xattrs, attributes);
        let is_current = |Old { info, is_replaced }: &Old| {
            !self.run.save.force
                && !is_replaced
                && info.size() == 0
                && Metadata::of(info).is_some_and(|it| it.restores_like(&description.metadata))
                && mounts::is_up_to_date(info, now)
        };
        if !old.is_some_and(|old| self.run.is_own(&old.info) || is_current(&old)) {
            self.uploader.folder(item, description);
        }
    }

    fn file(&mut self, mut item: Item, old: Option<Old>) {
        let Run { save, tally, .. } = self.run;
        // A new file has to be opened, and that tells all that a look would.
        let stat = old.as_ref().and_then(|_| fs::symlink_metadata(&item.found.path).ok());
        let (Some(Old { info: old, is_replaced }), Some(stat)) = (old, stat) else {
            if let Some(mut opened) = Opened::new(item, tally) {
                opened.item.first_name = self.first_name(&opened.item.found, &opened.stat);
                self.uploader.file(Job { opened, old: None, waiting: Some(self.waiting) });
            }
            return;
        };
        item.first_name = self.first_name(&item.found, &stat);
        if self.run.is_own(&old) {
            return tally.advance(old.size());
        }
        let mut verdict = judge(save, &item, &stat, &old);
        if verdict != Verdict::Changed && (is_replaced || self.run.is_unreadable(old.key())) {
            verdict = Verdict::Changed;
        }
        if verdict == Verdict::Unchanged {
            tally.advance(old.size());
            tally.unchanged();
        } else if item.earlier_name().is_some() && !save.checksum {
            self.waiting.add_later_name(item, verdict != Verdict::Changed);
        } else if let Some(opened) = Opened::new(item, tally) {
            // It may have changed since it was judged.
            let verdict = match verdict {
                Verdict::SameBytes if judge(save, &opened.item, &opened.stat, &old) != verdict => {
                    Verdict::Unsure
                }
                verdict => verdict,
            };
            let (old, waiting) = (Some((old, verdict)), Some(self.waiting));
            self.uploader.file(Job { opened, old, waiting });
        }
    }

    /// A file is forgotten once all of its names have been met.
    fn first_name(&mut self, found: &Found, stat: &fs::Metadata) -> Option<Arc<str>> {
        if !stat.is_file() || stat.nlink() < 2 {
            return None;
        }
        let file = (stat.dev(), stat.ino());
        let (first, names_met) =
            self.first_names.entry(file).or_insert_with(|| (found.key.as_str().into(), 0));
        *names_met += 1;
        let first = first.clone();
        if *names_met >= stat.nlink() {
            self.first_names.remove(&file);
        }
        Some(first)
    }

    /// Moves the listing past `key`, or to its end, and gives what is stored under `key`.
    fn advance(&mut self, key: Option<&str>) -> Result<Option<Info>> {
        let is_later = |info: &Info| key.is_some_and(|key| info.key() > key);
        while let Some(info) = self.stored.next_if(|info| !info.as_ref().is_ok_and(is_later)) {
            let info = info?;
            if !info.key().ends_with('/') && !self.run.is_own(&info) {
                self.survey.stored_files += 1;
            }
            if Some(info.key()) == key {
                return Ok(Some(info));
            }
            if self.run.save.delete {
                self.note_unmet(&info);
            }
        }
        Ok(None)
    }

    fn note_unmet(&mut self, info: &Info) {
        let (key, Survey { unmet, unseen, .. }) = (info.key(), &mut self.survey);
        if unseen.last().is_some_and(|last| last.ends_with('/') && key.starts_with(last)) {
            return;
        }
        if self.run.scope.excludes(key) {
            return unseen.push(key.to_owned());
        }
        unmet.push(Unmet {
            key: key.to_owned(),
            version: info.version(),
            was_mount_point: mounts::was_mount_point(info),
            is_recent: (self.run.started..SystemTime::now()).contains(&info.committed()),
        });
    }
}
