//! The codes: constructions, recovery sets, bounds and plans.
//!
//! Invariant: a [`Layout`] spans all its parts, and each part has at least k disjoint recovery
//! sets. Nothing here touches stored bytes: plans are data, which others carry out.

mod advice;
mod array;
mod best;
mod bounds;
mod construct;
mod count;
mod custom;
pub(crate) mod field;
mod layered;
mod notation;
mod rebuild;
mod recipe;
mod recovery;
mod reed_solomon;
mod solve;
mod span;
mod spec;
mod survival;
#[cfg(test)]
mod tests;
mod wide;

use std::fmt;
use std::str::FromStr;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

pub(crate) use self::advice::MAX_SEATS;
pub use self::advice::{Advice, Choice, Preference};
use self::array::Array;
pub(crate) use self::array::{Cell, Column, Part};
pub use self::bounds::{Bounds, Fraction};
use self::layered::Layers;
pub(crate) use self::layered::Step;
pub(crate) use self::recipe::Recipe;
pub(crate) use self::recovery::Route;
pub(crate) use self::solve::{Plan, Symbol};
use self::spec::Spec;
use crate::{Error, Result};

/// How many rebuild plans a layout remembers.
const CACHED_PLANS: usize = 256;

/// A code with a name: how the p parts of a stripe become t cells on each of m nodes.
///
/// A layout is parsed from its name, and displays as it. Two layouts are equal when they are the
/// same code, whatever their names. Clones are cheap. Parsing `file:PATH` reads that file, so
/// refuse such names if they come from someone who may not read your files.
///
/// | name | code |
/// |---|---|
/// | `best:M,K` | The cheapest known code on at most M nodes with K recovery sets of one or two nodes. |
/// | `direct:M,K` | The same among [direct](Layout::is_direct) codes. Both may improve between releases. |
/// | `layered:M,F`, `layered:M,F,R` | The cheapest known layered code on at most M nodes that survives F losses, and rebuilds any cell from 2 others, or from R = 3. It too may improve. |
/// | `simplex:P` | Every non-empty sum of P parts, one a node. |
/// | `fvy` | The 4-node code of Fazeli, Vardy and Yaakobi. |
/// | `optimal:T,D`, `small:T`, `general:P,T` | The constructions of Blackburn and Etzion. |
/// | `copies:K`, `rs:D+P` | Replication, and Reed-Solomon. |
/// | `file:PATH` | Your own code, one node a line: `x1, x2, x4+x5+x6`. |
///
/// ```
/// let layout: duplet::Layout = "simplex:3".parse()?;
/// assert_eq!((layout.nodes(), layout.availability(), layout.survives()), (7, 4, 3));
/// assert_eq!(layout.column(3), Some(vec![vec![0, 1]]));
/// assert_eq!(layout.recovery_sets(0).unwrap(), [&[0][..], &[1, 3], &[2, 4], &[5, 6]]);
/// # Ok::<(), duplet::Error>(())
/// ```
#[derive(Clone)]
pub struct Layout(Arc<Code>);

struct Code {
    spec: String,
    array: Array,
    availability: usize,
    sets: Sets,
    survives: OnceLock<usize>,
    layers: OnceLock<Option<Layers>>,
    /// By part, found at first use: opening a store should not wait for thousands of them.
    routes: Vec<OnceLock<Vec<Route>>>,
    rebuilds: Mutex<FxHashMap<[Vec<Column>; 2], Plan>>,
}

/// Where the recovery sets come from.
enum Sets {
    Matched,
    ReedSolomon,
    Listed(Vec<Vec<Vec<Column>>>),
    /// A part's own cell, and the rest of that cell's group.
    Layered,
}

/// What it takes to rebuild one lost node of a stripe.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RebuildCost {
    /// The cells read.
    pub cells: usize,
    /// The nodes that those cells lie on.
    pub nodes: usize,
}

impl Layout {
    fn new(spec: String, array: Array, availability: usize, sets: Sets) -> Self {
        let routes = array.all_parts().map(|_| OnceLock::new()).collect();
        let (survives, layers, rebuilds) = Default::default();
        Self(Arc::new(Code { spec, array, availability, sets, survives, layers, routes, rebuilds }))
    }

    /// The array must have [`Layers`].
    fn layered(spec: String, array: Array) -> Self {
        Self::new(spec, array, 2, Sets::Layered)
    }

    /// p, the parts of a stripe.
    pub fn parts(&self) -> usize {
        self.array().parts
    }

    /// t, the cells that each node holds of a stripe.
    pub fn cells(&self) -> usize {
        self.array().rows
    }

