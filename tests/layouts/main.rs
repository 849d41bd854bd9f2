//! The codes, through the public API and the command.

mod advice;
mod best;
mod bounds;
#[expect(dead_code, reason = "its `main`")]
#[path = "../../examples/codes_chart.rs"]
mod chart;
#[cfg(feature = "cli")]
mod commands;
mod constructions;
mod files;
mod layered;
mod stored;

use std::collections::BTreeSet;

use duplet::{ErrorKind, Layout};

fn layout(spec: &str) -> Layout {
    spec.parse().unwrap_or_else(|error| panic!("{spec}: {error}"))
}

/// The cells of each node, with a bit for each part.
fn columns_of(layout: &Layout) -> Vec<Vec<u128>> {
    let sum = |parts: Vec<usize>| parts.iter().fold(0, |sum, part| sum | 1 << part);
    let cells = |node| layout.column(node).unwrap().into_iter().map(sum).collect();
    (0..layout.nodes()).map(cells).collect()
}

/// Whether the code survives any `losses`, without the library's algebra: the cells that are left
/// must have full rank on the parts that none of them holds as it is.
fn survives_any(layout: &Layout, losses: usize) -> bool {
    fn visit(columns: &[Vec<u128>], first: usize, lost: u32, more: usize, all: u128) -> bool {
        if more > 0 {
            let mut nodes = first..columns.len();
            return nodes.all(|node| visit(columns, node + 1, lost | 1 << node, more - 1, all));
        }
        let left = columns.iter().zip(0..).filter(|(_, node)| lost >> node & 1 == 0);
        let (mut missing, mut sums) = (all, Vec::with_capacity(128));
        for (cells, _) in left {
            for &cell in cells {
                if cell & (cell - 1) == 0 { missing &= !cell } else { sums.push(cell) }
            }
        }
        let (mut by_lowest_bit, mut rank) = ([0; 128], 0);
        for mut sum in sums {
            sum &= missing;
            while sum != 0 {
                let row = &mut by_lowest_bit[sum.trailing_zeros() as usize];
                if *row == 0 {
                    (*row, rank) = (sum, rank + 1);
                }
                sum ^= *row;
            }
        }
        rank == missing.count_ones()
    }
    visit(&columns_of(layout), 0, 0, losses, u128::MAX >> (128 - layout.parts()))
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
