//! The named layouts have the sizes that the paper proves.

use std::collections::BTreeSet;

use duplet::Layout;

use crate::{assert_recovery_sets, layout, refusal};

fn sizes(layout: &Layout) -> [usize; 4] {
    [layout.parts(), layout.cells(), layout.nodes(), layout.availability()]
}

#[test]
fn sizes_are_as_published() {
    for (spec, expected, overhead) in [
        ("simplex:2", [2, 1, 3, 2], 1.5),
        ("simplex:3", [3, 1, 7, 4], 2.333),
        ("simplex:4", [4, 1, 15, 8], 3.75),
        ("fvy", [12, 7, 4, 3], 2.333),
        ("small:2", [3, 2, 9, 7], 6.0),
        ("small:3", [4, 3, 6, 5], 4.5),
        ("small:5", [6, 5, 9, 8], 7.5),
        ("optimal:2,2", [4, 2, 10, 7], 5.0),
        ("optimal:3,2", [5, 3, 50, 38], 30.0),
        ("optimal:3,3", [6, 3, 35, 25], 17.5),
        ("general:5,2", [5, 2, 45, 29], 18.0),
        ("general:6,2", [6, 2, 129, 79], 43.0),
        ("general:7,3", [7, 3, 231, 156], 99.0),
        ("general:8,2", [8, 2, 2124, 1221], 531.0),
        ("copies:3", [1, 1, 3, 3], 3.0),
    ] {
        let layout = layout(spec);
        assert_eq!((sizes(&layout), layout.to_string()), (expected, spec.into()));
        assert_eq!(layout.survives(), layout.availability() - 1);
        assert!((layout.overhead() - overhead).abs() < 1e-3, "{spec}");
        assert!(layout.is_xor() && layout.is_direct());
        assert_recovery_sets(&layout, 2);
    }
}

#[test]
fn reed_solomon_survives_its_parities() {
    for (data, parity, k) in [(4, 3, 2), (2, 5, 4), (1, 2, 3), (10, 4, 2)] {
        let layout = layout(&format!("rs:{data}+{parity}"));
        assert_eq!((sizes(&layout), layout.survives()), ([data, 1, data + parity, k], parity));
        let mut nodes = layout.recovery_sets(0).unwrap().concat();
        nodes.sort_unstable();
        assert_eq!(nodes, (0..1 + (k - 1) * data).collect::<Vec<_>>());
        assert_eq!(layout.rebuild_cost(0).map(|cost| (cost.cells, cost.nodes)), Some((data, data)));
    }
}

#[test]
fn rebuilds_read_the_fewest_cells() {
    for (spec, expected) in [
        ("simplex:2", &[2][..]),
        ("simplex:3", &[2]),
        ("simplex:4", &[2]),
        ("fvy", &[9]),
        ("small:2", &[2, 3]),
        ("small:3", &[3, 4]),
        ("optimal:2,2", &[2, 3]),
        ("general:5,2", &[2, 3]),
        ("copies:2", &[1]),
    ] {
        let layout = layout(spec);
        let cells = (0..layout.nodes()).map(|node| layout.rebuild_cost(node).unwrap().cells);
        assert_eq!(cells.collect::<BTreeSet<_>>(), expected.iter().copied().collect(), "{spec}");
    }
    assert_eq!(layout("fvy").rebuild_cost(0).unwrap().nodes, 3);
    assert_eq!(layout("copies:1").rebuild_cost(0), None);
}

#[test]
fn fvy_has_the_recovery_sets_that_the_paper_names() {
    assert_eq!(layout("fvy").recovery_sets(4).unwrap(), [&[0][..], &[1], &[2, 3]]);
    assert_eq!(layout("fvy").recovery_sets(10).unwrap(), [&[1][..], &[2], &[0, 3]]);
    assert_eq!((layout("fvy").recovery_sets(12), layout("fvy").column(4)), (None, None));
}

#[test]
fn a_code_is_equal_under_any_name_or_spelling() {
    assert_eq!(layout("general:4,2"), layout("optimal:2,2"));
    assert_eq!(layout("best:7,4"), layout("simplex:3"));
    assert_ne!(layout("simplex:2"), layout("rs:2+1"));
    assert_eq!(layout(" Optimal: 3, 2 ").to_string(), "optimal:3,2");
    assert_eq!(layout("RS:4 + 2").to_string(), "rs:4+2");
}

#[test]
fn wrong_names_are_refused_with_the_right_form() {
    for (spec, advice) in [
        ("", "the layouts are"),
        ("raid5", "simplex:P"),
        ("simplex", "as in simplex:3"),
        ("simplex:0", "P >= 1"),
        ("simplex:-1", "P >= 1"),
        ("simplex:3,1", "as in simplex:3"),
        ("optimal:2,3", "1 <= D <= T"),
        ("optimal:1,1", "T >= 2"),
        ("general:5,3", "P >= 2T"),
        ("fvy:1", "fvy alone"),
        ("copies:0", "K >= 1"),
        ("rs:6,4", "rs:D+P"),
        ("rs:4+0", "at least 1"),
        ("best:7", "as in best:7,4"),
        ("best:3,4", "at most M"),
        ("best:16,9", "ends at K = 8"),
        ("\x1b[2J", r"\u{1b}"),
    ] {
        assert!(refusal(spec).contains(advice), "{}", refusal(spec));
    }
}

#[test]
fn a_code_over_a_limit_is_counted_and_refused() {
    for (spec, fact) in [
        ("simplex:13", "m = 8191 nodes"),
        ("simplex:64", "m = 18446744073709551615 nodes"),
        ("optimal:7,7", "m = 6435 nodes"),
        ("copies:4097", "m = 4097 nodes"),
        ("small:1025", "p = 1026 parts"),
        ("general:4096,2", "the limits are m = 4096 and p = 1024"),
        ("general:4097,2", "counted up to p = 4096"),
        ("optimal:4294967295,4294967295", "counted up to p = 4096"),
        ("rs:250+7", "at most 256 nodes"),
    ] {
        assert!(refusal(spec).contains(fact), "{}", refusal(spec));
    }
    assert_eq!(layout("simplex:12").recovery_sets(0).unwrap().len(), 2048);
}
