//! The table behind `layered:M,F,R`.

use std::cmp::Ordering;

use duplet::Layout;

use crate::files::from_text;
use crate::{assert_recovery_sets, columns_of, layout, refusal, survives_any};

/// What a second of simulated annealing reaches, as [m, F, R, t, p].
#[rustfmt::skip]
const BASELINE: [[usize; 5]; 25] = [
    [4, 2, 2, 2, 4], [5, 2, 2, 6, 17], [6, 2, 2, 5, 18], [7, 2, 2, 6, 26], [8, 2, 2, 6, 30],
    [9, 2, 2, 8, 46], [10, 2, 2, 6, 38], [12, 2, 2, 8, 62], [16, 2, 2, 6, 62],
    [7, 2, 3, 4, 19], [8, 2, 3, 7, 39], [10, 2, 3, 6, 43], [12, 2, 3, 6, 52], [16, 2, 3, 5, 58],
    [7, 3, 2, 3, 11], [8, 3, 2, 6, 26], [9, 3, 2, 8, 42], [10, 3, 2, 3, 17], [12, 3, 2, 5, 36],
    [12, 3, 2, 8, 58], [16, 3, 2, 3, 29], [16, 3, 2, 6, 59],
    [10, 3, 3, 6, 38], [12, 3, 3, 6, 48], [16, 3, 3, 5, 55],
];

/// Each line's layout, and the m, F and R of its name.
fn entries() -> impl Iterator<Item = (Layout, [usize; 3], &'static str)> {
    let lines = include_str!("../../src/layout/layered/table.txt").lines();
    lines.filter(|line| !line.starts_with('#')).map(|line| {
        let (name, code) = line.split_once(" = ").unwrap();
        let numbers = name.split([':', ',']).skip(1).map(|number| number.parse().unwrap());
        (layout(name), numbers.collect::<Vec<_>>().try_into().unwrap(), code)
    })
}

#[test]
fn every_entry_survives_what_its_name_says() {
    for (entry, [nodes, losses, _], code) in entries() {
        assert_eq!((entry.nodes(), entry.survives()), (nodes, losses), "{entry}");
        assert!(survives_any(&entry, losses) && !survives_any(&entry, losses + 1), "{entry}");
        let cell = |sum: &str| {
            sum.trim().split('+').map(|x| 1 << (x[1..].parse::<u32>().unwrap() - 1)).sum::<u128>()
        };
        let written = code.split('|').map(|node| node.split(',').map(cell).collect::<Vec<_>>());
        assert_eq!(columns_of(&entry), written.collect::<Vec<_>>(), "{entry}");
    }
}

#[test]
fn every_entry_reads_and_rebuilds_a_cell_from_r_others() {
    for (entry, [nodes, _, reads], _) in entries() {
        assert!(entry.is_direct() && entry.availability() == 2, "{entry}");
        assert_recovery_sets(&entry, reads);
        for part in 0..entry.parts() {
            let cells = entry.recovery_cells(part).unwrap();
            assert!(cells[0].len() == 1 && cells[1].len() <= reads, "{entry}");
        }
        for node in 0..nodes {
            let cost = entry.rebuild_cost(node).unwrap();
            assert!(cost.cells <= reads * entry.cells(), "{entry}");
        }
    }
}

#[test]
fn every_possible_size_has_a_code_and_more_room_never_costs_more() {
    for losses in 1..=4 {
        let mut before = [f64::INFINITY; 2];
        for nodes in losses + 1..=25 {
            let codes = ["", ",3"].map(|reads| layout(&format!("layered:{nodes},{losses}{reads}")));
            assert!(codes.iter().all(|it| it.nodes() <= nodes && it.survives() == losses));
            let [two, three] = codes.map(|code| code.overhead());
            assert!(three <= two && two <= before[0] && three <= before[1], "{nodes},{losses}");
            let paper = layout(&format!("direct:{nodes},{}", losses + 1)).overhead();
            assert!(two < paper || (two == paper && (losses == 1 || nodes == losses + 1)));
            before = [two, three];
        }
    }
}

#[test]
fn the_baseline_is_matched_everywhere_and_often_beaten() {
    let order = |[nodes, losses, reads, cells, parts]: [usize; 5]| {
        let ours = layout(&format!("layered:{nodes},{losses},{reads}"));
        (ours.nodes() * ours.cells() * parts).cmp(&(nodes * cells * ours.parts()))
    };
    let count = |wanted| BASELINE.into_iter().filter(|&code| order(code) == wanted).count();
    let counts = [Ordering::Less, Ordering::Equal, Ordering::Greater].map(count);
    assert_eq!(counts, [14, 11, 0], "docs/codes.md gives these counts");
}

#[test]
fn the_fano_code_survives_three_as_a_file_too() {
    let (.., code) = entries().find(|entry| entry.1 == [7, 3, 2]).unwrap();
    let fano = from_text(code.replace('|', "\n").as_bytes()).unwrap();
    assert_eq!((fano.availability(), fano.survives()), (3, 3));
    assert_eq!(fano.rebuild_cost(0).unwrap().cells, 6);
}

#[test]
fn names_are_read_kindly_and_wrong_ones_are_explained() {
    assert_eq!(layout(" Layered: 12, 3, 2").to_string(), "layered:12,3");
    assert_eq!(layout("layered:12,3,3").to_string(), "layered:12,3,3");
    assert_eq!(layout("layered:4,3"), layout("copies:4"));
    assert_eq!(layout("layered:4000000000,2"), layout("layered:24,2"));
    for spec in ["", ":12", ":12,0", ":12,3,1", ":12,3,4", ":9+3", ":12,3,2,1", ":-1,2"] {
        assert!(refusal(&format!("layered{spec}")).contains("as in layered:12,3"), "{spec}");
    }
    assert!(refusal("layered:3,3").contains("F must be less than M"));
    assert!(refusal("layered:12,5").contains("ends at F = 4"));
}

#[test]
fn the_overheads_in_the_docs_are_current() {
    for nodes in (4..=16).chain([20, 24]) {
        let entry = |losses: usize| {
            let overhead = |reads: usize| {
                let code = format!("layered:{nodes},{losses},{reads}").parse::<Layout>().ok()?;
                let singleton = code.cells() * (nodes - losses) == code.parts();
                let is_least = singleton && code.nodes() == nodes
                    || code.nodes() * code.cells() * reads == code.parts() * (reads + 1);
                let mark = if is_least { "**" } else { "" };
                Some(format!("{mark}{:.3}{mark}", code.overhead()))
            };
            let reed_solomon = (nodes > losses).then(|| nodes as f64 / (nodes - losses) as f64);
            let cells = [overhead(2), overhead(3), reed_solomon.map(|it| format!("{it:.2}"))];
            cells.map(Option::unwrap_or_default).join(" | ")
        };
        let row = format!("| {nodes} | {} |", [2, 3, 4].map(entry).join(" | "));
        assert!(include_str!("../../docs/codes.md").contains(&row), "{row}");
    }
}

#[test]
fn the_chart_in_the_docs_is_current() {
    let drawn = std::fs::read_to_string("docs/codes.svg").unwrap();
    assert!(crate::chart::draw().unwrap() == drawn, "run examples/codes_chart.rs");
}
