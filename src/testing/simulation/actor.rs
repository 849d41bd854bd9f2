//! One simulated process, and the things that it does with a store. It judges nothing.

use std::io::{Read, Write as _};
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::fleet::{Fleet, Tenancy};
use super::model::{Change, Content, Contents, Guard, KEYS, Key, Verb};
use super::promise::Slots;
use super::stage::Stage;
use crate::testing::port::Process;
use crate::{
    Batch, Condition, Info, Layout, Location, Maintenance, Object, Options, PutOptions,
    Replacement, Report, Result, Staged, Store,
};

/// How the puts of a batch are stored.
#[derive(Clone, Debug, Default)]
pub(super) struct Style {
    pub layout: Option<Layout>,
    pub is_pinned: bool,
}

#[derive(Clone, Debug)]
pub(super) enum Action {
    Init(Layout),
    Commit(Vec<Change>, Style),
    /// Writes an object's shards, and leaves it to a later round to commit them.
    Stage(Content),
    Get(Key),
    List,
    /// Opens an object, and keeps it for later rounds.
    Hold(Key),
    /// Reads the held object from this share of its length, in 256ths.
    ReadHeld(u8),
    Scrub,
    Repair {
        is_known_only: bool,
    },
    Compact,
    Rebalance,
    Convert(Layout, Option<&'static str>),
    Add(usize),
    Drain(usize),
    /// Replaces every slot that needs it by its newest disk.
    Replace,
}

impl Action {
    pub fn only_reads(&self) -> bool {
        matches!(self, Self::Get(_) | Self::List | Self::Hold(_) | Self::ReadHeld(_))
    }

    /// Whether it changes the seats or k, which may turn away a write that runs beside it.
    pub fn reshapes(&self) -> bool {
        matches!(self, Self::Convert(..) | Self::Add(_) | Self::Drain(_) | Self::Replace)
    }
}

#[derive(Debug)]
pub(super) enum Reply {
    Nothing,
    Committed(Vec<Info>),
    Bytes(Bytes),
    Listing(Contents),
    /// The held object, the offset read from, and the outcome.
    Held(Info, usize, Result<Bytes>),
    Report(Report),
    Seat(String),
}

pub(super) struct Bytes(pub Vec<u8>);

impl std::fmt::Debug for Bytes {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} bytes", self.0.len())
    }
}

#[derive(Debug)]
pub(super) struct Outcome {
    pub actor: usize,
    pub action: Action,
    pub reply: Result<Reply>,
    pub during: Range<u64>,
    /// Whether it went on with the session of shards that an earlier round had written.
    pub had_staged: bool,
}

pub(super) struct Actor {
    pub name: usize,
    pub process: Arc<Process>,
    pub blind: Arc<Mutex<Slots>>,
    pub staged: Option<(Content, Staged)>,
    held: Option<Object>,
    store: Option<Store>,
    /// How many disks there were when it opened the store.
    known_disks: usize,
}

pub(super) fn content_of(info: &Info) -> Content {
    let id = info.attributes().get("id").and_then(|id| id.parse().ok());
    Content { id: id.unwrap_or(u32::MAX), size: info.size() as u32 }
}

impl Actor {
    pub fn new(stage: &Arc<Stage>, name: usize) -> Self {
        let blind = Arc::<Mutex<Slots>>::default();
        let process = stage.spawn(name, blind.clone());
        Self { name, process, blind, staged: None, held: None, store: None, known_disks: 0 }
    }

    pub fn perform(
        &mut self,
        stage: &Stage,
        fleet: &Fleet,
        options: &Options,
        action: Action,
    ) -> Outcome {
        let (start, had_staged) = (stage.tick(), self.staged.is_some());
        let reply =
            self.store(fleet, options, &action).and_then(|store| self.act(&store, fleet, &action));

        let outcome =
            Outcome { actor: self.name, action, reply, during: start..stage.tick(), had_staged };
        stage.log(|| {
            format!("    process {}: {:?} -> {:?}", self.name, outcome.action, outcome.reply)
        });
        outcome
    }

