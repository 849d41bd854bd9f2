//! A journal: one node's copy of the log. It is a checkpoint, and then records that each carry the
//! checksum of the frame before.
//!
//! Invariant: a rank names one history. Two journals that reach the same rank are the same bytes
//! up to there, since only one writer has each epoch and it uses each sequence number once.

use std::sync::Arc;

use super::file_name::Epoch;
use super::frame::{self, Flaw, Format, Frame, Kind};
use super::heads::{CheckpointHead, Rank, RecordHead};
use super::invalid::{Invalid, require};
use super::roster::Roster;
use crate::Result;

pub(crate) const MAX_RECORD_BYTES: usize = 256 << 20;
pub(crate) const MAX_JOURNAL_BYTES: u64 = 2 << 30;

/// The end of a checkpoint or of a record.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Tip {
    pub format: Format,
    pub rank: Rank,
    /// The journal's length up to here.
    pub bytes: u64,
    pub crc: u32,
}

/// One frame of a journal, with its payload still encoded.
pub(crate) struct Record<'a> {
    /// Where the frame starts in the journal.
    pub offset: u64,
    pub tip: Tip,
    /// The new roster, if the record changes it.
    pub roster: Option<Arc<Roster>>,
    pub payload: &'a [u8],
}

/// How a journal ends.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    /// With a whole record, or with one that a crash tore.
    Whole,
    Damaged(Invalid),
}

/// A journal that holds only a checkpoint.
pub(crate) fn seal_checkpoint(format: Format, head: &CheckpointHead, payload: &[u8]) -> Vec<u8> {
    frame::seal_as(format, Kind::Checkpoint, 0, &[&head.encode(), payload])
}

/// The record of `epoch` that follows `tip`.
pub(crate) fn seal_record(
    tip: Tip,
    epoch: Epoch,
    roster: Option<Arc<Roster>>,
    payload: &[u8],
) -> Vec<u8> {
    let rank = Rank { epoch, sequence: tip.rank.sequence + 1 };
    let head = RecordHead { rank, previous_crc: tip.crc, roster };
    frame::seal_as(tip.format, Kind::Record, tip.bytes, &[&head.encode(), payload])
}

/// The checkpoint at the start of `bytes`, or `None` if it is damaged. It fails for a later format.
pub(crate) fn open_checkpoint(bytes: &[u8]) -> Result<Option<(CheckpointHead, Record<'_>)>> {
    let frame = match frame::open(Kind::Checkpoint, 0, bytes) {
        Ok(frame) => frame,
        Err(Flaw::Unsupported(error)) => return Err(error),
        Err(_) => return Ok(None),
    };
    let Ok((head, payload)) = CheckpointHead::decode(frame.body) else { return Ok(None) };
    let tip = Tip {
        format: frame.format,
        rank: head.rank,
        bytes: frame.bytes() as u64,
        crc: frame.body_crc,
    };
    let record = Record { offset: 0, tip, roster: Some(head.roster.clone()), payload };
    Ok(Some((head, record)))
}

/// Calls `visit` with each good record that follows `tip` in `bytes`, the rest of a journal. It
/// fails for a later format.
pub(crate) fn walk<'a>(
    mut tip: Tip,
    mut bytes: &'a [u8],
    mut visit: impl FnMut(Record<'a>),
) -> Result<Ending> {
    while !bytes.is_empty() {
        // Each record is synced before the next is begun, so only the last can be torn.
        let record = match frame::open(Kind::Record, tip.bytes, bytes) {
            Ok(frame) => open_record(tip, &frame),
            Err(Flaw::Unsupported(error)) => return Err(error),
            Err(Flaw::Body { frame_bytes }) if frame_bytes >= bytes.len() => break,
            Err(Flaw::Head) if !has_later_record(tip.bytes, bytes) => break,
            Err(_) => Err(Invalid::new("a record fails its checksum")),
        };
        match record {
            Ok(record) => {
                bytes = &bytes[(record.tip.bytes - tip.bytes) as usize..];
                tip = record.tip;
                visit(record);
            }
            Err(invalid) => return Ok(Ending::Damaged(invalid.at(tip.bytes))),
        }
    }
    Ok(Ending::Whole)
}

fn open_record<'a>(previous: Tip, frame: &Frame<'a>) -> Result<Record<'a>, Invalid> {
    let (RecordHead { rank, previous_crc, roster }, payload) = RecordHead::decode(frame.body)?;
    require!(frame.format == previous.format, "the record's format is not the checkpoint's");
    require!(
        previous_crc == previous.crc
            && rank.sequence == previous.rank.sequence + 1
            && rank.epoch >= previous.rank.epoch,
        "record {} does not follow on from record {}",
        rank.sequence,
        previous.rank.sequence
    );
    let tip =
        Tip { rank, bytes: previous.bytes + frame.bytes() as u64, crc: frame.body_crc, ..previous };
    Ok(Record { offset: previous.bytes, tip, roster, payload })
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

    /// Three records, and the tip after each.
    fn records() -> (Vec<u8>, Vec<Tip>) {
        let (mut bytes, mut tips) = (Vec::new(), vec![Tip::default()]);
        for payload in [b"one", b"two", b"end"] {
            let tip = tips[tips.len() - 1];
            let record = seal_record(tip, Epoch::default(), None, payload);
            walk(tip, &record, |record| tips.push(record.tip)).unwrap();
            bytes.extend(record);
        }
        (bytes, tips)
    }

    #[test]
    fn a_torn_last_record_is_no_damage_and_a_bad_earlier_one_is() {
        let (bytes, tips) = records();
        for at in 0..bytes.len() {
            let (mut flipped, mut good) = (bytes.clone(), 0);
            flipped[at] ^= 1;
            let ending = walk(tips[0], &flipped, |_| good += 1).unwrap();
            assert_eq!(good, tips.partition_point(|tip| tip.bytes <= at as u64) - 1);
            assert_eq!(ending == Ending::Whole, good == 2, "byte {at}");
            assert_eq!(walk(tips[0], &bytes[..at], |_| ()).unwrap(), Ending::Whole);
        }
    }

    #[test]
    fn damage_is_reported_with_its_offset_and_field() {
        let tip = records().1[1];
        let record = seal_record(tip, Epoch::default(), Some(Arc::default()), b"");
        let Ending::Damaged(invalid) = walk(tip, &record, |_| ()).unwrap() else { panic!() };
        let expected =
            format!("journal at offset {}: the roster has 0 seats, not 1 to 256", tip.bytes);
        assert_eq!(invalid.within("journal").to_string(), expected);
    }
}
