//! Passes over the catalog, which find the objects that a rewrite is to move.

use std::collections::BTreeSet;

use super::job::Job;
use super::rewrite::Rewriter;
use crate::catalog::{Entry, Extent, Scan};
use crate::node::Ticket;
use crate::{Layout, Result};

impl Job<'_> {
    /// Visits the objects under `prefix`, which matches whole path segments.
    pub fn scan(
        &self,
        prefix: &str,
        mut visit: impl FnMut(&str, &Entry) -> Result<()>,
    ) -> Result<()> {
        let stem = prefix.strip_suffix('/').unwrap_or(prefix);
        let mut scan = Scan::new(stem, "");
        while self.may_go_on()?
            && let Some((key, entry)) = scan.next(&self.store.0.catalog)?
        {
            let next = key.as_bytes().get(stem.len());
            if stem.is_empty() || matches!(next, None | Some(b'/')) {
                visit(&key, &entry)?;
            }
        }
        Ok(())
    }

    pub fn rewrite(
        &self,
        layout: &Layout,
        prefix: &str,
        takes_inline: bool,
        takes: impl Fn(&Extent) -> bool,
    ) -> Result<()> {
        let mut rewriter = Rewriter::new(self, layout);
        self.scan(prefix, |key, entry| {
            rewriter.add(key, entry, takes_inline, &takes)?;
            // Each move adds to the journal, which a long rewrite must not let grow for ever.
            if self.store.0.catalog.is_checkpoint_due() {
                self.store.checkpoint_quietly();
            }
            Ok(())
        })?;
        rewriter.commit()
    }

    /// Rewrites what is live in the chosen packs, each in its own layout.
    pub fn rewrite_packs(&self, chosen: &BTreeSet<Ticket>, takes_inline: bool) -> Result<()> {
        let mut groups: Vec<(Layout, BTreeSet<Ticket>)> = Vec::new();
        let default_layout = self.store.layout();
        if takes_inline {
            self.expect(self.store.0.catalog.state().summary.inline_bytes);
            groups.push((default_layout.clone(), BTreeSet::new()));
        }
        for &id in chosen {
            let pack = self.store.0.catalog.state().packs.get(&id).cloned();
            let Some(pack) = pack.filter(|pack| !pack.geometry.is_pinned) else { continue };
            self.expect(pack.live_bytes.min(pack.geometry.user_bytes));
            match groups.iter_mut().find(|(layout, _)| *layout == pack.layout) {
                Some((_, packs)) => drop(packs.insert(id)),
                None => groups.push((pack.layout.clone(), [id].into())),
            }
        }
        groups.iter().try_for_each(|(layout, packs)| {
            self.rewrite(layout, "", takes_inline && *layout == default_layout, |extent| {
                packs.contains(&extent.pack)
            })
        })
    }
}
