//! Exact privacy: what a node sees has the same distribution whichever record is read.
//!
//! Everything sent is an affine function, over GF(2), of the client's random bits. It is therefore
//! uniform on a coset, which zero and each single bit determine. Two distributions are equal just
//! when their cosets are, so nothing here is sampled.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::cluster::{Cluster, Fault, Link, Sighting};
use super::{LAYOUTS, all_shapes};
use crate::pir::choose::Margins;
use crate::pir::roster::Roster;
use crate::pir::round::Random;
use crate::pir::shape::Shape;
use crate::pir::{Client, ClientOptions, Table};

/// A vector over GF(2).
type Bits = Vec<u8>;

/// A coset in its one reduced form.
#[derive(Debug, PartialEq, Eq)]
struct Coset {
    offset: Bits,
    /// By pivot. No other vector, nor the offset, has a pivot's bit.
    basis: BTreeMap<usize, Bits>,
}

fn has(bits: &Bits, bit: usize) -> bool {
    bits[bit / 8] >> (bit % 8) & 1 == 1
}

fn add(bits: &mut Bits, other: &Bits) {
    crate::codec::accumulate(bits, &[(other, 1)]);
}

impl Coset {
    fn reduce(&self, mut bits: Bits) -> Bits {
        for (&pivot, vector) in &self.basis {
            if has(&bits, pivot) {
                add(&mut bits, vector);
            }
        }
        bits
    }

    /// Grows the coset, if need be, to hold `point`.
    fn include(&mut self, mut point: Bits) {
        add(&mut point, &self.offset);
        let vector = self.reduce(point);
        let Some(byte) = vector.iter().position(|&byte| byte != 0) else { return };
        let pivot = 8 * byte + vector[byte].trailing_zeros() as usize;
        let others = self.basis.values_mut().chain([&mut self.offset]);
        others.filter(|other| has(other, pivot)).for_each(|other| add(other, &vector));
        self.basis.insert(pivot, vector);
    }
}

/// A way to get the protocol wrong, put in from outside.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Leak {
    None,
    /// Nodes in none of the part's sets are sent nothing.
    IdleNodesSkipped,
    /// Every round draws the same bytes.
    RetryReusesRandomness,
    /// The first axis's mask serves for the second too.
    AxesShareAMask,
}

/// Hands out `tape`, then zeros, and counts the bytes.
fn replay(tape: Vec<u8>, leak: Leak, drawn: Arc<AtomicUsize>) -> Box<Random> {
    let mut at = 0;
    Box::new(move |bytes| {
        for (byte, from) in bytes.iter_mut().zip(at..) {
            *byte = tape.get(from).copied().unwrap_or(0);
        }
        drawn.fetch_max(at + bytes.len(), Ordering::Relaxed);
        match leak {
            Leak::RetryReusesRandomness => return Ok(()),
            Leak::AxesShareAMask => bytes.copy_within(..bytes.len() / 2, bytes.len() / 2),
            Leak::None | Leak::IdleNodesSkipped => {}
        }
        at += bytes.len();
        Ok(())
    })
}

/// A client, the faults it meets, and who watches it.
struct Trial<'a> {
    cluster: &'a Cluster,
    roster: Roster<Link<'a>>,
    link: Link<'a>,
    options: ClientOptions,
    watchers: Vec<Vec<usize>>,
    leak: Leak,
}

impl<'a> Trial<'a> {
    /// Each node watches alone.
    fn new(cluster: &'a Cluster, fault: (usize, Fault)) -> Self {
        let mut link = Link::new(cluster, &[fault]);
        link.is_idle = true;
        let roster = Roster::call(link.clone(), "").unwrap();
        let watchers = (0..cluster.layout.nodes()).map(|node| vec![node]).collect();
        Self { cluster, roster, link, options: ClientOptions::new(), watchers, leak: Leak::None }
    }

