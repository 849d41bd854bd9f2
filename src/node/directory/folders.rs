//! Makes a node's directory and its folders.
//!
//! Invariant: a directory that was there already changes hands only if it holds nothing else, and
//! is closed to others only if nothing of theirs is in it.

use std::cmp::Reverse;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::sessions;
use crate::format::{Area, FileName};
use crate::node::Site;
use crate::node::access::{Access, ROOT_USER, STICKY};
use crate::node::errors::Step;

/// What the directory of a new node is to be like.
#[derive(Clone, Copy)]
pub(super) enum Wanted {
    /// Only its owner may read it, or else it will not do.
    Private,
    /// As the store's other nodes are, as far as that can be had.
    Like(Access),
}

impl Wanted {
    /// As most of `nodes` are. Of equally many, the more private count.
    pub fn like_most_of(nodes: &[&Site]) -> Option<Self> {
        let all: Vec<Access> = nodes.iter().filter_map(|site| site.access).collect();
        let rank = |access: &&Access| {
            let votes = all.iter().filter(|other| other == access).count();
            (votes, access.user != ROOT_USER, Reverse(access.mode & 0o077))
        };
        all.iter().max_by_key(rank).copied().map(Self::Like)
    }
}

/// Makes whatever is missing, durably.
pub(super) fn prepare(root: &Path, wanted: Option<Wanted>) -> io::Result<()> {
    let access = wanted.map(|wanted| match wanted {
        Wanted::Private => Access::of_this_process(0o700),
        Wanted::Like(others) => others,
    });
    create_durably(root, access)?;
    match wanted {
        None => {}
        Some(Wanted::Private) => close_to_others(root)?,
        Some(Wanted::Like(others)) => take_after(root, others)?,
    }
    let access = match wanted {
        // A place like /tmp has no owner of its own to go by.
        Some(Wanted::Like(others))
            if fs::metadata(root).is_ok_and(|it| it.mode() & STICKY != 0) =>
        {
            others
        }
        _ => Access::within(root)?,
    };
    for folder in names() {
        create_durably(&root.join(folder), Some(access))?;
    }
    Ok(())
}

fn names() -> impl Iterator<Item = &'static str> {
    Area::FOLDERS.map(Area::folder).into_iter().chain([sessions::FOLDER])
}

/// A replacement must not be refused over permissions, so what cannot be had is only a warning.
fn take_after(root: &Path, others: Access) -> io::Result<()> {
    let now = Access::of(&fs::metadata(root).step("look at", root)?);
    let is_for_root_alone = |access: Access| access.user == ROOT_USER && access.mode & 0o022 == 0;
    // The top of a new file system is root's, and the store's owner could not write there.
    let will_be = if others.is_private() { now.private() } else { now };
    if is_for_root_alone(will_be) && !is_for_root_alone(others) {
        if strangers(root)?.is_empty() {
            let group_rights = if others.mode & 0o020 == 0 { 0 } else { others.mode & 0o2077 };
            let directory = File::open(root).step("open", root)?;
            Access { mode: now.mode | group_rights, ..others }.give_to(&directory, root)?;
        } else {
            tracing::warn!(
                target: "duplet",
                "{root:?} holds other files, so it stays root's, and user {} cannot write to this \
                 node as to the others; give the node a folder of its own",
                others.user
            );
        }
    }
    if others.is_private()
        && let Err(error) = close_to_others(root)
    {
        tracing::warn!(target: "duplet", "the store's other nodes are private, but this one is not: {error}");
    }
    Ok(())
}

fn close_to_others(root: &Path) -> io::Result<()> {
    let directory = File::open(root).step("open", root)?;
    let access = || directory.metadata().map(|it| Access::of(&it)).step("look at", root);
    let refuse = |why| Err(io::Error::new(io::ErrorKind::PermissionDenied, why));
    let before = access()?;
    if before.is_private() {
        return Ok(());
    }
    if strangers(root)?.iter().any(|&user| user != before.user || before.mode & STICKY != 0) {
        let why = "other users keep files there; give the node a folder of its own";
        return refuse(why).step("keep others out of", root);
    }
    before.private().give_to(&directory, root)?;
    if !access()?.is_private() {
        let why = "it is another user's, or its file system keeps no permissions (if so, mount it \
                   with umask=077)";
        return refuse(why).step("keep others out of", root);
    }
    directory.sync_all().step("sync the folder", root)
}

/// The owner of each entry in `root` that is neither duplet's nor the file system's own.
fn strangers(root: &Path) -> io::Result<Vec<u32>> {
    let mut owners = Vec::new();
    for entry in fs::read_dir(root).step("list", root)? {
        let entry = entry.step("list", root)?;
        let name = entry.file_name().to_string_lossy().into_owned();
        let is_marker =
            matches!(super::listing::parse(Area::Root, &name), Some((FileName::Marker, _)));
        if !is_marker && name != "lost+found" && names().all(|folder| folder != name) {
            owners.push(entry.metadata().step("look at", &entry.path())?.uid());
        }
    }
    Ok(owners)
}

/// Creates a directory and those above it, and syncs each one's name into its parent.
pub(crate) fn create_dir_durably(path: &Path) -> io::Result<()> {
    create_durably(path, None)
}

/// Without `access`, the umask decides.
fn create_durably(path: &Path, access: Option<Access>) -> io::Result<()> {
    if path.is_dir() {
        return Ok(());
    }
    let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
    let parent = parent.unwrap_or(Path::new("."));
    if !parent.exists() {
        create_durably(parent, access)?;
    }
    let created = match access {
        Some(access) => access.create_folder(path),
        None => fs::create_dir(path).step("create the folder", path),
    };
    match created {
        Err(error) if !path.is_dir() => Err(error),
        _ => sync(parent),
    }
}

/// Makes the names in a folder durable.
pub(super) fn sync(folder: &Path) -> io::Result<()> {
    File::open(folder).step("open the folder", folder)?.sync_all().step("sync the folder", folder)
}
