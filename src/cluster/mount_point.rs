//! Tells a disk that is not mounted from one that is blank.

use std::path::Path;

use crate::format::Seat;
use crate::node::Site;

/// Whether the file system that the seat's disk was has gone from the location that `label` names.
pub(crate) fn is_unmounted(seat: &Seat, label: &str, site: &Site) -> bool {
    // Release 1 recorded the top of a btrfs subvolume as a mount point.
    if site.subvolume_depth.is_some() && site.subvolume_depth == seat.mount_depth {
        return false;
    }
    // Above a relative location lies the store's own directory, which may be moved anywhere.
    let was = Path::new(&seat.location);
    let is_its_own =
        |&depth: &u8| was.is_absolute() || usize::from(depth) < was.components().count();
    seat.mount_depth
        .filter(is_its_own)
        .is_some_and(|then| site.mount_depth.is_none_or(|now| now > then && label == seat.location))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::{DiskId, Role, SeatId};

    #[test]
    fn a_location_is_unmounted_when_its_own_file_system_has_gone() {
        let cases = [
            ("/mnt/a/vault", Some(1), "/mnt/a/vault", Some(1), false),
            ("/mnt/a/vault", Some(1), "/mnt/a/vault", None, true),
            ("/mnt/a/vault", Some(1), "/mnt/a/vault", Some(2), true),
            ("/mnt/a/vault", Some(1), "/media/b/x/vault", Some(2), false),
            ("/mnt/a/vault", Some(1), "/media/b/vault", None, true),
            ("/srv/vault", None, "/srv/vault", None, false),
            ("node-0", Some(0), "node-0", Some(2), true),
            ("node-0", Some(2), "node-0", None, false),
        ];
        for (was, then, label, now, expected) in cases {
            let (id, disk, location) = (SeatId(0), DiskId(0), was.to_owned());
            let seat = Seat { id, disk, role: Role::Member, location, mount_depth: then };
            let site = Site { mount_depth: now, ..Site::default() };
            assert_eq!(
                is_unmounted(&seat, label, &site),
                expected,
                "{was} {then:?} {label} {now:?}"
            );
        }
    }
}
