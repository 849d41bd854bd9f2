//! File systems that are mounted within a vault, until they are dropped.

use crate::vault::Vault;

pub struct Mount<'a> {
    vault: &'a Vault,
    undo: String,
}

impl<'a> Mount<'a> {
    /// Runs `command` with the mount point as its last argument.
    pub fn new(vault: &'a Vault, command: &str, at: &str) -> Self {
        vault.shell(&format!("mkdir -p {at} && {command} {at}")).exits(0);
        Self { vault, undo: format!("umount --lazy {at}") }
    }

    pub fn tmpfs(vault: &'a Vault, at: &str) -> Self {
        Self::new(vault, "mount -t tmpfs tmpfs", at)
    }

    /// A mount that has the same device number as its parent.
    pub fn bind(vault: &'a Vault, from: &str, at: &str) -> Self {
        Self::new(vault, &format!("mkdir -p {from} && mount --bind {from}"), at)
    }

    pub fn exfat(vault: &'a Vault, at: &str) -> Self {
        let script = "truncate -s 32M image && mkfs.exfat image >&2 && losetup -f --show image";
        let device = vault.shell(script).exits(0).text().trim().to_owned();
        let mut mount = Self::new(vault, &format!("mount.exfat-fuse {device}"), at);
        mount.undo += &format!("; losetup -d {device}");
        mount
    }
}

impl Drop for Mount<'_> {
    fn drop(&mut self) {
        self.vault.shell(&self.undo);
    }
}
