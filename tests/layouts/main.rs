//! The codes, through the public API and the command.

mod advice;
mod best;
mod bounds;
#[cfg(feature = "cli")]
mod commands;
mod constructions;
mod files;
mod stored;

use std::collections::BTreeSet;

use duplet::{ErrorKind, Layout};

fn layout(spec: &str) -> Layout {
    spec.parse().unwrap_or_else(|error| panic!("{spec}: {error}"))
}

/// The message with which `spec` is refused.
fn refusal(spec: &str) -> String {
    let error = spec.parse::<Layout>().expect_err(spec);
    assert_eq!(error.kind(), ErrorKind::InvalidInput, "{spec}");
    error.to_string()
}

/// Checks, without the library's algebra, that each part has k disjoint sets of at most `locality`
/// nodes whose named cells XOR to it.
fn assert_recovery_sets(layout: &Layout, locality: usize) {
    let columns: Vec<_> = (0..layout.nodes()).map(|node| layout.column(node).unwrap()).collect();
    assert!(columns.iter().all(|column| column.len() == layout.cells()));
    for part in 0..layout.parts() {
        let sets = layout.recovery_sets(part).unwrap();
        assert_eq!(sets.len(), layout.availability());
        let mut taken = BTreeSet::new();
        for (set, cells) in sets.iter().zip(layout.recovery_cells(part).unwrap()) {
            assert!(
                set.len() <= locality && set.iter().all(|&node| taken.insert(node)),
                "{layout}"
            );
            let mut sum = BTreeSet::new();
            for (node, row) in cells {
                assert!(set.contains(&node));
                sum = &sum ^ &columns[node][row].iter().copied().collect();
            }
            assert_eq!(sum, BTreeSet::from([part]), "{layout}");
        }
    }
}
