//! Which layout to use on the disks at hand.
//!
//! Invariant: every choice fits on the nodes and survives the losses asked for. Unless
//! [`Preference::Space`] is asked for, the first is a direct XOR code of locality two.

use std::cmp::Reverse;

use super::spec::Spec;
use super::{Layout, best, layered};
use crate::{Error, Result};

pub(crate) const MAX_SEATS: usize = 256;
/// Wider Reed-Solomon codes save little, and a rebuild reads D cells for each one.
const MAX_DATA_NODES: usize = 16;

/// What matters most in a layout, once it survives the losses asked for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Preference {
    /// The most ways to read each part, for data in use: one of the paper's codes.
    #[default]
    Reads,
    /// Much more space, and still a rebuild that reads two cells for each: a layered code.
    Balanced,
    /// The most space, for cold data: Reed-Solomon.
    Space,
}

/// A layout that suits some nodes, and what it gives on them.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Choice {
    /// The layout.
    pub layout: Layout,
    /// The data that fits, if the nodes' sizes were given.
    pub usable_bytes: Option<u64>,
    /// How many nodes can be away while the store still takes writes. For reads it is
    /// [`Layout::survives`].
    pub survives_writing: usize,
}

/// Layouts ranked for a set of nodes.
///
/// First come the [direct](Layout::is_direct) codes of locality two that survive the losses asked
/// for by their recovery sets, roomiest first. A cheaper code without direct reads follows if there
/// is one, and then a layered code, copies and Reed-Solomon. The same for one more loss ends the
/// list. Copies come first only where no code is cheaper.
///
/// ```
/// let advice = duplet::Advice::for_nodes(7, None)?;
/// assert_eq!(advice.recommended().to_string(), "simplex:3");
/// assert!(advice.choices().iter().any(|choice| choice.layout.to_string() == "rs:4+3"));
///
/// let advice = duplet::Advice::for_nodes(12, Some(3))?.prefer(duplet::Preference::Balanced);
/// assert_eq!(advice.recommended().to_string(), "layered:12,3");
/// # Ok::<(), duplet::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Advice {
    survives: usize,
    choices: Vec<Choice>,
    /// In the order of the preferences.
    preferred: [Choice; 3],
}

impl Advice {
    /// For `nodes` nodes of equal size. By default it aims to survive the loss of one node, of two
    /// from four nodes on, and of three from seven.
    ///
    /// # Errors
    ///
    /// [`InvalidInput`](crate::ErrorKind::InvalidInput) unless there are 1 to 256 nodes, and more
    /// of them than losses to survive.
    pub fn for_nodes(nodes: usize, survive: Option<usize>) -> Result<Self> {
        check_count(nodes)?;
        let mut advice = Self::for_sizes(&vec![1 << 40; nodes], survive)?;
        for choice in advice.choices.iter_mut().chain(&mut advice.preferred) {
            choice.usable_bytes = None;
        }
        Ok(advice)
    }

    /// For nodes with these numbers of free bytes. A narrow code may hold more on unequal nodes.
    ///
    /// # Errors
    ///
    /// As [`Advice::for_nodes`].
    pub fn for_sizes(node_bytes: &[u64], survive: Option<usize>) -> Result<Self> {
        let nodes = node_bytes.len();
        check_count(nodes)?;
        let survives = survive.unwrap_or([2, 4, 7].partition_point(|&from| from <= nodes));
        if survives >= nodes {
            return Err(Error::invalid(format!(
                "no layout on {nodes} nodes survives the loss of {survives}; add nodes, or ask \
                 for at most {}",
                nodes - 1
            )));
        }
        let ranked = rank(node_bytes, survives);
        let of_kind = |kind| ranked.iter().find(|it| it.0 == kind).map(|(_, choice)| choice);
        let reads = &ranked[0].1;
        // Where its kind of code does not fit, or holds less, a preference takes the one before.
        let roomy = |kind, before: &Choice| {
            of_kind(kind)
                .filter(|it| it.usable_bytes >= before.usable_bytes)
                .unwrap_or(before)
                .clone()
        };
        let balanced = roomy(Kind::Layered, reads);
        let space = roomy(Kind::ReedSolomon, &balanced);
        let preferred = [reads.clone(), balanced, space];

        let safer = if survives + 1 < nodes { rank(node_bytes, survives + 1) } else { vec![] };
        let mut choices: Vec<Choice> = Vec::new();
        for (_, choice) in ranked.into_iter().chain(safer) {
            if choices.iter().all(|earlier| earlier.layout != choice.layout) {
                choices.push(choice);
            }
        }
        Ok(Self { survives, choices, preferred })
    }

    /// The same advice, with the [choice](Self::choice) for `preference` moved to the front.
    #[must_use]
    pub fn prefer(mut self, preference: Preference) -> Self {
        let first = self.choice(preference).clone();
        self.choices.retain(|choice| choice.layout != first.layout);
        self.choices.insert(0, first);
        self
    }

    /// The roomiest layout of the kind that `preference` names. If there is none for these nodes and
    /// losses, or it would hold less, this is the choice for the preference before.
    pub fn choice(&self, preference: Preference) -> &Choice {
        &self.preferred[preference as usize]
    }

    /// The first choice, which `duplet init` takes. It follows [`Advice::prefer`].
    pub fn recommended(&self) -> &Layout {
        &self.choices[0].layout
    }

