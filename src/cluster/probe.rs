//! Probes one node: its marker, its highest claim and its copy of the catalog.

use std::io;
use std::sync::Arc;

use super::marker::Marking;
use crate::Error;
use crate::format::journal::{self, Ending, MAX_JOURNAL_BYTES, Tip};
use crate::format::{Area, Epoch, FileName, Roster, RunRef, StoreId};
use crate::node::{Listed, Node, is_local_fault};

/// A writer may replace files between our listing and our reading them.
const ATTEMPTS: usize = 8;

#[derive(Clone)]
pub(crate) struct Probe {
    pub marking: Marking,
    pub claim: Option<Epoch>,
    /// The catalog's folder, sorted.
    pub files: Vec<Listed>,
    /// As much of its journal as is good.
    pub replica: Option<Replica>,
    /// Why its catalog is not whole.
    pub flaw: Option<String>,
    /// Whether that is because this process may not read it.
    pub is_denied: bool,
}

/// What the good part of a node's journal says of the log.
#[derive(Clone)]
pub(crate) struct Replica {
    pub store: StoreId,
    pub file: FileName,
    /// With any torn record after the tip.
    pub file_bytes: u64,
    pub tip: Tip,
    pub roster: Arc<Roster>,
    /// The roster that it had before its last record.
    pub previous_roster: Arc<Roster>,
    pub runs: Vec<RunRef>,
}

enum Trouble {
    Io(io::Error),
    Unsupported(Error),
    Flaw(String),
}

impl Probe {
    /// Reads only what follows `known`, from an earlier probe of the same journal, if there is one.
    pub fn take(node: &Node, known: Option<&Replica>) -> io::Result<Self> {
        let marking = Marking::read(node)?;
        let mut probe = Self {
            marking,
            claim: None,
            files: Vec::new(),
            replica: None,
            flaw: None,
            is_denied: false,
        };
        if !matches!(probe.marking, Marking::Marked(_)) {
            return Ok(probe);
        }
        probe.claim = highest_claim(node)?;
        for attempt in 0..ATTEMPTS {
            let files = node.list_catalog()?;
            // The second attempt reads afresh even so, in case a read went wrong only once.
            if attempt > 1 && files == probe.files {
                break;
            }
            probe.files = files;
            probe.flaw = match probe.read_replica(node, known.filter(|_| attempt == 0)) {
                Ok(()) => None,
                Err(Trouble::Io(error)) if is_local_fault(&error) => return Err(error),
                // A server that throttles is away for now, and its journal may be whole.
                Err(Trouble::Io(error)) if error.kind() == io::ErrorKind::HostUnreachable => {
                    return Err(error);
                }
                Err(Trouble::Io(error)) => {
                    probe.is_denied = error.kind() == io::ErrorKind::PermissionDenied;
                    Some(format!("its journal cannot be read: {error}"))
                }
                Err(Trouble::Flaw(flaw)) => Some(flaw),
                Err(Trouble::Unsupported(error)) => {
                    probe.marking = Marking::Unsupported(error);
                    None
                }
            };
            if probe.flaw.is_none() {
                break;
            }
        }
        Ok(probe)
    }

    /// This probe, brought up to date by one listing, if the same journal is still the newest and
    /// whole. The marker and the claim are not looked at again, so it will not do for a writer.
    pub fn follow(&self, node: &Node) -> io::Result<Option<Self>> {
        let Some(known) = self.whole() else { return Ok(None) };
        let files = node.list_catalog()?;
        let is_same = newest_journal(&files).is_some_and(|newest| newest.file == known.file);
        let mut probe = Self { files, ..self.clone() };
        Ok((is_same && probe.read_replica(node, Some(known)).is_ok()).then_some(probe))
    }

    /// Its catalog, if all of that is there.
    pub fn whole(&self) -> Option<&Replica> {
        self.replica.as_ref().filter(|_| self.flaw.is_none())
    }

    pub fn has(&self, file: FileName) -> bool {
        self.files.iter().any(|listed| listed.file == file && listed.unfinished.is_none())
    }

    pub fn has_run(&self, run: &RunRef) -> bool {
        self.files.contains(&Listed { file: run.file(), bytes: run.bytes(), unfinished: None })
    }

    fn read_replica(&mut self, node: &Node, known: Option<&Replica>) -> Result<(), Trouble> {
        self.replica = None;
        let newest =
            newest_journal(&self.files).ok_or(Trouble::Flaw("it has no journal".into()))?;
        let known =
            known.filter(|known| known.file == newest.file && known.tip.bytes <= newest.bytes);
        let offset = known.map_or(0, |known| known.tip.bytes);
        let bytes = match known {
            Some(_) if offset == newest.bytes => Vec::new(),
            _ => node
                .io
                .read_listed_journal(newest.file, offset, newest.bytes, MAX_JOURNAL_BYTES)
                .map_err(Trouble::Io)?,
        };
        let mut replica = match known {
            Some(known) => known.clone(),
            None => {
                let opened = journal::open_checkpoint(&bytes).map_err(Trouble::Unsupported)?;
                let (head, checkpoint) =
                    opened.ok_or(Trouble::Flaw("its checkpoint is damaged".into()))?;
                let (store, roster, runs) = (head.store, head.roster, head.runs);
                Replica {
                    store,
                    file: newest.file,
                    file_bytes: 0,
                    tip: checkpoint.tip,
                    previous_roster: roster.clone(),
                    roster,
                    runs,
                }
            }
        };
        if !matches!(self.marking, Marking::Marked(marker) if marker.store == replica.store) {
            return Err(Trouble::Flaw("its journal is another store's".into()));
        }
        replica.file_bytes = offset + bytes.len() as u64;
        let records = &bytes[(replica.tip.bytes - offset) as usize..];
        let ending = journal::walk(replica.tip, records, |record| {
            replica.tip = record.tip;
            replica.previous_roster = replica.roster.clone();
            if let Some(roster) = record.roster {
                replica.roster = roster;
            }
        });
        let ending = ending.map_err(Trouble::Unsupported)?;
        // What does not follow on from the known tip may be a journal rewritten under its name.
        let is_doubtful = known.is_some() && replica.tip.bytes < replica.file_bytes;
        let has_runs = replica.runs.iter().all(|run| self.has_run(run));
        self.replica = Some(replica);
        let flaw = match ending {
            Ending::Damaged(invalid) => {
                format!("its journal is damaged ({})", invalid.within(newest.file))
            }
            Ending::Whole if is_doubtful => "its journal is damaged".to_owned(),
            Ending::Whole if !has_runs => "a run of its catalog is missing".to_owned(),
            Ending::Whole => return Ok(()),
        };
        Err(Trouble::Flaw(flaw))
    }
}

/// The node's current journal: the one with the highest name.
pub(crate) fn newest_journal(files: &[Listed]) -> Option<Listed> {
    let is_journal =
        |it: &&Listed| matches!(it.file, FileName::Journal(..)) && it.unfinished.is_none();
    files.iter().filter(is_journal).max().copied()
}

pub(crate) fn highest_claim(node: &Node) -> io::Result<Option<Epoch>> {
    let epoch = |listed: Listed| match (listed.file, listed.unfinished) {
        (FileName::Claim(epoch), None) => Some(epoch),
        _ => None,
    };
    Ok(node.io.list(Area::Claims)?.into_iter().filter_map(epoch).max())
}
