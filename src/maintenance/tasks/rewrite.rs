//! Finds the objects in some packs, and those that ride in the catalog, and rewrites them.

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use super::rewriter::Rewriter;
use crate::catalog::{Catalog, HasIndex, Scan};
use crate::format::{Entry, Extent, PackId, rows};
use crate::health::Holes;
use crate::maintenance::budget::Budget;
use crate::maintenance::executor::{Context, Footprint, Task};
use crate::objects::{Purpose, entries_in, is_under, seal_packs};
use crate::{Layout, Result};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::maintenance) struct Rewrite {
    /// Of the new packs.
    pub layout: Layout,
    pub purpose: Purpose,
    /// The packs whose live extents move.
    pub packs: BTreeSet<PackId>,
    /// Once this much of them has been copied, the rest stays where it is.
    pub most_extent_bytes: u64,
    pub inline: Inline,
    /// Only the objects under this prefix move. It matches whole path segments.
    pub prefix: String,
}

/// Which inline objects a rewrite takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::maintenance) enum Inline {
    None,
    /// Those in the journal, which cost no reading.
    Recent,
    /// Those that a scan of the keys meets, until they come to this many bytes.
    Scanned {
        most_bytes: u64,
    },
}

impl Inline {
    pub const ALL: Self = Self::Scanned { most_bytes: u64::MAX };
}

impl Task for Rewrite {
    /// The extents that are known to be unreadable, which stay where they are.
    type Input = Holes;

    fn footprint(&self) -> Footprint {
        Footprint::Wide
    }

    fn run(self, holes: &Holes, context: &mut Context<'_>) -> Result<()> {
        let (catalog, budget) = (&context.objects.catalog, context.budget);
        // Objects that came to a pack during its rewrite would keep it alive.
        seal_packs(catalog, self.packs.iter().copied())?;
        let mut rewriter = Rewriter::new(
            context,
            &self.layout,
            &self.prefix,
            self.purpose,
            self.most_extent_bytes,
        );
        let takes =
            |extent: &Extent| self.packs.contains(&extent.pack) && holes.hit_by(extent).is_none();

        // Without an index, finding the objects of the packs would take a second scan.
        let scans_all = self.inline == Inline::ALL && !catalog.has_pack_index();
        if !scans_all && !self.packs.is_empty() {
            for item in entries_in(catalog, &self.packs) {
                let (key, entry) = item?;
                if !budget.may_go_on()? {
                    break;
                }
                if is_covered(catalog, &key, &entry, &self.prefix)? {
                    rewriter.add_extents(&key, &entry, takes)?;
                }
            }
        }
        match self.inline {
            Inline::None => {}
            Inline::Recent => {
                for (key, entry) in catalog.recent_inline_entries()? {
                    if is_covered(catalog, &key, &entry, &self.prefix)? && budget.may_go_on()? {
                        rewriter.add_inline(&key, &entry)?;
                    }
                }
            }
            Inline::Scanned { most_bytes } => {
                let mut bytes = 0;
                scan_prefix(catalog, budget, &self.prefix, |key, entry| {
                    rewriter.add_inline(key, entry)?;
                    if scans_all {
                        rewriter.add_extents(key, entry, takes)?;
                    }
                    bytes += entry.body.inline_bytes();
                    Ok(if bytes < most_bytes {
                        ControlFlow::Continue(())
                    } else {
                        ControlFlow::Break(())
                    })
                })?;
            }
        }
        rewriter.commit()
    }
}

/// Visits the objects under `prefix` and then the entries that are retained there, for as long as there is time.
pub(in crate::maintenance) fn scan_prefix(
    catalog: &Catalog,
    budget: &Budget,
    prefix: &str,
    mut visit: impl FnMut(&str, &Entry) -> Result<ControlFlow<()>>,
) -> Result<()> {
    let stem = prefix.strip_suffix('/').unwrap_or(prefix);
    for mut scan in [Scan::new(stem, ""), Scan::of_retained(stem)] {
        while let Some((key, entry)) = scan.next(catalog)?
            && budget.may_go_on()?
        {
            if is_covered(catalog, &key, &entry, prefix)? && visit(&key, &entry)?.is_break() {
                return Ok(());
            }
        }
    }
    Ok(())
}

/// Whether a rewrite of `prefix` takes the entry. Under a prefix, a retained entry that shares bytes with
/// an object goes only where that object goes, which may be nowhere.
fn is_covered(catalog: &Catalog, key: &str, entry: &Entry, prefix: &str) -> Result<bool> {
    if !is_under(rows::object_key(key)?, prefix) {
        return Ok(false);
    }
    if rows::is_retained(key) && !prefix.is_empty() {
        for extent in entry.body.extents() {
            if !catalog.lookup().read(|index| index.is_only_retained(extent))? {
                return Ok(false);
            }
        }
    }
    Ok(true)
}
