//! Makes a journal this handle's own, and builds the state from it.
//!
//! Invariant: the state changes only once every record has been checked and decoded.

use super::journal::{self, Journal, MAX_JOURNAL_BYTES, Tip};
use super::run::Run;
use super::view::ClusterView;
use super::{Catalog, State, wire};
use crate::node::{Node, Queue, ask};
use crate::{Error, ErrorKind, Result};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Release;

impl Catalog {
    /// Makes the view's best journal ours. Fails as unavailable if no node has it any more.
    pub(super) fn adopt(&self, journal: &mut Journal, view: &ClusterView) -> Result<()> {
        let tip = view.best.as_ref().map(|best| best.tip).unwrap_or_default();
        let ours = journal.tip();
        if tip == ours {
            return Ok(());
        }
        let offsets = [Some(ours.bytes).filter(|&bytes| 0 < bytes && bytes < tip.bytes), Some(0)];
        for found in &view.found {
            let replica = found.probe.as_ref().and_then(|probe| probe.replica.as_ref());
            let Some(replica) = replica.filter(|it| it.tip == tip) else { continue };
            let (file, listed_bytes) = (replica.file, replica.file_bytes);
            for offset in offsets.into_iter().flatten() {
                let read = move |node: &Node| {
                    node.io.read_listed_journal(file, offset, listed_bytes, MAX_JOURNAL_BYTES)
                };
                if let Ok(mut bytes) =
                    ask(&found.node, Queue::Catalog, self.config.io_timeout, read)
                {
                    bytes.truncate((tip.bytes - offset) as usize);
                    if self.load(journal, offset > 0, bytes, tip)? {
                        return Ok(());
                    }
                }
            }
        }
        Err(Error::new(
            ErrorKind::Unavailable,
            "cannot read the newest journal from any node; try again",
        ))
    }

    /// Takes on `bytes`, a whole journal or the rest of ours, if they end in `tip`.
    pub(super) fn load(
        &self,
        journal: &mut Journal,
        is_rest: bool,
        bytes: Vec<u8>,
        tip: Tip,
    ) -> Result<bool> {
        let (mut steps, mut fresh) = (Vec::new(), None);
        let mut start = journal.tip();
        if !is_rest {
            let Some((head, delta, end)) = journal::open_checkpoint(&bytes)? else {
                return Ok(false);
            };
            steps.push((Some(head.roster), delta, end));
            (fresh, start) = (Some((head.store, head.runs)), end);
        }
        let records = &bytes[if is_rest { 0 } else { start.bytes as usize }..];
        journal::walk(start, records, |head, delta, end| steps.push((head.roster, delta, end)))?;
        if steps.last().is_none_or(|step| step.2 != tip) {
            return Ok(false);
        }
        let mut layouts = if is_rest { self.state().layouts.clone() } else { BTreeMap::new() };
        let decode =
            |(roster, delta, end)| Some((roster, wire::decode_delta(delta, &mut layouts)?, end));
        let steps: Option<Vec<(_, _, Tip)>> = steps.into_iter().map(decode).collect();
        let steps = steps.ok_or_else(|| {
            Error::corrupt("a record of the catalog passes its checksum but makes no sense")
        })?;
        let tips: Vec<_> = steps.iter().map(|step| step.2).collect();
        let apply = |state: &mut State| {
            let each =
                steps.into_iter().map(|(roster, delta, end)| state.apply(end, roster, delta));
            each.filter(|&has_moved| has_moved).count() > 0
        };
        let Some((store, runs)) = fresh else {
            let has_moved = apply(&mut self.state.write());
            self.generation.fetch_add(has_moved.into(), Release);
            Arc::make_mut(&mut journal.bytes).extend(bytes);
            journal.tips.extend(tips);
            return Ok(true);
        };
        let old_runs = self.state().runs.clone();
        let reuse =
            |at| old_runs.iter().find(|run| run.at == at).cloned().unwrap_or_else(|| Run::new(at));
        let mut state =
            State { store, runs: runs.iter().copied().map(reuse).collect(), ..State::default() };
        apply(&mut state);
        let old_state = std::mem::replace(&mut *self.state.write(), state);
        self.generation.fetch_add(1, Release);
        drop(old_state);
        *journal = Journal { bytes: Arc::new(bytes), tips };
        for run in old_runs.iter().filter(|run| !runs.contains(&run.at)) {
            self.nodes().iter().for_each(|node| node.io.forget(run.at.file()));
        }
        Ok(true)
    }
}