    /// m, the nodes that a stripe lies on.
    pub fn nodes(&self) -> usize {
        self.array().nodes()
    }

    /// k: every part can be read through this many disjoint sets of nodes.
    pub fn availability(&self) -> usize {
        self.0.availability
    }

    /// How many nodes can be lost, whichever they are: P for `rs:D+P`, and otherwise at least k - 1.
    ///
    /// The first call tries larger and larger sets of lost nodes, by rank. It is exact for every
    /// `layered` code, and wherever the sets are few enough to try in some tens of milliseconds.
    /// Beyond that it may be too low, and is never too high.
    pub fn survives(&self) -> usize {
        *self.0.survives.get_or_init(|| match self.is_xor() {
            true => survival::losses_survived(self.array(), self.survives_by_sets()),
            false => self.survives_by_sets(),
        })
    }

    /// The losses that are survived for a reason that takes no search, which is all that release 1
    /// knows of: k - 1, or P for `rs:D+P`.
    pub(crate) fn survives_by_sets(&self) -> usize {
        if self.is_xor() { self.availability() - 1 } else { self.nodes() - self.parts() }
    }

    /// The bytes stored for each byte of data, tm/p.
    pub fn overhead(&self) -> f64 {
        (self.cells() * self.nodes()) as f64 / self.parts() as f64
    }

    /// Whether cells are plain XORs of parts, as in every layout but `rs:D+P`.
    pub fn is_xor(&self) -> bool {
        !matches!(self.0.sets, Sets::ReedSolomon)
    }

    /// Whether every part is stored as it is on some node, so that a healthy read decodes nothing.
    pub fn is_direct(&self) -> bool {
        self.array().all_parts().all(|part| !self.homes(part).is_empty())
    }

    /// The cells of `node`, each as the parts that it combines; `None` if there is no such node.
    /// Nodes and parts count from 0.
    pub fn column(&self, node: usize) -> Option<Vec<Vec<usize>>> {
        let cells = self.array().written(self.array().all_columns().nth(node)?);
        Some(cells.into_iter().map(|cell| cell.into_iter().map(usize::from).collect()).collect())
    }

    /// k disjoint sets of nodes that each give `part`, those that read the fewest cells first;
    /// `None` if there is no such part.
    pub fn recovery_sets(&self, part: usize) -> Option<Vec<Vec<usize>>> {
        let routes = &self.routes(self.array().all_parts().nth(part)?)[..self.availability()];
        Some(routes.iter().map(|route| route.columns.iter().map(|x| x.index()).collect()).collect())
    }

    /// The cells that each of the [recovery sets](Self::recovery_sets) of `part` reads, as (node,
    /// row) in ascending order. In an XOR layout the part is their XOR.
    pub fn recovery_cells(&self, part: usize) -> Option<Vec<Vec<(usize, usize)>>> {
        let routes = &self.routes(self.array().all_parts().nth(part)?)[..self.availability()];
        let place = |(cell, _): &(Cell, u8)| (cell.column.index(), cell.row.into());
        Some(routes.iter().map(|route| route.terms.iter().map(place).collect()).collect())
    }

    /// What a repair reads to rebuild `node` when all the others are well; `None` if there is no
    /// such node, or if the others cannot rebuild it.
    pub fn rebuild_cost(&self, node: usize) -> Option<RebuildCost> {
        let lost = self.array().all_columns().nth(node)?;
        let others: Vec<Column> = self.array().all_columns().filter(|&x| x != lost).collect();
        let plan = self.plan_rebuild(&[lost], &others);
        let nodes = plan.reads.chunk_by(|a, b| a.column == b.column).count();
        plan.is_complete().then_some(RebuildCost { cells: plan.reads.len(), nodes })
    }

    fn array(&self) -> &Array {
        &self.0.array
    }

    /// Only layered codes, and users' codes that may be such, are planned through their groups.
    fn layers(&self) -> Option<&Layers> {
        let may_have = matches!(self.0.sets, Sets::Layered) || self.0.spec.starts_with("file:");
        self.0.layers.get_or_init(|| may_have.then(|| Layers::find(self.array()))?).as_ref()
    }

    /// Whether the cells have the groups and wide checks of a layered code, whatever its name.
    pub(crate) fn is_layered(&self) -> bool {
        self.layers().is_some()
    }

    /// For a layered code, how to make each cell that is not a part from few earlier ones.
    pub(crate) fn encoding_steps(&self) -> Option<&[Step]> {
        Some(self.layers()?.encoding(self.array()))
    }

