//! A journal: a checkpoint, then records that each carry the checksum of the one before.
//!
//! Invariant: a rank names one history. Two journals that reach the same rank are the same bytes
//! up to there, since only one writer has each epoch and it uses each sequence number once.

use std::sync::Arc;

use super::delta::Delta;
use super::roster::Roster;
use super::run::RunRef;
use super::state::State;
use super::wire;
use crate::format::frame::{self, Flaw, Frame, Kind};
use crate::format::{Epoch, StoreId};
use crate::{Error, Result};

const MAX_RECORD_BYTES: usize = 256 << 20;
pub(crate) const MAX_JOURNAL_BYTES: u64 = 2 << 30;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rank {
    pub epoch: Epoch,
    pub sequence: u64,
}

/// The end of a checkpoint or of a record.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Tip {
    pub rank: Rank,
    pub bytes: u64,
    pub crc: u32,
}

pub(crate) struct CheckpointHead {
    pub store: StoreId,
    pub rank: Rank,
    pub roster: Arc<Roster>,
    /// Newest first.
    pub runs: Vec<RunRef>,
}

pub(crate) struct RecordHead {
    pub rank: Rank,
    pub previous_crc: u32,
    /// The new roster, if the record changes it.
    pub roster: Option<Arc<Roster>>,
}

/// The bytes of the journal that a handle follows, kept to bring other nodes up to date.
#[derive(Default)]
pub(crate) struct Journal {
    pub bytes: Arc<Vec<u8>>,
    pub tips: Vec<Tip>,
}

impl Journal {
    pub fn tip(&self) -> Tip {
        self.tips.last().copied().unwrap_or_default()
    }

    /// The next record of `epoch`, and the tip that it would make.
    pub fn record(
        &self,
        state: &State,
        epoch: Epoch,
        roster: Option<Arc<Roster>>,
        delta: &Delta,
    ) -> (Vec<u8>, Tip) {
        let tip = self.tip();
        let rank = Rank { epoch, sequence: tip.rank.sequence + 1 };
        let head = wire::encode_record_head(&RecordHead { rank, previous_crc: tip.crc, roster });
        let record =
            frame::seal(Kind::Record, tip.bytes, &wire::encode_delta(head, delta, &state.layouts));
        let tip =
            Tip { rank, bytes: tip.bytes + record.len() as u64, crc: frame::body_crc(&record) };
        (record, tip)
    }
}

/// A journal that holds only a checkpoint.
pub(crate) fn checkpoint(head: &CheckpointHead, delta: &Delta) -> Vec<u8> {
    let body = wire::encode_delta(wire::encode_checkpoint_head(head), delta, &Default::default());
    frame::seal(Kind::Checkpoint, 0, &body)
}

/// Refuses a record that a reader would refuse: appending it would close the store for good.
pub(crate) fn check_record(state: &State, record: &[u8], tip: Tip) -> Result<()> {
    if record.len() > MAX_RECORD_BYTES || tip.bytes > MAX_JOURNAL_BYTES {
        return Err(Error::invalid(format!(
            "nothing was changed: the commit takes {} bytes, and the journal's limits are 256 \
             MiB a commit and 2 GiB in all; use smaller batches, or free space and run `duplet compact`",
            record.len()
        )));
    }
    let decoded = wire::decode_record_head(&record[frame::HEAD_BYTES..])
        .and_then(|(_, delta)| wire::decode_delta(delta, &mut state.layouts.clone()));
    decoded.map(drop).ok_or_else(|| {
        Error::invalid(
            "nothing was changed: readers would refuse this commit, which is a bug in duplet",
        )
    })
}

/// The checkpoint at the start of `bytes`: its head, its delta's bytes and its end.
pub(crate) fn open_checkpoint(bytes: &[u8]) -> Result<Option<(CheckpointHead, &[u8], Tip)>> {
    let frame = match frame::open(Kind::Checkpoint, 0, bytes) {
        Ok(frame) => frame,
        Err(Flaw::Unsupported(error)) => return Err(error),
        Err(_) => return Ok(None),
    };
    Ok(wire::decode_checkpoint_head(frame.body).map(|(head, delta)| {
        let tip = Tip { rank: head.rank, bytes: frame.bytes() as u64, crc: frame.body_crc };
        (head, delta, tip)
    }))
}

/// Calls `visit` with each record that follows `tip` in `bytes`, the rest of a journal. Returns
/// whether the journal is whole: it ends there, or in one record torn by a crash.
pub(crate) fn walk<'a>(
    mut tip: Tip,
    mut bytes: &'a [u8],
    mut visit: impl FnMut(RecordHead, &'a [u8], Tip),
) -> Result<bool> {
    while !bytes.is_empty() {
        let frame = match frame::open(Kind::Record, tip.bytes, bytes) {
            Ok(frame) => frame,
            Err(Flaw::Unsupported(error)) => return Err(error),
            // Each record is synced before the next is begun, so only the last can be torn.
            Err(Flaw::Body { frame_bytes }) => return Ok(frame_bytes >= bytes.len()),
            Err(Flaw::Head) => return Ok(!has_later_record(tip.bytes, bytes)),
        };
        let Some((head, delta)) = follows(tip, &frame) else { return Ok(false) };
        tip = Tip { rank: head.rank, bytes: tip.bytes + frame.bytes() as u64, crc: frame.body_crc };
        bytes = &bytes[frame.bytes()..];
        visit(head, delta, tip);
    }
    Ok(true)
}

fn follows<'a>(tip: Tip, frame: &Frame<'a>) -> Option<(RecordHead, &'a [u8])> {
    wire::decode_record_head(frame.body).filter(|(head, _)| {
        head.previous_crc == tip.crc
            && head.rank.sequence == tip.rank.sequence + 1
            && head.rank.epoch >= tip.rank.epoch
    })
}

fn has_later_record(offset: u64, bytes: &[u8]) -> bool {
    let mut starts = (1..bytes.len()).filter(|&at| bytes[at..].starts_with(Kind::Record.magic()));
    starts.any(|at| {
        !matches!(frame::open(Kind::Record, offset + at as u64, &bytes[at..]), Err(Flaw::Head))
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::catalog::delta::LayoutId;

    #[test]
    fn a_record_that_does_not_decode_is_refused_before_it_is_written() {
        let mut state = State::default();
        state.layouts.insert(LayoutId(0), "copies:1".parse().unwrap());
        let check = |default_layout: u32, roster: Option<Arc<Roster>>| {
            let mut delta = Delta::default();
            delta.summary.default_layout = LayoutId(default_layout);
            let (record, tip) = Journal::default().record(&state, Epoch::default(), roster, &delta);
            check_record(&state, &record, tip).is_ok()
        };
        assert!(check(0, None));
        assert!(!check(1, None), "there is no such layout");
        assert!(!check(0, Some(Arc::default())), "a roster has seats");
    }
}
