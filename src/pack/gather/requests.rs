//! The reads of a gather that go through the nodes' queues, and when each is late.

use super::{Gather, Reply, Request, RequestState};
use crate::Result;
use crate::format::geometry::Slab;
use crate::layout::{Cell, Column};
use crate::node::{Forecast, Node, Queue, is_local_fault};
use crate::pack::fetch::{Piece, fault_of, fetch};
use crate::pack::stored::{Fault, Pack};
use crate::runtime::{Instant, hung, local_fault, mpsc};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// No read of a bucket is late before this.
const BUCKET_HEDGE_FLOOR: Duration = Duration::from_millis(300);

impl Pack {
    fn blame_bad_blocks(&self, slab: &Slab, column: Column, rows: &[u16], pieces: &[Piece<'_>]) {
        for (&row, piece) in rows.iter().zip(pieces) {
            if let Some(&block) = piece.bad.first() {
                let block = self.geometry.position(slab, row) + block as u64;
                let how = format!("block {block} is unreadable or fails its checksum");
                self.blame(column, Fault::Damaged(how));
            }
        }
    }
}

impl Gather<'_> {
    pub(super) fn send(&mut self, column: Column, mut rows: Vec<u16>) -> Result<()> {
        let node = self.pack.shard(column).node.as_ref().expect("a column with no node is out");
        rows.sort_unstable();
        let bytes = rows.len() * self.slab.bytes();
        let Forecast { wait, service } = node.load.forecast(bytes);
        let floor = if node.capabilities().has_costly_requests {
            BUCKET_HEDGE_FLOOR
        } else {
            Duration::ZERO
        };
        let late_after = ((wait + service) * 3).max(floor).max(self.hedge_floor);
        let id = self.requests.len();
        let sender = self.replies.get_or_insert_with(mpsc::channel).0.clone();
        let (pack, slab, their_rows) = (self.pack.clone(), self.slab.clone(), rows.clone());
        let (sent, state) = (Instant::now(), RequestState::Coming);
        self.requests.push(Request { column, rows, sent, late_after, state });
        let submitted = if node.queue(Queue::Read).stalled_for() >= self.pack.timeout {
            Err(hung())
        } else {
            let read = move |node: &Node| {
                let file = pack.shard(column).file;
                (fetch(&pack, node, file, &slab, column, &their_rows), pack, slab, their_rows)
            };
            node.submit_read(bytes, read, move |(reply, pack, slab, rows)| {
                // Done here, since nobody receives the reply of a read that a hedge overtook.
                reply.iter().for_each(|pieces| pack.blame_bad_blocks(&slab, column, &rows, pieces));
                drop(pack);
                drop(sender.send((id, reply)));
            })
        };
        submitted.or_else(|error| self.receive((id, Err(error))))
    }

    /// Waits for one reply, or until a request turns late or times out.
    pub(super) fn wait(&mut self) -> Result<()> {
        let timeout = self.pack.timeout;
        let due = |request: &Request| match request.state {
            RequestState::Coming => Some(request.sent + request.late_after.min(timeout)),
            RequestState::Late => Some(request.sent + timeout),
            RequestState::Ended => None,
        };
        let dues = self.requests.iter().enumerate().filter_map(|(id, it)| Some((due(it)?, id)));
        let (Some((due, id)), Some((_, replies))) = (dues.min(), &self.replies) else {
            return Ok(());
        };
        if let Ok(reply) = replies.recv_timeout(due.saturating_duration_since(Instant::now())) {
            return self.receive(reply);
        }
        let request = &mut self.requests[id];
        if request.state == RequestState::Late {
            return self.receive((id, Err(hung())));
        }
        request.state = RequestState::Late;
        let shard = self.pack.shard(request.column);
        tracing::debug!(target: "duplet", node = shard.seat, "a read is late; trying other nodes");
        if let Some(node) = &shard.node {
            node.counters.hedges.fetch_add(1, Relaxed);
        }
        Ok(())
    }

    fn receive(&mut self, (id, reply): Reply) -> Result<()> {
        let request = &mut self.requests[id];
        request.state = RequestState::Ended;
        let column = request.column;
        match reply {
            Ok(pieces) => {
                for (&row, piece) in request.rows.iter().zip(pieces) {
                    self.held.insert(Cell { column, row }, piece);
                }
            }
            Err(error) if is_local_fault(&error) => return Err(local_fault(&error)),
            Err(error) => {
                self.barred.insert(column);
                let fault =
                    fault_of(&error).unwrap_or_else(|| Fault::Unreachable(error.to_string()));
                self.pack.blame(column, fault);
            }
        }
        Ok(())
    }
}
