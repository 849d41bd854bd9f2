//! Brings a node's journal up to date, and clears away what it no longer needs.
//!
//! Invariant: a node's journal only ever rises in rank. It gains whole records, or is replaced in
//! one atomic step by a file whose runs are already durable. No file of a later epoch is touched.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use super::append::{append, install, owner, remove_older_journals};
use super::failures::Failures;
use super::follower::Journal;
use super::members::{Member, OpenEpoch, Replicator};
use crate::cluster::reserve::{self, Spend};
use crate::cluster::{ClusterView, Probe};
use crate::format::journal::Tip;
use crate::format::{Area, Epoch, FileName, RunRef, SeatId};
use crate::node::{Node, Writers, is_full};
use crate::runtime::Wait;

/// A node this few records behind is given just those, which a full disk has room for.
const MAX_RECORDS_BEHIND: usize = 4;

/// The adopted journal, and the record that follows it.
pub(super) struct Update<'a> {
    pub view: &'a ClusterView,
    pub journal: &'a Journal,
    pub epoch: Epoch,
    pub record: Arc<Vec<u8>>,
}

/// How one node gets an update.
enum Plan {
    /// Its journal is the adopted one but for a few records. They are ranges of that one's bytes.
    Append { last: Option<Range<usize>>, lacking: Vec<Range<usize>> },
    /// It gets a whole new journal. A note of a damaged run can then go, as its runs were copied too.
    Install { clears_note: bool },
}

impl Update<'_> {
    /// Gives each member the update, and drops those that fail.
    pub fn apply(
        &self,
        replicator: &mut Replicator<'_>,
        members: &mut Vec<Member>,
        failures: &mut Failures,
        is_enough: impl Fn(&[SeatId]) -> bool,
    ) {
        for &run in &self.journal.runs {
            self.copy_run(replicator, run, members, failures);
        }
        let mut plans = Vec::new();
        for member in members.iter_mut() {
            let is_trusted = !replicator.suspects.distrusted.contains(&member.disk);
            let plan = match self.plan_appending(member) {
                Some((file, plan)) if is_trusted => {
                    member.journal = file;
                    plan
                }
                _ => Plan::Install { clears_note: self.probe(member).is_none() },
            };
            plans.push((member.journal, plan));
        }
        let (epoch, journal, record) =
            (self.epoch, self.journal.bytes.clone(), self.record.clone());
        let job = move |index: usize, node: &Node| {
            let (file, plan) = &plans[index];
            plan.run(node, epoch, *file, &journal, &record)
        };
        let answers = replicator.on_each(members, is_enough, job);
        for (member, answer) in members.iter().zip(&answers) {
            match answer {
                Ok(()) => drop(replicator.suspects.distrusted.remove(&member.disk)),
                Err(error) => replicator.suspects.note_failure(member, error),
            }
        }
        failures.sift(members, answers);
    }

    /// What the member was found to have, unless it has a note of a damaged run.
    fn probe(&self, member: &Member) -> Option<&Probe> {
        self.view.at(&member.node)?.probe.as_ref().filter(|probe| !probe.has(FileName::CatalogNote))
    }

    /// Copies a run to the members that lack it.
    fn copy_run(
        &self,
        replicator: &Replicator<'_>,
        run: RunRef,
        members: &mut Vec<Member>,
        failures: &mut Failures,
    ) {
        let has_it = |member: &Member| self.probe(member).is_some_and(|probe| probe.has_run(&run));
        let mut lacking: Vec<_> = members.extract_if(.., |member| !has_it(member)).collect();
        if lacking.is_empty() {
            return;
        }
        let (follower, spare) = (replicator.follower, lacking.len());
        let files = lacking.iter().map(|member| (Some(member.node.clone()), run.file()));
        let writers = Writers::new(
            files.collect(),
            owner(self.epoch),
            follower.cluster.config.timeouts(Wait::Run),
        );
        let copied = follower.machine.read_run(run, &mut |bytes| {
            writers.write_to_all(bytes, spare);
        });
        let answers = match copied {
            Ok(()) => writers.finish_all(spare),
            Err(error) => lacking.iter().map(|_| Err(io::Error::other(error.clone()))).collect(),
        };
        failures.sift(&mut lacking, answers);
        members.extend(lacking);
    }

    /// The member's journal and what to append to it, if appending will do.
    fn plan_appending(&self, member: &Member) -> Option<(FileName, Plan)> {
        let replica = self.probe(member)?.whole().filter(|it| it.file_bytes == it.tip.bytes)?;
        let tips = &self.journal.tips;
        let at = tips.iter().position(|&tip| tip == replica.tip)?;
        // Under a lease an earlier writer may still be appending, so each epoch has its own file.
        if tips.len() - at > 1 + MAX_RECORDS_BEHIND || !member.node.io.locks_exclude() {
            return None;
        }
        let record = |pair: &[Tip]| pair[0].bytes as usize..pair[1].bytes as usize;
        let last = tips[..=at].windows(2).next_back().map(record);
        Some((
            replica.file,
            Plan::Append { last, lacking: tips[at..].windows(2).map(record).collect() },
        ))
    }
}

