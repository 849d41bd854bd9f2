//! Commits a batch: finds each put's bytes a place, and applies the changes in one transaction.

use std::sync::Arc;

use super::{Action, Batch, Change, Condition};
use crate::catalog::{Body, Draft, Entry, Needs, Version};
use crate::runtime::Mutex;
use crate::store::write::writer::Content;
use crate::store::write::{NewPack, Packer, Purpose, PutOptions, Staged};
use crate::store::{Info, Store, key};
use crate::{Error, ErrorKind, Layout, Result};

/// A batch whose small objects total more than this many inline limits packs them at once.
const INLINE_OBJECTS: usize = 8;

/// About what an entry takes in a record, besides its key and bytes.
const ENTRY_BYTES: u64 = 256;

/// How often a commit is tried while the disks of its new packs keep being replaced.
const ATTEMPTS: usize = 4;

/// A change whose bytes, if it has any, have found their place.
type Ready = Change<(PutOptions, Body)>;

impl Store {
    /// Makes all of a batch's changes, or none. They are durable when it returns, with the new
    /// version of each put, copy and rename, in order. Commits from many threads share their syncs.
    ///
    /// # Errors
    /// Nothing was changed after [`Conflict`](ErrorKind::Conflict) (a condition failed),
    /// [`NotFound`](ErrorKind::NotFound) (a copy or rename has no source),
    /// [`InvalidInput`](ErrorKind::InvalidInput), [`NoQuorum`](ErrorKind::NoQuorum) or
    /// [`Busy`](ErrorKind::Busy). After [`OutcomeUnknown`](ErrorKind::OutcomeUnknown) the batch may
    /// or may not take effect; [`Store::settle`] makes final which. A catalog that cannot be read gives
    /// the errors of [`Store::info`].
    ///
    /// A batch that fails takes its staged objects with it, so to try again, write them again.
    pub fn commit(&self, batch: Batch) -> Result<Vec<Info>> {
        if batch.is_empty() {
            return Ok(Vec::new());
        }
        let id = self.0.catalog.state().store;
        for change in &batch.changes {
            Self::check_key(&change.key)?;
            match &change.action {
                Action::Copy { from, .. } => Self::check_key(from)?,
                Action::Put(staged) if staged.store.0.catalog.state().store != id => {
                    return Err(Error::invalid("the object was staged in another store")
                        .with_key(&change.key));
                }
                _ => {}
            }
        }
        let (changes, mut packs) = self.pack_small_objects(batch.changes)?;
        let growth = |change: &Ready| match &change.action {
            Action::Put((options, body)) => {
                let text_bytes = change.key.len() + key::attribute_bytes(&options.attributes);
                ENTRY_BYTES + text_bytes as u64 + body.inline_bytes()
            }
            Action::Copy { .. } => ENTRY_BYTES + change.key.len() as u64,
            Action::Delete { .. } => 0,
        };
        let growth_bytes = changes.iter().map(growth).sum();
        let apply = move |draft: &mut Draft<'_>| {
            changes.into_iter().filter_map(|change| change.apply(draft).transpose()).collect()
        };
        let (infos, _) = self.commit_packs(&mut packs, growth_bytes, apply)?;
        drop(packs);
        self.keep_house(growth_bytes > 0);
        Ok(infos)
    }

    /// Commits `transaction` together with new packs for it to name. Also returns the bytes freed.
    pub(in crate::store) fn commit_packs<T: Send + 'static>(
        &self,
        packs: &mut [NewPack],
        growth_bytes: u64,
        transaction: impl FnOnce(&mut Draft<'_>) -> Result<T> + Send + 'static,
    ) -> Result<(T, u64)> {
        let k = packs.iter().map(|pack| pack.record.layout.survives() + 1).max().unwrap_or(0);
        let k_before = self.0.catalog.state().roster.k;
        let weakening = packs.iter().find_map(|pack| self.weakening_by(&pack.record.layout));
        // It runs only once its packs are admitted, so it is still there for another attempt.
        let transaction = Arc::new(Mutex::new(Some(transaction)));
        let mut attempts = 0;
        let outcome = loop {
            attempts += 1;
            let new: Vec<_> =
                packs.iter().map(|it| (it.id, it.record.clone(), it.disks.clone())).collect();
            let theirs = transaction.clone();
            let outcome = self.0.catalog.commit(Needs { k, growth_bytes }, move |draft| {
                for (id, record, disks) in new {
                    draft.add_pack(id, record, &disks)?;
                }
                let transaction = theirs.lock().take().expect("no attempt follows one that ran it");
                transaction(draft)
            });
            let is_busy = outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::Busy);
            if !is_busy || transaction.lock().is_none() || attempts == ATTEMPTS {
                break outcome;
            }
            let mut has_followed = false;
            for pack in packs.iter_mut() {
                has_followed |= pack.follow_seats(&self.0)?;
            }
            if !has_followed {
                break outcome;
            }
        };
        if let (Ok(_), Some(warning)) = (&outcome, weakening) {
            tracing::warn!(target: "duplet", "{warning}");
        }
        // The quorum was raised for these packs before the transaction ran.
        if outcome.as_ref().is_err_and(|error| error.kind() != ErrorKind::OutcomeUnknown)
            && k > k_before
            && self.0.catalog.state().roster.k > k_before
        {
            let _ = self.0.catalog.relax_k();
        }
        let may_be_named =
            outcome.as_ref().err().is_none_or(|error| error.kind() == ErrorKind::OutcomeUnknown);
        packs.iter_mut().for_each(|pack| pack.is_kept = may_be_named);
        outcome.map(|(value, dropped)| (value, self.0.free(&dropped)))
    }

    /// The warning that is due if data in `layout` makes the store survive fewer losses.
    pub(in crate::store) fn weakening_by(&self, layout: &Layout) -> Option<String> {
        let (state, survives) = (self.0.catalog.state(), layout.survives());
        let mut now = state.default_layout().survives();
        for pack in state.packs.values().rev() {
            if now <= survives {
                break;
            }
            now = now.min(pack.layout.survives());
        }
        (survives < now).then(|| {
            format!(
                "the store is now weaker: with data in {layout}, the number of nodes that it can \
                 lose falls from {now} to {survives}"
            )
        })
    }

    /// Gives each put its body: inline, in a pack shared with others of its layout, or in the
    /// packs that it came with.
    fn pack_small_objects(
        &self,
        changes: Vec<Change<Staged>>,
    ) -> Result<(Vec<Ready>, Vec<NewPack>)> {
        let limit = self.0.options.tuning.inline_bytes;
        let may_ride =
            |options: &PutOptions, bytes: &[u8]| options.layout.is_none() && bytes.len() <= limit;
        let riding = changes.iter().map(|change| match &change.action {
            Action::Put(Staged { options, content: Content::Small(bytes), .. })
                if may_ride(options, bytes) =>
            {
                bytes.len()
            }
            _ => 0,
        });
        let has_inline = riding.sum::<usize>() <= INLINE_OBJECTS * limit;
        let (mut ready, mut packs, mut default_layout) = (Vec::new(), Vec::new(), None::<Layout>);
        // Each layout's packer, and the changes whose extents it will give, in order.
        let mut packers: Vec<(Layout, Packer, Vec<usize>)> = Vec::new();
        for Change { key, condition, action } in changes {
            let action = match action {
                Action::Delete { must_exist } => Action::Delete { must_exist },
                Action::Copy { from, removes_source } => Action::Copy { from, removes_source },
                Action::Put(Staged { options, content: Content::Packs(own), .. }) => {
                    let extents =
                        own.iter().flat_map(|pack| pack.extents.iter().copied()).collect();
                    packs.extend(own);
                    Action::Put((options, Body::Extents(extents)))
                }
                Action::Put(Staged { options, content: Content::Small(bytes), .. }) => {
                    if bytes.is_empty() || (has_inline && may_ride(&options, &bytes)) {
                        Action::Put((options, Body::Inline(bytes)))
                    } else {
                        let layout = match (&options.layout, &default_layout) {
                            (Some(layout), _) | (None, Some(layout)) => layout.clone(),
                            (None, None) => default_layout.insert(self.latest_layout()?).clone(),
                        };
                        let at =
                            packers.iter().position(|it| it.0 == layout).unwrap_or_else(|| {
                                packers.push((
                                    layout.clone(),
                                    Packer::new(self, layout, Purpose::Put),
                                    Vec::new(),
                                ));
                                packers.len() - 1
                            });
                        let (_, packer, waiting) = &mut packers[at];
                        packer.make_room(bytes.len() as u64)?;
                        packer.write(&bytes)?;
                        packer.end_extent();
                        waiting.push(ready.len());
                        Action::Put((options, Body::Extents(Vec::new())))
                    }
                }
            };
            ready.push(Change { key, condition, action });
        }
        for (_, mut packer, waiting) in packers {
            let shared = packer.finish()?;
            for (at, &extent) in
                waiting.into_iter().zip(shared.iter().flat_map(|pack| &pack.extents))
            {
                if let Action::Put((_, body)) = &mut ready[at].action {
                    *body = Body::Extents(vec![extent]);
                }
            }
            packs.extend(shared);
        }
        Ok((ready, packs))
    }
}

