//! The commands about codes, which need no store.

mod bounds;
mod layout;
mod picture;
mod plan;

pub use self::bounds::ShowBounds;
pub use self::layout::ShowLayout;
pub use self::plan::{Plan, Wishes};

use duplet::{Layout, RebuildCost};
use serde_json::{Value, json};

/// A layout wider than any store has its rebuilds costed on a sample of its nodes.
const MOST_COSTED_NODES: usize = 256;
const SAMPLE_NODES: usize = 32;

/// The JSON fields that every report of a layout has, and then those of `more`.
fn layout_json(layout: &Layout, mut more: Value) -> Value {
    let mut json = json!({
        "spec": layout.to_string(),
        "p": layout.parts(),
        "t": layout.cells(),
        "m": layout.nodes(),
        "k": layout.availability(),
        "survives": layout.survives(),
        "overhead": layout.overhead(),
        "xor": layout.is_xor(),
        "direct": layout.is_direct(),
    });
    if let (Some(fields), Some(more)) = (json.as_object_mut(), more.as_object_mut()) {
        fields.append(more);
    }
    json
}

/// Nodes and their costs; empty if the layout survives no loss.
fn rebuild_costs(layout: &Layout) -> Vec<(usize, RebuildCost)> {
    let nodes: Vec<usize> = match layout.nodes() {
        _ if layout.survives() == 0 => Vec::new(),
        all @ ..=MOST_COSTED_NODES => (0..all).collect(),
        all => (0..SAMPLE_NODES).map(|at| at * (all - 1) / (SAMPLE_NODES - 1)).collect(),
    };
    nodes.into_iter().filter_map(|node| Some((node, layout.rebuild_cost(node)?))).collect()
}

/// The cells read for each cell rebuilt, on average.
fn reads_per_cell(layout: &Layout, costs: &[(usize, RebuildCost)]) -> Option<f64> {
    let reads: usize = costs.iter().map(|(_, cost)| cost.cells).sum();
    (!costs.is_empty()).then(|| reads as f64 / (costs.len() * layout.cells()) as f64)
}

/// The cells of `node` in the paper's notation. A Reed-Solomon parity is no plain sum, and is `rN`.
fn cell_names(layout: &Layout, node: usize) -> Vec<String> {
    if !layout.is_xor() && node >= layout.parts() {
        return vec![format!("r{}", node - layout.parts() + 1)];
    }
    let name = |parts: Vec<usize>| {
        parts.iter().map(|part| format!("x{}", part + 1)).collect::<Vec<_>>().join("+")
    };
    layout.column(node).into_iter().flatten().map(name).collect()
}
