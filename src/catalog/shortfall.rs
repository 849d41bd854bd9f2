//! The errors for too few nodes, which name each one that is wanting and why.

use super::ClusterView;
use super::roster::{Count, Roster, SeatId};
use crate::{Error, ErrorKind};

impl ClusterView {
    /// The error for too few nodes to read from.
    pub fn too_few_to_read(&self, sound: &[SeatId]) -> Error {
        let need = match self.roster.counts(sound.iter().copied()).find(|it| it.present < it.read) {
            Some(Count { present, read, .. }) if self.best.is_some() => format!(
                "cannot be sure of the store's latest state: that needs {read} sound nodes, and it has {present}"
            ),
            _ => "no node has a whole catalog".to_owned(),
        };
        let next_step = match self.best {
            _ if self.found.iter().any(|found| found.is_denied) => {
                "run duplet as the owner of the nodes' files, or give them back to this user with `chown -R`"
            }
            Some(_) => "reconnect the nodes, or read what can be read with --stale-ok",
            None => "check that these are the nodes' locations, and that their disks are mounted",
        };
        self.no_quorum(&need, sound, &[], next_step)
    }

    /// The error for too few nodes to write to. `failures` say why some are not `well`.
    pub fn too_few_to_write(
        &self,
        roster: &Roster,
        well: &[SeatId],
        failures: &[(SeatId, String)],
    ) -> Error {
        let counts = roster.counts(well.iter().copied());
        let short = counts.max_by_key(|count| count.write as isize - count.present as isize);
        let (present, write) = short.map_or((0, 1), |count| (count.present, count.write));
        let need =
            format!("nothing was changed: a write needs {write} nodes, and {present} are well");
        self.no_quorum(&need, well, failures, "bring them back, or see `duplet status`")
    }

    fn no_quorum(
        &self,
        need: &str,
        well: &[SeatId],
        failures: &[(SeatId, String)],
        next_step: &str,
    ) -> Error {
        let (mut names, mut reasons) = (Vec::new(), Vec::new());
        for found in
            self.found.iter().filter(|found| found.seat.is_none_or(|it| !well.contains(&it)))
        {
            let failure =
                failures.iter().find(|(seat, _)| Some(*seat) == found.seat).map(|it| &it.1);
            let why =
                failure.or(found.remark.as_ref()).map_or("it is not in this write", |why| why);
            let name = found.seat.map(|seat| format!("{seat} at ")).unwrap_or_default();
            reasons.push(format!("{name}{:?}: {why}", found.node.location));
            names.extend(found.seat.map(|seat| seat.to_string()));
        }
        for seat in self
            .roster
            .seats
            .iter()
            .filter(|it| self.found.iter().all(|found| found.seat != Some(it.id)))
        {
            reasons.push(format!("{}: it is not listed", seat.id));
            names.push(seat.id.to_string());
        }
        Error::new(ErrorKind::NoQuorum, format!("{need} ({}); {next_step}", reasons.join("; ")))
            .with_nodes(names)
    }
}