    /// For each group of watchers, the distribution of all that they see of `act`.
    fn views(&self, hidden: &[usize], act: impl Fn(&mut Client<Link>)) -> Vec<Coset> {
        let drawn = Arc::new(AtomicUsize::new(0));
        let run = |tape: Vec<u8>| -> Vec<Bits> {
            let random = replay(tape, self.leak, drawn.clone());
            act(&mut Client::new(self.roster.clone(), self.options.clone(), random));
            let mut seen: Vec<Sighting> = self.link.seen.take();
            seen.retain(|(node, _)| !hidden.contains(node));
            let view = |group: &Vec<usize>| {
                let mut bits = Vec::new();
                for (node, message) in seen.iter().filter(|(node, _)| group.contains(node)) {
                    bits.push(*node as u8);
                    bits.extend_from_slice(message);
                }
                bits
            };
            self.watchers.iter().map(view).collect()
        };

        let point = |offset| Coset { offset, basis: BTreeMap::new() };
        let mut cosets: Vec<Coset> = run(vec![]).into_iter().map(point).collect();
        let bytes = drawn.load(Ordering::Relaxed);
        for bit in 0..8 * bytes {
            let mut tape = vec![0; bytes];
            tape[bit / 8] = 1 << (bit % 8);
            cosets.iter_mut().zip(run(tape)).for_each(|(coset, view)| coset.include(view));
        }
        let mut random = fastrand::Rng::with_seed(3);
        for (coset, view) in cosets.iter().zip(run((0..bytes).map(|_| random.u8(..)).collect())) {
            assert_eq!(coset.reduce(view), coset.offset, "the view is not affine");
        }
        cosets
    }

    /// Whether all blocks look alike. A retry takes the least demanding shape.
    fn hides_blocks(&self, shape: Shape, margins: Margins) -> bool {
        let geometry = self.cluster.geometry;
        let plain = Shape::new(geometry, shape.block_bytes, 1, 1).unwrap();
        all_equal(self.cluster.blocks(shape.block_bytes).map(|(number, _)| {
            let fetch = |client: &mut Client<Link>, shape| {
                client.fetch(shape, margins, number..number + 1).unwrap().is_some()
            };
            let skipped = self.skipped(shape, number);
            self.views(&skipped, |client| assert!(fetch(client, shape) || fetch(client, plain)))
        }))
    }

    fn skipped(&self, shape: Shape, number: u64) -> Vec<usize> {
        let part = self.cluster.geometry.locate(shape.block_bytes, number).part;
        let live = self.roster.live();
        let busy: Vec<usize> = (self.cluster.layout.routes(part).iter())
            .filter(|set| set.columns.iter().all(|column| live[column.index()]))
            .flat_map(|set| set.columns.iter().map(|column| column.index()))
            .collect();
        let is_skipped = |node: &usize| self.leak == Leak::IdleNodesSkipped && !busy.contains(node);
        (0..live.len()).filter(is_skipped).collect()
    }
}

fn all_equal(mut views: impl Iterator<Item = Vec<Coset>>) -> bool {
    let first = views.next().unwrap();
    views.all(|view| view == first)
}

const ALONE: Margins = Margins { colluders: 1, spare: 0 };

/// Whether no node alone can tell one block from another, when each in turn has `fault`.
fn is_private(spec: &str, fault: Fault, leak: Leak, is_tried: impl Fn(Shape) -> bool) -> bool {
    let cluster = Cluster::random(spec, 1, 2);
    let sets = cluster.layout.availability() - usize::from(fault == Fault::Dead);
    let shapes = all_shapes(cluster.geometry, 1, sets, 0).into_iter();
    let shapes: Vec<_> =
        shapes.filter(|&(shape, margins)| margins == ALONE && is_tried(shape)).collect();
    assert!(!shapes.is_empty());
    let victims = if fault == Fault::None { 1 } else { cluster.layout.nodes() };
    (0..victims).all(|node| {
        let trial = Trial { leak, ..Trial::new(&cluster, (node, fault)) };
        shapes.iter().all(|&(shape, margins)| trial.hides_blocks(shape, margins))
    })
}

