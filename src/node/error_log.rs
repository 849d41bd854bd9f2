//! The errors that a handle has met on a disk, until a commit records them.

use crate::format::{DiskErrors, DiskId};
use crate::runtime::Mutex;

/// The disk that was last found at a location, and its errors.
#[derive(Default)]
pub(crate) struct ErrorLog(Mutex<(Option<DiskId>, DiskErrors)>);

impl ErrorLog {
    /// Says which disk is at the location. A new one does not answer for the errors of the last.
    pub fn set_disk(&self, disk: DiskId) {
        let mut log = self.0.lock();
        if log.0 != Some(disk) {
            *log = (Some(disk), DiskErrors::default());
        }
    }

    pub(super) fn add(&self, errors: DiskErrors) {
        let (_, unrecorded) = &mut *self.0.lock();
        *unrecorded = unrecorded.plus(errors);
    }

    /// The disk and its errors, if it has any.
    pub fn unrecorded(&self) -> Option<(DiskId, DiskErrors)> {
        let (disk, errors) = *self.0.lock();
        Some((disk?, errors)).filter(|_| !errors.is_empty())
    }

    pub fn mark_recorded(&self, disk: DiskId, errors: DiskErrors) {
        let (ours, unrecorded) = &mut *self.0.lock();
        if *ours == Some(disk) {
            *unrecorded = unrecorded.minus(errors);
        }
    }
}
