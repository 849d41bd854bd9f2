//! Finds a conflict before any bytes are written for it.
//!
//! Invariant: only a commit reports a conflict. What a handle has read may be stale, or may be a
//! commit that is not final, so that only says whether to ask.

use super::batch::Condition;
use crate::catalog::{Catalog, Draft, Needs};
use crate::{ErrorKind, Result};

/// Fails if the condition is seen not to hold. It writes nothing and takes no lock if it seems to.
pub(crate) fn foresee_conflict(catalog: &Catalog, key: &str, condition: Condition) -> Result<()> {
    if condition == Condition::Always {
        return Ok(());
    }
    let Ok(entry) = catalog.get(key) else { return Ok(()) };
    if condition.check(key, entry.map(|it| it.version)).is_ok() {
        return Ok(());
    }
    let key = key.to_owned();
    let check =
        move |draft: &mut Draft<'_>| condition.check(&key, draft.get(&key)?.map(|it| it.version));
    match catalog.commit(Needs::default(), check) {
        // It held after all, and what is unknown is only the fate of an empty record.
        Err(error) if error.kind() == ErrorKind::OutcomeUnknown => Ok(()),
        outcome => outcome.map(drop),
    }
}
