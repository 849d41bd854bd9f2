//! Commits a batch: finds each put's bytes a place, and applies the changes in one transaction.

use std::sync::Arc;

use super::batch::{Action, Batch, Change};
use super::commit::commit_packs;
use super::new_pack::NewPack;
use super::open_pack::latest_layout;
use super::packer::Packer;
use super::writer::{Content, PutOptions, Staged};
use crate::catalog::Draft;
use crate::format::{Body, Entry};
use crate::objects::info::Info;
use crate::objects::key::{self, check_key};
use crate::objects::parts::Objects;
use crate::objects::placement::Purpose;
use crate::{Error, Layout, Result};

/// A batch whose small objects total more than this many inline limits packs them at once.
const INLINE_OBJECTS: usize = 8;

/// About what an entry takes in a record, besides its key and bytes.
const ENTRY_BYTES: u64 = 256;

/// A change whose bytes, if it has any, have found their place.
type Ready = Change<(PutOptions, Body)>;

/// How much a commit added.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct CommitSize {
    /// About what it added to the journal. Zero if it only deleted.
    pub journal_bytes: u64,
    /// The user bytes of its new packs.
    pub pack_bytes: u64,
}

/// Returns the new version of each put, copy and rename.
pub(crate) fn commit_batch(
    objects: &Arc<Objects>,
    batch: Batch,
) -> Result<(Vec<Info>, CommitSize)> {
    let store = objects.catalog.state().store;
    for change in &batch.changes {
        check_key(&change.key)?;
        match &change.action {
            Action::Copy { from, .. } => check_key(from)?,
            Action::Put(staged) if staged.store != store => {
                return Err(
                    Error::invalid("the object was staged in another store").with_key(&change.key)
                );
            }
            _ => {}
        }
    }
    let (changes, mut packs) = pack_small_objects(objects, batch.changes)?;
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
    let (infos, _) = commit_packs(objects, &mut packs, growth_bytes, apply)?;
    let pack_bytes = packs.iter().map(|pack| pack.record.geometry.user_bytes).sum();
    Ok((infos, CommitSize { journal_bytes: growth_bytes, pack_bytes }))
}

/// Gives each put its body: inline, in a pack shared with others of its layout, or in the
/// packs that it came with.
fn pack_small_objects(
    objects: &Arc<Objects>,
    changes: Vec<Change<Staged>>,
) -> Result<(Vec<Ready>, Vec<NewPack>)> {
    let limit = objects.settings.inline_bytes;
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
                let extents = own.iter().flat_map(|pack| pack.extents.iter().copied()).collect();
                packs.extend(own);
                Action::Put((options, Body::Extents(extents)))
            }
            Action::Put(Staged { options, content: Content::Small(bytes), .. }) => {
                if bytes.is_empty() || (has_inline && may_ride(&options, &bytes)) {
                    Action::Put((options, Body::Inline(bytes)))
                } else {
                    let layout = match (&options.layout, &default_layout) {
                        (Some(layout), _) | (None, Some(layout)) => layout.clone(),
                        (None, None) => default_layout.insert(latest_layout(objects)?).clone(),
                    };
                    let at = packers.iter().position(|it| it.0 == layout).unwrap_or_else(|| {
                        packers.push((
                            layout.clone(),
                            Packer::new(objects, layout, Purpose::Put),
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
        for (at, &extent) in waiting.into_iter().zip(shared.iter().flat_map(|pack| &pack.extents)) {
            if let Action::Put((_, body)) = &mut ready[at].action {
                *body = Body::Extents(vec![extent]);
            }
        }
        packs.extend(shared);
    }
    Ok((ready, packs))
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