impl Ready {
    fn apply(self, draft: &mut Draft<'_>) -> Result<Option<Info>> {
        let Self { key, condition, action } = self;
        let old = draft.get(&key)?;
        let old_version = old.as_ref().map(|old| old.version);
        let (new, source) = match action {
            Action::Put((PutOptions { is_pinned, attributes, .. }, body)) => (
                Some(Entry {
                    version: draft.new_version(old_version),
                    is_pinned,
                    attributes,
                    body,
                }),
                None,
            ),
            Action::Delete { must_exist: true } if old.is_none() => {
                return Err(key::not_found(&key));
            }
            Action::Delete { .. } => (None, None),
            Action::Copy { from, removes_source } => {
                let source = draft.get(&from)?.ok_or_else(|| key::not_found(&from))?;
                let new = Entry { version: draft.new_version(old_version), ..source.clone() };
                (Some(new), (removes_source && from != key).then_some((from, source)))
            }
        };
        condition.check(&key, old_version)?;
        draft.replace(&key, old.as_ref(), new.as_ref())?;
        if let Some((from, source)) = source {
            draft.replace(&from, Some(&source), None)?;
        }
        Ok(new.map(|new| Info::of(key, new).0))
    }
}

impl Condition {
    fn check(self, key: &str, found: Option<Version>) -> Result<()> {
        let how = match (self, found) {
            (Self::Absent, Some(_)) => "already exists".to_owned(),
            (Self::Is(wanted), None) => format!("does not exist, so it is not at version {wanted}"),
            (Self::Is(wanted), Some(found)) if found != wanted => {
                format!("is at version {found}, not {wanted}")
            }
            _ => return Ok(()),
        };
        Err(Error::new(ErrorKind::Conflict, format!("nothing was changed: {key:?} {how}"))
            .with_key(key))
    }
}
