//! Plans and recipes, which only the crate sees. The public side is tested in `tests/layouts`.

use super::solve::Term;
use super::*;

const SMALL: [&str; 13] = [
    "simplex:2",
    "simplex:3",
    "fvy",
    "small:2",
    "small:3",
    "small:5",
    "optimal:2,2",
    "copies:3",
    "rs:4+3",
    "layered:4,2",
    "layered:5,3",
    "layered:7,3",
    "layered:7,2,3",
];

fn layout(spec: &str) -> Layout {
    spec.parse().unwrap()
}

/// The columns in `set`, and the others.
fn split(layout: &Layout, set: u32) -> (Vec<Column>, Vec<Column>) {
    layout.array().all_columns().partition(|column| set >> column.0 & 1 == 1)
}

fn value(layout: &Layout, cell: Cell, data: &[u8]) -> u8 {
    let terms = layout.terms(cell).iter();
    terms.fold(0, |sum, &(part, factor)| sum ^ field::mul(data[part.index()], factor))
}

fn run(layout: &Layout, plan: &Plan, data: &[u8]) -> Vec<u8> {
    let term = |x: &Term| field::mul(value(layout, plan.reads[x.input], data), x.factor);
    plan.sums.iter().flatten().map(|sum| sum.iter().map(term).fold(0, |a, b| a ^ b)).collect()
}

#[test]
fn exactly_the_promised_losses_are_survived() {
    let mut random = fastrand::Rng::with_seed(1);
    for layout in SMALL.map(layout) {
        let data: Vec<u8> = (0..layout.parts()).map(|_| random.u8(..)).collect();
        let wanted: Vec<Symbol> = layout.array().all_parts().map(Symbol::Part).collect();
        let mut least_fatal = usize::MAX;
        for set in 0..1 << layout.nodes() {
            let (lost, left) = split(&layout, set);
            let mut cells = layout.array().cells_of(&left);
            random.shuffle(&mut cells);
            let plan = layout.solve(&wanted, &cells);
            let rebuild = layout.plan_rebuild(&lost, &left);
            assert_eq!(plan.is_complete(), rebuild.is_complete());
            assert!(rebuild.reads.iter().all(|cell| left.contains(&cell.column)));
            if !plan.is_complete() {
                least_fatal = least_fatal.min(lost.len());
                continue;
            }
            assert_eq!(run(&layout, &plan, &data), data);
            let lost = layout.array().cells_of(&lost);
            let expected: Vec<u8> = lost.iter().map(|&cell| value(&layout, cell, &data)).collect();
            assert_eq!(run(&layout, &rebuild, &data), expected);
        }
        assert_eq!(least_fatal, layout.survives() + 1, "{layout}");
    }
}

#[test]
fn solve_prefers_earlier_cells_and_reads_no_idle_one() {
    let layout = layout("simplex:3");
    let cells = |columns: &[u16]| -> Vec<Cell> {
        columns.iter().map(|&column| Cell { column: Column(column), row: 0 }).collect()
    };
    let first = [Symbol::Part(Part(0))];
    assert_eq!(layout.solve(&first, &cells(&[2, 3, 1, 0])).reads, cells(&[3, 1]));
    assert_eq!(layout.solve(&first, &cells(&[2, 3, 0, 1])).reads, cells(&[0]));
    let plan = layout.solve(&[first[0], Symbol::Part(Part(1))], &cells(&[2, 5]));
    assert!(plan.sums[0].is_none() && plan.sums[1].is_some());
}

#[test]
fn routes_give_their_part() {
    let mut random = fastrand::Rng::with_seed(2);
    for layout in SMALL.into_iter().chain(["general:7,3", "rs:2+5", "small:70"]).map(layout) {
        let data: Vec<u8> = (0..layout.parts()).map(|_| random.u8(..)).collect();
        for part in layout.array().all_parts() {
            assert!(layout.routes(part).is_sorted_by_key(|route| route.terms.len()));
            for route in layout.routes(part) {
                assert!(route.terms.iter().all(|(cell, _)| route.columns.contains(&cell.column)));
                let term = |&(cell, factor)| field::mul(value(&layout, cell, &data), factor);
                assert_eq!(route.terms.iter().map(term).fold(0, |a, b| a ^ b), data[part.index()]);
            }
        }
    }
}

#[test]
fn rebuilds_of_random_codes_read_as_little_as_brute_force() {
    let mut random = fastrand::Rng::with_seed(3);
    for _ in 0..60 {
        let mut cell = || {
            let set = random.u8(1..64);
            (0..6).filter(|part| set >> part & 1 == 1).collect::<Vec<u16>>()
        };
        let array = Array::xor(6, (0..5).map(|_| vec![cell(), cell()])).unwrap();
        let usable: Vec<Column> = array.all_columns().skip(1).collect();
        let wanted: Vec<Symbol> = array.column(Column(0)).map(Symbol::Cell).collect();
        let cells = array.cells_of(&usable);
        let complete = |set: &u32| {
            let chosen = (0..8).filter(|at| set >> at & 1 == 1).map(|at| cells[at]);
            solve::solve(&array, &wanted, &chosen.collect::<Vec<_>>()).is_complete()
        };
        let fewest = (0..256).filter(complete).map(|set| set.count_ones() as usize).min();
        let plan = rebuild::plan_rebuild(&array, &[Column(0)], &usable);
        assert_eq!(plan.is_complete().then_some(plan.reads.len()), fewest);
    }
}

