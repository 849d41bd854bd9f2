//! One listed location, and how far the disk that was found there can be trusted.

use std::sync::Arc;
use std::{fmt, io};

use super::marker::{Marker, Marking};
use super::probe::{Probe, Replica, newest_journal};
use crate::Result;
use crate::format::{DiskId, FileName, SeatId, StoreId};
use crate::node::{Node, is_local_fault};
use crate::runtime::local_fault;

/// The condition of a node. `Display` gives its name in lower case.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum NodeState {
    /// It is there, and its catalog is whole and current.
    Online,
    /// It missed some commits. The next write or repair brings its catalog up to date.
    Stale,
    /// Its catalog is damaged. The next write or repair mends it.
    Damaged,
    /// It was marked by a `replace` that has not finished.
    Replacing,
    /// Nothing readable is at its location, or only a directory without a marker.
    Absent,
    /// It did not answer in time.
    Hung,
    /// Its marker is garbled, so it cannot be told from any other disk.
    Unmarked,
    /// It belongs to another store.
    Foreign,
    /// It is a copy of another node, or the same one given twice.
    Duplicate,
    /// It was replaced or drained, or never finished joining.
    Retired,
}

impl NodeState {
    /// Whether the store reads from and writes to such a node.
    pub(crate) fn is_in_use(self) -> bool {
        matches!(self, Self::Online | Self::Stale | Self::Damaged | Self::Replacing)
    }
}

impl fmt::Display for NodeState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

/// One listed location.
#[derive(Clone)]
pub(crate) struct ProbedNode {
    pub node: Arc<Node>,
    pub state: NodeState,
    /// Its seat if it is in use, and otherwise the seat that it probably stands for.
    pub seat: Option<SeatId>,
    /// What is wrong with it, if anything.
    pub remark: Option<String>,
    /// Whether what is wrong is that this process may not read its directory.
    pub is_denied: bool,
    pub marker: Option<Marker>,
    pub probe: Option<Probe>,
    /// Whether it counts towards R: it is seated or stands in for a disk that
    /// is, and its catalog is whole.
    pub is_sound: bool,
}

/// One disk, and the location at which it was found. The location may hold another by now.
#[derive(Clone)]
pub(crate) struct Disk {
    pub node: Arc<Node>,
    pub id: DiskId,
}

impl ProbedNode {
    /// Its copy of the log, if it is a disk of this store and all of that copy is there.
    pub fn whole(&self) -> Option<&Replica> {
        self.marker.and(self.probe.as_ref()?.whole())
    }

    /// The disk of this store that is at the location, if one is.
    pub fn disk(&self) -> Option<Disk> {
        Some(Disk { node: self.node.clone(), id: self.marker?.disk })
    }

    /// Whether the location answered, and has no marker: a blank disk, or a bare mount point.
    pub fn is_blank(&self) -> bool {
        self.probe.as_ref().is_some_and(|probe| matches!(probe.marking, Marking::None))
    }

    /// Whether nothing at the location answered as a node.
    pub(super) fn is_away(&self) -> bool {
        matches!(self.state, NodeState::Absent | NodeState::Hung)
    }

    /// Whether it answered, and has no journal at all.
    pub(super) fn has_no_journal(&self) -> bool {
        self.probe.as_ref().is_some_and(|probe| newest_journal(&probe.files).is_none())
    }

    /// The bytes of the files that it holds back for a full disk.
    pub fn reserved_bytes(&self) -> u64 {
        let files = self.probe.iter().flat_map(|probe| &probe.files);
        files.filter(|it| matches!(it.file, FileName::Reserve(_))).map(|it| it.bytes).sum()
    }

    /// Whether it is in use, and came by its seat through a replace.
    pub fn is_replacement_in_use(&self) -> bool {
        self.state.is_in_use() && self.marker.is_some_and(|marker| marker.replaces.is_some())
    }

    /// Whether its catalog is whole, and has been kept for its seat. A replacement vouches for nothing
    /// until its own journal has the record that seated it.
    pub(super) fn has_joined(&self) -> bool {
        let (Some(marker), Some(whole)) = (self.marker, self.whole()) else { return false };
        let has_had_seat =
            whole.roster.seats_disk(marker.disk) || whole.roster.retired.contains(&marker.disk);
        marker.replaces.is_none() || has_had_seat
    }

    /// For a seated replacement that can have taken part in no commit yet, the disk that it replaced.
    pub(super) fn awaits_catalog_of(&self) -> Option<DiskId> {
        let is_new = self.has_no_journal() || (self.whole().is_some() && !self.has_joined());
        self.marker?.replaces.filter(|_| is_new && self.state == NodeState::Damaged)
    }

    pub(super) fn set(&mut self, state: NodeState, remark: impl Into<String>) {
        (self.state, self.remark) = (state, Some(remark.into()));
    }

    /// Judges all that needs no roster.
    pub(super) fn new(node: Arc<Node>, answer: io::Result<Probe>, store: StoreId) -> Result<Self> {
        let state = NodeState::Retired;
        let is_denied = match &answer {
            Ok(probe) => probe.is_denied && probe.flaw.is_some(),
            Err(error) => error.kind() == io::ErrorKind::PermissionDenied,
        };
        let mut found = Self {
            is_denied: is_denied && node.capabilities().has_owners,
            node,
            state,
            seat: None,
            remark: None,
            marker: None,
            probe: None,
            is_sound: false,
        };
        match answer.as_ref().map(|probe| &probe.marking) {
            Err(error) if is_local_fault(error) => return Err(local_fault(error)),
            Err(error) if error.kind() == io::ErrorKind::TimedOut => {
                found.set(NodeState::Hung, error.to_string())
            }
            Err(error) => found.set(NodeState::Absent, error.to_string()),
            Ok(Marking::None) => found.set(NodeState::Absent, "no duplet.node is there"),
            Ok(Marking::Garbled) => found.set(NodeState::Unmarked, "its marker is damaged"),
            Ok(Marking::Unsupported(error)) => {
                return Err(error.clone().within(format_args!("{:?}", found.node.location)));
            }
            Ok(Marking::Marked(marker)) if marker.store != store => {
                found.set(NodeState::Foreign, "it belongs to another store");
            }
            Ok(Marking::Marked(marker)) => {
                found.node.error_log.set_disk(marker.disk);
                found.marker = Some(*marker);
            }
        }
        found.probe = answer.ok();
        Ok(found)
    }

    /// Judges it by the roster of the `best` journal.
    pub(super) fn judge(&mut self, best: &Replica) {
        let (Some(marker), Some(probe)) = (self.marker, &self.probe) else { return };
        let seated = best.roster.seat(marker.seat).map(|seat| seat.disk);
        if seated != Some(marker.disk) {
            if seated.is_some() && seated == marker.replaces {
                self.seat = Some(marker.seat);
                return self.set(NodeState::Replacing, "its replace has not finished");
            }
            return self
                .set(NodeState::Retired, "it was replaced or drained, or never finished joining");
        }
        self.seat = Some(marker.seat);
        let whole = probe.whole().filter(|_| self.has_joined());
        self.is_sound = whole.is_some();
        match whole {
            None => self.set(
                NodeState::Damaged,
                probe.flaw.clone().unwrap_or("its catalog is not yet rebuilt".into()),
            ),
            Some(_) if probe.has(FileName::CatalogNote) => {
                self.set(NodeState::Damaged, "a run of its catalog is damaged")
            }
            Some(whole) if whole.tip != best.tip => {
                self.set(NodeState::Stale, "it missed some commits")
            }
            Some(_) => self.state = NodeState::Online,
        }
    }
}
