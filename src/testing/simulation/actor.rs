//! One simulated process, which carries actions out on its own handle. It judges nothing.

use std::io::{Read, Write as _};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use super::action::{Action, Bytes, Outcome, Part, Reply, Stop, Style};
use super::detours::{commit_twice, put_by_joining};
use super::fleet::Fleet;
use super::model::{Change, Content, Contents, Guard, KEYS, Verb};
use super::promise::Slots;
use super::snapshots;
use super::stage::Stage;
use super::tally::{Count, Tally};
use super::threads::run_together;
use crate::runtime::Mutex;
use crate::store::Tuning;
use crate::testing::port::Process;
use crate::{
    Batch, Condition, Info, List, Location, Maintenance, Object, Options, PutOptions, Replacement,
    Result, Staged, Store, View, Writer,
};

/// The `max_time` of a job that is to run out of it.
const MAX_TIME: Duration = Duration::from_secs(10);

/// The options in which one process's handles differ from the others'.
#[derive(Clone, Copy, Debug)]
pub(super) struct Profile {
    /// `None` leaves it to the layout.
    pub cell_bytes: Option<usize>,
    pub pack_bytes: u64,
    pub tuning: Tuning,
}

/// A put that an earlier round began.
enum LongPut {
    HalfWritten(Box<Writer>),
    Staged(Staged),
}

pub(super) struct Actor {
    pub name: usize,
    pub process: Arc<Process>,
    pub blind: Arc<Mutex<Slots>>,
    /// `None` if it uses the simulation's options as they are.
    pub profile: Option<Profile>,
    stage: Arc<Stage>,
    long_put: Option<(Content, LongPut)>,
    held: Option<Object>,
    /// With the edition of the list of nodes that it was opened on.
    store: Option<(Store, u32)>,
    /// What its handle had counted at the last report.
    reported: Tally,
}

pub(super) fn content_of(info: &Info) -> Content {
    Content::with_id(info.attributes(), info.size())
}

impl Actor {
    pub fn new(stage: &Arc<Stage>, name: usize, profile: Option<Profile>) -> Self {
        let blind = Arc::<Mutex<Slots>>::default();
        let (process, stage) = (stage.spawn(name, blind.clone()), stage.clone());
        Self {
            name,
            process,
            blind,
            profile,
            stage,
            long_put: None,
            held: None,
            store: None,
            reported: Tally::default(),
        }
    }

    /// What it has begun to put, and not yet committed.
    pub fn long_put(&self) -> Option<Content> {
        self.long_put.as_ref().map(|(content, _)| *content)
    }

    pub fn abandon_long_put(&mut self) {
        self.long_put = None;
    }

    /// Lets go of the object that it holds, and so of its packs if that came through a view.
    pub fn let_go(&mut self) {
        self.held = None;
    }

    fn takes_detours(&self) -> bool {
        self.stage.takes_detours.load(Relaxed)
    }

    /// Gives up a put that still has shards to write, and keeps one that is staged.
    pub fn abandon_half_written_put(&mut self) {
        self.long_put.take_if(|(_, put)| matches!(put, LongPut::HalfWritten(_)));
    }

    /// Adds to `tally` what its handle has counted since the last call.
    pub fn report_counts(&mut self, tally: &mut Tally) {
        let Some((store, _)) = &self.store else { return };
        let counters = store.counters();
        let hedges: u64 = counters.iter().map(|node| node.hedges).sum();
        let timeouts = counters.iter().map(|node| node.timeouts).sum();
        let upkeep = (Count::BackgroundUpkeepSteps, store.upkeeper.background_steps());
        for (count, total) in [(Count::Hedges, hedges), (Count::Timeouts, timeouts), upkeep] {
            let more = total.saturating_sub(self.reported.of(count));
            self.reported.add(count, more);
            tally.add(count, more);
        }
    }

    pub fn play(&mut self, fleet: &Fleet, options: &Options, part: &Part) -> Vec<Outcome> {
        let perform_all = |actor: &mut Self, actions: &[Action]| -> Vec<_> {
            actions.iter().map(|it| actor.perform(fleet, options, it.clone(), part.stop)).collect()
        };
        if part.other_threads.is_empty() || self.store(fleet, options, &Action::List).is_err() {
            return perform_all(self, &part.actions);
        }
        let mut others: Vec<_> =
            part.other_threads.iter().map(|_| self.on_the_same_handle()).collect();
        let threads = others.iter_mut().zip(&part.other_threads).chain([(self, &part.actions)]);
        let jobs = threads.map(|(actor, actions)| move || perform_all(actor, actions));
        run_together(jobs.collect()).into_iter().flatten().collect()
    }

    /// Another thread of this process.
    fn on_the_same_handle(&self) -> Self {
        Self {
            process: self.process.clone(),
            blind: self.blind.clone(),
            stage: self.stage.clone(),
            store: self.store.clone(),
            long_put: None,
            held: None,
            reported: Tally::default(),
            ..*self
        }
    }

