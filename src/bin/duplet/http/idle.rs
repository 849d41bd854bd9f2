//! Deadlines on the waits for a client: for more of a request's body, and for room to send a reply.
//!
//! Invariant: only time in which the server waits for the client counts. A request that the store is
//! slow over is never taken for an idle one.

use std::error::Error;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use hyper::body::{Body, Bytes, Frame, Incoming, SizeHint};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Sleep, sleep};

#[derive(Debug, thiserror::Error)]
#[error("the client was idle for too long")]
pub struct Idle;

struct IdleTimer {
    limit: Duration,
    /// Runs from the first poll that found the client not ready.
    running: Option<Pin<Box<Sleep>>>,
}

impl IdleTimer {
    fn new(limit: Duration) -> Self {
        Self { limit, running: None }
    }

    /// Passes on the outcome of a poll, unless every poll has been pending for too long.
    fn watch<T>(&mut self, context: &mut Context<'_>, poll: Poll<T>) -> Poll<Result<T, Idle>> {
        if poll.is_ready() {
            self.running = None;
            return poll.map(Ok);
        }
        let timer = self.running.get_or_insert_with(|| Box::pin(sleep(self.limit)));
        timer.as_mut().poll(context).map(|()| Err(Idle))
    }
}

/// The body of a request. It fails with [`Idle`] if the client stops sending.
pub struct RequestBody {
    body: Incoming,
    timer: IdleTimer,
}

impl RequestBody {
    pub(super) fn new(body: Incoming, idle_timeout: Duration) -> Self {
        Self { body, timer: IdleTimer::new(idle_timeout) }
    }
}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = Box<dyn Error + Send + Sync>;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        let poll = Pin::new(&mut self.body).poll_frame(context);
        Poll::Ready(match ready!(self.timer.watch(context, poll)) {
            Ok(frame) => frame.map(|frame| Ok(frame?)),
            Err(idle) => Some(Err(idle.into())),
        })
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

/// A connection whose writes fail if the client stops reading.
pub(super) struct Socket {
    stream: TcpStream,
    timer: IdleTimer,
}

impl Socket {
    pub fn new(stream: TcpStream, idle_timeout: Duration) -> Self {
        Self { stream, timer: IdleTimer::new(idle_timeout) }
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let poll = Pin::new(&mut self.stream).poll_write_vectored(context, slices);
        let timed_out = |idle| Err(io::Error::new(io::ErrorKind::TimedOut, idle));
        self.timer.watch(context, poll).map(|outcome| outcome.unwrap_or_else(timed_out))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
