//! Losing nodes, and rebuilding them.

use std::fs;

use duplet::{Batch, Maintenance, PutOptions, Replacement, Store};

use crate::support::*;

/// Sizes around every boundary: alone in a pack, sharing one, and streamed over several.
fn put_boundary_sizes(site: &Site, store: &Store) -> Vec<(String, Vec<u8>)> {
    let (stripe, mut objects, mut shared) = (site.layout.parts() * CELL, Vec::new(), Batch::new());
    let edges = [1, BLOCK, CELL, site.layout.parts() * BLOCK, stripe, 3 * stripe];
    for size in edges.into_iter().flat_map(|edge| [edge - 1, edge, edge + 1]) {
        let bytes = noise(size as u64, size);
        put_packed(store, &format!("alone/{size}"), &bytes);
        objects.push((format!("alone/{size}"), bytes.clone()));
        if size <= CELL + 1 {
            let options = PutOptions::new().layout(site.layout.clone());
            add_put(store, &mut shared, &format!("shared/{size}"), &bytes, options);
            objects.push((format!("shared/{size}"), bytes));
        }
    }
    store.commit(shared).unwrap();
    let packs = (1usize << 20).next_multiple_of(3 * stripe);
    for (key, size) in [
        ("inline", 100),
        ("streamed/under", packs - 1),
        ("streamed/even", packs),
        ("streamed/over", packs + 1),
    ] {
        objects.push((key.to_owned(), noise(size as u64, size)));
        store.put(key, &objects[objects.len() - 1].1).unwrap();
    }
    objects
}

fn subsets(of: usize, size: usize) -> impl Iterator<Item = Vec<usize>> {
    let masks = (0u32..1 << of).filter(move |mask| mask.count_ones() as usize == size);
    masks.map(move |mask| (0..of).filter(|at| mask >> at & 1 == 1).collect())
}

fn survives_every_pattern(spec: &str) {
    let (site, store) = Site::new(spec);
    let objects = put_boundary_sizes(&site, &store);
    drop(store);
    let (small, streamed) = objects.split_at(objects.len() - 3);
    for (turn, lost) in subsets(site.layout.nodes(), site.layout.survives()).enumerate() {
        site.without(&lost, || {
            let store = site.open();
            assert_holds(&store, small);
            assert_holds(&store, &streamed[turn % 3..][..1]);
        });
    }
}

macro_rules! every_pattern {
    ($($name:ident: $spec:literal,)*) => {$(
        #[test]
        fn $name() {
            survives_every_pattern($spec);
        }
    )*};
}

every_pattern! {
    simplex_2_survives_every_pattern: "simplex:2",
    simplex_3_survives_every_pattern: "simplex:3",
    fvy_survives_every_pattern: "fvy",
    small_2_survives_every_pattern: "small:2",
    small_3_survives_every_pattern: "small:3",
    small_5_survives_every_pattern: "small:5",
    optimal_2_2_survives_every_pattern: "optimal:2,2",
    best_6_3_survives_every_pattern: "best:6,3",
    copies_3_survives_every_pattern: "copies:3",
    reed_solomon_survives_every_pattern: "rs:4+3",
}

#[test]
fn larger_layouts_survive_sampled_patterns() {
    let mut random = fastrand::Rng::with_seed(7);
    for spec in ["simplex:4", "optimal:3,3", "general:5,2"] {
        let (site, store) = Site::new(spec);
        let objects = put_boundary_sizes(&site, &store);
        drop(store);
        for _ in 0..4 {
            let lost = random.choose_multiple(0..site.layout.nodes(), site.layout.survives());
            site.without(&lost, || assert_holds(&site.open(), &objects));
        }
    }
}

#[test]
fn replaced_nodes_carry_the_store_when_the_others_are_lost() {
    for spec in ["simplex:3", "fvy", "small:3", "rs:4+3", "copies:2"] {
        let (site, store) = Site::new(spec);
        let objects = put_boundary_sizes(&site, &store);
        drop(store);
        let (nodes, lost) = (site.layout.nodes(), site.layout.survives());
        (0..lost).for_each(|at| fs::remove_dir_all(site.node(at)).unwrap());
        let store = site.open();
        let status = store.status().unwrap();
        let names: Vec<_> = (0..lost).map(|at| format!("node-{at}")).collect();
        let remedy = status.problems.last().unwrap().remedy.clone().unwrap();
        assert_eq!(
            (status.survives, remedy),
            (0, format!("duplet replace STORE {}", names.join(" ")))
        );
        // One at a time, so that the first ones are rebuilt without a write quorum.
        for at in 0..lost {
            let report = store
                .replace(&[Replacement::new(format!("node-{at}"))], &Maintenance::new())
                .unwrap();
            assert_eq!(report.healthy, at == lost - 1, "{spec}: {report:?}");
        }
        assert_clean(&store);
        assert_eq!(store.status().unwrap().survives, lost);
        drop(store);
        site.without(&Vec::from_iter(nodes - lost..nodes), || assert_holds(&site.open(), &objects));
    }
}

