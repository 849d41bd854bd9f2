//! The reads of one gather that go through the nodes' queues, and when each is late.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use crate::format::geometry::Slab;
use crate::layout::{Cell, Column};
use crate::node::{Forecast, Node, Queue};
use crate::pack::fetch::{Piece, damage_in, fetch, fetch_direct};
use crate::pack::stored::Pack;
use crate::runtime::{
    Heartbeat, Instant, Stopwatch, TICK, Timeouts, Urgency, Wait, hedge_after, mpsc,
};

/// A request's number, and what it read.
type Message = (usize, io::Result<Vec<Piece<'static>>>);

#[derive(Default)]
pub(super) struct Requests {
    sent: Vec<Request>,
    /// Made with the first request, since most gathers need none.
    channel: Option<(mpsc::Sender<Message>, mpsc::Receiver<Message>)>,
}

struct Request {
    node: Arc<Node>,
    column: Column,
    rows: Vec<u16>,
    waited: Stopwatch,
    late_after: Duration,
    /// `None` if the node's queue refused the request.
    heartbeat: Option<Heartbeat>,
    state: RequestState,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum RequestState {
    Coming,
    /// Other cells are being tried, but this request may still come first.
    Late,
    Ended,
}

/// How a request ended.
pub(super) struct Reply {
    pub column: Column,
    pub rows: Vec<u16>,
    /// One piece for each row.
    pub pieces: io::Result<Vec<Piece<'static>>>,
}

impl Requests {
    pub fn is_empty(&self) -> bool {
        self.sent.is_empty()
    }

    pub fn has(&self, state: RequestState) -> bool {
        self.sent.iter().any(|request| request.state == state)
    }

    pub fn is_late(&self, column: Column) -> bool {
        self.sent.iter().any(|it| it.column == column && it.state == RequestState::Late)
    }

    pub fn includes(&self, cell: Cell) -> bool {
        self.sent.iter().any(|it| it.column == cell.column && it.rows.contains(&cell.row))
    }

    /// Asks a column's node for some rows of a slab. Gives a reply only if it is refused at once.
    pub fn send(
        &mut self,
        pack: &Arc<Pack>,
        slab: &Slab,
        column: Column,
        mut rows: Vec<u16>,
        urgency: Urgency,
        is_direct: bool,
    ) -> Option<Reply> {
        let node = pack.shard(column).node.clone().expect("a column with no node is never chosen");
        rows.sort_unstable();
        let (number, bytes) = (self.sent.len(), rows.len() * slab.bytes());
        let Forecast { wait, service } = node.load.forecast(bytes);
        let is_costly = node.capabilities().has_costly_requests;
        let late_after = hedge_after(urgency, wait + service, is_costly);
        let sender = self.channel.get_or_insert_with(mpsc::channel).0.clone();
        let source = Arc::new((pack.clone(), slab.clone(), rows.clone()));
        let their_source = source.clone();
        let read = move |node: &Node| {
            let (pack, slab, rows) = &*their_source;
            let fetch = if is_direct { fetch_direct } else { fetch };
            fetch(pack, node, pack.shard(column).file, slab, column, rows)
        };
        let deliver = move |pieces: io::Result<Vec<Piece<'static>>>| {
            let (pack, slab, rows) = &*source;
            // Reported here, since nobody receives the reply of a read that a hedge overtook.
            if let Ok(pieces) = &pieces
                && let Some(damage) = damage_in(&pack.geometry, slab, rows, pieces)
            {
                pack.blame(column, damage);
            }
            // The receiver may be the pack's last user, and expects its files to close with it.
            drop(source);
            let _ = sender.send((number, pieces));
        };
        let waited = Stopwatch::start(Instant::now());
        let is_hung = node.queue(Queue::Read).stalled_for() >= pack.policy.io_timeout;
        let submitted =
            if is_hung { Err(node.time_out()) } else { node.submit_read(bytes, read, deliver) };
        let (heartbeat, state) = (submitted.as_ref().ok().cloned(), RequestState::Coming);
        self.sent.push(Request { node, column, rows, waited, late_after, heartbeat, state });
        submitted.err().map(|refusal| self.end((number, Err(refusal))))
    }

    /// Waits until a request ends, and gives its reply, or until one turns late.
    pub fn wait(&mut self, pack: &Pack) -> Option<Reply> {
        let timeouts = pack.policy.timeouts(Wait::All);
        loop {
            let nap = self.time_until_one_is_late()?;
            if let Ok(message) = self.channel.as_ref()?.1.recv_timeout(nap.min(TICK)) {
                return Some(self.end(message));
            }
            for (number, request) in self.sent.iter_mut().enumerate() {
                if request.has_timed_out(timeouts) {
                    let error = request.node.time_out();
                    return Some(self.end((number, Err(error))));
                }
                if request.is_late_among_peers(pack) {
                    request.state = RequestState::Late;
                    request.node.count_hedge();
                    let node = &pack.shard(request.column).seat;
                    tracing::debug!(target: "duplet", node, "a read is late; trying other nodes");
                    return None;
                }
            }
        }
    }

    /// `None` if all have ended.
    fn time_until_one_is_late(&mut self) -> Option<Duration> {
        let open = self.sent.iter_mut().filter(|request| request.state != RequestState::Ended);
        open.map(|request| request.time_until_late().unwrap_or(Duration::MAX)).min()
    }

    fn end(&mut self, (number, pieces): Message) -> Reply {
        let request = &mut self.sent[number];
        request.state = RequestState::Ended;
        Reply { column: request.column, rows: request.rows.clone(), pieces }
    }
}

impl Request {
    /// `None` unless it is still expected in time.
    fn time_until_late(&mut self) -> Option<Duration> {
        let left = self.late_after.saturating_sub(self.waited.read(Instant::now()));
        (self.state == RequestState::Coming).then_some(left)
    }

    /// Whether its time is up. It gets more while even the pack's quickest other node is as slow: a
    /// hedge would then only add to the load, as when many readers start on disks that seek.
    fn is_late_among_peers(&mut self, pack: &Pack) -> bool {
        if self.time_until_late() != Some(Duration::ZERO) {
            return false;
        }
        let peers = pack.columns().filter(|&it| it != self.column).map(|it| pack.shard(it));
        let nodes = peers.filter(|shard| !shard.is_suspect()).filter_map(|it| it.node.as_ref());
        let quickest = nodes.map(|node| node.load.forecast(0)).map(|it| it.wait + it.service).min();
        self.late_after = hedge_after(Urgency::Caller, quickest.unwrap_or_default(), false);
        self.time_until_late() == Some(Duration::ZERO)
    }

    fn has_timed_out(&mut self, timeouts: Timeouts) -> bool {
        match &self.heartbeat {
            Some(heartbeat) if self.state != RequestState::Ended => {
                timeouts.gives_up(heartbeat.silence(self.waited.read(Instant::now())), None)
            }
            _ => false,
        }
    }
}