    fn store(&mut self, fleet: &Fleet, options: &Options, action: &Action) -> Result<Store> {
        let disks = fleet.disks().count();
        let will_do = self.known_disks == disks && !matches!(action, Action::Init(_));
        if let Some(store) = self.store.clone().filter(|_| will_do) {
            return Ok(store);
        }
        let options = options.clone().nodes(fleet.disks().map(|disk| self.process.location(disk)));
        let store = match action {
            Action::Init(layout) => options.create_on_nodes(layout)?,
            _ => options.open_on_nodes()?,
        };
        // An object of the old handle could not find shards on disks that it does not know.
        (self.known_disks, self.held) = (disks, None);
        Ok(self.store.insert(store).clone())
    }

    fn act(&mut self, store: &Store, fleet: &Fleet, action: &Action) -> Result<Reply> {
        let maintenance = Maintenance::new();
        let location = |slot| -> Location { self.process.location(fleet.newest_disk(slot)) };
        if matches!(action, Action::Get(_) | Action::List | Action::Hold(_)) {
            store.refresh()?;
        }
        Ok(match action {
            Action::Init(_) => Reply::Nothing,
            Action::Commit(changes, style) => {
                Reply::Committed(store.commit(self.batch(store, changes, style)?)?)
            }
            Action::Stage(content) => {
                self.staged = Some((*content, stage_object(store, *content, &Style::default())?));
                Reply::Nothing
            }
            Action::Get(key) => Reply::Bytes(Bytes(store.get(KEYS[*key])?)),
            Action::List => Reply::Listing(list(store)?),
            Action::Hold(key) => {
                self.held = Some(store.object(KEYS[*key])?);
                Reply::Nothing
            }
            Action::ReadHeld(share) => {
                self.held.as_ref().map_or(Reply::Nothing, |object| read_from(object, *share))
            }
            Action::Scrub => Reply::Report(store.scrub(&maintenance)?),
            Action::Repair { is_known_only } => {
                Reply::Report(store.repair(&maintenance.known_only(*is_known_only))?)
            }
            Action::Compact => Reply::Report(store.compact(&maintenance)?),
            Action::Rebalance => Reply::Report(store.rebalance(&maintenance)?),
            Action::Convert(layout, prefix) => {
                Reply::Report(store.convert(layout, *prefix, &maintenance)?)
            }
            Action::Add(slot) => Reply::Seat(store.add([location(*slot)])?.swap_remove(0)),
            Action::Drain(slot) => {
                Reply::Report(store.drain(&fleet.slots[*slot].seat, &maintenance)?)
            }
            Action::Replace => {
                let replacement =
                    |slot: usize| Replacement::new(&fleet.slots[slot].seat).with(location(slot));
                let replacements: Vec<_> =
                    fleet.with(&[Tenancy::ToReplace]).into_iter().map(replacement).collect();
                Reply::Report(store.replace(&replacements, &maintenance)?)
            }
        })
    }

    fn batch(&mut self, store: &Store, changes: &[Change], style: &Style) -> Result<Batch> {
        let mut batch = Batch::new();
        for &Change { verb, key, guard, .. } in changes {
            let condition = match guard {
                Guard::Always => Condition::Always,
                Guard::Absent => Condition::Absent,
                Guard::Is(_, version) => Condition::Is(version),
            };
            match verb {
                Verb::Put(content) => {
                    let staged = self.staged.take_if(|(staged, _)| *staged == content);
                    let staged = staged
                        .map_or_else(|| stage_object(store, content, style), |it| Ok(it.1))?;
                    batch.put(KEYS[key], staged, condition);
                }
                Verb::Delete => batch.delete(KEYS[key], condition),
                Verb::Copy { from } => batch.copy(KEYS[from], KEYS[key], condition),
                Verb::Rename { from } => batch.rename(KEYS[from], KEYS[key], condition),
            }
        }
        Ok(batch)
    }
}

fn stage_object(store: &Store, content: Content, style: &Style) -> Result<Staged> {
    let options = PutOptions::new().attribute("id", content.id.to_string()).pinned(style.is_pinned);
    let mut writer =
        store.writer(style.layout.iter().cloned().fold(options, PutOptions::layout))?;
    writer.write_all(&content.bytes())?;
    writer.finish()
}

fn list(store: &Store) -> Result<Contents> {
    let mut contents = Contents::default();
    let mut keys = KEYS.iter().enumerate();
    for info in store.list("", None) {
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
