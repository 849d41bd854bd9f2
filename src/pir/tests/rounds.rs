//! One round at a time: a known answer, dead nodes and wrong answers.

use super::cluster::{Cluster, on_one_thread, seeded};
use super::{LAYOUTS, all_shapes, up_to_two};
use crate::pir::choose::Margins;
use crate::pir::round::{PerColumn, Round, Verdict, fewest_sets};
use crate::pir::shape::{Place, Shape};

/// Five bytes, so that two, three and four slices all need padding.
const BLOCK_BYTES: usize = 5;

fn answers(cluster: &Cluster, round: Round, place: Place, seed: u64) -> PerColumn {
    let queries = round.queries(place, &mut seeded(seed)).unwrap();
    let answer = |(node, query): (usize, Option<Vec<u8>>)| {
        assert_eq!(query.is_some(), round.live[node], "every live node is asked, and no other");
        Some(cluster.answer(node, round.shape, &query?))
    };
    queries.into_iter().enumerate().map(answer).collect()
}

#[test]
fn a_round_matches_one_worked_out_independently() {
    let cluster = Cluster::holding("copies:3", 2, &[0x10, 0x20, 0x30, 0x40]);
    let shape = Shape::new(cluster.geometry, 2, 1, 2).unwrap();
    let margins = Margins { colluders: 1, spare: 0 };
    let round = Round { layout: &cluster.layout, live: &[true; 3], shape, margins };
    let place = cluster.geometry.locate(2, 1);

    let mut random = |bytes: &mut [u8]| {
        bytes.copy_from_slice(&[1, 2, 3, 4]);
        Ok(())
    };
    let queries = round.queries(place, &mut random).unwrap();
    let expected = [[0x01, 0x02, 0x03, 0x04], [0x01, 0x02, 0x02, 0x05], [0x2c, 0x58, 0x42, 0xab]];
    assert_eq!(queries, expected.map(|query| Some(query.to_vec())));

    let answers: PerColumn =
        (0..3).map(|node| Some(cluster.answer(node, shape, &expected[node]))).collect();
    assert_eq!(answers, [0x1d, 0x6d, 0x5c].map(|answer| Some(vec![answer])));
    assert_eq!(round.decode(place.part, &answers), Verdict::Block(vec![0x30, 0x40]));
}

#[test]
fn with_dead_nodes_every_block_is_right_or_every_block_is_retried() {
    on_one_thread(|| {
        for spec in LAYOUTS {
            let cluster = Cluster::random(spec, 2 * BLOCK_BYTES, 2);
            let (layout, mut retries) = (&cluster.layout, 0);
            let losses = up_to_two(layout.nodes());
            for dead in &losses {
                let live: Vec<bool> = (0..layout.nodes()).map(|n| !dead.contains(&n)).collect();
                let sets = fewest_sets(layout, &live);
                assert!(sets + dead.len() >= layout.availability());
                let dying: Vec<&Vec<usize>> = (losses.iter())
                    .filter(|dying| dying.len() + dead.len() <= 2 && dying.iter().all(|&n| live[n]))
                    .collect();
                for (shape, margins) in all_shapes(cluster.geometry, BLOCK_BYTES, sets, 0) {
                    let round = Round { layout, live: &live, shape, margins };
                    retries += check_every_block(&cluster, round, &dying, sets);
                }
            }
            assert!(retries > 0, "{spec} never lost too many sets");
        }
    });
}

