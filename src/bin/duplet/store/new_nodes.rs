//! Warnings about the places that are given for new nodes. Each of them works, but is seldom what was meant.

use std::ffi::OsString;
use std::fs;
use std::path::Path;

use super::open::StoreFlags;
use crate::console::Console;

/// What a directory may hold without a warning: a new file system's folder, and a node's own folders.
const EXPECTED: [&str; 6] = ["lost+found", "catalog", "claims", "notes", "sessions", "shards"];

fn directories(nodes: &[OsString]) -> impl Iterator<Item = &Path> {
    let is_bucket = |node: &&OsString| node.to_string_lossy().to_lowercase().starts_with("s3://");
    nodes.iter().filter(move |node| !is_bucket(node)).map(Path::new)
}

/// A node's own folder is made for it, but the one above is usually a mount point, and so exists.
pub fn warn_of_missing_mounts(nodes: &[OsString], flags: &StoreFlags, console: &Console) {
    let is_device = |node: &&Path| node.parent() == Some(Path::new("/dev")) && !node.is_dir();
    for node in directories(nodes).filter(is_device) {
        console.warn(format_args!(
            "{node:?} names a device, but a node is a directory; make a file system on the disk, \
             mount it, and give a directory there"
        ));
    }
    let parents = directories(nodes).filter_map(Path::parent);
    for parent in parents.filter(|it| !it.as_os_str().is_empty() && !it.exists()) {
        if !parent.starts_with(flags.directory()) {
            console.warn(format_args!(
                "{parent:?} does not exist; is that disk mounted, and its name right?"
            ));
        }
    }
}

/// duplet leaves such files alone, but whoever later erases the node would take them along.
pub fn warn_of_other_files(nodes: &[OsString], console: &Console) {
    for node in directories(nodes).filter(|node| !node.join("duplet.node").exists()) {
        let mut names = fs::read_dir(node).into_iter().flatten().flatten().map(|it| it.file_name());
        if let Some(name) = names.find(|name| !EXPECTED.iter().any(|it| name == it)) {
            console.warn(format_args!(
                "{node:?} is not empty: it holds {name:?}. The node's files will lie beside that, so \
                 never erase the whole directory"
            ));
        }
    }
}

/// Catches `duplet init /mnt/{a,b,c,d}/vault`, which makes a store of three nodes.
pub fn warn_if_store_looks_like_a_node(nodes: &[OsString], flags: &StoreFlags, console: &Console) {
    let store = flags.directory();
    let is_alike = |node: &Path| {
        node.file_name() == store.file_name() && node.ancestors().nth(2) == store.ancestors().nth(2)
    };
    if !nodes.is_empty() && nodes.iter().map(Path::new).all(is_alike) {
        console.warn(format_args!(
            "{store:?} is named like the nodes, but it is STORE, which holds only their list; if it \
             was meant as a node too, give another directory before it"
        ));
    }
}
