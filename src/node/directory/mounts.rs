//! The kernel's table of mounts, which says what a device number alone does not.

use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

/// Empty where the system has no such table.
pub(super) struct Mounts(Vec<Mount>);

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Mount {
    id: u64,
    /// The file system's device numbers, as in `8:1`. All subvolumes of one btrfs have the same.
    pub numbers: String,
    /// The folder of the file system that is mounted: `/`, but for subvolumes and bind mounts.
    root: PathBuf,
    point: PathBuf,
    pub kind: String,
    /// What was mounted: a device, a dataset, a server's share or a folder.
    pub source: PathBuf,
}

impl Mounts {
    pub fn read() -> Self {
        let table = fs::read("/proc/self/mountinfo").unwrap_or_default();
        Self(table.split(|&byte| byte == b'\n').filter_map(Mount::parse).collect())
    }

    /// The mount that `path` is on, or would be made on. `path` has no links in it.
    pub fn holding(&self, path: &Path) -> Option<&Mount> {
        let mut above = self.0.iter().filter(|mount| path.starts_with(&mount.point));
        match path.ancestors().find_map(mount_id) {
            Some(id) => above.find(|mount| mount.id == id),
            None => above.max_by_key(|mount| mount.point.as_os_str().len()),
        }
    }
}

/// Unlike the length of its mount point, this is not misled by a mount that another has covered.
#[cfg(target_os = "linux")]
fn mount_id(path: &Path) -> Option<u64> {
    use rustix::fs::{AtFlags, CWD, StatxFlags, statx};
    let found = statx(CWD, path, AtFlags::STATX_DONT_SYNC, StatxFlags::MNT_ID).ok()?;
    (found.stx_mask & StatxFlags::MNT_ID.bits() != 0).then_some(found.stx_mnt_id)
}

#[cfg(not(target_os = "linux"))]
fn mount_id(_: &Path) -> Option<u64> {
    None
}

impl Mount {
    pub fn parse(line: &[u8]) -> Option<Self> {
        let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
        let [id, _, numbers, root, point, rest @ ..] = &fields[..] else { return None };
        let dash = rest.iter().position(|field| *field == b"-")?;
        let [kind, source, ..] = &rest[dash + 1..] else { return None };
        let text = |field: &[u8]| String::from_utf8_lossy(field).into_owned();
        Some(Self {
            id: text(id).parse().ok()?,
            numbers: text(numbers),
            root: unescape(root),
            point: unescape(point),
            kind: text(kind),
            source: unescape(source),
        })
    }

    /// Where `path`, which is on this mount, lies within its file system.
    pub fn inner_path(&self, path: &Path) -> PathBuf {
        let below = path.strip_prefix(&self.point).unwrap_or(path);
        self.root.strip_prefix("/").unwrap_or(&self.root).join(below)
    }

    /// The device, image or folder that a FUSE program serves this mount from, if it has named one.
    pub fn fuse_source(&self) -> Option<&Path> {
        let is_reachable = self.source.is_absolute() && !self.source.starts_with(&self.point);
        (self.kind.starts_with("fuse") && is_reachable).then_some(&self.source)
    }

    /// The ZFS pool or the server that holds this file system among others.
    pub fn pool_or_server(&self) -> Option<String> {
        let source = self.source.to_str()?;
        let host = match &*self.kind {
            "zfs" => return Some(format!("ZFS pool {}", source.split(['/', '@']).next()?)),
            "cifs" | "smb3" => source.strip_prefix("//")?.split('/').next()?,
            "nfs" | "nfs4" | "fuse.sshfs" => {
                let (account, _) = source.split_once(":/").or_else(|| source.rsplit_once(':'))?;
                account.rsplit('@').next()?
            }
            _ => return None,
        };
        Some(host.to_lowercase())
    }
}

/// The table writes a space, a tab, a line break or a backslash as `\` and three octal digits.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    loop {
        let byte;
        (byte, field) = match field {
            [b'\\', high @ b'0'..=b'3', middle @ b'0'..=b'7', low @ b'0'..=b'7', rest @ ..] => {
                ((high - b'0') * 64 + (middle - b'0') * 8 + (low - b'0'), rest)
            }
            [plain, rest @ ..] => (*plain, rest),
            [] => return OsString::from_vec(bytes).into(),
        };
        bytes.push(byte);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_is_followed_through_a_bind_mount_with_spaces_in_its_names() {
        let line = br"40 2 8:1 /my\040nodes /mnt/usb\040dock rw shared:1 - ext4 /dev/sda1 rw";
        let mount = Mount::parse(line).unwrap();
        assert_eq!(mount.inner_path(Path::new("/mnt/usb dock/a")), Path::new("my nodes/a"));
        assert_eq!(Mount::parse(b"40 2 8:1 / /mnt rw -"), None);
    }

    #[test]
    fn datasets_are_known_by_their_pool_and_shares_by_their_server() {
        for (mounted, expected) in [
            ("zfs tank", Some("ZFS pool tank")),
            ("zfs tank/home/me", Some("ZFS pool tank")),
            ("nfs4 NAS:/export/a", Some("nas")),
            ("nfs [fd00::1]:/a", Some("[fd00::1]")),
            ("cifs //nas/share", Some("nas")),
            ("fuse.sshfs me@nas:", Some("nas")),
            ("ext4 /dev/sda1", None),
        ] {
            let mount = Mount::parse(format!("40 2 0:50 / /mnt rw - {mounted} rw").as_bytes());
            assert_eq!(mount.unwrap().pool_or_server().as_deref(), expected, "{mounted}");
        }
    }
}