    /// For a layered code, cells of little total `cost` that give `wanted`, if any do. A cell with
    /// no cost cannot be read. For one symbol whose group cannot give it, the cost is the least.
    pub(crate) fn cheap_reads(
        &self,
        wanted: &[Symbol],
        cost: &dyn Fn(Cell) -> Option<u8>,
    ) -> Option<Vec<Cell>> {
        self.layers()?.reads(self.array(), wanted, cost)
    }

    /// Whether the cell is a long sum of a layered code, which is slow to decode from.
    pub(crate) fn is_wide(&self, cell: Cell) -> bool {
        self.terms(cell).len() >= layered::MAX_GROUP_CELLS && self.is_layered()
    }

    /// About what `user_bytes` take on all nodes together.
    pub(crate) fn coded_bytes(&self, user_bytes: u64) -> u64 {
        (user_bytes as f64 * self.overhead()) as u64
    }

    /// The cell as a combination of parts, in ascending order. In an XOR layout all factors are 1.
    pub(crate) fn terms(&self, cell: Cell) -> &[(Part, u8)] {
        self.array().terms(cell)
    }

    /// The cells that are exactly `part`, in ascending order. There may be none.
    pub(crate) fn homes(&self, part: Part) -> &[Cell] {
        self.array().homes(part)
    }

    /// At least k disjoint recovery sets, fewest cells first, in the same order every time.
    pub(crate) fn routes(&self, part: Part) -> &[Route] {
        self.0.routes[part.index()].get_or_init(|| {
            let sets = match &self.0.sets {
                Sets::Matched => recovery::local_sets(self.array(), part),
                Sets::ReedSolomon => reed_solomon::recovery_sets(self.array(), part),
                Sets::Listed(sets) => sets[part.index()].clone(),
                Sets::Layered => {
                    let home = self.homes(part)[0];
                    let layers = self.layers().expect("a layered code has layers");
                    let sets = [vec![home], layers.mates(self.array(), home)];
                    return sets.map(|cells| Route::through(self.array(), part, &cells)).into();
                }
            };
            assert!(sets.len() >= self.availability(), "{self} has too few sets for {part:?}");
            recovery::verified(self.array(), part, sets)
        })
    }

    /// Goes through `at_hand` in order of preference, and stops once all of `wanted` is spanned.
    pub(crate) fn solve(&self, wanted: &[Symbol], at_hand: &[Cell]) -> Plan {
        solve::solve(self.array(), wanted, at_hand)
    }

    /// Wants every cell of `columns`, column-major, and reads as few cells of `usable` as it can.
    /// The reads of one column are adjacent.
    pub(crate) fn plan_rebuild(&self, columns: &[Column], usable: &[Column]) -> Plan {
        let key = [columns.to_vec(), usable.to_vec()];
        if let Some(plan) = self.0.rebuilds.lock().get(&key) {
            return plan.clone();
        }
        let searched = || rebuild::plan_rebuild(self.array(), columns, usable);
        let plan = match self.rebuild_by_groups(columns, usable) {
            None => searched(),
            Some(plan) if matches!(self.0.sets, Sets::Layered) => plan,
            // A user's code may have groups by chance, and better ways too.
            Some(plan) => std::cmp::min_by_key(searched(), plan, |plan| plan.reads.len()),
        };
        let mut cache = self.0.rebuilds.lock();
        if cache.len() == CACHED_PLANS {
            cache.clear();
        }
        cache.insert(key, plan.clone());
        plan
    }

    fn rebuild_by_groups(&self, columns: &[Column], usable: &[Column]) -> Option<Plan> {
        let wanted: Vec<_> = self.array().cells_of(columns).into_iter().map(Symbol::Cell).collect();
        let reads =
            self.cheap_reads(&wanted, &|cell| usable.contains(&cell.column).then_some(1))?;
        Some(self.solve(&wanted, &reads))
    }
}

impl FromStr for Layout {
    type Err = Error;

    /// # Errors
    ///
    /// [`InvalidInput`](crate::ErrorKind::InvalidInput) if there is no such layout, if it has
    /// over 4,096 nodes or 1,024 parts, or if its file is unreadable or has a mistake.
    fn from_str(spec: &str) -> Result<Self> {
        match spec.split_once(':') {
            Some((name, path)) if name.trim().eq_ignore_ascii_case("file") => {
                notation::read_file(path)
            }
            _ => Spec::parse(spec)?.build(),
        }
    }
}

impl fmt::Display for Layout {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(&self.0.spec)
    }
}

impl fmt::Debug for Layout {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_tuple("Layout").field(&self.0.spec).finish()
    }
}

impl PartialEq for Layout {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
            || (self.availability() == other.availability() && self.array() == other.array())
    }
}

impl Eq for Layout {}
