//! The server's transport: the body of each POST is a message, whatever its path.
//!
//! Invariant: no client holds more than a bounded share. Connections, headers and bodies have
//! limits, and every wait for a client has a deadline. No query or client address is logged.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use duplet::ErrorKind;
use duplet::pir::Server;
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::body::{Body, Bytes, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use crate::failure::Outcome;

const MAX_CONNECTIONS: usize = 256;
const MAX_HEAD_BYTES: usize = 16 << 10;

/// How long a client may take over a handshake, a head or a body, or stay idle.
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

/// After this a connection is closed between requests, and after twice this in any case. That
/// ends one whose client never reads its reply.
const CONNECTION_LIFETIME: Duration = Duration::from_secs(600);

/// The pause after a failed accept, such as for lack of descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Serves until the process ends.
pub async fn listen(listener: TcpListener, tls: Option<TlsAcceptor>, server: Server) -> Outcome {
    let (server, room) = (Arc::new(server), Arc::new(Semaphore::new(MAX_CONNECTIONS)));
    loop {
        let permit = room.clone().acquire_owned().await.expect("the semaphore is never closed");
        match listener.accept().await {
            Ok((stream, _)) => {
                let connection = greet(stream, tls.clone(), server.clone());
                tokio::spawn(async move { (connection.await, permit) });
            }
            Err(cause) => {
                tracing::warn!("cannot accept a connection: {cause}");
                sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

async fn greet(stream: TcpStream, tls: Option<TlsAcceptor>, server: Arc<Server>) {
    // Without this a reply is only a little later.
    let _ = stream.set_nodelay(true);
    let Some(tls) = tls else { return converse(stream, server).await };
    if let Ok(Ok(stream)) = timeout(IDLE_TIMEOUT, tls.accept(stream)).await {
        converse(stream, server).await;
    }
}

/// A connection that fails is its client's concern, so errors end it quietly.
async fn converse(stream: impl AsyncRead + AsyncWrite + Unpin, server: Arc<Server>) {
    let service = service_fn(|request| {
        let server = server.clone();
        async move {
            let (status, body) = match respond(request, server).await {
                Ok(reply) => (StatusCode::OK, reply),
                Err((status, reason)) => (status, (reason + "\n").into_bytes()),
            };
            let mut response = Response::builder().status(status);
            if status == StatusCode::METHOD_NOT_ALLOWED {
                response = response.header(hyper::header::ALLOW, "POST");
            }
            response.body(Full::new(Bytes::from(body)))
        }
    });
    let mut connection = pin!(
        http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(IDLE_TIMEOUT)
            .max_buf_size(MAX_HEAD_BYTES)
            .auto_date_header(false)
            .serve_connection(TokioIo::new(stream), service)
    );
    if timeout(CONNECTION_LIFETIME, connection.as_mut()).await.is_err() {
        connection.as_mut().graceful_shutdown();
        let _ = timeout(CONNECTION_LIFETIME, connection).await;
    }
}

type Refusal = (StatusCode, String);

async fn respond(request: Request<Incoming>, server: Arc<Server>) -> Result<Vec<u8>, Refusal> {
    if request.method() != Method::POST {
        return Err((StatusCode::METHOD_NOT_ALLOWED, "this server is for `duplet pir`".into()));
    }
    let message = receive(request.into_body()).await?;
    let failed = || (StatusCode::INTERNAL_SERVER_ERROR, "the node cannot serve that now".into());
    let answered = super::unblock(move || server.answer(&message)).await.map_err(|cause| {
        tracing::warn!("refused a request: {cause}");
        failed()
    })?;
    answered.map_err(|error| match error.kind() {
        ErrorKind::InvalidInput | ErrorKind::Unsupported => {
            (StatusCode::BAD_REQUEST, error.to_string())
        }
        ErrorKind::Busy => (StatusCode::SERVICE_UNAVAILABLE, error.to_string()),
        _ => {
            tracing::warn!("refused a request: {error}");
            failed()
        }
    })
}

async fn receive(body: Incoming) -> Result<Bytes, Refusal> {
    let limit = Server::MAX_REQUEST_BYTES;
    let too_large =
        || (StatusCode::PAYLOAD_TOO_LARGE, format!("a request has at most {limit} bytes"));
    if body.size_hint().lower() > limit as u64 {
        return Err(too_large());
    }
    match timeout(IDLE_TIMEOUT, Limited::new(body, limit).collect()).await {
        Ok(Ok(body)) => Ok(body.to_bytes()),
        Ok(Err(cause)) if cause.is::<LengthLimitError>() => Err(too_large()),
        Ok(Err(_)) => Err((StatusCode::BAD_REQUEST, "the request is cut short".into())),
        Err(_) => Err((StatusCode::REQUEST_TIMEOUT, "the request came too slowly".into())),
    }
}