    fn perform(&mut self, fleet: &Fleet, options: &Options, action: Action, stop: Stop) -> Outcome {
        let view = self.view_before(fleet, options, &action);
        let (start, had_staged) = (self.stage.tick(), self.long_put.is_some());
        let store = self.store(fleet, options, &action);
        let reply = store.and_then(|store| self.act(&store, fleet, &action, stop));
        let during = start..self.stage.tick();
        self.stage.log(|| format!("    process {}: {action:?} -> {reply:?}", self.name));
        let through_view = view.map_or_else(Vec::new, |(view, taken)| self.read_view(&view, taken));
        Outcome { actor: self.name, action, stop, reply, during, had_staged, through_view }
    }

    /// A view of the latest state, and when it was taken, for some of the actions that free packs.
    fn view_before(
        &mut self,
        fleet: &Fleet,
        options: &Options,
        action: &Action,
    ) -> Option<(View, Range<u64>)> {
        let is_viewed = match action {
            Action::Commit(changes, _) => changes.first().is_some_and(|it| it.stamp % 3 == 0),
            Action::Compact | Action::Rebalance | Action::Upgrade => true,
            _ => false,
        };
        if !(is_viewed && self.takes_detours()) {
            return None;
        }
        let start = self.stage.tick();
        let store = self.store(fleet, options, action).ok()?;
        store.refresh().ok()?;
        Some((store.view(), start..self.stage.tick()))
    }

    /// Lists the view, and gets every key.
    fn read_view(&self, view: &View, taken: Range<u64>) -> Vec<Outcome> {
        let listing = (Action::List, contents_of(view.list("", None)).map(Reply::Listing));
        let get = |key| (Action::Get(key), view.get(KEYS[key]).map(|it| Reply::Bytes(Bytes(it))));
        let outcome = |(action, reply)| Outcome {
            actor: self.name,
            action,
            stop: Stop::Never,
            reply,
            during: taken.clone(),
            had_staged: false,
            through_view: Vec::new(),
        };
        [listing].into_iter().chain((0..KEYS.len()).map(get)).map(outcome).collect()
    }

    fn store(&mut self, fleet: &Fleet, options: &Options, action: &Action) -> Result<Store> {
        if let Some((store, edition)) = &self.store
            && *edition == fleet.edition
            && !matches!(action, Action::Init(_))
        {
            return Ok(store.clone());
        }
        let nodes = fleet.listed_disks().map(|disk| self.process.location(disk));
        let mut options = options.clone().nodes(nodes);
        if let Some(Profile { cell_bytes, pack_bytes, tuning }) = self.profile {
            options = Options { cell_bytes, pack_bytes, tuning, ..options };
        }
        let store = match action {
            Action::Init(layout) => options.create_on_nodes(layout)?,
            _ => options.open_on_nodes()?,
        };
        // An object of the old handle could not find shards on disks that it does not know.
        (self.store, self.held) = (Some((store.clone(), fleet.edition)), None);
        self.reported = Tally::default();
        Ok(store)
    }

    fn act(&mut self, store: &Store, fleet: &Fleet, action: &Action, stop: Stop) -> Result<Reply> {
        let maintenance = self.maintenance(stop);
        let location = |slot| -> Location { self.process.location(fleet.newest_disk(slot)) };
        let in_place = |slot: usize| Replacement::new(&fleet.slots[slot].seat);
        if matches!(action, Action::Get(_) | Action::List | Action::Hold(_)) {
            store.refresh()?;
        }
        Ok(match action {
            Action::Init(_) => Reply::Nothing,
            Action::Commit(changes, style) if self.takes_detours() => {
                Reply::Committed(commit_twice(store, self.batch(store, changes, style)?)?)
            }
            Action::Commit(changes, style) => {
                Reply::Committed(store.commit(self.batch(store, changes, style)?)?)
            }
            Action::Stage(content) => {
                let staged = stage_object(store, *content, &Style::default())?;
                self.long_put = Some((*content, LongPut::Staged(staged)));
                Reply::Nothing
            }
            Action::Begin(content) => {
                let mut writer = writer_for(store, *content, &Style::default())?;
                writer.write_all(&content.bytes()[..content.size as usize / 2])?;
                self.long_put = Some((*content, LongPut::HalfWritten(Box::new(writer))));
                Reply::Nothing
            }
            Action::Settle => store.settle().map(|()| Reply::Nothing)?,
            Action::Snapshot(change) => snapshots::change(store, *change)?,
            Action::ReadSnapshot(name) => snapshots::read(store, *name)?,
            Action::Get(key) => Reply::Bytes(Bytes(store.get(KEYS[*key])?)),
            Action::List => Reply::Listing(contents_of(store.list("", None))?),
            Action::Hold(key) => {
                self.held = Some(if self.takes_detours() {
                    store.view().object(KEYS[*key])?
                } else {
                    store.object(KEYS[*key])?
                });
                Reply::Nothing
            }
            Action::ReadHeld(share) => {
                self.held.as_ref().map_or(Reply::Nothing, |object| read_from(object, *share))
            }
            Action::Status => Reply::Status(store.status()?),
            Action::Scrub => Reply::Report(store.scrub(&maintenance)?),
            Action::Repair { is_known_only } => {
                Reply::Report(store.repair(&maintenance.known_only(*is_known_only))?)
            }
            Action::Compact => Reply::Report(store.compact(&maintenance)?),
            Action::Upgrade => store.upgrade().map(|_| Reply::Nothing)?,
            Action::Rebalance => Reply::Report(store.rebalance(&maintenance)?),
            Action::Convert(layout, prefix) => {
                Reply::Report(store.convert(layout, *prefix, &maintenance)?)
            }
            Action::Add(slot) => Reply::Seat(store.add([location(*slot)])?.swap_remove(0)),
            Action::Drain(slot) => {
                Reply::Report(store.drain(&fleet.slots[*slot].seat, &maintenance)?)
            }
            Action::Replace(slots) => {
                let all: Vec<_> = slots.iter().map(|it| in_place(it).with(location(it))).collect();
                Reply::Report(store.replace(&all, &maintenance)?)
            }
            Action::ReplaceInPlace(slots) => {
                let all: Vec<_> = slots.iter().map(in_place).collect();
                Reply::Report(store.replace(&all, &maintenance)?)
            }
        })
    }