#[test]
fn recipes_give_the_layout_back_whatever_its_name_means_now() {
    for layout in SMALL.into_iter().chain(["general:6,2"]).map(layout) {
        let again = Layout::from_recipe(layout.recipe()).unwrap();
        assert_eq!((&again, again.to_string()), (&layout, layout.to_string()));
        if let Recipe::Xor { parts, columns, .. } = layout.recipe() {
            let is_layered = matches!(layout.0.sets, Sets::Layered);
            let other_name = if is_layered { "layered:12,3" } else { "simplex:4" };
            let renamed = Recipe::Xor { spec: other_name.into(), parts, columns };
            assert_eq!(Layout::from_recipe(renamed).unwrap(), layout);
        }
    }
}

#[test]
fn bad_recipes_are_refused() {
    let xor = |parts, columns| Recipe::Xor { spec: "fvy".into(), parts, columns };
    for recipe in [
        xor(0, vec![vec![vec![0]]]),
        xor(2000, vec![vec![vec![0]]]),
        xor(1, vec![]),
        xor(1, vec![vec![]]),
        xor(1, vec![vec![vec![]]]),
        xor(1, vec![vec![vec![1]]]),
        xor(1, vec![vec![vec![0, 0]]]),
        xor(1, vec![vec![vec![0]], vec![vec![0], vec![0]]]),
        xor(1, vec![vec![vec![0]]; 4097]),
        xor(2, vec![vec![vec![0, 1]]; 3]),
        Recipe::ReedSolomon { data: 0, parity: 1 },
        Recipe::ReedSolomon { data: 200, parity: 57 },
    ] {
        let error = Layout::from_recipe(recipe).unwrap_err();
        assert_eq!(error.kind(), crate::ErrorKind::Corrupt);
    }
}

#[test]
fn a_layered_code_that_has_left_the_table_is_known_by_its_cells() {
    for line in include_str!("layered/table.txt").lines().filter(|line| !line.starts_with('#')) {
        let layout = layout(line.split(' ').next().unwrap());
        let Recipe::Xor { parts, columns, .. } = layout.recipe() else { unreachable!() };
        let stored = Recipe::Xor { spec: "layered:99,99".into(), parts, columns };
        let stored = Layout::from_recipe(stored).unwrap();
        assert_eq!((&stored, stored.survives()), (&layout, layout.survives()), "{layout}");
        assert!(stored.encoding_steps().is_some(), "{layout}");
    }
}

#[test]
fn reads_of_layered_codes_take_as_few_cells_as_brute_force() {
    for layout in ["layered:4,2", "layered:5,3", "layered:6,3,3", "layered:7,3"].map(layout) {
        let array = layout.array();
        // Every set of cells that adds up to zero.
        let mut zeros = vec![0u32];
        for check in array.parity_checks() {
            let check: u32 = check.iter().map(|&cell| 1 << array.index(cell)).sum();
            zeros.extend(zeros.clone().into_iter().map(|zero| zero ^ check));
        }
        for set in (0..1u32 << layout.nodes()).filter(|set| (2..=4).contains(&set.count_ones())) {
            let lost = array.cells_of(&split(&layout, set).0);
            let lost_bits: u32 = lost.iter().map(|&cell| 1 << array.index(cell)).sum();
            for &cell in &lost {
                let giving =
                    zeros.iter().filter(|&zero| zero & lost_bits == 1 << array.index(cell));
                let fewest = giving.map(|zero| zero.count_ones() as usize - 1).min();
                let wanted = [Symbol::Cell(cell)];
                let reads = layout.cheap_reads(&wanted, &|it| (!lost.contains(&it)).then_some(1));
                assert_eq!(reads.as_ref().map(Vec::len), fewest, "{layout}: {cell:?} in {set:b}");
                assert!(reads.is_none_or(|reads| layout.solve(&wanted, &reads).is_complete()));
            }
        }
    }
}

#[test]
fn the_reads_with_two_nodes_lost_in_the_docs_are_current() {
    let page = std::fs::read_to_string("docs/codes.md").unwrap();
    for layout in
        ["layered:6,2", "layered:8,2", "layered:7,3", "layered:8,3", "layered:12,3"].map(layout)
    {
        let mut counts = Vec::new();
        for set in (0..1u32 << layout.nodes()).filter(|set| set.count_ones() == 2) {
            let cost = |cell: Cell| (set >> cell.column.0 & 1 == 0).then_some(1);
            let lost = layout.array().all_parts().filter(|&x| cost(layout.homes(x)[0]).is_none());
            counts
                .extend(lost.map(|x| layout.cheap_reads(&[Symbol::Part(x)], &cost).unwrap().len()));
        }
        let share = |count: usize| count as f64 / counts.len() as f64;
        let row = format!(
            "| `{layout}` | {} | {} | {:.0}% | {:.1} | {} |",
            layout.parts(),
            layout.cells(),
            100.0 * share(counts.iter().filter(|&&cells| cells > 2).count()),
            share(counts.iter().sum()),
            counts.iter().max().unwrap(),
        );
        assert!(page.contains(&row), "{row}");
    }
}
