//! Which disk a directory is on, how much room it has, and whether this process may write there.

use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Component, Path, PathBuf};
use std::{fs, io};

use rustix::fs::{Access as Rights, AtFlags, CWD, accessat};
use rustix::io::Errno;

use super::mounts::{Mount, Mounts};
use crate::format::{Area, FileName};
use crate::node::Site;
use crate::node::access::Access;
use crate::node::errors::Step;

/// FUSE mounts of one another's folders are followed this far.
const MAX_STACKED_MOUNTS: usize = 4;

/// Answers for a directory that does not exist yet too, from the nearest one above it.
pub(super) fn of(root: &Path) -> io::Result<Site> {
    let existing = root.ancestors().find(|path| path.exists()).unwrap_or(root);
    let real_existing = existing.canonicalize().step("resolve", existing)?;
    let device = fs::metadata(&real_existing).step("look at", existing)?.dev();
    let space = rustix::fs::statvfs(&real_existing).map_err(io::Error::from);
    let space = space.step("measure the free space of", existing)?;
    let mut real_path = real_existing.clone();
    for component in root.strip_prefix(existing).unwrap_or(Path::new("")).components() {
        match component {
            Component::ParentDir => _ = real_path.pop(),
            name => real_path.push(name),
        }
    }

    let mounts = Mounts::read();
    let mut aliases = names_by_inode(&real_path);
    let mount = lowest_mount(&mounts, &real_path, &mut aliases);
    let (disk, volume) = disk_and_volume(mount, device);
    let is_on_device = |path: &Path| fs::metadata(path).is_ok_and(|found| found.dev() == device);
    let subvolume_depth = depth_of_top(&real_path, &real_existing, is_on_device);
    let mount_depth = match mounts.holding(&real_existing) {
        Some(ours) if ours.kind == "btrfs" => depth_of_top(&real_path, &real_existing, |path| {
            mounts.holding(path).is_some_and(|mount| mount.numbers == ours.numbers)
        }),
        _ => subvolume_depth,
    };
    Ok(Site {
        device: disk,
        volume,
        free_bytes: free_bytes(&space, &real_existing),
        is_read_only: space.f_flag.contains(rustix::fs::StatVfsMountFlags::RDONLY),
        is_denied: has_shut_folder(root, existing) || has_unreadable_catalog(root),
        access: Access::within(root).ok(),
        real_path,
        aliases,
        mount_depth,
        subvolume_depth,
    })
}

fn free_bytes(space: &rustix::fs::StatVfs, path: &Path) -> Option<u64> {
    // Without an inode no shard can be made. Servers and FUSE programs often make that count up.
    let has_no_inode = space.f_files > 0 && space.f_favail == 0;
    if has_no_inode && super::sharing::is_local(path).unwrap_or(false) {
        return Some(0);
    }
    // Some file systems report no size at all, which is not the same as being full.
    (space.f_blocks > 0).then(|| space.f_bavail.saturating_mul(space.f_frsize))
}

/// How far above `path` the last folder lies of those from `existing` up that are `is_inside`.
/// `None` if that is the root directory.
fn depth_of_top(path: &Path, existing: &Path, is_inside: impl Fn(&Path) -> bool) -> Option<u8> {
    let top = existing.ancestors().take_while(|folder| is_inside(folder)).last()?;
    top.parent()?;
    path.ancestors().position(|folder| folder == top)?.try_into().ok()
}

/// `path` as it is reached from each folder above it, with that folder named by device and inode.
fn names_by_inode(path: &Path) -> Vec<PathBuf> {
    let name = |folder: &Path| {
        let metadata = fs::metadata(folder).ok()?;
        let start = format!("inode {} on {}", metadata.ino(), metadata.dev());
        Some(Path::new(&start).join(path.strip_prefix(folder).ok()?))
    };
    path.ancestors().filter_map(name).collect()
}

/// The mount that really holds `path`, below any that only show one of its folders through FUSE.
/// Adds to `aliases` where the path lies in each file system on the way.
fn lowest_mount<'m>(
    mounts: &'m Mounts,
    path: &Path,
    aliases: &mut Vec<PathBuf>,
) -> Option<&'m Mount> {
    let (mut path, mut lowest) = (path.to_owned(), None);
    for _ in 0..MAX_STACKED_MOUNTS {
        let Some(mount) = mounts.holding(&path) else { break };
        lowest = Some(mount);
        let inner_path = mount.inner_path(&path);
        aliases.push(Path::new(&format!("file system {}", mount.numbers)).join(&inner_path));
        match mount.fuse_source().and_then(|source| source.canonicalize().ok()) {
            Some(folder) if folder.is_dir() => path = folder.join(inner_path),
            _ => break,
        }
    }
    lowest
}