#[test]
fn a_rebuild_reads_the_fewest_cells() {
    for (spec, cells_read) in [("simplex:3", 2), ("fvy", 9), ("rs:4+3", 4), ("copies:3", 1)] {
        let (site, store) = Site::new(spec);
        put_packed(&store, "two stripes", &noise(1, 2 * site.layout.parts() * CELL));
        for at in 0..site.layout.nodes() {
            let shard = &site.shards(at)[0];
            let before = fs::read(shard).unwrap();
            fs::remove_file(shard).unwrap();
            let counted = || store.counters().iter().map(|node| node.bytes_read).sum::<u64>();
            let counted_before = counted();
            let report = store.repair(&Maintenance::new().known_only(true)).unwrap();
            assert_eq!(report.bytes_read, (2 * cells_read * CELL) as u64, "{spec}");
            assert_eq!((counted() - counted_before) as usize / CELL, 2 * cells_read, "{spec}");
            assert!(fs::read(shard).unwrap() == before, "{spec}: the rebuilt shard differs");
        }
    }
}

#[test]
fn a_failing_disk_gives_its_seat_to_another_and_is_refused_afterwards() {
    let (site, store) = Site::new("copies:1");
    let objects = fill(&store, 3, 20_000);
    let replacement = Replacement::new(site.node(0).to_str().unwrap()).with(site.node(9));
    for _rerun in 0..2 {
        assert!(
            store.replace(std::slice::from_ref(&replacement), &Maintenance::new()).unwrap().healthy
        );
    }
    site.without(&[0], || assert_holds(&site.open(), &objects));
    let both = duplet::Options::new().nodes([site.node(0), site.node(9)]).open_on_nodes().unwrap();
    let states: Vec<_> =
        both.status().unwrap().nodes.iter().map(|it| it.state.to_string()).collect();
    assert_eq!(states, ["online", "retired"]);
}

#[test]
fn a_short_absence_costs_only_what_was_missed() {
    let (site, store) = Site::new("simplex:3");
    fill(&store, 5, 3 * CELL);
    site.without(&[2], || put_packed(&store, "missed", &noise(9, 3 * CELL)));
    let status = store.status().unwrap();
    assert_eq!((status.survives, status.nodes[2].missing_shards, status.healthy), (2, 1, false));
    let report = store.repair(&Maintenance::new().known_only(true)).unwrap();
    assert_eq!(
        (report.bytes_read, report.shards_rebuilt, report.healthy),
        (2 * CELL as u64, 1, true)
    );
}

#[test]
fn repair_takes_the_most_endangered_pack_first() {
    let (site, store) = Site::new("simplex:3");
    fill(&store, 4, 3 * CELL);
    site.without(&[0], || put_packed(&store, "lacks one", b"x"));
    site.without(&[0, 1], || put_packed(&store, "lacks two", b"y"));
    site.without(&[2], || put_packed(&store, "lacks another", b"z"));
    assert_eq!(store.status().unwrap().survives, 1);
    let one_pack = Maintenance::new().known_only(true).max_time(std::time::Duration::ZERO);
    let report = store.repair(&one_pack).unwrap();
    assert_eq!((report.shards_rebuilt, report.finished), (2, false));
    assert_eq!(store.status().unwrap().survives, 2);
}

#[test]
fn a_disk_with_only_shards_left_is_known_by_them() {
    let ((site, store), (other, other_store)) = (Site::new("copies:2"), Site::new("copies:2"));
    fill(&store, 1, 100);
    fill(&other_store, 1, 100);
    for node in [site.node(1), other.node(1)] {
        fs::remove_file(node.join("duplet.node")).unwrap();
        fs::remove_dir_all(node.join("catalog")).unwrap();
    }
    let replace =
        |with| store.replace(&[Replacement::new("node-1").with(with)], &Maintenance::new());
    fs::rename(site.node(1), site.node(9)).unwrap();
    fs::rename(other.node(1), site.node(1)).unwrap();
    assert!(replace(site.node(1)).unwrap_err().to_string().contains("foreign"));
    assert!(replace(site.node(9)).unwrap().healthy);
    fs::create_dir(site.node(8)).unwrap();
    fs::write(site.node(8).join("duplet.node"), "garbled, and alone").unwrap();
    assert!(replace(site.node(8)).unwrap().healthy);
}