    fn maintenance(&self, stop: Stop) -> Maintenance {
        let reports = AtomicU32::new(0);
        let is_due = move |after: u32| reports.fetch_add(1, Relaxed) == after;
        match stop {
            Stop::Never => Maintenance::new(),
            Stop::Cancelled(after) => {
                let flag = Arc::new(AtomicBool::new(false));
                Maintenance::new().cancel_when(flag.clone()).on_progress(move |_| {
                    flag.fetch_or(is_due(after), Relaxed);
                })
            }
            Stop::OutOfTime(after) => {
                let stage = self.stage.clone();
                Maintenance::new().max_time(MAX_TIME).on_progress(move |_| {
                    if is_due(after) {
                        stage.pass_time(MAX_TIME);
                    }
                })
            }
        }
    }

    fn batch(&mut self, store: &Store, changes: &[Change], style: &Style) -> Result<Batch> {
        let mut batch = Batch::new();
        for &Change { verb, key, guard, stamp } in changes {
            let condition = match guard {
                Guard::Always => Condition::Always,
                Guard::Absent => Condition::Absent,
                Guard::Is(_, version) => Condition::Is(version),
            };
            let takes_detour = self.takes_detours() && stamp % 2 == 1;
            match verb {
                Verb::Put(content)
                    if takes_detour && !style.is_pinned && self.long_put() != Some(content) =>
                {
                    put_by_joining(store, &mut batch, (key, condition), content, style)?
                }
                Verb::Copy { from } if takes_detour => {
                    batch.join([KEYS[from]], KEYS[key], condition)
                }
                Verb::Put(content) => {
                    batch.put(KEYS[key], self.staged(store, content, style)?, condition)
                }
                Verb::Delete => batch.delete(KEYS[key], condition),
                Verb::Copy { from } => batch.copy(KEYS[from], KEYS[key], condition),
                Verb::Rename { from } => batch.rename(KEYS[from], KEYS[key], condition),
            }
        }
        Ok(batch)
    }

    /// Goes on with the long put if that is of `content`, and otherwise writes it afresh.
    fn staged(&mut self, store: &Store, content: Content, style: &Style) -> Result<Staged> {
        match self.long_put.take_if(|(begun, _)| *begun == content) {
            Some((_, LongPut::Staged(staged))) => Ok(staged),
            Some((_, LongPut::HalfWritten(mut writer))) => {
                writer.write_all(&content.bytes()[content.size as usize / 2..])?;
                writer.finish()
            }
            None => stage_object(store, content, style),
        }
    }
}

fn writer_for(store: &Store, content: Content, style: &Style) -> Result<Writer> {
    let options = PutOptions::new().attribute("id", content.id.to_string()).pinned(style.is_pinned);
    store.writer(style.layout.iter().cloned().fold(options, PutOptions::layout))
}

fn stage_object(store: &Store, content: Content, style: &Style) -> Result<Staged> {
    let mut writer = writer_for(store, content, style)?;
    writer.write_all(&content.bytes())?;
    writer.finish()
}

fn contents_of(listing: List) -> Result<Contents> {
    let mut contents = Contents::default();
    let mut keys = KEYS.iter().enumerate();
    for info in listing {
        let info = info?;
        let (key, _) =
            keys.find(|(_, key)| **key == info.key()).expect("a listing has known keys, in order");
        contents[key] = Some(content_of(&info));
    }
    Ok(contents)
}

/// Odd shares go through a stream, and even ones through a direct read.
fn read_from(object: &Object, share: u8) -> Reply {
    let size = object.info().size();
    let offset = size * u64::from(share) / 256;
    let mut bytes = vec![0; (size - offset) as usize];
    let read = match share % 2 {
        0 => object.read_exact_at(&mut bytes, offset),
        _ => object.range(offset..size).and_then(|mut reader| Ok(reader.read_exact(&mut bytes)?)),
    };
    Reply::Held(object.info().clone(), offset as usize, read.map(|()| Bytes(bytes)))
}
