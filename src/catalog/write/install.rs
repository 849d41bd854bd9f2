//! Brings a node's catalog up to date, and clears away what it no longer needs.
//!
//! Invariant: a node's journal only ever rises in rank. It gains whole records, or is replaced in
//! one atomic step by a file whose runs are already durable. No file of a later epoch is touched.

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::locks::WriteLocks;
use super::record::{append, under_claim};
use super::reserve::{self, Spend, with_reserve};
use super::{Failures, Member, OpenEpoch, owner};
use crate::catalog::journal::{Journal, Tip};
use crate::catalog::probe::Probe;
use crate::catalog::roster::{DiskId, SeatId};
use crate::catalog::run::RunReader;
use crate::catalog::{Catalog, ClusterView};
use crate::format::{Area, Epoch, FileName};
use crate::node::{Node, Writers, is_full};
use crate::sabotage::{Defence, Kind};

/// A node this few records behind is given just those, which a full disk has room for.
const MAX_RECORDS_BEHIND: usize = 4;

/// The adopted journal, and the record that follows it.
pub(super) struct Update<'a> {
    pub turn: &'a WriteLocks,
    pub view: &'a ClusterView,
    pub journal: &'a Journal,
    pub epoch: Epoch,
    pub record: Arc<Vec<u8>>,
}

impl Update<'_> {
    fn probe(&self, member: &Member) -> Option<&Probe> {
        let found = self.view.found.iter().find(|found| Arc::ptr_eq(&found.node, &member.node));
        found?.probe.as_ref().filter(|probe| !probe.has(FileName::CatalogNote))
    }

    /// How to append to the member's journal, if that will do.
    fn catch_up(&self, member: &Member) -> Option<(FileName, CatchUp)> {
        let replica = self.probe(member)?.whole().filter(|it| it.file_bytes == it.tip.bytes)?;
        let tips = &self.journal.tips;
        let at = tips.iter().position(|&tip| tip == replica.tip)?;
        let record = |pair: &[Tip]| pair[0].bytes as usize..pair[1].bytes as usize;
        // Under a lease an earlier writer may still be appending, so each epoch has its own file.
        let will_do = tips.len() - at <= 1 + MAX_RECORDS_BEHIND && member.node.io.locks_exclude();
        will_do.then(|| {
            let last = tips[..=at].windows(2).next_back().map(record);
            (replica.file, CatchUp { last, lacking: tips[at..].windows(2).map(record).collect() })
        })
    }
}

/// Records of the adopted journal, as ranges of its bytes.
struct CatchUp {
    /// The last that the node has.
    last: Option<Range<usize>>,
    lacking: Vec<Range<usize>>,
}

impl CatchUp {
    fn run(&self, node: &Node, file: FileName, journal: &[u8]) -> io::Result<()> {
        // Whoever published this journal may have died before syncing its name.
        Defence::InheritedName(Kind::Journal).run(|| node.io.sync_area(Area::Catalog))?;
        remove_older_journals(node, file)?;
        if let Some(last) = self.last.clone() {
            Defence::InheritedRecord.run(|| rewrite(node, file, last.start, &journal[last]))?;
        }
        self.lacking.iter().try_for_each(|record| {
            append(node, file, record.start as u64, &journal[record.clone()], Spend::All, None)
        })
    }
}

/// Makes a record durable that the node already shows. Its writer may have died before syncing it,
/// or just after a failed sync, which leaves it in the page cache alone and marked as written.
fn rewrite(node: &Node, file: FileName, offset: usize, record: &[u8]) -> io::Result<()> {
    let mut sink = node.io.rewrite(file, offset as u64)?;
    match node.write(&mut *sink, &[record]) {
        // A full file system that copies on write must still let the store delete.
        Err(error) if !is_full(&error) => Err(error),
        _ => sink.sync(),
    }
}

