//! Refuses a directory where a mount would hide files, or would have to ask itself for its nodes.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use rustix::io::Errno;

use crate::{Error, Result, Store};

/// Returns the directory's canonical path.
pub fn check(store: &Store, directory: &Path) -> Result<PathBuf> {
    let unfit = |why: &str| Error::invalid(format!("cannot mount on {directory:?}: {why}"));
    let explain = |cause: io::Error| match Errno::from_io_error(&cause) {
        Some(Errno::NOENT) => unfit("it does not exist; create it first"),
        Some(Errno::NOTDIR) => unfit("it is not a directory"),
        Some(Errno::NOTCONN) => {
            unfit("a mount whose process has died is still there; unmount it with `fusermount3 -u`")
        }
        _ => Error::io(format_args!("mount on {directory:?}"), cause),
    };
    if fs::read_dir(directory).map_err(explain)?.next().is_some() {
        return Err(unfit("it is not empty, and a mount would hide what it has"));
    }
    let canonical = directory.canonicalize().map_err(explain)?;
    for node in store.health().nodes {
        let location = resolve(Path::new(&node.location));
        if location.starts_with(&canonical) || canonical.starts_with(&location) {
            return Err(unfit(&format!("it overlaps {}, at {:?}", node.name, node.location)));
        }
    }
    Ok(canonical)
}

/// Follows the links in as much of the path as exists. A node's disk may be away.
fn resolve(path: &Path) -> PathBuf {
    let path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    let through = |top: &Path| Some(top.canonicalize().ok()?.join(path.strip_prefix(top).ok()?));
    path.ancestors().find_map(through).unwrap_or_else(|| path.clone())
}
