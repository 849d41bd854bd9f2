//! Decides which batches of a handle share a pack, and gathers theirs into one append.
//!
//! One batch *founds* a shared pack: it writes and commits a pack of its own, as any batch may, and
//! then leaves it open for the next. Nothing rests on the choices made here. A batch for which sharing
//! fails writes its objects again by itself.

use std::sync::Arc;
use std::time::Duration;

use super::new_pack::NewPack;
use super::shared_pack::{Grown, SharedPack};
use crate::Layout;
use crate::format::{Extent, Format, PackId};
use crate::log::{Group, GroupQueue};
use crate::objects::parts::Objects;
use crate::runtime::{Condvar, Mutex};

/// An append takes no more batches once they add up to this much.
const GROUP_BYTES: u64 = 8 << 20;

/// A smaller append costs mostly its syncs, so it waits for the batches of the last one to commit and
/// come back with more. Otherwise a crowd splits into several groups, each with syncs of its own.
const SHORT_GROUP_BYTES: u64 = 2 << 20;

/// This is for a commit that hangs. A wait that ends midway through a slow one splits the crowd.
const LONGEST_WAIT_FOR_COMMITS: Duration = Duration::from_millis(500);

/// A handle stays crowded for this long, so that the gap between two commits does not end that.
const CROWDED_FOR: Duration = Duration::from_millis(50);

/// After a founding has come to nothing, objects that fit inline try none for this long.
const FOUNDING_PAUSE: Duration = Duration::from_secs(1);

/// The bytes of a batch's small objects.
pub(super) type Contents = Vec<Arc<Vec<u8>>>;

/// Where those are, unless the append failed.
type Appended = Option<(Grown, Vec<Extent>)>;

pub(crate) struct Sharing {
    state: Mutex<State>,
    queue: GroupQueue<Contents, Appended>,
    all_committed: Condvar,
}

#[derive(Default)]
struct State {
    open: Option<Arc<SharedPack>>,
    is_open_full: bool,
    /// The last two packs that were founded, the older first.
    founded: [Option<PackId>; 2],
    is_founding: bool,
    found_not_before: Duration,
    /// A handle that makes only one pack, as most commands do, has nothing to share it with.
    has_packed: bool,
    /// Of all the batches that are being committed.
    small_bytes: usize,
    crowded_until: Duration,
    /// The batches that have been appended, and whose commits have not ended.
    committing: usize,
}

/// Counts a batch as being committed, until it is dropped.
pub(super) struct Entrant<'a> {
    objects: &'a Objects,
    small_bytes: usize,
    /// Whether all its small objects could ride in its record instead.
    pub fits_inline: bool,
    is_crowded: bool,
    is_founder: bool,
    has_appended: bool,
}

/// What a batch does with its small objects.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Turn {
    Append,
    /// It seals this earlier pack too. The commits for that one have long been made.
    Found {
        seals: Option<PackId>,
    },
    Alone,
}

impl Sharing {
    pub fn new() -> Self {
        Self {
            state: Mutex::default(),
            queue: GroupQueue::new(GROUP_BYTES),
            all_committed: Condvar::new(),
        }
    }

    /// Lets no more be appended to a pack.
    pub(super) fn close(&self, id: PackId) {
        self.state.lock().open.take_if(|open| open.id == id);
    }

    /// Says whether there were any to wait for.
    fn wait_for_commits(&self) -> bool {
        let mut state = self.state.lock();
        let has_any = state.committing > 0;
        if has_any {
            self.all_committed.wait_for(&mut state, LONGEST_WAIT_FOR_COMMITS);
        }
        has_any
    }

    fn append_group(&self, objects: &Objects, batches: &[Contents]) -> Option<Vec<Appended>> {
        let pack = self.state.lock().open.clone()?;
        let contents: Vec<&[u8]> = batches.iter().flatten().map(|bytes| &bytes[..]).collect();
        let Some((grown, extents)) = pack.append(objects, &contents) else {
            self.close(pack.id);
            return None;
        };
        let is_full = pack.is_full(objects, &grown.geometry);
        let mut state = self.state.lock();
        if state.open.as_ref().is_some_and(|open| open.id == pack.id) {
            state.is_open_full = is_full;
        }
        state.committing += batches.len();
        drop(state);
        let mut extents = extents.into_iter();
        let own =
            |batch: &Contents| Some((grown.clone(), extents.by_ref().take(batch.len()).collect()));
        Some(batches.iter().map(own).collect())
    }
}

