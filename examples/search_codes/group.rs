//! Small random groups, and their actions on nodes and parts.

use std::collections::{BTreeSet, HashMap};

use fastrand::Rng;

/// So that a set of elements is a `u128`.
const MAX_ORDER: usize = 128;

type Permutation = Vec<u8>;

/// For each element of a group, where it sends each point.
pub type Action = Vec<Permutation>;

/// A group, as its transitive actions.
pub struct Group {
    order: usize,
    orbits: Vec<Action>,
}

impl Group {
    pub fn random(random: &mut Rng) -> Self {
        loop {
            let mut generators = match random.u8(..8) {
                0 => vec![vec![0]],
                1 | 2 => vec![cycle(random.u8(2..=16))],
                3 => {
                    let points = random.u8(4..=6);
                    vec![shuffled(points, random), shuffled(points, random)]
                }
                4 | 5 => affine(random.usize(3..=16), 1, random),
                _ => {
                    let (modulus, dimension) =
                        [(2, 2), (2, 3), (2, 4), (3, 2), (4, 2)][random.usize(..5)];
                    affine(modulus, dimension, random)
                }
            };
            if random.u8(..4) == 0 {
                generators = times_cycle(generators, random.u8(2..=4));
            }
            if let Some(table) = multiplication_table(&generators) {
                let subgroups: BTreeSet<u128> = (0..60).map(|_| subgroup(&table, random)).collect();
                let orbits = subgroups.into_iter().map(|set| cosets(&table, set)).collect();
                return Self { order: table.len(), orbits };
            }
        }
    }

    /// An action on at most `points` points in at most `orbits` orbits, most often large ones.
    pub fn action(&self, points: usize, orbits: usize, random: &mut Rng) -> Action {
        let mut action: Action = vec![Vec::new(); self.order];
        for _ in 0..orbits {
            let used = action[0].len();
            let fitting = self.orbits.iter().filter(|orbit| used + orbit[0].len() <= points);
            let luck = |orbit: &&Action| orbit[0].len() * random.usize(1..100).pow(2);
            let Some(orbit) = fitting.max_by_key(luck) else { break };
            for (images, more) in action.iter_mut().zip(orbit) {
                images.extend(more.iter().map(|point| point + used as u8));
            }
        }
        action
    }
}

fn cycle(points: u8) -> Permutation {
    (1..points).chain([0]).collect()
}

fn shuffled(points: u8, random: &mut Rng) -> Permutation {
    let mut permutation = cycle(points);
    random.shuffle(&mut permutation);
    permutation
}

/// The translations of a module over the integers modulo `modulus`, and a random linear map.
fn affine(modulus: usize, dimension: u32, random: &mut Rng) -> Vec<Permutation> {
    let points = modulus.pow(dimension);
    let units = || (0..dimension).map(|axis| modulus.pow(axis));
    let add = |a: usize, b: usize| units().map(|unit| (a / unit + b / unit) % modulus * unit).sum();
    let mut generators: Vec<Permutation> =
        units().map(|unit| (0..points).map(|point| add(point, unit) as u8).collect()).collect();
    let images: Vec<usize> = units().map(|_| random.usize(..points)).collect();
    let image = |point: usize| {
        let copies = |(unit, &image)| std::iter::repeat_n(image, point / unit % modulus);
        units().zip(&images).flat_map(copies).fold(0, add) as u8
    };
    let linear: Permutation = (0..points).map(image).collect();
    if linear.iter().collect::<BTreeSet<_>>().len() == points {
        generators.push(linear);
    }
    generators
}

fn times_cycle(mut generators: Vec<Permutation>, length: u8) -> Vec<Permutation> {
    let points = generators[0].len() as u8;
    generators.iter_mut().for_each(|generator| generator.extend(points..points + length));
    generators.push((0..points).chain(cycle(length).iter().map(|x| x + points)).collect());
    generators
}

/// Element 0 is the identity. `None` if the group is too large.
fn multiplication_table(generators: &[Permutation]) -> Option<Vec<Vec<usize>>> {
    let compose = |a: &Permutation, b: &Permutation| -> Permutation {
        b.iter().map(|&point| a[point as usize]).collect()
    };
    let mut elements = vec![(0..generators[0].len() as u8).collect::<Permutation>()];
    let mut index = HashMap::from([(elements[0].clone(), 0)]);
    for at in 0..=MAX_ORDER {
        if at == elements.len() {
            let row = |a| elements.iter().map(|b| index[&compose(a, b)]).collect();
            return Some(elements.iter().map(row).collect());
        }
        for generator in generators {
            index.entry(compose(generator, &elements[at])).or_insert_with_key(|product| {
                elements.push(product.clone());
                elements.len() - 1
            });
        }
    }
    None
}

fn subgroup(table: &[Vec<usize>], random: &mut Rng) -> u128 {
    let generators: Vec<usize> = (0..random.u8(..4)).map(|_| random.usize(..table.len())).collect();
    let (mut set, mut pending) = (1, vec![0]);
    while let Some(element) = pending.pop() {
        for product in generators.iter().map(|&generator| table[generator][element]) {
            if set >> product & 1 == 0 {
                set |= 1 << product;
                pending.push(product);
            }
        }
    }
    set
}

fn cosets(table: &[Vec<usize>], subgroup: u128) -> Action {
    let (mut coset_of, mut leaders) = (vec![u8::MAX; table.len()], Vec::new());
    for (element, products) in table.iter().enumerate() {
        if coset_of[element] == u8::MAX {
            for member in (0..table.len()).filter(|member| subgroup >> member & 1 == 1) {
                coset_of[products[member]] = leaders.len() as u8;
            }
            leaders.push(element);
        }
    }
    table.iter().map(|row| leaders.iter().map(|&leader| coset_of[row[leader]]).collect()).collect()
}
