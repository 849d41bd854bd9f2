//! Commits a batch: finds each put's bytes a place, and applies the changes in one transaction.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::batch::{Action, Batch, Change, Condition, Edit};
use super::commit::commit_packs;
use super::edit::{Effect, repacks};
use super::foresight::foresee_conflict;
use super::new_pack::NewPack;
use super::open_pack::latest_layout;
use super::packer::Packer;
use super::shared_pack::seal;
use super::sharing::{Entrant, Turn};
use super::writer::{Content, PutOptions, Staged};
use crate::catalog::Draft;
use crate::format::{Body, Entry, Extent, Generation, PackId, Version};
use crate::objects::info::Info;
use crate::objects::key::{self, check_key};
use crate::objects::parts::Objects;
use crate::objects::placement::Purpose;
use crate::{Error, ErrorKind, Layout, Result};

/// A batch whose small objects total more than this many inline limits packs them at once.
const INLINE_OBJECTS: usize = 8;

/// About what an entry takes in a record, besides its key and bytes.
const ENTRY_BYTES: u64 = 256;

/// A change that any number of commits can be tried with.
type Ready = Change<(PutOptions, Source)>;

/// Where the bytes of a put are.
#[derive(Debug)]
enum Source {
    Memory(Arc<Vec<u8>>),
    Packs(Vec<Extent>),
}

/// By change, the extent to which bytes in memory have been written. Those without one ride inline.
type Places = Vec<Option<Extent>>;

/// How much a commit added and deleted.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct CommitSize {
    /// About what it added to the journal. Zero if it only deleted.
    pub journal_bytes: u64,
    /// The user bytes that it added to packs.
    pub pack_bytes: u64,
    /// How much less all objects take afterwards.
    pub deleted_bytes: u64,
}

/// The new version of each change that makes one.
type Committed = (Vec<Info>, CommitSize);

/// Empties the batch if it is committed. After a failure it is as it was, or else spent.
pub(crate) fn commit_batch(objects: &Arc<Objects>, batch: &mut Batch) -> Result<Option<Committed>> {
    if let Some(why) = batch.spent {
        return Err(Error::invalid(format!(
            "the batch cannot be tried again: {why}; make a new one"
        )));
    }
    if batch.is_empty() {
        return Ok(None);
    }
    let mut commit = BatchCommit::new(objects, batch)?;
    let mut counts = Vec::new();
    for own in packs_of(batch) {
        counts.push(own.len());
        commit.packs.append(own);
    }
    // Also for a panic, which would leave it without its packs.
    batch.spent = Some("its last commit may have taken effect");
    let changes = std::mem::take(&mut batch.changes);
    let outcome = commit.run();

    let is_swept = |pack: &NewPack| objects.sessions.is_void(pack.id.session);
    match &outcome {
        Ok(_) => batch.spent = None,
        Err(error) if error.kind() == ErrorKind::OutcomeUnknown => {}
        Err(_) if commit.packs[..counts.iter().sum()].iter().any(is_swept) => {
            batch.spent = Some("its uncommitted shards were garbage-collected");
        }
        Err(_) => {
            *batch = Batch { changes, spent: None };
            for (own, count) in packs_of(batch).zip(counts) {
                own.extend(commit.packs.drain(..count));
            }
        }
    }
    outcome.map(Some)
}

/// The packs of each large object.
fn packs_of(batch: &mut Batch) -> impl Iterator<Item = &mut Vec<NewPack>> {
    batch.changes.iter_mut().filter_map(|change| match &mut change.action {
        Action::Put(Staged { content: Content::Packs(packs, _), .. }) => Some(packs),
        _ => None,
    })
}

struct BatchCommit<'a> {
    objects: &'a Arc<Objects>,
    changes: Arc<[Ready]>,
    /// Any of its objects may then be a part, so none rides inline.
    has_join: bool,
    /// Those that its large objects came with, and then any for its small ones.
    packs: Vec<NewPack>,
}

impl<'a> BatchCommit<'a> {
    /// Checks the batch, and leaves its packs in it.
    fn new(objects: &'a Arc<Objects>, batch: &Batch) -> Result<Self> {
        let store = objects.catalog.state().store;
        let (mut changes, mut sources, mut has_join) = (Vec::new(), Vec::new(), false);
        for Change { key, condition, action } in &batch.changes {
            check_key(key)?;
            let action = match action {
                Action::Edit(edit) => {
                    edit.validate()?;
                    has_join |= matches!(edit, Edit::Join { .. });
                    sources.extend(edit.sources().iter().map(String::as_str));
                    Action::Edit(edit.clone())
                }
                Action::Put(staged) if staged.store != store => {
                    let error = Error::invalid("the object was staged in another store");
                    return Err(error.with_key(key));
                }
                Action::Put(Staged { options, content: Content::Small(bytes), .. }) => {
                    Action::Put((options.clone(), Source::Memory(bytes.clone())))
                }
                Action::Put(Staged { options, content: Content::Packs(_, extents), .. }) => {
                    Action::Put((options.clone(), Source::Packs(extents.clone())))
                }
            };
            changes.push(Change { key: key.clone(), condition: *condition, action });
        }
        if has_join {
            let repack = |(key, edit)| Change {
                key,
                condition: Condition::Always,
                action: Action::Edit(edit),
            };
            let repacks = repacks(&objects.catalog, sources.into_iter().collect())?;
            changes.splice(..0, repacks.into_iter().map(repack));
        }
        Ok(Self { objects, changes: changes.into(), has_join, packs: Vec::new() })
    }

