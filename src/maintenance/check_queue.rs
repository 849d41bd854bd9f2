//! Gives out a plan of checks in its order, a window at a time, however many packs there are.
//!
//! A pass over the store keeps only the places of the most urgent checks. When those have been given
//! out, another pass finds the next.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use super::budget::Budget;
use super::plan::checks::expected_bytes;
use super::tasks::{Check, Priority};
use crate::Result;
use crate::format::PackId;
use crate::health::{Inventory, Windows};

/// A pass keeps the places of this many windows, which take about as much memory as one window.
const WINDOWS_PER_PASS: usize = 32;

/// A check's place in the order of its plan.
type Place = (Priority, PackId);

/// Gives the checks for one inventory, in order.
type Plan<'a> = Box<dyn Fn(&Inventory) -> Vec<Check> + 'a>;

pub(super) struct CheckQueue<'a> {
    plan: Plan<'a>,
    places: VecDeque<Place>,
    /// The last place that the latest pass kept, if it left any out.
    more_after: Option<Place>,
    /// The last place of the whole plan, as the first pass found it. A pack that has been read moves
    /// past this if the clock stands still, and is not read again.
    end: Option<Place>,
}

impl<'a> CheckQueue<'a> {
    /// Makes the first pass, and adds all of the plan to the work that `budget` expects.
    pub fn new(
        windows: &mut Windows<'_>,
        budget: &Budget,
        plan: impl Fn(&Inventory) -> Vec<Check> + 'a,
    ) -> Result<Self> {
        let (places, more_after, end) = Default::default();
        let mut queue = Self { plan: Box::new(plan), places, more_after, end };
        queue.pass(windows, budget, None)?;
        Ok(queue)
    }

    /// The next checks, and the inventory that they are planned from.
    pub fn next(
        &mut self,
        windows: &mut Windows<'_>,
        budget: &Budget,
    ) -> Result<Option<(Arc<Inventory>, Vec<Check>)>> {
        if self.places.is_empty() && self.more_after.is_some() {
            self.pass(windows, budget, self.more_after)?;
        }
        let next = self.places.drain(..self.places.len().min(windows.packs));
        let packs: BTreeSet<_> = next.map(|(_, pack)| pack).collect();
        if packs.is_empty() {
            return Ok(None);
        }
        let inventory = windows.with(&packs)?;
        let mut checks = (self.plan)(&inventory);
        checks.retain(|check| packs.contains(&check.pack));
        Ok(Some((inventory, checks)))
    }

    fn pass(
        &mut self,
        windows: &mut Windows<'_>,
        budget: &Budget,
        after: Option<Place>,
    ) -> Result<()> {
        let most = windows.packs.saturating_mul(WINDOWS_PER_PASS);
        let (mut places, mut has_more) = (Vec::<Place>::new(), false);
        windows.for_each(|window| {
            let checks = (self.plan)(window);
            let all = checks.iter().map(|check| (check.priority, check.pack));
            if after.is_none() {
                budget.expect(expected_bytes(&checks, &window.packs));
                self.end = self.end.max(all.clone().max());
            }
            places.extend(all.filter(|&place| after < Some(place) && Some(place) <= self.end));
            places.sort();
            has_more |= places.len() > most;
            places.truncate(most);
            budget.check_cancel()
        })?;
        self.more_after = places.last().copied().filter(|_| has_more);
        self.places = places.into();
        Ok(())
    }
}
