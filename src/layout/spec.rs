//! The names of layouts.
//!
//! Invariant: a code is counted before it is built, so one over a limit costs next to nothing.

use std::fmt;

use num_traits::ToPrimitive;

use super::array::{Array, MAX_NODES, MAX_PARTS};
use super::count::{MAX_COUNTED_PARTS, Size, general_size, simplex_size, small_size};
use super::layered::{self, Shape};
use super::{Layout, Sets, best, construct, reed_solomon};
use crate::{Error, Remedy, Result};

const CHOICES: &str = "the layouts are best:M,K, direct:M,K, layered:M,F, simplex:P, fvy, small:T, \
                       optimal:T,D, general:P,T, copies:K, rs:D+P and file:PATH";

/// A layout that its name defines.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Spec {
    Best { direct: bool, nodes: usize, availability: usize },
    Layered(Shape),
    Optimal { cells: usize, extra: usize },
    Small { cells: usize },
    General { parts: usize, cells: usize },
    Fvy,
    Simplex { parts: usize },
    Copies { copies: usize },
    ReedSolomon { data: usize, parity: usize },
}

impl Spec {
    pub fn parse(text: &str) -> Result<Self> {
        let (name, arguments) = text.split_once(':').unwrap_or((text, ""));
        let name = name.trim().to_ascii_lowercase();
        let number = |word: &str| word.trim().parse::<u32>().ok().map(|number| number as usize);
        let numbers: Option<Vec<usize>> = match arguments.trim() {
            "" => Some(Vec::new()),
            arguments => arguments.split([',', '+']).map(number).collect(),
        };
        let shown: String = text.chars().take(80).collect();
        let wrong = |usage: &str| {
            Err(Error::invalid(format!("the layout {shown:?} does not exist: write {usage}")))
        };
        Ok(match (name.as_str(), numbers.as_deref()) {
            ("optimal", Some(&[cells @ (2..), extra @ (1..)])) if extra <= cells => {
                Self::Optimal { cells, extra }
            }
            ("small", Some(&[cells @ (1..)])) => Self::Small { cells },
            ("general", Some(&[parts, cells @ (2..)])) if parts / 2 >= cells => {
                Self::General { parts, cells }
            }
            ("best" | "direct", Some(&[nodes, availability @ (1..)])) => {
                Self::Best { direct: name == "direct", nodes, availability }
            }
            ("layered", Some(&[nodes, losses @ (1..)])) if !arguments.contains('+') => {
                Self::Layered(Shape { nodes, losses, reads: 2 })
            }
            ("layered", Some(&[nodes, losses @ (1..), reads @ (2 | 3)]))
                if !arguments.contains('+') =>
            {
                Self::Layered(Shape { nodes, losses, reads })
            }
            ("fvy", Some([])) => Self::Fvy,
            ("simplex", Some(&[parts @ (1..)])) => Self::Simplex { parts },
            ("copies", Some(&[copies @ (1..)])) => Self::Copies { copies },
            ("rs", Some(&[data, parity])) if arguments.contains('+') => {
                Self::ReedSolomon { data, parity }
            }
            ("optimal", _) => {
                return wrong("optimal:T,D with T >= 2 and 1 <= D <= T, as in optimal:2,2");
            }
            ("small", _) => return wrong("small:T with T >= 1, as in small:3"),
            ("general", _) => {
                return wrong("general:P,T with T >= 2 and P >= 2T, as in general:5,2");
            }
            ("best" | "direct", _) => {
                return wrong(&format!(
                    "{name}:M,K for at most M nodes and K >= 1 recovery sets, as in {name}:7,4"
                ));
            }
            ("layered", _) => {
                return wrong(
                    "layered:M,F for at most M nodes and F >= 1 losses, as in layered:12,3, or \
                     layered:M,F,R to rebuild a cell from R = 2 or 3 others",
                );
            }
            ("fvy", _) => return wrong("fvy alone"),
            ("simplex", _) => return wrong("simplex:P with P >= 1, as in simplex:3"),
            ("copies", _) => return wrong("copies:K with K >= 1, as in copies:3"),
            ("rs", _) => return wrong("rs:D+P for D data and P parity nodes, as in rs:4+2"),
            _ => {
                return Err(Error::invalid(format!("unknown layout {shown:?}: {CHOICES}"))
                    .with_remedy(Remedy::ChooseLayout));
            }
        })
    }

