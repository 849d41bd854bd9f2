//! What the paper proves about g(s, t), the best virtual server rate k/m.
//!
//! Invariant: all values are exact. Nothing is built, only counted.

use std::fmt;

use num_bigint::BigUint;
use num_rational::Ratio;
use num_traits::ToPrimitive;

use super::count::{MAX_COUNTED_PARTS, Size, general_size, simplex_size};
use crate::{Error, Result};

/// An exact fraction of any size. It displays in lowest terms, as `79/129`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Fraction(Ratio<BigUint>);

impl Fraction {
    fn new(numerator: impl Into<BigUint>, denominator: impl Into<BigUint>) -> Self {
        Self(Ratio::new(numerator.into(), denominator.into()))
    }

    /// The nearest floating-point number.
    pub fn to_f64(&self) -> f64 {
        self.0.to_f64().unwrap_or(f64::NAN)
    }
}

impl fmt::Display for Fraction {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(&format!("{}/{}", self.0.numer(), self.0.denom()))
    }
}

/// The bounds on k/m for codes with p parts and t cells a node, where s = p/t. Theorems and
/// constructions are numbered as in Blackburn and Etzion, *PIR Array Codes with Optimal Virtual
/// Server Rate*.
///
/// ```
/// let bounds = duplet::Bounds::new(6, 2)?;
/// assert_eq!(bounds.lower().to_string(), "79/129");
/// assert_eq!(bounds.upper().to_string(), "17/27");
/// assert_eq!((bounds.construction(), bounds.construction_nodes()), ("general:6,2".into(), "129".into()));
/// # Ok::<(), duplet::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Bounds {
    parts: usize,
    cells: usize,
    size: Size,
    rate: Fraction,
}

impl Bounds {
    /// The bounds for p `parts` and t `cells` a node.
    ///
    /// # Errors
    /// [`InvalidInput`](crate::ErrorKind::InvalidInput) unless 1 <= t <= p <= 4,096.
    pub fn new(parts: usize, cells: usize) -> Result<Self> {
        if parts > MAX_COUNTED_PARTS {
            return Err(Error::invalid(format!(
                "codes are counted up to the limit of p = {MAX_COUNTED_PARTS} parts, not {parts}"
            )));
        }
        if !(1..=parts).contains(&cells) {
            return Err(Error::invalid(format!(
                "there are no bounds for p = {parts} parts and t = {cells} cells; give 1 <= t <= p"
            )));
        }
        let size = match cells {
            _ if cells == parts => simplex_size(1),
            1 => simplex_size(parts),
            _ => general_size(parts, cells),
        };
        let rate = Fraction::new(size.availability.clone(), size.nodes.clone());
        Ok(Self { parts, cells, size, rate })
    }

    /// The best lower bound that applies: some code has this rate.
    pub fn lower(&self) -> Fraction {
        self.fvy_lower().into_iter().fold(self.construction_rate(), Ord::max)
    }

    /// The best upper bound that applies: no code has a higher rate.
    pub fn upper(&self) -> Fraction {
        self.exact().into_iter().chain(self.finite_upper()).fold(self.limit(), Ord::min)
    }

    /// g(s, t) itself, where it is known: for t = 1 (Theorem 1), and for s <= 2 (Corollary 3).
    pub fn exact(&self) -> Option<Fraction> {
        (self.cells == 1 || self.parts <= 2 * self.cells).then(|| self.construction_rate())
    }

    /// (s + 1)/2s. For s > 1 no code reaches it (Theorem 3), but the best rate tends to it as t
    /// grows (Theorem 13).
    pub fn limit(&self) -> Fraction {
        Fraction::new(self.parts + self.cells, 2 * self.parts)
    }

    /// The upper bound ((2d + 1)t + d²) / (p(2d + 1)) for t >= 2 and d = p - t >= 1 (Theorem 4).
    pub fn finite_upper(&self) -> Option<Fraction> {
        let (t, d) = (self.cells, self.parts - self.cells);
        (t >= 2 && d >= 1).then(|| Fraction::new((2 * d + 1) * t + d * d, (t + d) * (2 * d + 1)))
    }

    /// The lower bound s/(2s - 1) of Fazeli, Vardy and Yaakobi, for whole s >= 3 and t = s - 1
    /// (Theorem 2).
    pub fn fvy_lower(&self) -> Option<Fraction> {
        let s = self.cells + 1;
        (s >= 3 && self.parts == s * self.cells).then(|| Fraction::new(s, 2 * s - 1))
    }

    /// The name of the layout with the best known rate. It may be too large to build.
    pub fn construction(&self) -> String {
        match (self.parts, self.cells) {
            (p, t) if p == t => "copies:1".into(),
            (p, 1) => format!("simplex:{p}"),
            (p, t) if p <= 2 * t => format!("optimal:{t},{}", p - t),
            (p, t) => format!("general:{p},{t}"),
        }
    }

    /// The k/m of that layout (Theorems 1, 6, 8 and 12).
    pub fn construction_rate(&self) -> Fraction {
        self.rate.clone()
    }

    /// The m of that layout, in decimal: it can have thousands of digits.
    pub fn construction_nodes(&self) -> String {
        self.size.nodes.to_string()
    }

    /// The k of that layout, in decimal.
    pub fn construction_availability(&self) -> String {
        self.size.availability.to_string()
    }
}
