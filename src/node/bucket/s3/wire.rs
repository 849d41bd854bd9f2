//! Sends one request, and notes each piece that goes out or comes in as progress.
//!
//! Invariant: a request ends for silence, never for its length. As everywhere, silence counts only
//! while the process is running.

use std::io::{self, ErrorKind};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::{Stream, TryStreamExt, stream};
use http_body_util::{BodyExt, StreamBody};
use object_store::client::{
    HttpError, HttpErrorKind, HttpRequest, HttpRequestBody, HttpResponse, HttpResponseBody,
    HttpService,
};
use reqwest::header::CONTENT_LENGTH;

use super::pool::Pool;
use super::run_blocking;
use crate::node::bucket::failure::{Explained, root_cause};
use crate::node::bucket::progress::Progress;
use crate::node::is_local_fault;
use crate::runtime::{Instant, Stopwatch, TICK};

/// The HTTP client takes up to 16 pieces before it sends any, so large ones would hide progress.
const PIECE_BYTES: usize = 16 << 10;
/// How much of a request may lie in the buffers of the kernel or a proxy, where it moves unseen.
const BUFFERED_BYTES: usize = 8 << 20;
/// Buffered bytes count as progress for as long as they would take at this rate, 10 Mbit/s.
const BUFFERED_BYTES_PER_SECOND: f64 = 1_250_000.0;

/// Its errors are of the kind `Request` if trying again may help, and `Timeout` after silence.
#[derive(Debug)]
pub(super) struct Wire {
    pub pool: Arc<Pool>,
    pub io_timeout: Duration,
}

#[async_trait]
impl HttpService for Wire {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let client = match (self.pool.loaded(), self.pool.clone()) {
            (Some(client), _) => client,
            (None, pool) => run_blocking(move || pool.load()).await.map_err(final_error)?,
        };
        let (head, body) = request.into_parts();
        let mut request = client.request(head.method, head.uri.to_string());
        if body.content_length() > 0 {
            if !head.headers.contains_key(CONTENT_LENGTH) {
                request = request.header(CONTENT_LENGTH, body.content_length());
            }
            request = request.body(reqwest::Body::wrap_stream(pieces(body, Progress::current())));
        }
        let sending = request.headers(head.headers).send();
        let mut reply = unless_silent(self.io_timeout, sending).await?.map_err(failure)?;

        let (status, headers) = (reply.status(), std::mem::take(reply.headers_mut()));
        let io_timeout = self.io_timeout;
        let frames = stream::try_unfold(reqwest::Body::from(reply), move |mut body| async move {
            let frame = unless_silent(io_timeout, body.frame()).await?;
            Ok(frame.transpose().map_err(failure)?.map(|frame| (frame, body)))
        });
        let mut reply = HttpResponse::new(HttpResponseBody::new(StreamBody::new(frames)));
        (*reply.status_mut(), *reply.headers_mut()) = (status, headers);
        Ok(reply)
    }
}

/// An error that no layer retries.
pub(super) fn final_error(cause: io::Error) -> HttpError {
    HttpError::new(HttpErrorKind::Unknown, Explained(cause))
}

fn pieces(
    body: HttpRequestBody,
    progress: Progress,
) -> impl Stream<Item = Result<Bytes, HttpError>> {
    let split = |block: Bytes| {
        let starts = (0..block.len()).step_by(PIECE_BYTES);
        stream::iter(starts.map(move |at| Ok(block.slice(at..block.len().min(at + PIECE_BYTES)))))
    };
    let mut buffered_bytes = 0;
    body.into_data_stream().map_ok(split).try_flatten().inspect_ok(move |piece: &Bytes| {
        buffered_bytes = BUFFERED_BYTES.min(buffered_bytes + piece.len());
        progress
            .note_for(Duration::from_secs_f64(buffered_bytes as f64 / BUFFERED_BYTES_PER_SECOND));
    })
}

/// Waits for one step of a request, until the work that it belongs to has been silent for `limit`.
async fn unless_silent<T>(limit: Duration, step: impl Future<Output = T>) -> Result<T, HttpError> {
    let (mut step, progress) = (pin!(step), Progress::current());
    let (mut silence, mut last_look) =
        (Stopwatch::start(Instant::now()), std::time::Instant::now());
    loop {
        if let Ok(outcome) = tokio::time::timeout(TICK, &mut step).await {
            progress.note();
            return Ok(outcome);
        }
        if progress.has_advanced(&mut last_look) {
            silence = Stopwatch::start(Instant::now());
        } else if silence.read(Instant::now()) >= limit {
            let message = format!("the server was silent for {limit:?}");
            let cause = Explained(io::Error::new(ErrorKind::TimedOut, message));
            return Err(HttpError::new(HttpErrorKind::Timeout, cause));
        }
    }
}

fn failure(error: reqwest::Error) -> HttpError {
    let cause = root_cause(&error);
    if error.is_connect() && cause.to_string().contains("certificate") {
        let message = format!("{cause}; check the remote's `endpoint` and `ca_file`");
        return final_error(io::Error::new(ErrorKind::NotConnected, message));
    }
    if error.is_builder() || cause.kind() == ErrorKind::ConnectionRefused || is_local_fault(&cause)
    {
        return final_error(cause);
    }
    HttpError::new(HttpErrorKind::Request, Explained(cause))
}

#[cfg(test)]
mod tests {
    use futures::executor::block_on_stream;

    use super::*;

    #[test]
    fn each_piece_of_an_upload_is_progress() {
        let (bytes, progress) = (vec![7; 3 * PIECE_BYTES + 1], Progress::new());
        let mut pieces = block_on_stream(Box::pin(pieces(bytes.into(), progress.clone())));
        for length in [PIECE_BYTES, PIECE_BYTES, PIECE_BYTES, 1] {
            progress.note();
            let mut last_look = std::time::Instant::now() + Duration::from_nanos(1);
            assert_eq!(pieces.next().unwrap().unwrap().len(), length);
            assert!(progress.has_advanced(&mut last_look));
        }
        assert!(pieces.next().is_none());
    }
}