impl Catalog {
    /// Gives each member the update, and drops those that fail.
    pub(super) fn bring_up_to_date(
        &self,
        update: &Update<'_>,
        members: &mut Vec<Member>,
        distrusted: &mut BTreeSet<DiskId>,
        failures: &mut Failures,
        is_enough: impl Fn(&[SeatId]) -> bool,
    ) {
        let runs = self.state().runs.clone();
        for run in runs.iter() {
            let has_it =
                |member: &Member| update.probe(member).is_some_and(|probe| probe.has_run(&run.at));
            let mut lacking: Vec<_> = members.extract_if(.., |member| !has_it(member)).collect();
            if !lacking.is_empty() {
                let files = lacking.iter().map(|member| (Some(member.node.clone()), run.at.file()));
                let writers =
                    Writers::new(files.collect(), owner(update.epoch), self.config.io_timeout);
                let spare = lacking.len();
                let copied = RunReader::new(self).stream(run, |bytes| {
                    writers.write_to_all(bytes, spare);
                    Ok(())
                });
                let answers = match copied {
                    Ok(()) => writers.finish_all(spare),
                    Err(error) => {
                        lacking.iter().map(|_| Err(io::Error::other(error.clone()))).collect()
                    }
                };
                failures.sift(&mut lacking, answers);
                members.extend(lacking);
            }
        }
        let plan = |member: &mut Member| {
            let plan = update.catch_up(member).filter(|_| !distrusted.contains(&member.disk));
            member.journal = plan.as_ref().map_or(member.journal, |plan| plan.0);
            (member.journal, plan.map(|plan| plan.1))
        };
        let plans: Vec<_> = members.iter_mut().map(plan).collect();
        let has_note: Vec<_> =
            members.iter().map(|member| update.probe(member).is_none()).collect();
        let (epoch, bytes, record) =
            (update.epoch, update.journal.bytes.clone(), update.record.clone());
        let job = move |index: usize, node: &Node| {
            let (file, catch_up) = &plans[index];
            let Some(catch_up) = catch_up else {
                install(node, epoch, *file, &[&bytes, &record])?;
                // Its runs were copied afresh if it had this note.
                return if has_note[index] {
                    node.io.remove(FileName::CatalogNote, None)
                } else {
                    Ok(())
                };
            };
            catch_up.run(node, *file, &bytes)?;
            append(node, *file, bytes.len() as u64, &record, Spend::All, None)
        };
        let answers = self.on_each(update.turn, members, is_enough, job);
        for (member, answer) in members.iter().zip(&answers) {
            match answer {
                Ok(()) => drop(distrusted.remove(&member.disk)),
                Err(error) => {
                    distrusted.extend(super::record::casts_doubt(error).then_some(member.disk))
                }
            }
        }
        failures.sift(members, answers);
    }

    /// Removes the files that no later writer can need, now that a commit has shown which those
    /// are, and makes each reserve whole. Whatever fails is left for the next time.
    pub(super) fn tidy(&self, turn: &WriteLocks, tenure: &mut OpenEpoch) {
        let runs: Vec<_> = self.state().runs.iter().map(|run| run.at.file()).collect();
        let (epoch, reserve_bytes) = (tenure.epoch, self.config.reserve_bytes);
        let job = move |_, node: &Node| {
            let listing = node.io.list(Area::Catalog)?;
            let is_later = |made| made > epoch && Defence::LaterFiles.stands();
            for listed in listing.iter().filter(|it| !it.file.epoch().is_some_and(is_later)) {
                let is_merged =
                    matches!(listed.file, FileName::Run(..)) && !runs.contains(&listed.file);
                if is_merged || listed.unfinished.is_some() {
                    node.io.remove(listed.file, listed.unfinished)?;
                }
            }
            Ok(reserve::restore(node, &listing, reserve_bytes, owner(epoch)).is_ok())
        };
        let answers = self.on_each(turn, &tenure.members, |seats| !seats.is_empty(), job);
        for (member, answer) in tenure.members.iter_mut().zip(answers) {
            member.room.has_reserve = answer.unwrap_or(false);
        }
    }
}

/// Replaces the node's journal. The runs that it names must be there.
pub(super) fn install(
    node: &Node,
    epoch: Epoch,
    file: FileName,
    slices: &[&[u8]],
) -> io::Result<()> {
    // Whoever published those runs may have died before syncing their names.
    Defence::InheritedName(Kind::Run).run(|| node.io.sync_area(Area::Catalog))?;
    under_claim(node, epoch, || {
        with_reserve(node, Spend::All, || node.put(file, owner(epoch), slices))
    })?;
    remove_older_journals(node, file)
}

/// Must succeed: a reader takes an old journal that is still there, unchanged, to mean no news.
fn remove_older_journals(node: &Node, current: FileName) -> io::Result<()> {
    for listed in node.io.list(Area::Catalog)? {
        let is_older = matches!(listed.file, FileName::Journal(..)) && listed.file < current;
        if is_older {
            node.io.remove(listed.file, listed.unfinished)?;
        }
    }
    Ok(())
}
