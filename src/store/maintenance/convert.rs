//! Convert: rewrites objects in another layout.

use super::job::Job;
use super::{Maintenance, Report};
use crate::catalog::{Extent, Needs};
use crate::store::{Store, open};
use crate::{Layout, Result};

impl Store {
    /// Rewrites the objects under `prefix` in another layout. It matches whole path segments: `old`
    /// or `old/` covers the key `old` and all of `old/`, but not `older`. Without a prefix it takes them all,
    /// and the layout becomes the default. Versions stay the same, and
    /// [pinned](crate::PutOptions::pinned) objects are left as they are.
    ///
    /// # Errors
    /// [`InvalidInput`](crate::ErrorKind::InvalidInput) if the layout needs more nodes than the store
    /// has. Otherwise as for [`Store::commit`], and [`Cancelled`](crate::ErrorKind::Cancelled). An object
    /// that cannot be read is a [failure](Report::failures), and stays as it is. Data moves only to
    /// whole packs, so too few nodes with room for one is a failure too.
    pub fn convert(
        &self,
        layout: &Layout,
        prefix: Option<&str>,
        options: &Maintenance,
    ) -> Result<Report> {
        let (job, catalog) = (Job::new(self, options), &self.0.catalog);
        open::check_width(layout, job.current_view()?.roster.seats.len())?;
        self.0.options.check(layout)?;
        if prefix.is_none() {
            let (needs, layout) =
                (Needs { k: layout.survives() + 1, ..Needs::default() }, layout.clone());
            catalog.commit(needs, move |draft| draft.set_default_layout(&layout))?;
        }
        let prefix = prefix.unwrap_or_default();
        let differs = |extent: &Extent| {
            catalog.state().packs.get(&extent.pack).is_some_and(|pack| pack.layout != *layout)
        };
        job.scan(prefix, |_, entry| {
            let extents =
                entry.body.extents().iter().filter(|extent| !entry.is_pinned && differs(extent));
            job.expect(
                entry.body.inline_bytes() + extents.map(|extent| extent.span.bytes).sum::<u64>(),
            );
            Ok(())
        })?;
        job.pass_over_too_few(job.rewrite(layout, prefix, true, differs))?;
        catalog.relax_k()?;
        job.finish("convert")
    }
}
