//! One round of the protocol: a query for every live node, and the block from their answers.
//!
//! The wanted slices' indicator vectors are the values at 0, 1, .. of a polynomial whose values
//! at 255, 254, .. are random. Recovery set `j` of the wanted part is sent its value at `255 - j`.
//! An answer is linear in the node's cells, so a set's answers add up to what a server holding
//! the whole part would say, and those sums lie on a polynomial that is the block at 0, 1, ...
//!
//! Invariant: whatever block is wanted, every live node is sent uniform bytes of one length, and
//! whether the round is repeated depends only on which nodes answered.

use super::choose::{Margins, usable_sets};
use super::polynomial::{Point, agree, evaluate};
use super::shape::{Place, Shape};
use crate::Result;
use crate::codec::combine;
use crate::layout::{Layout, Part, Route};

/// Fills a buffer with secret random bytes.
pub(super) type Random = dyn FnMut(&mut [u8]) -> Result<()> + Send;

/// One entry for each column of the layout; `None` for a node that is dead or silent.
pub(super) type PerColumn = Vec<Option<Vec<u8>>>;

/// The public facts of a round.
#[derive(Clone, Copy)]
pub(super) struct Round<'a> {
    pub layout: &'a Layout,
    /// For each column, whether its node is thought to be alive.
    pub live: &'a [bool],
    pub shape: Shape,
    pub margins: Margins,
}

/// What came of a round.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    /// Every answer that could be checked agrees.
    Block(Vec<u8>),
    /// All but one recovery set agree.
    Corrected(Vec<u8>),
    /// The answers contradict each other. This depends on the part, so no server may notice it.
    Contradiction,
    /// Too few nodes answered for some part, which need not be the wanted one.
    Retry,
}

/// The recovery sets on live nodes of the part that has the fewest.
pub(super) fn fewest_sets(layout: &Layout, live: &[bool]) -> usize {
    parts(layout).map(|part| live_sets(layout, live, part).count()).min().unwrap_or(0)
}

pub(super) fn parts(layout: &Layout) -> impl Iterator<Item = Part> + use<> {
    (0..layout.parts() as u16).map(Part)
}

fn live_sets<'a>(
    layout: &'a Layout,
    live: &'a [bool],
    part: Part,
) -> impl Iterator<Item = &'a Route> {
    layout.routes(part).iter().filter(|set| set.columns.iter().all(|column| live[column.index()]))
}

impl<'a> Round<'a> {
    /// The first `count` live sets of `part`, each with its point.
    fn sets(self, part: Part, count: usize) -> impl Iterator<Item = (u8, &'a Route)> {
        (0..=u8::MAX).rev().zip(live_sets(self.layout, self.live, part)).take(count)
    }

    /// How many sets are used. It is the same for every part.
    fn set_count(self) -> usize {
        usable_sets(fewest_sets(self.layout, self.live), self.shape)
    }

    /// The queries that fetch the block at `place`.
    pub fn queries(self, place: Place, random: &mut Random) -> Result<PerColumn> {
        let count = self.set_count();
        assert!(count >= self.margins.sets_required(self.shape), "the shape needs more sets");
        let mut fresh = || -> Result<Vec<u8>> {
            let mut bytes = vec![0; self.shape.query_bytes()];
            random(&mut bytes)?;
            Ok(bytes)
        };

        let mut points: Vec<Point> =
            (0..self.shape.slices).map(|slice| self.indicator(place.index, slice)).collect();
        for x in (0..=u8::MAX).rev().take(self.margins.colluders) {
            points.push(Point { x, y: fresh()? });
        }
        let points: Vec<&Point> = points.iter().collect();

        let mut queries: PerColumn = vec![None; self.live.len()];
        for (x, set) in self.sets(place.part, count) {
            let query = evaluate(&points, x);
            for column in &set.columns {
                queries[column.index()] = Some(query.clone());
            }
        }
        // Which nodes are idle depends on the part, so they get a query like any other.
        for (query, &live) in queries.iter_mut().zip(self.live) {
            if live && query.is_none() {
                *query = Some(fresh()?);
            }
        }
        Ok(queries)
    }

    /// The query that would select one slice of block `index` in the open.
    fn indicator(self, index: u64, slice: usize) -> Point {
        let mut y = vec![0; self.shape.query_bytes()];
        for position in self.shape.positions(index * self.shape.slices as u64 + slice as u64) {
            y[position] = 1;
        }
        Point { x: slice as u8, y }
    }

    /// Decodes a block of `part` from answers that each have one slice for each cell.
    pub fn decode(self, part: Part, answers: &PerColumn) -> Verdict {
        let count = self.set_count();
        let answered = |part| {
            self.sets(part, count).filter(|(_, set)| {
                set.columns.iter().all(|column| answers[column.index()].is_some())
            })
        };
        // The nodes see a retry, so it cannot be left out just because the wanted part is fine.
        let required = self.margins.sets_required(self.shape);
        if parts(self.layout).any(|part| answered(part).count() < required) {
            return Verdict::Retry;
        }

        let points: Vec<Point> =
            answered(part).map(|(x, set)| Point { x, y: self.sum(set, answers) }).collect();
        let points: Vec<&Point> = points.iter().collect();
        let needed = self.shape.sets_needed(self.margins.colluders);
        if agree(&points, needed) {
            return Verdict::Block(self.block(&points[..needed]));
        }
        // With one spare set, any choice of set to leave out would seem to agree.
        if self.margins.spare >= 2 {
            for suspect in 0..points.len() {
                let mut rest = points.clone();
                rest.remove(suspect);
                if agree(&rest, needed) {
                    return Verdict::Corrected(self.block(&rest[..needed]));
                }
            }
        }
        Verdict::Contradiction
    }

    /// What a server holding the set's whole part would have answered.
    fn sum(self, set: &Route, answers: &PerColumn) -> Vec<u8> {
        let slice_bytes = self.shape.slice_bytes();
        let terms: Vec<(&[u8], u8)> = (set.terms.iter())
            .map(|&(cell, factor)| {
                let answer = answers[cell.column.index()].as_ref().expect("the set has answered");
                (&answer[usize::from(cell.row) * slice_bytes..][..slice_bytes], factor)
            })
            .collect();
        let mut sum = vec![0; slice_bytes];
        combine(&mut sum, &terms);
        sum
    }

    fn block(self, points: &[&Point]) -> Vec<u8> {
        let slices: Vec<Vec<u8>> =
            (0..self.shape.slices).map(|slice| evaluate(points, slice as u8)).collect();
        let mut block = slices.concat();
        block.truncate(self.shape.block_bytes);
        block
    }
}
