//! Keeps the catalog in shape behind the commits of maintenance. A store may see no other commits
//! than those for years.

use super::budget::Budget;
use crate::catalog::Catalog;
use crate::{Error, Result};

/// Makes the checkpoint and the merge of runs that are due. A failure is only logged: the commit
/// before it has succeeded, and a later commit tries again.
pub(super) fn tidy_catalog(catalog: &Catalog, budget: &Budget) {
    warn_if_failed(catalog.checkpoint_if_due());
    if catalog.due_merge_bytes().is_some() {
        warn_if_failed(catalog.merge_runs(&|| budget.check_cancel().is_ok() && !budget.is_late()));
    }
}

pub(super) fn warn_if_failed(checkpoint: Result<()>) {
    if let Err(error) = checkpoint.map_err(Error::of_one_step) {
        tracing::warn!(target: "duplet", "cannot make a checkpoint: {error}");
    }
}
