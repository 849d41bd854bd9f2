//! What the catalog keeps of a layout.
//!
//! Invariant: the cells decide and the name is a label, so old packs read whatever a later release
//! means by that name.

use super::array::{Array, Columns};
use super::spec::Spec;
use super::{Layout, custom};
use crate::{Error, Result};

const MAX_SPEC_BYTES: usize = 4096;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Recipe {
    Xor { spec: String, parts: u16, columns: Columns },
    ReedSolomon { data: u16, parity: u16 },
}

impl Layout {
    pub(crate) fn recipe(&self) -> Recipe {
        let (array, parts) = (self.array(), self.parts() as u16);
        if !self.is_xor() {
            return Recipe::ReedSolomon { data: parts, parity: self.nodes() as u16 - parts };
        }
        // The nodes may be other people's machines, and the user's directory is none of their business.
        let spec = match self.0.spec.rsplit_once('/') {
            Some((_, name)) => format!("file:{name}"),
            None => self.0.spec.clone(),
        };
        let columns = array.all_columns().map(|column| array.written(column)).collect();
        Recipe::Xor { spec, parts, columns }
    }

    /// Trusts nothing in `recipe`, and reads no file.
    pub(crate) fn from_recipe(recipe: Recipe) -> Result<Self> {
        Self::cook(recipe).map_err(|error| Error::corrupt(format!("bad stored layout: {error}")))
    }

    fn cook(recipe: Recipe) -> Result<Self> {
        match recipe {
            Recipe::ReedSolomon { data, parity } => {
                Spec::ReedSolomon { data: data.into(), parity: parity.into() }.build()
            }
            Recipe::Xor { spec, .. } if spec.len() > MAX_SPEC_BYTES => {
                Err(Error::invalid(format!("its name is over {MAX_SPEC_BYTES} bytes")))
            }
            Recipe::Xor { spec, parts, columns } => {
                let array = Array::xor(parts.into(), columns)?;
                // A code that its name still means has a known k, which spares the matchings.
                match Spec::parse(&spec).and_then(Spec::build) {
                    Ok(layout) if *layout.array() == array => Ok(layout),
                    _ => custom::layout(&spec, array),
                }
            }
        }
    }
}