    /// Tries the conditions that no earlier change of the batch bears on.
    fn foresee_conflicts(&self) -> Result<()> {
        let mut written = BTreeSet::new();
        for Change { key, condition, action } in self.changes.iter() {
            if !matches!(action, Action::Put(_) | Action::Edit(Edit::Check | Edit::Repack(..))) {
                break;
            }
            if !written.contains(key) {
                foresee_conflict(&self.objects.catalog, key, *condition)?;
            }
            if let Action::Put(_) = action {
                written.insert(key);
            }
        }
        Ok(())
    }

    fn run(&mut self) -> Result<Committed> {
        let limit = if self.has_join { 0 } else { self.objects.settings.inline_bytes };
        let may_ride = |small: &Small<'_>| small.layout.is_none() && small.bytes.len() <= limit;
        let small = || small_objects(&self.changes);
        let riding_bytes: usize = small().filter(may_ride).map(|it| it.bytes.len()).sum();
        let rides = |small: &Small<'_>| riding_bytes <= INLINE_OBJECTS * limit && may_ride(small);
        let fit_inline = small().all(|it| rides(&it));
        let shareable_bytes = match small().all(|it| it.layout.is_none()) {
            true => small().map(|it| it.bytes.len()).sum(),
            false => 0,
        };

        let has_condition = self.changes.iter().any(|it| it.condition != Condition::Always);
        if has_condition && !fit_inline {
            self.foresee_conflicts()?;
        }
        let mut entrant = Entrant::new(self.objects, shareable_bytes, fit_inline);
        if entrant.would_share() {
            let committed = match entrant.take_turn(&latest_layout(self.objects)?) {
                Turn::Append => self.append(&mut entrant)?,
                Turn::Found { seals } => self.found(&mut entrant, seals)?,
                Turn::Alone => None,
            };
            if let Some(committed) = committed {
                return Ok(committed);
            }
        }
        let places = self.pack(|small| !rides(small))?;
        self.commit(places, |_| Ok(()))
    }

    /// Commits with the small objects in the handle's shared pack. Gives `None`, and changes nothing,
    /// if that pack does not take them.
    fn append(&mut self, entrant: &mut Entrant<'_>) -> Result<Option<Committed>> {
        let contents = small_objects(&self.changes).map(|it| it.bytes.clone()).collect();
        let Some((grown, extents)) = entrant.append(contents) else { return Ok(None) };
        let mut places = vec![None; self.changes.len()];
        for (small, extent) in small_objects(&self.changes).zip(extents) {
            places[small.change] = Some(extent);
        }
        let (id, was_refused) = (grown.pack.id, Arc::new(AtomicBool::new(false)));
        let refusal = was_refused.clone();
        let outcome = self.commit(places, move |draft| {
            if grown.name(draft)? {
                return Ok(());
            }
            refusal.store(true, SeqCst);
            Err(Error::new(ErrorKind::Busy, "the shared pack has been sealed"))
        });
        if was_refused.load(SeqCst) {
            self.objects.sharing.close(id);
            return Ok(None);
        }
        outcome.map(Some)
    }

    /// Commits with the small objects in a new pack, which later batches may append to. Gives `None`
    /// if no pack can be written, but they can ride inline.
    fn found(
        &mut self,
        entrant: &mut Entrant<'_>,
        seals: Option<PackId>,
    ) -> Result<Option<Committed>> {
        let places = match self.pack(|_| true) {
            Err(_) if entrant.fits_inline => return Ok(None),
            places => places?,
        };
        let last = self.packs.len() - 1;
        let record = &mut self.packs[last].record;
        (record.is_growing, record.geometry) = (true, record.geometry.clone().shared(&[]));
        let committed =
            self.commit(places, move |draft| seals.map_or(Ok(()), |id| seal(draft, id)))?;
        entrant.open(&self.packs[last]);
        Ok(Some(committed))
    }