/// The shape of one axis that takes every set of the layout, so that a death forces a retry.
fn takes_every_set(spec: &str) -> impl Fn(Shape) -> bool {
    let sets = spec.parse::<crate::layout::Layout>().unwrap().availability();
    move |shape| shape.axes == 1 && shape.sets_needed(1) == sets
}

#[test]
fn no_node_can_tell_one_block_from_another() {
    for spec in LAYOUTS {
        assert!(is_private(spec, Fault::None, Leak::None, |_| true), "{spec}");
    }
}

#[test]
fn nor_when_a_node_is_dead() {
    for spec in LAYOUTS {
        assert!(is_private(spec, Fault::Dead, Leak::None, |shape| shape.slices == 1), "{spec}");
    }
}

#[test]
fn nor_when_a_node_dies_and_the_round_is_retried() {
    for spec in LAYOUTS {
        assert!(is_private(spec, Fault::DiesInFlight, Leak::None, takes_every_set(spec)), "{spec}");
    }
}

#[test]
fn the_check_catches_skipped_idle_nodes() {
    for spec in LAYOUTS {
        assert!(
            !is_private(spec, Fault::Dead, Leak::IdleNodesSkipped, |shape| shape.slices == 1),
            "{spec}"
        );
    }
}

#[test]
fn the_check_catches_a_retry_that_reuses_randomness() {
    for spec in LAYOUTS {
        let leak = Leak::RetryReusesRandomness;
        assert!(!is_private(spec, Fault::DiesInFlight, leak, takes_every_set(spec)), "{spec}");
    }
}

#[test]
fn the_check_catches_axes_that_share_a_mask() {
    for spec in LAYOUTS {
        assert!(!is_private(spec, Fault::None, Leak::AxesShareAMask, |s| s.axes == 2), "{spec}");
    }
}

#[test]
fn two_nodes_together_learn_the_block_unless_the_client_guards_against_two() {
    for spec in ["simplex:3", "small:3"] {
        let cluster = Cluster::random(spec, 1, 2);
        let pairs = super::up_to_two(cluster.layout.nodes());
        let trial = Trial { watchers: pairs, ..Trial::new(&cluster, (0, Fault::None)) };
        let shape = Shape::new(cluster.geometry, 1, 1, 1).unwrap();
        assert!(!trial.hides_blocks(shape, ALONE), "{spec}");
        assert!(trial.hides_blocks(shape, Margins { colluders: 2, spare: 0 }), "{spec}");
    }
}

#[test]
fn ranges_of_one_length_and_alignment_look_alike() {
    let cluster = Cluster::random("simplex:2", 128, 2);
    let trial = Trial::new(&cluster, (0, Fault::None));
    let size = cluster.object.bytes;
    for length in [1, 48, 64, 130, 400] {
        for aligned in [true, false] {
            let starts =
                (0..=size - length).filter(|start| start.is_multiple_of(length) == aligned);
            // The ends, and places on both sides of each block's edge.
            let starts: Vec<u64> = starts
                .filter(|&start| [0, 1, 48, 63].contains(&(start % 64)) || start + length == size)
                .collect();
            let views = starts.iter().map(|&start| {
                trial.views(&[], |client| drop(client.read(start..start + length).unwrap()))
            });
            assert!(starts.is_empty() || all_equal(views), "{length} bytes, aligned: {aligned}");
        }
    }
}

#[test]
fn hits_and_misses_look_alike() {
    let table = Table::new((0..150).map(|key| (format!("key {key}"), "value"))).unwrap();
    let mut cluster = Cluster::holding("simplex:3", 512, &table.bytes);
    cluster.object.table = Some(table.header);
    let trial = Trial::new(&cluster, (0, Fault::None));
    let keys = ["key 0", "key 77", "key 149", "absent", "a much longer key that is absent"];
    let view = |key: &str| trial.views(&[], |client| drop(client.lookup(key.as_bytes()).unwrap()));
    assert!(all_equal(keys.into_iter().map(view)));
}
