//! Keeps format 2's index from extents to the objects that hold them. It does no I/O.
//!
//! Invariant: an extent's row counts its holders exactly, and names one of them at most. Each of the
//! others has a row of its own.

use std::sync::Arc;

use crate::format::rows::{Holders, is_retained};
use crate::format::{Row, RowKey};
use crate::{Error, Result};

/// How the rows of one extent change when it gains or loses a holder.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct HolderChange {
    pub rows: Vec<(RowKey, Row)>,
    /// Whether the extent has got its first holder, or lost its last.
    pub changes_liveness: bool,
    /// Whether only retained entries held it before, and whether only they do now.
    pub only_retained: [bool; 2],
    /// How many more live rows there are.
    pub added_rows: i64,
}

/// `old` is the value of the row at `extent_key`, if it has one.
pub(super) fn add_holder(extent_key: &str, old: Option<Holders>, object: &str) -> HolderChange {
    let is_new = old.is_none();
    let (mut holders, mut rows) = (old.unwrap_or_default(), Vec::new());
    let was_only_retained = holders.are_all_retained();
    holders.count = holders.count.saturating_add(1);
    holders.retained = holders.retained.saturating_add(is_retained(object).into());
    match holders.first {
        None => holders.first = Some(object.to_owned()),
        Some(_) => rows.push((format!("{extent_key}{object}").into(), Some(Arc::default()))),
    }
    let added_rows = rows.len() as i64 + i64::from(is_new);
    rows.push((extent_key.into(), Some(holders.encode())));
    let only_retained = [was_only_retained, holders.are_all_retained()];
    HolderChange { rows, changes_liveness: is_new, only_retained, added_rows }
}

/// Fails unless the row counts a holder that could be `object`, since the extent's pack may be
/// deleted on the strength of this count.
pub(super) fn remove_holder(
    extent_key: &str,
    old: Option<Holders>,
    object: &str,
) -> Result<HolderChange> {
    let (mut holders, mut rows) = (old.unwrap_or_default(), Vec::new());
    let was_only_retained = holders.are_all_retained();
    if holders.first.take_if(|first| first == object).is_none() {
        rows.push((format!("{extent_key}{object}").into(), None));
    }
    let left = holders.count.checked_sub(1).filter(|&left| left >= holders.first.is_some().into());
    let retained = holders.retained.checked_sub(is_retained(object).into());
    (holders.count, holders.retained) = left.zip(retained).ok_or_else(|| {
        Error::corrupt(format!(
            "the catalog does not count {object:?} among the holders of its extent"
        ))
        .with_key(object)
    })?;
    let is_dead = holders.count == 0;
    let added_rows = -(rows.len() as i64) - i64::from(is_dead);
    rows.push((extent_key.into(), (!is_dead).then(|| holders.encode())));
    let only_retained = [was_only_retained, holders.are_all_retained()];
    Ok(HolderChange { rows, changes_liveness: is_dead, only_retained, added_rows })
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, BTreeSet};

    use super::*;
    use crate::format::{PackId, Session, rows};

    #[test]
    fn the_rows_name_exactly_the_holders_after_any_adds_and_removals() {
        let extent =
            rows::extent_key(PackId { session: Session { begun: 1, nonce: 2 }, serial: 3 }, 4);
        let (mut table, mut model) = (BTreeMap::<RowKey, Arc<[u8]>>::new(), BTreeSet::new());
        let (mut rng, mut live_rows) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..500 {
            let (object, was_live) = (rng.char('a'..='c').to_string(), !model.is_empty());
            let old = table.get(&*extent).map(|value| Holders::decode(&extent, value).unwrap());
            let change = if model.remove(&object) {
                remove_holder(&extent, old, &object).unwrap()
            } else {
                model.insert(object.clone());
                add_holder(&extent, old, &object)
            };
            for (key, row) in change.rows {
                table.remove(&key);
                table.extend(row.map(|value| (key, value)));
            }
            live_rows += change.added_rows;
            let mut named: Vec<_> = table
                .iter()
                .filter_map(|(key, value)| rows::holder_in(key, value).unwrap())
                .collect();
            named.sort();
            assert!(named.iter().eq(&model));
            assert_eq!(
                (change.changes_liveness, live_rows),
                (was_live == model.is_empty(), table.len() as i64)
            );
        }
    }

    #[test]
    fn an_object_that_is_not_counted_cannot_free_an_extent() {
        let held_by_another = Holders { count: 1, retained: 0, first: Some("other".to_owned()) };
        assert!(remove_holder("extent", Some(held_by_another), "object").is_err());
        assert!(remove_holder("extent", None, "object").is_err());
    }
}