impl<'a> Entrant<'a> {
    pub fn new(objects: &'a Objects, small_bytes: usize, fits_inline: bool) -> Self {
        let (now, mut state) = (objects.environment().elapsed(), objects.sharing.state.lock());
        if state.small_bytes > 2 * objects.settings.inline_bytes {
            state.crowded_until = now + CROWDED_FOR;
        }
        state.small_bytes += small_bytes;
        Self {
            objects,
            small_bytes,
            fits_inline,
            is_crowded: now < state.crowded_until,
            is_founder: false,
            has_appended: false,
        }
    }

    /// Whether the batch should try to share a pack. A large one does as well with its own.
    ///
    /// Objects that fit inline cost one round of syncs there, against two in a pack, but are
    /// written to every node and then once more. That pays only while few are being put. With a node
    /// away they are safer inline too.
    pub fn would_share(&self) -> bool {
        let catalog = &self.objects.catalog;
        let is_worth_it = (1..2 * self.objects.settings.staged_bytes).contains(&self.small_bytes)
            && (!self.fits_inline || (self.is_crowded && catalog.view().is_complete()));
        // Another machine may cache a file's length, so only local files grow.
        is_worth_it
            && catalog.state().format == Format::Two
            && catalog.view().holders().all(|(_, found)| {
                found.node.capabilities().can_append && found.node.io.locks_exclude()
            })
    }

    pub fn take_turn(&mut self, layout: &Layout) -> Turn {
        let (now, mut state) =
            (self.objects.environment().elapsed(), self.objects.sharing.state.lock());
        state.open.take_if(|open| open.layout != *layout);
        let may_found = std::mem::replace(&mut state.has_packed, true)
            && !state.is_founding
            && (!self.fits_inline || now >= state.found_not_before);
        if may_found && (state.open.is_none() || state.is_open_full) {
            (state.is_founding, self.is_founder) = (true, true);
            Turn::Found { seals: state.founded[0] }
        } else if state.open.is_some() {
            Turn::Append
        } else {
            Turn::Alone
        }
    }

    /// Appends `contents` to the open pack, together with those of the batches that are waiting.
    pub fn append(&mut self, contents: Contents) -> Appended {
        let sharing = &self.objects.sharing;
        let lead = |group: &mut Group<'_, Contents, Appended>| {
            if group.waiting_bytes() < SHORT_GROUP_BYTES && sharing.wait_for_commits() {
                group.gather();
            }
            let batches = group.take();
            sharing
                .append_group(self.objects, &batches)
                .unwrap_or_else(|| vec![None; batches.len()])
        };
        let appended = sharing.queue.submit(contents, self.small_bytes as u64, lead).flatten();
        self.has_appended = appended.is_some();
        appended
    }

    /// Opens the founder's pack, which has been committed, to later batches.
    pub fn open(&mut self, pack: &NewPack) {
        let shared = SharedPack::of(self.objects, pack);
        let is_full =
            shared.as_ref().is_some_and(|it| it.is_full(self.objects, &pack.record.geometry));
        let mut state = self.objects.sharing.state.lock();
        state.founded = [state.founded[1], Some(pack.id)];
        if let Some(shared) = shared {
            (state.open, state.is_open_full) = (Some(Arc::new(shared)), is_full);
            (state.is_founding, self.is_founder) = (false, false);
        }
    }
}

impl Drop for Entrant<'_> {
    fn drop(&mut self) {
        let (now, mut state) =
            (self.objects.environment().elapsed(), self.objects.sharing.state.lock());
        state.small_bytes -= self.small_bytes;
        if self.has_appended {
            state.committing -= 1;
            if state.committing == 0 {
                self.objects.sharing.all_committed.notify_all();
            }
        }
        if self.is_founder {
            (state.is_founding, state.found_not_before) = (false, now + FOUNDING_PAUSE);
        }
    }
}
