//! The maintenance that is safe without an operator: a repair that searches only what is due, and
//! the deleting of snapshots that have expired.
//!
//! Invariant: however often it is run, it reads each thing about once in a period.

use std::sync::Arc;
use std::time::Duration;

use super::compact::pass_over_too_few;
use super::operation::Operation;
use super::options::Maintenance;
use super::repair::repair;
use super::report::Report;
use super::upkeep::snapshots;
use crate::log::Freshness;
use crate::objects::Objects;
use crate::runtime::Mutex;
use crate::{Error, Result};

const DEFAULT_PERIOD: Duration = Duration::from_hours(30 * 24);

#[derive(Default)]
pub(crate) struct Unattended {
    /// When this handle last finished a search of all that was due. The catalog keeps no such time
    /// for itself, nor for a pack that has a node away.
    searched_all: Mutex<Option<Duration>>,
}

impl Unattended {
    pub fn run(&self, objects: &Arc<Objects>, options: &Maintenance) -> Result<Report> {
        let (period, now) =
            (options.older_than.unwrap_or(DEFAULT_PERIOD), objects.environment().elapsed());
        let is_recent =
            self.searched_all.lock().is_some_and(|then| now.saturating_sub(then) < period);
        let has_node_away = !objects.catalog.refresh(Freshness::Nodes)?.is_complete();
        let options = Maintenance {
            older_than: Some(period),
            known_only: options.known_only || (is_recent && has_node_away),
            trusts_catalog: is_recent,
            ..options.clone()
        };
        let mut report = Operation::new(objects, &options).run("repair", |operation| {
            repair(operation)?;
            let result = snapshots::take_all_steps(operation);
            pass_over_too_few(operation, result)
        })?;
        if report.finished && !is_recent && !options.known_only {
            *self.searched_all.lock() = Some(now);
        }
        report.failures.extend(objects.catalog.record_errors().err().map(Error::of_one_step));
        Ok(report)
    }
}
