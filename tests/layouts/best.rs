//! The table behind `best:M,K` and `direct:M,K`.

use std::cmp::Ordering;

use duplet::Layout;

use crate::files::from_text;
use crate::{assert_recovery_sets, layout, survives_any};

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
        let as_written = from_text(code.replace('|', "\n").as_bytes()).unwrap();
        let entry = layout(name);
        assert!(name.ends_with(&format!(":{},{}", entry.nodes(), entry.availability())), "{name}");
        assert_eq!(entry.is_direct(), name.starts_with("direct"), "{name}");
        assert!(as_written.parts() <= 64 && as_written.cells() <= 32, "{name}");
        assert_recovery_sets(&entry, 2);
        assert!(survives_any(&entry, entry.survives()), "{name}");
        if ["direct:8,7", "direct:9,8"].contains(&name) {
            assert!(entry.overhead() < as_written.overhead(), "{name} is constructed instead");
        } else {
            assert!((0..=entry.nodes()).all(|node| entry.column(node) == as_written.column(node)));
        }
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

/// The least disk that the bounds of docs/codes.md leave a linear code on `m` nodes or fewer.
fn least_overhead(m: usize, k: usize, is_direct: bool) -> f64 {
    let by_size = match m - k {
        _ if k == 1 => 1.0,
        0 => k as f64,
        1 => (k - 1) as f64 + 1.0 / k as f64,
        _ => least_overhead(m - 1, k - 1, false) * m as f64 / (m - 1) as f64,
    };
    by_size.max((2 * k).saturating_sub(m) as f64).max(if is_direct && k > 1 { 1.5 } else { 1.0 })
}

#[test]
fn the_overheads_in_the_docs_are_current_and_the_optimal_ones_are_marked() {
    for m in 3..=16 {
        let figure = |code: &Layout, is_direct| {
            let excess = code.overhead() - least_overhead(m, code.availability(), is_direct);
            assert!(excess > -1e-9, "{code} breaks a bound");
            let mark = if excess < 1e-9 { "**" } else { "" };
            format!("{mark}{:.2}{mark}", code.overhead())
        };
        let entry =
            |k| match ["direct", "best"].map(|kind| format!("{kind}:{m},{k}").parse::<Layout>()) {
                [Ok(direct), Ok(best)] if best == direct => figure(&direct, true),
                [Ok(direct), Ok(best)] => {
                    format!("{} ({})", figure(&direct, true), figure(&best, false))
                }
                _ => String::new(),
            };
        let row = format!("| {m} | {} |", (2..=8).map(entry).collect::<Vec<_>>().join(" | "));
        assert!(include_str!("../../docs/codes.md").contains(&row), "{row}");
    }
}
