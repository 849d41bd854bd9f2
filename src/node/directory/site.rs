//! Which disk a directory is on, and how much room it has.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::{fs, io};

use rustix::fs::{Access, AtFlags, CWD, accessat};
use rustix::io::Errno;

use crate::node::{Area, Site};

/// Answers for a directory that does not exist yet too, from the nearest one above it.
pub(super) fn of(root: &Path) -> io::Result<Site> {
    let existing = root.ancestors().find(|path| path.exists()).unwrap_or(root);
    let mut real_path = existing.canonicalize()?;
    let device = fs::metadata(&real_path)?.dev();
    let space = rustix::fs::statvfs(&real_path)?;
    let is_ours = |path: &&Path| fs::metadata(path).is_ok_and(|found| found.dev() == device);
    let mount_point = real_path.ancestors().take_while(is_ours).last().map(Path::to_owned);
    real_path.extend(root.strip_prefix(existing).unwrap_or(Path::new("")));
    let mount_depth = mount_point
        .filter(|mount_point| mount_point.parent().is_some())
        .and_then(|mount_point| real_path.ancestors().position(|path| path == mount_point));
    let volume = format!("{}:{}", rustix::fs::major(device as _), rustix::fs::minor(device as _));
    Ok(Site {
        device: disk_name(&volume).unwrap_or_else(|| format!("device {volume}")),
        volume,
        // Some file systems report no size at all, which is not the same as being full.
        free_bytes: (space.f_blocks > 0).then(|| space.f_bavail.saturating_mul(space.f_frsize)),
        is_read_only: space.f_flag.contains(rustix::fs::StatVfsMountFlags::RDONLY),
        is_denied: is_denied(root, existing),
        real_path,
        mount_depth: mount_depth.and_then(|depth| depth.try_into().ok()),
    })
}

/// `existing` is `root`, or else the nearest directory above it.
fn is_denied(root: &Path, existing: &Path) -> bool {
    let all = Access::READ_OK | Access::WRITE_OK | Access::EXEC_OK;
    let is_shut = |path: &Path| match accessat(CWD, path, all, AtFlags::EACCESS) {
        Err(Errno::NOENT) => None,
        outcome => Some(matches!(outcome, Err(Errno::ACCESS | Errno::PERM))),
    };
    // A folder that is missing would have to be made.
    [Area::Claims, Area::Catalog, Area::Shards].iter().any(|area| {
        is_shut(&root.join(area.folder())).or_else(|| is_shut(existing)).unwrap_or(false)
    })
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