    /// All the choices, best first.
    pub fn choices(&self) -> &[Choice] {
        &self.choices
    }

    /// The losses that every choice survives.
    pub fn survives(&self) -> usize {
        self.survives
    }
}

fn check_count(nodes: usize) -> Result<()> {
    match nodes {
        1..=MAX_SEATS => Ok(()),
        _ => Err(Error::invalid(format!("a store has 1 to {MAX_SEATS} nodes, not {nodes}"))),
    }
}

/// The kinds of layout, in the order in which they are listed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    Direct,
    NeedsDecoding,
    Layered,
    Copies,
    ReedSolomon,
}

impl Kind {
    fn of(spec: Spec, layout: &Layout) -> Self {
        match spec {
            Spec::ReedSolomon { .. } => Self::ReedSolomon,
            Spec::Layered(_) => Self::Layered,
            _ if layout.parts() == 1 => Self::Copies,
            _ if layout.is_direct() => Self::Direct,
            _ => Self::NeedsDecoding,
        }
    }
}

/// The roomiest layout of each family for these losses, best first. Copies are always among them.
fn rank(node_bytes: &[u64], losses: usize) -> Vec<(Kind, Choice)> {
    let nodes = node_bytes.len();
    let cost =
        |layout: &Layout| (Reverse(layout.usable_bytes(node_bytes)), layout.overhead().to_bits());
    let roomiest = |family: Vec<Spec>| {
        let built = family.into_iter().filter_map(|spec| Some((spec, spec.build().ok()?)));
        built
            .filter(|(_, layout)| layout.nodes() <= nodes)
            .filter(|(spec, it)| {
                matches!(spec, Spec::Layered(_)) || it.survives_by_sets() >= losses
            })
            .filter(|(_, it)| it.parts() == 1 || it.overhead() < (losses + 1) as f64)
            .min_by_key(|(_, layout)| cost(layout))
            .map(|(spec, layout)| (Kind::of(spec, &layout), layout))
    };
    let mut layouts: Vec<_> = families(nodes, losses).into_iter().filter_map(roomiest).collect();
    layouts.sort_by_cached_key(|(kind, layout)| (*kind, cost(layout), layout.availability()));
    let choice = |layout: Layout| Choice {
        usable_bytes: Some(layout.usable_bytes(node_bytes)),
        survives_writing: survives_writing(&layout, nodes),
        layout,
    };
    layouts.into_iter().map(|(kind, layout)| (kind, choice(layout))).collect()
}

/// Each family offers one layout. Among equals the earlier wins, so a code keeps its usual name.
fn families(nodes: usize, losses: usize) -> [Vec<Spec>; 6] {
    let availability = losses + 1;
    let table = |direct| {
        // With m = k the table has only copies.
        let widths = best::widths(direct, availability).filter(|&m| availability < m && m <= nodes);
        widths.rev().map(|nodes| Spec::Best { direct, nodes, availability }).collect()
    };
    let paper = [
        Spec::Simplex { parts: (availability.next_power_of_two().ilog2() as usize + 1).max(2) },
        Spec::Fvy,
        Spec::Optimal { cells: 2, extra: 2 },
        // The least odd t with (3t + 1)/2 >= k.
        Spec::Small { cells: (2 * availability - 1).div_ceil(3) | 1 },
    ];
    let data_nodes = 2..=(nodes - losses).min(MAX_DATA_NODES);
    let reed_solomon = data_nodes.map(|data| Spec::ReedSolomon { data, parity: losses }).collect();
    [
        vec![Spec::Copies { copies: availability }],
        paper.into(),
        table(true),
        table(false),
        layered::shapes(nodes, losses).map(Spec::Layered).collect(),
        reed_solomon,
    ]
}

/// A commit needs a majority of the nodes, and more than the layout can lose. A pack may be
/// written with shards missing while it survives one more loss, or is readable if that is all.
fn survives_writing(layout: &Layout, nodes: usize) -> usize {
    let quorum = (nodes / 2 + 1).max(layout.survives() + 1);
    let missing_shards = layout.survives() - usize::from(layout.survives() > 1);
    (nodes - quorum).min(nodes - layout.nodes() + missing_shards)
}

impl Layout {
    /// The data that fits on nodes with these numbers of free bytes, when each pack takes m
    /// different nodes. The catalog and checksums, well under 1%, are not counted.
    ///
    /// ```
    /// let layout: duplet::Layout = "copies:2".parse()?;
    /// assert_eq!(layout.usable_bytes(&[400, 300, 300]), 500);
    /// assert_eq!(layout.usable_bytes(&[900, 50, 50]), 100);
    /// # Ok::<(), duplet::Error>(())
    /// ```
    pub fn usable_bytes(&self, node_bytes: &[u64]) -> u64 {
        let mut sizes = node_bytes.to_vec();
        sizes.sort_unstable();
        // The j largest nodes hold at most j columns of each pack, so the others hold m - j. Always
        // filling the emptiest nodes reaches the tightest of these limits.
        let mut rest: u128 = sizes.iter().map(|&size| u128::from(size)).sum();
        let mut usable = u128::from(u64::MAX);
        for columns in (1..=self.nodes()).rev() {
            usable = usable.min(rest * self.parts() as u128 / (columns * self.cells()) as u128);
            rest -= u128::from(sizes.pop().unwrap_or(0));
        }
        usable as u64
    }
}