    pub fn build(self) -> Result<Layout> {
        let (array, availability) = match self {
            Self::Optimal { cells, extra } => self.general(cells.saturating_add(extra), cells)?,
            Self::General { parts, cells } => self.general(parts, cells)?,
            Self::Small { cells } => {
                let availability = self.admit(cells.saturating_add(1), || small_size(cells))?;
                (Array::xor(cells + 1, construct::small(cells))?, availability)
            }
            Self::Best { direct, nodes, availability } => {
                (best::array(direct, nodes, availability)?, availability)
            }
            Self::Layered(shape) => match layered::array(shape)? {
                Some(array) => {
                    let layout = Layout::layered(self.to_string(), array);
                    layout.0.survives.get_or_init(|| shape.losses);
                    return Ok(layout);
                }
                None => (Array::xor(1, construct::copies(shape.nodes))?, shape.nodes),
            },
            Self::Fvy => (Array::xor(12, construct::fvy())?, 3),
            Self::Simplex { parts } => {
                let availability = self.admit(parts, || simplex_size(parts))?;
                (Array::xor(parts, construct::simplex(parts))?, availability)
            }
            Self::Copies { copies } => {
                self.admit(1, || Size { nodes: copies.into(), availability: copies.into() })?;
                (Array::xor(1, construct::copies(copies))?, copies)
            }
            Self::ReedSolomon { data, parity } => {
                let array = reed_solomon::array(data, parity)?;
                let availability = 1 + (data + parity - 1) / data;
                return Ok(Layout::new(self.to_string(), array, availability, Sets::ReedSolomon));
            }
        };
        Ok(Layout::new(self.to_string(), array, availability, Sets::Matched))
    }

    fn general(self, parts: usize, cells: usize) -> Result<(Array, usize)> {
        let availability = self.admit(parts, || general_size(parts, cells))?;
        Ok((Array::xor(parts, construct::general(parts, cells))?, availability))
    }

    /// Returns k, if the code is small enough to build.
    fn admit(self, parts: usize, count: impl FnOnce() -> Size) -> Result<usize> {
        if parts > MAX_COUNTED_PARTS {
            return Err(Error::invalid(format!(
                "{self} has p = {parts} parts; layouts are built up to p = {MAX_PARTS}, and \
                 counted up to p = {MAX_COUNTED_PARTS}"
            )));
        }
        let Size { nodes, availability } = count();
        match availability.to_usize() {
            Some(availability) if nodes <= MAX_NODES.into() && parts <= MAX_PARTS => {
                Ok(availability)
            }
            _ => Err(Error::invalid(format!(
                "{self} is too large to build: it has m = {nodes} nodes and p = {parts} parts, and \
                 the limits are m = {MAX_NODES} and p = {MAX_PARTS}; choose a layout \
                 for the disks you have"
            ))
            .with_remedy(Remedy::ChooseLayout)),
        }
    }
}

impl fmt::Display for Spec {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Optimal { cells, extra } => write!(out, "optimal:{cells},{extra}"),
            Self::Small { cells } => write!(out, "small:{cells}"),
            Self::General { parts, cells } => write!(out, "general:{parts},{cells}"),
            Self::Best { direct, nodes, availability } => {
                write!(out, "{}:{nodes},{availability}", if *direct { "direct" } else { "best" })
            }
            Self::Layered(Shape { nodes, losses, reads: 2 }) => {
                write!(out, "layered:{nodes},{losses}")
            }
            Self::Layered(Shape { nodes, losses, reads }) => {
                write!(out, "layered:{nodes},{losses},{reads}")
            }
            Self::Fvy => write!(out, "fvy"),
            Self::Simplex { parts } => write!(out, "simplex:{parts}"),
            Self::Copies { copies } => write!(out, "copies:{copies}"),
            Self::ReedSolomon { data, parity } => write!(out, "rs:{data}+{parity}"),
        }
    }
}
