//! `mount`: shows a store as read-only files until it is stopped.

use std::path::PathBuf;
use std::sync::atomic::Ordering;
use std::time::Duration;

use serde_json::json;

use super::open::ReadFlags;
use crate::console::Console;
use crate::failure::{Exit, Outcome};
use crate::process::catch_interrupts;

/// How soon a signal, or an `umount`, is noticed.
const TICK: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
#[command(after_help = "Example:
  duplet mount vault ~/files &
  cp -a ~/files/.snapshots/monday/photos/2026 ~/Pictures

It stays in the foreground, and unmounts on Ctrl-C or SIGTERM. What other commands store appears
within about a second. It needs FUSE: the package fuse3.")]
pub struct Mount {
    #[command(flatten)]
    store: ReadFlags,
    /// An empty directory to show the files in
    #[arg(value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    mount_point: PathBuf,
    /// Let other users in, as far as each file's permissions do
    #[arg(long)]
    allow_other: bool,
}

impl Mount {
    pub fn run(self, console: &Console) -> Outcome {
        let store = self.store.open(console)?;
        let interrupted = catch_interrupts();
        let mount = duplet::mount::Mount::new().allow_other(self.allow_other);
        let mounted = mount.start(&store, &self.mount_point)?;
        console.summarize(
            &json!({ "mounted": self.mount_point.to_string_lossy() }),
            format_args!("mounted on {:?}, read-only; Ctrl-C unmounts it", self.mount_point),
        )?;
        while mounted.is_serving() && !interrupted.load(Ordering::Relaxed) {
            std::thread::sleep(TICK);
        }
        mounted.unmount()?;
        Ok(Exit::Done)
    }
}
