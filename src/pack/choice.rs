//! Chooses the cells to read: a pure function of the layout and of how each cell stands.

use std::time::Duration;

use crate::layout::{Cell, Column, Layout, Plan, Route, Symbol};
use crate::node::Forecast;

/// How one cell stands, best first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Standing {
    Held,
    /// Asked for, and not yet late.
    Coming,
    /// The caller's own plan names it.
    Preferred,
    Unread,
    /// Its shard has failed an earlier read.
    Suspect,
    /// Late, damaged, or on a node that is away.
    Out,
}

/// The plan that should finish first. `forecasts` has one entry for each column.
pub(super) fn choose(
    layout: &Layout,
    wanted: &[Symbol],
    standing: &dyn Fn(Cell) -> Standing,
    forecasts: &[Forecast],
) -> Plan {
    if wanted.len() < layout.parts()
        && let Some(cells) = by_routes(layout, wanted, standing, forecasts)
            .or_else(|| by_wide_checks(layout, wanted, standing))
    {
        return layout.solve(wanted, &cells);
    }
    // Sums of cells form a matroid, so taking the cheapest independent cells first is optimal.
    let mut cells: Vec<_> = all_cells(layout).map(|cell| (standing(cell), cell)).collect();
    cells.retain(|(standing, _)| *standing != Standing::Out);
    cells.sort_by_cached_key(|&(standing, cell)| {
        let Forecast { wait, service } = forecasts[cell.column.index()];
        let terms = layout.terms(cell).len();
        // A sum costs a pass over the bytes, so it must be clearly sooner to win.
        let finish = wait + service + if terms > 1 { service / 2 } else { Duration::ZERO };
        let finish = if standing <= Standing::Preferred { Duration::ZERO } else { finish };
        (standing, layout.is_wide(cell), finish, terms)
    });
    layout.solve(wanted, &cells.into_iter().map(|(_, cell)| cell).collect::<Vec<_>>())
}

pub(super) fn all_cells(layout: &Layout) -> impl Iterator<Item = Cell> + use<> {
    let rows = layout.cells() as u16;
    let cells_of = move |column| (0..rows).map(move |row| Cell { column: Column(column), row });
    (0..layout.nodes() as u16).flat_map(cells_of)
}

/// The cells of the best sound recovery set of each wanted part, if each has one.
fn by_routes(
    layout: &Layout,
    wanted: &[Symbol],
    standing: &dyn Fn(Cell) -> Standing,
    forecasts: &[Forecast],
) -> Option<Vec<Cell>> {
    let mut chosen: Vec<Cell> = Vec::new();
    for symbol in wanted {
        let Symbol::Part(part) = *symbol else { return None };
        let is_sound = |route: &&Route| {
            route.terms.iter().all(|&(cell, _)| standing(cell) < Standing::Suspect)
        };
        let cost = |route: &&Route| {
            let cells = route.terms.iter().map(|&(cell, _)| cell);
            let to_read =
                cells.filter(|cell| standing(*cell) > Standing::Coming && !chosen.contains(cell));
            let (mut finish, mut work) = (Duration::ZERO, Duration::ZERO);
            for Forecast { wait, service } in to_read.map(|cell| forecasts[cell.column.index()]) {
                finish = finish.max(wait + service);
                work += service;
            }
            // Work is charged too: among sets that finish together, the fewest cells win.
            finish + work / 2
        };
        let route = layout.routes(part).iter().filter(is_sound).min_by_key(cost)?;
        chosen.extend(route.terms.iter().map(|&(cell, _)| cell));
    }
    chosen.sort();
    chosen.dedup();
    Some(chosen)
}

/// The fewest further cells that give parts of a layered code whose groups cannot, best first.
fn by_wide_checks(
    layout: &Layout,
    wanted: &[Symbol],
    standing: &dyn Fn(Cell) -> Standing,
) -> Option<Vec<Cell>> {
    // A rebuild wants cells, and brings a plan of its own.
    if wanted.iter().any(|symbol| matches!(symbol, Symbol::Cell(_))) {
        return None;
    }
    let cost = |cell| match standing(cell) {
        Standing::Held | Standing::Coming => Some(0),
        Standing::Preferred | Standing::Unread => Some(1),
        Standing::Suspect | Standing::Out => None,
    };
    let mut cells = layout.cheap_reads(wanted, &cost)?;
    cells.sort_by_cached_key(|&cell| standing(cell));
    Some(cells)
}