/// What fails as one, and what has one measure of free space. `device` serves without a `mount`.
fn disk_and_volume(mount: Option<&Mount>, device: u64) -> (String, String) {
    let volume = mount.map_or_else(|| numbers_of(device), |mount| mount.numbers.clone());
    match mount.map(|mount| (&*mount.kind, mount.pool_or_server())) {
        Some(("zfs", Some(pool))) => return (pool.clone(), pool),
        Some((_, Some(server))) => return (server, volume),
        _ => {}
    }
    // The numbers of a btrfs are made up, and only its source leads to a disk.
    let disk_of_source = || {
        let source = mount.map(|mount| &mount.source).filter(|it| it.starts_with("/dev"))?;
        let source = fs::metadata(source).ok().filter(|it| it.file_type().is_block_device())?;
        disk_name(&numbers_of(source.rdev()))
    };
    let disk = disk_name(&volume).or_else(disk_of_source);
    (disk.unwrap_or_else(|| format!("device {volume}")), volume)
}

fn numbers_of(device: u64) -> String {
    format!("{}:{}", rustix::fs::major(device as _), rustix::fs::minor(device as _))
}

/// The whole disk behind a partition, or behind a mapped volume that lies on one disk.
fn disk_name(numbers: &str) -> Option<String> {
    let mut device = Path::new("/sys/dev/block").join(numbers).canonicalize().ok()?;
    loop {
        let below = fs::read_dir(device.join("slaves")).into_iter().flatten().flatten();
        match &below.collect::<Vec<_>>()[..] {
            [only] => device = only.path().canonicalize().ok()?,
            _ => break,
        }
    }
    if device.join("partition").exists() {
        device.pop();
    }
    Some(device.file_name()?.to_string_lossy().into_owned())
}

/// Whether this process is refused `rights` to `path`; `None` if there is no such thing.
fn is_refused(path: &Path, rights: Rights) -> Option<bool> {
    match accessat(CWD, path, rights, AtFlags::EACCESS) {
        Err(Errno::NOENT) => None,
        outcome => Some(matches!(outcome, Err(Errno::ACCESS | Errno::PERM))),
    }
}

pub(super) fn is_unreadable(path: &Path) -> bool {
    is_refused(path, Rights::READ_OK) == Some(true)
}

/// `existing` is `root`, or else the nearest directory above it.
fn has_shut_folder(root: &Path, existing: &Path) -> bool {
    let is_shut =
        |path: &Path| is_refused(path, Rights::READ_OK | Rights::WRITE_OK | Rights::EXEC_OK);
    // The write lock is taken by opening the directory, and a missing folder has to be made in it.
    is_unreadable(root)
        || [Area::Claims, Area::Catalog, Area::Shards].iter().any(|area| {
            is_shut(&root.join(area.folder())).or_else(|| is_shut(existing)) == Some(true)
        })
}

/// Another user's journal that can be read is no obstacle: a writer swaps it for a copy.
fn has_unreadable_catalog(root: &Path) -> bool {
    let entries = fs::read_dir(root.join(Area::Catalog.folder())).into_iter().flatten().flatten();
    let is_needed = |entry: &fs::DirEntry| {
        let file = entry.file_name().to_str().and_then(|it| FileName::parse(Area::Catalog, it));
        matches!(file, Some(FileName::Journal(..) | FileName::Run(..)))
    };
    entries.filter(is_needed).any(|entry| is_unreadable(&entry.path()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_datasets_of_one_pool_share_a_disk_and_free_space() {
        let site = |numbers: &str, dataset: &str| {
            let line = format!("40 2 {numbers} / /mnt rw - zfs {dataset} rw");
            disk_and_volume(Mount::parse(line.as_bytes()).as_ref(), 0)
        };
        assert_eq!(site("0:51", "tank/a"), site("0:52", "tank/b/c"));
        let (one, other) = (site("0:51", "tank/a"), site("0:53", "tank2/a"));
        assert!(one.0 != other.0 && one.1 != other.1, "{one:?} {other:?}");
    }
}
