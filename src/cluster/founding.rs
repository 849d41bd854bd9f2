//! Founds a store, and says whether a location is free to become a node.
//!
//! Invariant: every node is marked before any gets a journal, and all have one before the first
//! claim. So markers without a claim or a shard hold nothing, and a rerun may finish them.

use std::io;
use std::sync::Arc;

use super::config::Config;
use super::marker::{Marker, Marking, cannot};
use super::probe::{highest_claim, newest_journal};
use crate::format::frame::{self, Kind};
use crate::format::geometry::HEADER_BYTES;
use crate::format::journal::{self, MAX_JOURNAL_BYTES};
use crate::format::{
    Area, CheckpointHead, Delta, DiskId, Epoch, FileName, Format, LayoutId, Layouts, Rank, Role,
    Roster, Seat, SeatId, Session, StoreId, Usage,
};
use crate::layout::Layout;
use crate::node::{Node, Queue, ask, ask_all};
use crate::runtime::{Timeouts, Wait};
use crate::{Error, Reason, Remedy, Result};

/// What a location holds of duplet's.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Vacancy {
    Empty,
    /// Only what an unfinished `init` leaves.
    Founded(Marker),
    /// Files of a store: this one, if a marker, a journal or a shard says.
    Taken(Option<StoreId>),
}

pub(crate) fn vacancy(node: &Arc<Node>, timeouts: Timeouts) -> Result<Vacancy> {
    let inspect = |node: &Node| {
        let marking = Marking::read(node)?;
        let is_used = highest_claim(node)?.is_some() || !node.io.list(Area::Shards)?.is_empty();

        let journal = newest_journal(&node.io.list(Area::Catalog)?);
        let is_first = |file| file == FileName::Journal(Epoch::default(), 0);
        Ok(match (marking, journal) {
            (Marking::Unsupported(error), _) => Err(error),
            (Marking::Marked(marker), _)
                if is_used || journal.is_some_and(|it| !is_first(it.file)) =>
            {
                Ok(Vacancy::Taken(Some(marker.store)))
            }
            (Marking::Marked(marker), _) => Ok(Vacancy::Founded(marker)),
            // A garbled marker with nothing beside it stands for nothing that could be lost.
            (_, None) if !is_used => Ok(Vacancy::Empty),
            (_, None) => Ok(Vacancy::Taken(owner_of_shards(node)?)),
            (_, Some(journal)) => {
                let bytes = node.io.read_journal(journal.file, 0, MAX_JOURNAL_BYTES)?;
                match journal::open_checkpoint(&bytes) {
                    Ok(None) => Ok(Vacancy::Taken(owner_of_shards(node)?)),
                    opened => opened.map(|it| Vacancy::Taken(it.map(|(head, ..)| head.store))),
                }
            }
        })
    };
    ask(node, Queue::Catalog, timeouts, inspect).map_err(|cause| cannot("look at", node, cause))?
}

/// The store that the node's shards name, if any of the first few has a good header.
fn owner_of_shards(node: &Node) -> io::Result<Option<StoreId>> {
    let mut shards = node.io.list(Area::Shards)?;
    shards.retain(|listed| listed.unfinished.is_none());
    shards.sort_unstable();
    let store_in_header = |file| {
        let mut header = [0; HEADER_BYTES];
        node.io.forget(file);
        node.read_up_to(file, 0, &mut header).ok()?;
        node.io.forget(file);
        frame::open(Kind::Shard, 0, &header).ok()?.body.first_chunk().copied().map(StoreId)
    };
    Ok(shards.iter().take(16).find_map(|listed| store_in_header(listed.file)))
}

/// A store that is ready to be written to its nodes.
pub(crate) struct Founding {
    pub store: StoreId,
    /// Whether every node was marked already, by an earlier attempt.
    pub is_rerun: bool,
    markers: Vec<Marker>,
}

impl Founding {
    /// Checks the nodes, and changes nothing.
    pub fn plan(config: &Config, nodes: &[Arc<Node>]) -> Result<Self> {
        let mut earlier = Vec::new();
        for node in nodes {
            earlier.push(match vacancy(node, config.timeouts(Wait::All))? {
                Vacancy::Empty => None,
                Vacancy::Founded(marker) if marker.replaces.is_none() => Some(marker),
                _ => {
                    return Err(Error::invalid(format!(
                        "{:?} already holds a node of a store; attach its nodes to open that \
                         store, or choose an empty directory",
                        node.location
                    ))
                    .with_remedy(Remedy::Attach)
                    .with_reason(Reason::AlreadyAStore));
                }
            });
        }
        let random = || config.environment.random();
        let fresh =
            || StoreId((u128::from(random()) << 64 | u128::from(random()) | 1).to_le_bytes());
        let store = earlier.iter().flatten().next().map_or_else(fresh, |marker| marker.store);
        let is_rerun = earlier.iter().all(|marker| marker.is_some_and(|it| it.store == store));
        let marker = |(earlier, seat): (Option<Marker>, u32)| {
            let kept = earlier.filter(|it| it.store == store && it.seat == SeatId(seat));
            kept.unwrap_or_else(|| Marker {
                store,
                seat: SeatId(seat),
                disk: DiskId(random()),
                replaces: None,
            })
        };
        Ok(Self { store, is_rerun, markers: earlier.into_iter().zip(0..).map(marker).collect() })
    }

    /// Marks the nodes and gives each the first journal. All must take part.
    pub fn write(
        self,
        config: &Config,
        nodes: &[Arc<Node>],
        layout: &Layout,
        format: Format,
    ) -> Result<()> {
        let markers = self.markers.clone();
        let mark = move |index: usize, node: &Node| {
            markers[index].write(node).and_then(|()| node.io.site())
        };
        let sites = on_all(config, nodes, mark)?;
        let seat = |((marker, node), site): ((&Marker, &Arc<Node>), crate::node::Site)| Seat {
            id: marker.seat,
            disk: marker.disk,
            role: Role::Member,
            location: node.location.label(),
            mount_depth: site.mount_depth,
        };
        let roster = Arc::new(Roster {
            seats: self.markers.iter().zip(nodes).zip(sites).map(seat).collect(),
            k: format.planned_losses(layout) + 1,
            next_seat: nodes.len() as u32,
            ..Roster::default()
        });
        let head =
            CheckpointHead { store: self.store, rank: Rank::default(), roster, runs: Vec::new() };
        let layouts = [(LayoutId::default(), layout.clone())].into();
        let usage = (format == Format::Two).then(Usage::default);
        let payload = Delta { layouts, usage, ..Delta::default() }.encode(format, &Layouts::new());
        let bytes = journal::seal_checkpoint(format, &head, &payload);
        let owner = Session { begun: 0, nonce: 0 };
        let file = FileName::Journal(Epoch::default(), 0);
        on_all(config, nodes, move |_, node| node.put(file, owner, &[&bytes])).map(drop)
    }
}

fn on_all<T: Send + 'static>(
    config: &Config,
    nodes: &[Arc<Node>],
    job: impl Fn(usize, &Node) -> io::Result<T> + Send + Sync + 'static,
) -> Result<Vec<T>> {
    let answers = ask_all(nodes, Queue::Catalog, config.timeouts(Wait::All), |_| false, job);
    answers
        .into_iter()
        .zip(nodes)
        .map(|(it, node)| it.map_err(|cause| cannot("set up", node, cause)))
        .collect()
}
