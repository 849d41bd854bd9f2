//! Finds duplet's files in a node's folders.

use std::fmt::Write;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use rustix::fs::{AtFlags, statat};
use rustix::process::geteuid;

use super::sharing::{Sharing, fresh_length};
use super::site::is_unreadable;
use crate::format::{Area, FileName, Session};
use crate::node::access::Access;
use crate::node::errors::Step;
use crate::node::seam::ShardFilter;
use crate::node::{Listed, ShardListing};
use crate::runtime::note_progress;

pub(super) const UNFINISHED_SUFFIX: &str = ".tmp";

/// A large folder has millions of entries, and noting progress at each would show in its time.
const FILES_PER_NOTE: usize = 16;

/// A network mount may remember an outdated length of a shard that was written so lately.
const LATELY_SECONDS: u64 = 600;

pub(super) struct ShardFolder {
    path: PathBuf,
    opened: File,
    user: u32,
    is_local: bool,
}

impl ShardFolder {
    /// Gives `None` if the node at `root` has no such folder.
    pub fn open(root: &Path, sharing: &Sharing) -> io::Result<Option<Self>> {
        let (path, user) = (root.join(Area::Shards.folder()), geteuid().as_raw());
        let opened = unless_missing(File::open(&path)).step("list", &path)?;
        Ok(opened.map(|opened| Self { path, opened, user, is_local: sharing.is_local() }))
    }

    /// Reads the whole folder, and asks for the lengths of only the files that are wanted.
    pub fn list(&self, is_wanted: ShardFilter<'_>) -> io::Result<ShardListing> {
        let mut listing = ShardListing::default();
        for_each_file(&self.path, Area::Shards, |entry, file, unfinished| {
            if is_wanted(file, unfinished) {
                self.add(&mut listing, entry.file_name().as_ref(), file, unfinished)?;
            }
            Ok(())
        })?;
        Ok(listing)
    }

    /// Asks for each shard by its name, so the time does not depend on what else the folder holds.
    pub fn find(&self, shards: &[FileName]) -> io::Result<ShardListing> {
        let (mut listing, mut name) = (ShardListing::default(), String::new());
        for (number, &file) in shards.iter().enumerate() {
            if number.is_multiple_of(FILES_PER_NOTE) {
                note_progress();
            }
            name.clear();
            write!(name, "{file}").expect("a string takes any text");
            if let Err(error) = self.add(&mut listing, name.as_ref(), file, None)
                && !has_gone(&error)
            {
                return Err(error).step("look at", &self.path.join(name));
            }
        }
        Ok(listing)
    }

    fn add(
        &self,
        listing: &mut ShardListing,
        name: &Path,
        file: FileName,
        unfinished: Option<Session>,
    ) -> io::Result<()> {
        let stat = statat(&self.opened, name, AtFlags::SYMLINK_NOFOLLOW)?;
        let may_have_grown = || {
            let now = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
            now < (stat.st_mtime as u64).saturating_add(LATELY_SECONDS)
        };
        let bytes = match !self.is_local && may_have_grown() {
            true => fresh_length(&self.path.join(name))?,
            false => stat.st_size as u64,
        };
        listing.files.push(Listed { file, bytes, unfinished });
        #[allow(clippy::useless_conversion, reason = "a mode has 16 bits on some systems")]
        let access = Access { user: stat.st_uid, group: stat.st_gid, mode: stat.st_mode.into() };
        if unfinished.is_none()
            && !access.plainly_lets_read(self.user)
            && is_unreadable(&self.path.join(name))
        {
            listing.denied.push(file);
        }
        Ok(())
    }
}

/// Whether the file has been removed, here or by another client of the server.
fn has_gone(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::StaleNetworkFileHandle)
}

/// Visits duplet's own files in the `folder` of `area`, with the owner of each that is unfinished.
pub(super) fn for_each_file(
    folder: &Path,
    area: Area,
    mut visit: impl FnMut(&fs::DirEntry, FileName, Option<Session>) -> io::Result<()>,
) -> io::Result<()> {
    let Some(entries) = unless_missing(fs::read_dir(folder)).step("list", folder)? else {
        return Ok(());
    };
    for (number, entry) in entries.enumerate() {
        if number.is_multiple_of(FILES_PER_NOTE) {
            note_progress();
        }
        let entry = entry.or_else(|error| Err(error).step("list", folder))?;
        let name = entry.file_name();
        let Some((file, unfinished)) = name.to_str().and_then(|name| parse(area, name)) else {
            continue;
        };
        if let Err(error) = visit(&entry, file, unfinished)
            && !has_gone(&error)
        {
            return Err(error).step("look at", &entry.path());
        }
    }
    Ok(())
}

pub(super) fn parse(area: Area, name: &str) -> Option<(FileName, Option<Session>)> {
    match name.strip_suffix(UNFINISHED_SUFFIX) {
        None => Some((FileName::parse(area, name)?, None)),
        Some(stem) => {
            let (file, owner) = stem.rsplit_once('.')?;
            Some((FileName::parse(area, file)?, Some(Session::parse(owner)?)))
        }
    }
}

pub(super) fn unless_missing<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}
