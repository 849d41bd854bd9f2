//! Other ways to the same ends, so that the model need not know of joins, checks, changed attributes
//! or commits that are tried again.
//!
//! Invariant: a detour takes no draw, and leaves the keys as the plain change would.

use std::io::Write;

use super::action::Style;
use super::model::{Content, KEYS, Key};
use crate::{Batch, Condition, ErrorKind, Info, PutOptions, Result, Store};

/// No listing may ever show these.
const SCRATCH_KEYS: [&str; 2] = ["scratch/0", "scratch/1"];

/// Puts the two halves of `content` under other keys, joins them, and then names the result.
pub(super) fn put_by_joining(
    store: &Store,
    batch: &mut Batch,
    (key, condition): (Key, Condition),
    content: Content,
    style: &Style,
) -> Result<()> {
    let bytes = content.bytes();
    let halves: [&[u8]; 2] = bytes.split_at(bytes.len() / 2).into();
    batch.check(KEYS[key], condition);
    for (scratch, half) in SCRATCH_KEYS.into_iter().zip(halves) {
        let mut writer = store
            .writer(style.layout.iter().cloned().fold(PutOptions::new(), PutOptions::layout))?;
        writer.write_all(half)?;
        batch.put(scratch, writer.finish()?, Condition::Absent);
    }
    batch.join(SCRATCH_KEYS, SCRATCH_KEYS[0], Condition::Present);
    batch.set_attributes(SCRATCH_KEYS[0], [("id", content.id.to_string())], Condition::Always);
    batch.rename(SCRATCH_KEYS[0], KEYS[key], Condition::Always);
    batch.delete(SCRATCH_KEYS[1], Condition::Present);
    Ok(())
}

/// Tries a second time after a refusal, and gives the new versions of the model's keys.
pub(super) fn commit_twice(store: &Store, mut batch: Batch) -> Result<Vec<Info>> {
    let mut infos = match store.try_commit(&mut batch) {
        Err(error)
            if matches!(error.kind(), ErrorKind::Busy | ErrorKind::NoQuorum)
                && !batch.is_empty() =>
        {
            store.commit(batch)
        }
        outcome => outcome,
    }?;
    infos.retain(|info| !SCRATCH_KEYS.contains(&info.key()));
    Ok(infos)
}
