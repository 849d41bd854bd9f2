//! Starts a large file's bytes on their way to the device while later ones are still being made, so
//! that its sync finds little left to do.
//!
//! Invariant: nothing rests on this. It waits for no write, so any error is left for the sync.

use std::fs::File;

/// Large enough for a disk to write in one sweep.
const STEP_BYTES: u64 = 4 << 20;

#[derive(Default)]
pub(super) struct Writeback {
    written_bytes: u64,
}

impl Writeback {
    /// Notes that the file, which began empty, has grown by `bytes`.
    pub fn advance(&mut self, file: &File, bytes: usize) {
        // Only whole steps, or the next write would have to wait for a page that is on its way.
        let whole_steps = |bytes: u64| bytes / STEP_BYTES * STEP_BYTES;
        let started = whole_steps(self.written_bytes);
        self.written_bytes += bytes as u64;
        let end = whole_steps(self.written_bytes);
        if end > started {
            start(file, started, end - started);
        }
    }
}

#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
fn start(file: &File, offset: u64, bytes: u64) {
    let descriptor = std::os::fd::AsRawFd::as_raw_fd(file);
    // SAFETY: the call takes no pointer, and the descriptor is open for as long as `file` is.
    unsafe {
        libc::sync_file_range(descriptor, offset as _, bytes as _, libc::SYNC_FILE_RANGE_WRITE);
    }
}

#[cfg(not(target_os = "linux"))]
fn start(_: &File, _: u64, _: u64) {}