    /// Writes the small objects that it `takes` to new packs, which those of one layout share.
    fn pack(&mut self, takes: impl Fn(&Small<'_>) -> bool) -> Result<Places> {
        let (objects, mut default_layout) = (self.objects, None::<Layout>);
        // Each layout's packer, and the changes whose extents it will give, in order.
        let mut packers: Vec<(Packer, Vec<usize>)> = Vec::new();
        for small in small_objects(&self.changes).filter(takes) {
            let layout = match small.layout.or(default_layout.as_ref()) {
                Some(layout) => layout.clone(),
                None => default_layout.insert(latest_layout(objects)?).clone(),
            };
            let at = packers.iter().position(|it| *it.0.layout() == layout).unwrap_or_else(|| {
                packers.push((Packer::new(objects, layout, Purpose::Put), Vec::new()));
                packers.len() - 1
            });
            let (packer, waiting) = &mut packers[at];
            packer.make_room(small.bytes.len() as u64)?;
            packer.write(small.bytes)?;
            packer.end_extent();
            waiting.push(small.change);
        }
        let mut places = vec![None; self.changes.len()];
        for (mut packer, waiting) in packers {
            let packs = packer.finish()?;
            let extents = packs.iter().flat_map(|pack| &pack.extents);
            for (change, &extent) in waiting.into_iter().zip(extents) {
                places[change] = Some(extent);
            }
            self.packs.extend(packs);
        }
        Ok(places)
    }

    /// Commits the changes, after `first` in the same transaction.
    fn commit(
        &mut self,
        places: Places,
        first: impl FnOnce(&mut Draft<'_>) -> Result<()> + Send + 'static,
    ) -> Result<Committed> {
        let mut size = CommitSize::default();
        for (change, &place) in self.changes.iter().zip(&places) {
            change.count(place, &mut size);
        }
        let changes = self.changes.clone();
        let apply = move |draft: &mut Draft<'_>| {
            first(draft)?;
            let bytes_before = draft.object_bytes();
            let applied = changes.iter().zip(places).map(|(it, place)| it.apply(place, draft));
            let infos = applied.filter_map(Result::transpose).collect::<Result<_>>()?;
            Ok((infos, bytes_before.saturating_sub(draft.object_bytes())))
        };
        let ((infos, deleted_bytes), _) =
            commit_packs(self.objects, &mut self.packs, size.journal_bytes, apply)?;
        Ok((infos, CommitSize { deleted_bytes, ..size }))
    }
}

/// A put or a repack whose bytes are in memory, and are not empty.
struct Small<'a> {
    /// Its number among the changes.
    change: usize,
    layout: Option<&'a Layout>,
    bytes: &'a Arc<Vec<u8>>,
}

fn small_objects(changes: &[Ready]) -> impl Iterator<Item = Small<'_>> {
    changes.iter().enumerate().filter_map(|(change, it)| match &it.action {
        Action::Put((options, Source::Memory(bytes))) if !bytes.is_empty() => {
            Some(Small { change, layout: options.layout.as_ref(), bytes })
        }
        Action::Edit(Edit::Repack(_, bytes)) => Some(Small { change, layout: None, bytes }),
        _ => None,
    })
}

impl Ready {
    fn count(&self, place: Option<Extent>, size: &mut CommitSize) {
        let entry_bytes = ENTRY_BYTES + self.key.len() as u64;
        match &self.action {
            Action::Put((options, source)) => {
                size.journal_bytes +=
                    entry_bytes + key::attribute_bytes(&options.attributes) as u64;
                match (source, place) {
                    (Source::Memory(bytes), None) => size.journal_bytes += bytes.len() as u64,
                    (Source::Memory(bytes), Some(_)) => size.pack_bytes += bytes.len() as u64,
                    (Source::Packs(extents), _) => {
                        let distinct = BTreeSet::from_iter(extents);
                        size.pack_bytes += distinct.iter().map(|it| it.span.bytes).sum::<u64>();
                    }
                }
            }
            Action::Edit(Edit::Check | Edit::Delete { .. }) => {}
            Action::Edit(_) => size.journal_bytes += entry_bytes,
        }
    }

    fn apply(&self, place: Option<Extent>, draft: &mut Draft<'_>) -> Result<Option<Info>> {
        let Self { key, condition, action } = self;
        let old = draft.get(key)?;
        let old_version = old.as_ref().map(|old| old.version);
        let effect = match action {
            Action::Put((options, source)) => {
                let body = match (source, place) {
                    (Source::Memory(bytes), None) => Body::Inline(bytes.to_vec()),
                    (Source::Memory(_), Some(extent)) => Body::Extents(vec![extent]),
                    (Source::Packs(extents), _) => Body::Extents(extents.clone()),
                };
                let (is_pinned, attributes) = (options.is_pinned, options.attributes.clone());
                let (version, generation) = (Version::UNSET, Generation::default());
                Effect::Writes(Entry { version, generation, is_pinned, attributes, body })
            }
            Action::Edit(edit) => edit.effect(key, old.as_ref(), place, draft)?,
        };
        condition.check(key, old_version)?;
        let (new, source) = match effect {
            Effect::Nothing => return Ok(None),
            Effect::Deletes => return draft.replace(key, old.as_ref(), None).map(|()| None),
            Effect::Moves(moved) => {
                return draft.replace(key, old.as_ref(), Some(&moved)).map(|()| None);
            }
            Effect::Writes(entry) => (entry, None),
            Effect::Renames(from, entry) => (entry.clone(), Some((from, entry))),
        };
        let new = Entry { version: draft.new_version(old_version), ..new };
        draft.replace(key, old.as_ref(), Some(&new))?;
        if let Some((from, source)) = source {
            draft.replace(&from, Some(&source), None)?;
        }
        Ok(Some(Info::of(key.clone(), new).0))
    }
}