/// Returns how many of the cases of `dying` nodes were retried.
fn check_every_block(cluster: &Cluster, round: Round, dying: &[&Vec<usize>], sets: usize) -> usize {
    let mut retried: Vec<Option<bool>> = vec![None; dying.len()];
    for (number, block) in cluster.blocks(BLOCK_BYTES) {
        let place = cluster.geometry.locate(BLOCK_BYTES, number);
        let all = answers(cluster, round, place, number);
        for (dying, retried) in dying.iter().zip(&mut retried) {
            let mut answers = all.clone();
            dying.iter().for_each(|&node| answers[node] = None);
            let verdict = round.decode(place.part, &answers);
            let case = (&cluster.layout, round.live, dying, round.shape, round.margins, number);
            if *retried.get_or_insert(verdict == Verdict::Retry) {
                assert_eq!(verdict, Verdict::Retry, "{case:?}");
                assert!(sets < round.margins.sets_required(round.shape) + dying.len(), "{case:?}");
            } else {
                assert_eq!(verdict, Verdict::Block(block.to_vec()), "{case:?}");
            }
        }
    }
    retried.iter().filter(|&&retried| retried == Some(true)).count()
}

/// Has each cell lie in turn, for every block and shape. `check` gets each verdict with the true
/// block. Returns how many lies were noticed.
fn with_each_cell_lying(spec: &str, spare: usize, check: impl Fn(&Verdict, &[u8])) -> usize {
    let cluster = Cluster::random(spec, 2 * BLOCK_BYTES, 2);
    let (layout, geometry) = (&cluster.layout, cluster.geometry);
    let (live, mut noticed) = (vec![true; layout.nodes()], 0);
    for (shape, margins) in all_shapes(geometry, BLOCK_BYTES, layout.availability(), spare) {
        let round = Round { layout, live: &live, shape, margins };
        let mut outcomes = vec![None; layout.parts()];
        for (number, block) in cluster.blocks(BLOCK_BYTES) {
            let place = geometry.locate(BLOCK_BYTES, number);
            let truth = answers(&cluster, round, place, number);
            let is_noticed = |cell: usize| {
                let mut answers = truth.clone();
                let answer = answers[cell / layout.cells()].as_mut().unwrap();
                answer[cell % layout.cells() * shape.slice_bytes()] ^= 0x35;
                let verdict = round.decode(place.part, &answers);
                check(&verdict, block);
                !matches!(verdict, Verdict::Block(_))
            };
            let outcome: Vec<bool> = (0..layout.nodes() * layout.cells()).map(is_noticed).collect();
            noticed += outcome.iter().filter(|&&noticed| noticed).count();
            let first = outcomes[place.part.index()].get_or_insert(outcome.clone());
            assert_eq!(*first, outcome, "{spec}: the outcome depends on the index");
        }
    }
    noticed
}

#[test]
fn one_spare_set_never_lets_a_wrong_block_through() {
    on_one_thread(|| {
        for spec in LAYOUTS {
            let noticed = with_each_cell_lying(spec, 1, |verdict, block| {
                assert!([Verdict::Contradiction, Verdict::Block(block.to_vec())].contains(verdict));
            });
            assert!(noticed > 0, "{spec}");
        }
    });
}

#[test]
fn two_spare_sets_always_give_the_right_block() {
    on_one_thread(|| {
        // The third layout has only three sets.
        for spec in ["simplex:3", "small:3"] {
            let noticed = with_each_cell_lying(spec, 2, |verdict, block| {
                let (Verdict::Block(got) | Verdict::Corrected(got)) = verdict else {
                    panic!("{spec}: {verdict:?}");
                };
                assert_eq!(got, block);
            });
            assert!(noticed > 0, "{spec}");
        }
    });
}

#[test]
fn sets_and_slices_never_share_a_point() {
    let cluster = Cluster::random("copies:256", 3, 2);
    let shape = Shape::new(cluster.geometry, 3, 1, 3).unwrap();
    let margins = Margins { colluders: 1, spare: 0 };
    let round = Round { layout: &cluster.layout, live: &[true; 256], shape, margins };
    // A set whose point were a slice's would be sent that slice's indicator in the open.
    let queries = round.queries(cluster.geometry.locate(3, 1), &mut seeded(0)).unwrap();
    assert!(queries.iter().flatten().all(|query| query.iter().any(|&byte| byte > 1)));
}
