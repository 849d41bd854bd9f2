//! The changes of a save that move no data: new attributes, and copies with new attributes.

use super::file::{Description, Item};
use crate::tree::metadata::Attributes;
use crate::tree::tally::Tally;
use crate::{Batch, Condition, Info, Version};

/// Gives an item's key the bytes of one version of an object, which may be its own.
pub struct Edit {
    source: String,
    version: Version,
    pub item: Item,
    attributes: Attributes,
    pub counted: Counted,
}

/// How the report counts an edit.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Counted {
    /// The file is as it was, and the store has only learnt more about it.
    Unchanged,
    Reused,
}

impl Edit {
    pub fn new(
        source: &Info,
        item: Item,
        description: Description,
        counted: Counted,
        tally: &Tally,
    ) -> Self {
        let attributes = description.into_attributes(&item, tally);
        Self {
            source: source.key().to_owned(),
            version: source.version(),
            item,
            attributes,
            counted,
        }
    }

    pub fn key(&self) -> &str {
        &self.item.found.key
    }

    pub fn source(&self) -> &str {
        &self.source
    }

    pub fn add_to(&self, batch: &mut Batch) {
        batch.check(&self.source, Condition::Is(self.version));
        if self.source != self.key() {
            batch.copy(&self.source, self.key(), Condition::Always);
        }
        batch.set_attributes(self.key(), &self.attributes, Condition::Always);
    }
}

impl Counted {
    pub fn count(self, tally: &Tally) {
        match self {
            Self::Unchanged => {
                tally.unchanged();
                tally.note_change();
            }
            Self::Reused => tally.reused(1),
        }
    }
}