impl Plan {
    fn run(
        &self,
        node: &Node,
        epoch: Epoch,
        file: FileName,
        journal: &[u8],
        record: &[u8],
    ) -> io::Result<()> {
        match self {
            Self::Install { clears_note } => {
                install(node, epoch, file, &[journal, record])?;
                if *clears_note { node.io.remove(FileName::CatalogNote, None) } else { Ok(()) }
            }
            Self::Append { last, lacking } => {
                // Whoever published this journal may have died before syncing its name.
                node.sync_area(Area::Catalog)?;
                remove_older_journals(node, file)?;
                if let Some(last) = last.clone() {
                    rewrite(node, file, last.start, &journal[last])?;
                }
                let lacking = lacking.iter().map(|range| (range.start, &journal[range.clone()]));
                for (offset, bytes) in lacking.chain([(journal.len(), record)]) {
                    append(node, file, offset as u64, bytes, Spend::All, &AtomicBool::new(false))?;
                }
                Ok(())
            }
        }
    }
}

/// Makes a record durable that the node already shows. Its writer may have died before syncing it,
/// or just after a failed sync, which leaves it in the page cache alone and marked as written.
fn rewrite(node: &Node, file: FileName, offset: usize, record: &[u8]) -> io::Result<()> {
    let mut sink = node.io.rewrite(file, offset as u64)?;
    match node.write(&mut *sink, &[record]) {
        // A full file system that copies on write must still let the store delete.
        Err(error) if !is_full(&error) => Err(error),
        _ => node.sync(&mut *sink),
    }
}

/// Removes the files that no later writer can need, now that a commit has shown which `runs` are
/// named, and makes each reserve whole. Whatever fails is left for the next time.
pub(super) fn tidy(replicator: &mut Replicator<'_>, epoch: &mut OpenEpoch, runs: &[RunRef]) {
    let being_written = replicator.unnamed_runs.lock().clone();
    let held = replicator.follower.machine.held_runs();
    let named: Vec<_> = runs.iter().chain(&held).map(RunRef::file).collect();
    let (newest, owner) = ((epoch.epoch, epoch.last_serial), owner(epoch.epoch));
    let reserve_bytes = replicator.follower.cluster.config.reserve_bytes;
    let job = move |_, node: &Node| {
        let listing = node.io.list(Area::Catalog)?;
        for listed in &listing {
            let is_garbage = match listed.file {
                // This job may run late, after a later commit or even a later writer.
                FileName::Run(made, serial) | FileName::Journal(made, serial)
                    if (made, serial) > newest =>
                {
                    false
                }
                file if being_written.contains(&file) => false,
                FileName::Run(..) if !named.contains(&listed.file) => true,
                _ => listed.unfinished.is_some(),
            };
            if is_garbage {
                node.io.remove(listed.file, listed.unfinished)?;
            }
        }
        Ok(reserve::restore(node, &listing, reserve_bytes, owner).is_ok())
    };
    let answers = replicator.on_each(&epoch.members, |seats| !seats.is_empty(), job);
    for (member, answer) in epoch.members.iter_mut().zip(answers) {
        member.room.has_reserve = answer.unwrap_or(false);
    }
}
