//! Writes a run to every member, for a later checkpoint to name. That needs no lock.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::append::owner;
use super::failures::Failures;
use super::members::{Member, OpenEpoch, Replicator, seats_of};
use crate::Result;
use crate::cluster::Cluster;
use crate::format::{DiskId, Epoch, FileName, Roster, RunBuilder, RunRef};
use crate::node::Writers;
use crate::runtime::{Mutex, Wait};

pub(crate) struct RunWriter {
    writers: Writers,
    cluster: Arc<Cluster>,
    roster: Arc<Roster>,
    members: Vec<Member>,
    /// How many members may fail.
    spare: usize,
    epoch: Epoch,
    serial: u64,
    pin: Pin,
}

/// A run that is durable on a quorum, and that no checkpoint names yet.
pub(crate) struct WrittenRun {
    pub run: RunRef,
    /// The disks that took it, and those that failed to.
    pub(super) holders: BTreeSet<DiskId>,
    pub(super) failed: BTreeSet<DiskId>,
    _pin: Pin,
}

/// Keeps this handle from removing an unnamed run as garbage.
struct Pin {
    file: FileName,
    unnamed_runs: Arc<Mutex<BTreeSet<FileName>>>,
}

impl Drop for Pin {
    fn drop(&mut self) {
        self.unnamed_runs.lock().remove(&self.file);
    }
}

impl RunWriter {
    pub(super) fn new(replicator: &Replicator<'_>, open: &mut OpenEpoch) -> Self {
        let (cluster, epoch, serial) =
            (replicator.follower.cluster.clone(), open.epoch, open.next_serial());
        let (file, members, roster) =
            (FileName::Run(epoch, serial), open.members.clone(), cluster.roster());
        replicator.unnamed_runs.lock().insert(file);
        let pin = Pin { file, unnamed_runs: replicator.unnamed_runs.clone() };
        let files = members.iter().map(|member| (Some(member.node.clone()), file));
        let writers =
            Writers::new(files.collect(), owner(epoch), cluster.config.timeouts(Wait::Run));
        let spares =
            roster.counts(seats_of(&members)).map(|it| it.present.saturating_sub(it.write));
        let spare = spares.min().unwrap_or(0);
        Self { writers, cluster, roster, members, spare, epoch, serial, pin }
    }

    /// Says whether enough members are left. If not, [`Self::finish`] gives the error.
    pub fn write(&self, bytes: Vec<u8>) -> bool {
        self.writers.write_to_all(bytes, self.spare)
    }

    /// Writes what `builder` still holds, and makes the run durable. Gives `None` if it has no rows.
    pub fn finish(mut self, mut builder: RunBuilder) -> Result<Option<WrittenRun>> {
        let run = builder.finish(self.epoch, self.serial);
        if run.entries == 0 {
            return Ok(None);
        }
        self.write(builder.output);
        let disks = |members: &[Member]| members.iter().map(|it| it.disk).collect::<BTreeSet<_>>();
        let (asked, mut failures) = (disks(&self.members), Failures::default());
        failures.sift(&mut self.members, self.writers.finish_all(self.spare));
        failures.require_quorum(&self.cluster, &self.roster, &self.members)?;
        let holders = disks(&self.members);
        Ok(Some(WrittenRun { run, failed: &asked - &holders, holders, _pin: self.pin }))
    }
}
