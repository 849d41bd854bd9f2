//! The table behind `best:M,K` and `direct:M,K`.

use std::cmp::Ordering;

use duplet::Layout;

use crate::files::from_text;
use crate::{assert_recovery_sets, layout};

/// The (p, t) that a short simulated annealing reaches, for m from 4 to 12 and k from 3 up.
const BASELINE: [&[(usize, usize)]; 9] = [
    &[(12, 7)],
    &[(5, 2), (6, 4)],
    &[(3, 1), (2, 1), (4, 3)],
    &[(7, 2), (3, 1), (21, 11), (14, 11)],
    &[(4, 1), (24, 7), (24, 10), (16, 9)],
    &[(9, 2), (18, 5), (6, 2), (9, 4)],
    &[(5, 1), (30, 7), (7, 2), (5, 2)],
    &[(11, 2), (33, 7), (11, 3), (22, 7)],
    &[(6, 1), (36, 7), (4, 1), (7, 2)],
];

fn compare(layout: &Layout, cells_in_all: usize, parts: usize) -> Ordering {
    (layout.nodes() * layout.cells() * parts).cmp(&(cells_in_all * layout.parts()))
}

#[test]
fn every_entry_is_what_its_name_says() {
    for line in include_str!("../../src/layout/best.txt").lines().filter(|x| !x.starts_with('#')) {
        let (name, code) = line.split_once(" = ").unwrap();
        let entry = layout(name);
        assert!(name.ends_with(&format!(":{},{}", entry.nodes(), entry.availability())), "{name}");
        assert_eq!(entry.is_direct(), name.starts_with("direct"), "{name}");
        assert!(entry.parts() <= 64 && entry.cells() <= 32, "{name}");
        assert_recovery_sets(&entry, 2);
        let as_written = from_text(code.replace('|', "\n").as_bytes()).unwrap();
        assert!((0..=entry.nodes()).all(|node| entry.column(node) == as_written.column(node)));
    }
}

#[test]
fn every_feasible_size_has_a_code_and_more_nodes_never_cost_more() {
    for k in 1..=8 {
        let mut before = [f64::INFINITY; 2];
        for m in k..=17 {
            let codes = ["best", "direct"].map(|kind| layout(&format!("{kind}:{m},{k}")));
            assert!(codes.iter().all(|code| code.nodes() <= m && code.availability() == k));
            let [best, direct] = codes.map(|code| code.overhead());
            assert!(best <= direct && best <= before[0] && direct <= before[1], "{m},{k}");
            assert!(direct < k as f64 || m == k || k == 1, "{m},{k} is no better than copies");
            before = [best, direct];
        }
    }
}

#[test]
fn the_baseline_is_matched_everywhere_and_often_beaten() {
    let wins = |kind: &str| {
        let mut wins = 0;
        for (row, m) in BASELINE.iter().zip(4..) {
            for (&(parts, cells), k) in row.iter().zip(3..) {
                let order = compare(&layout(&format!("{kind}:{m},{k}")), m * cells, parts);
                assert!(order.is_le(), "{kind}:{m},{k}");
                wins += usize::from(order.is_lt());
            }
        }
        wins
    };
    assert_eq!(BASELINE.concat().len(), 30);
    assert_eq!((wins("best"), wins("direct")), (24, 14), "docs/codes.md gives these counts");
}

#[test]
fn the_overheads_in_the_docs_are_current() {
    for m in 3..=16 {
        let entry = |k| match ["direct", "best"]
            .map(|kind| format!("{kind}:{m},{k}").parse::<Layout>())
        {
            [Ok(direct), Ok(best)] if best == direct => format!("{:.2}", direct.overhead()),
            [Ok(direct), Ok(best)] => format!("{:.2} ({:.2})", direct.overhead(), best.overhead()),
            _ => String::new(),
        };
        let row = format!("| {m} | {} |", (2..=8).map(entry).collect::<Vec<_>>().join(" | "));
        assert!(include_str!("../../docs/codes.md").contains(&row), "{row}");
    }
}
