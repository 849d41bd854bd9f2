//! Accepts connections, and speaks HTTP/1.1 on each.
//!
//! Invariant: no client holds more than a bounded share. Connections and heads have limits, and every
//! wait for a client has a deadline. No client's address is logged.

use std::convert::Infallible;
use std::error::Error;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{Either, select};
use hyper::body::{Body, Bytes, Incoming};
use hyper::header::{CONNECTION, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, watch};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use super::idle::{RequestBody, Socket};
use crate::failure::{Failure, Outcome};

/// The limit on a request's target and headers together.
pub const MAX_HEAD_BYTES: usize = 16 << 10;

/// The pause after a failed accept, such as for lack of descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// How long what a client still sends is read and dropped before its connection is closed. Closing
/// with unread bytes resets the connection, and the client would lose the reply that refused them.
const LINGER: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
pub struct Capacity {
    pub connections: u16,
    /// The most that is read from a connection at a time. It is no less than [`MAX_HEAD_BYTES`].
    pub buffer_bytes: usize,
}

/// Turns each request into a response.
pub trait Handler: Send + Sync + 'static {
    type Body: Body<Data = Bytes, Error: Into<Box<dyn Error + Send + Sync>>> + Default + Send;

    fn respond(
        &self,
        request: Request<RequestBody>,
    ) -> impl Future<Output = Response<Self::Body>> + Send;
}

pub struct Listener {
    socket: TcpListener,
    address: SocketAddr,
    terms: Terms,
}

struct Terms {
    tls: Option<TlsAcceptor>,
    capacity: Capacity,
    idle_timeout: Duration,
}

/// What the connections of one listener share.
struct Server<H> {
    handler: H,
    terms: Terms,
    /// One permit for each further connection that may be accepted.
    room: Arc<Semaphore>,
    is_stopping: watch::Sender<bool>,
}

impl Listener {
    pub async fn bind(
        address: &str,
        tls: Option<TlsAcceptor>,
        capacity: Capacity,
        idle_timeout: Duration,
    ) -> Outcome<Self> {
        let socket = TcpListener::bind(address).await.map_err(|cause| {
            if cause.kind() == io::ErrorKind::InvalidInput || address.starts_with(':') {
                return Failure::usage(format!(
                    "cannot listen on {address:?}; write ADDRESS:PORT, such as 127.0.0.1:7000"
                ));
            }
            Failure::io(format_args!("listen on {address:?}"), cause)
        })?;
        Ok(Self {
            address: socket.local_addr()?,
            socket,
            terms: Terms { tls, capacity, idle_timeout },
        })
    }

    pub fn url(&self) -> String {
        format!("{}://{}", if self.terms.tls.is_some() { "https" } else { "http" }, self.address)
    }

    /// Whether its traffic may leave this machine unencrypted.
    pub fn is_exposed(&self) -> bool {
        self.terms.tls.is_none() && !self.address.ip().to_canonical().is_loopback()
    }

    #[cfg(feature = "pir-http")]
    pub fn idle_timeout(&self) -> Duration {
        self.terms.idle_timeout
    }

    /// Serves until `stop` is ready. It then takes no more requests, and returns once those that are
    /// under way have been answered.
    pub async fn serve(self, handler: impl Handler, stop: impl Future<Output = ()>) {
        let connections = self.terms.capacity.connections;
        let server = Arc::new(Server {
            handler,
            terms: self.terms,
            room: Arc::new(Semaphore::new(connections.into())),
            is_stopping: watch::Sender::new(false),
        });
        select(pin!(server.accept(self.socket)), pin!(stop)).await;
        server.is_stopping.send_replace(true);
        let _ = server.room.acquire_many(connections.into()).await;
    }
}

impl<H: Handler> Server<H> {
    async fn accept(self: &Arc<Self>, socket: TcpListener) {
        while let Ok(permit) = self.room.clone().acquire_owned().await {
            match socket.accept().await {
                Ok((stream, _)) => {
                    let server = self.clone();
                    tokio::spawn(async move {
                        server.greet(stream).await;
                        drop(permit);
                    });
                }
                Err(cause) => {
                    tracing::warn!("cannot accept a connection: {cause}");
                    sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }

    async fn greet(&self, stream: TcpStream) {
        // Without this a reply is only a little later.
        let _ = stream.set_nodelay(true);
        let socket = Socket::new(stream, self.terms.idle_timeout);
        let Some(tls) = &self.terms.tls else { return self.converse(socket).await };
        if let Ok(Ok(stream)) = timeout(self.terms.idle_timeout, tls.accept(socket)).await {
            self.converse(stream).await;
        }
    }

    /// A connection that fails is its client's concern, so errors end it quietly.
    async fn converse(&self, mut stream: impl AsyncRead + AsyncWrite + Unpin) {
        let ended_well = {
            let service = service_fn(|request| self.respond(request));
            let connection = pin!(
                http1::Builder::new()
                    .timer(TokioTimer::new())
                    .header_read_timeout(self.terms.idle_timeout)
                    .max_buf_size(self.terms.capacity.buffer_bytes)
                    .auto_date_header(false)
                    .serve_connection(TokioIo::new(&mut stream), service)
            );
            let mut is_stopping = self.is_stopping.subscribe();
            let stop = pin!(async { drop(is_stopping.wait_for(|&it| it).await) });
            match select(connection, stop).await {
                Either::Left((outcome, _)) => outcome.is_ok(),
                Either::Right(((), mut connection)) => {
                    connection.as_mut().graceful_shutdown();
                    connection.await.is_ok()
                }
            }
        };
        if ended_well {
            let _ = timeout(LINGER, tokio::io::copy(&mut stream, &mut tokio::io::sink())).await;
        }
    }

    async fn respond(&self, request: Request<Incoming>) -> Result<Response<H::Body>, Infallible> {
        if head_bytes(&request) > MAX_HEAD_BYTES {
            let mut response = Response::default();
            *response.status_mut() = StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE;
            return Ok(response);
        }
        let request = request.map(|body| RequestBody::new(body, self.terms.idle_timeout));
        let mut response = self.handler.respond(request).await;
        // Busy clients would otherwise keep their connections for ever, and those that wait get none.
        if self.is_full() {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        Ok(response)
    }

    /// Whether at most one more client would be let in. The accepting task holds that one's permit.
    fn is_full(&self) -> bool {
        self.room.available_permits() == 0
    }
}

fn head_bytes(request: &Request<Incoming>) -> usize {
    let headers = request.headers().iter().map(|(name, value)| name.as_str().len() + value.len());
    request.uri().path_and_query().map_or(0, |it| it.as_str().len()) + headers.sum::<usize>()
}
