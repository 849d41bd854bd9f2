//! Gives up quickly on a server that has fallen silent.
//!
//! Invariant: every request is still sent, so a server that comes back is found at once. Only the
//! waiting is cut short, and only for reads. Each look at a store asks all of its nodes, and would
//! otherwise wait for the dead one again and again.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use object_store::client::{
    HttpClient, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
};
use parking_lot::Mutex;
use tokio::time::timeout;

use super::wire::final_error;

/// How long a read waits for a server that did not answer the last request, besides its latency.
const DOUBTFUL_WAIT: Duration = Duration::from_millis(100);
/// A new connection takes this many round trips to its first answer.
const ROUND_TRIPS: u32 = 4;
/// How much longer such a read stays open, to show that the server is back.
const LINGER: Duration = Duration::from_secs(10);

#[derive(Clone, Debug)]
pub(super) struct Impatient {
    client: HttpClient,
    history: Arc<Mutex<History>>,
}

#[derive(Clone, Copy, Debug, Default)]
struct History {
    /// Whether the last request timed out.
    is_silent: bool,
    /// Of the last read that was answered.
    latency: Duration,
}

impl Impatient {
    pub fn new(client: HttpClient) -> Self {
        Self { client, history: Arc::default() }
    }

    async fn send(self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let (is_read, sent) = (request.method().is_safe(), Instant::now());
        let outcome = self.client.execute(request).await;
        let mut history = self.history.lock();
        history.is_silent = outcome.as_ref().is_err_and(|it| it.kind() == HttpErrorKind::Timeout);
        if is_read && outcome.is_ok() {
            history.latency = sent.elapsed();
        }
        outcome
    }
}

#[async_trait]
impl HttpService for Impatient {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let history = *self.history.lock();
        let may_leave = request.method().is_safe() && history.is_silent;
        let sending = self.clone().send(request);
        if !may_leave {
            return sending.await;
        }
        let wait = DOUBTFUL_WAIT + history.latency * ROUND_TRIPS;
        match timeout(wait, tokio::spawn(timeout(wait + LINGER, sending))).await {
            Ok(Ok(Ok(outcome))) => outcome,
            _ => {
                Err(final_error(io::Error::new(ErrorKind::TimedOut, "the server is still silent")))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::sync::{Mutex, mpsc};

    use super::*;

    /// A server whose replies the test hands out, one a request.
    #[derive(Debug)]
    struct Scripted(Mutex<mpsc::UnboundedReceiver<Result<HttpResponse, HttpError>>>);

    #[async_trait]
    impl HttpService for Scripted {
        async fn call(&self, _: HttpRequest) -> Result<HttpResponse, HttpError> {
            self.0.lock().await.recv().await.unwrap()
        }
    }

    #[test]
    fn a_dead_server_is_not_waited_for_twice_and_is_trusted_again_once_it_answers() {
        let (script, replies) = mpsc::unbounded_channel();
        let client = Impatient::new(HttpClient::new(Scripted(Mutex::new(replies))));
        let get = || client.call(HttpRequest::new(String::new().into()));
        let fail = |kind, cause| script.send(Err(HttpError::new(kind, io::Error::from(cause))));
        let answer = || script.send(Ok(HttpResponse::new(String::new().into())));
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        runtime.block_on(async {
            fail(HttpErrorKind::Timeout, ErrorKind::TimedOut).unwrap();
            assert_eq!(get().await.unwrap_err().kind(), HttpErrorKind::Timeout);
            let unanswered = tokio::time::timeout(Duration::from_secs(60), get()).await;
            assert!(unanswered.expect("waited for a silent server").is_err());

            // The late answer to that request shows that the server is back, though slow.
            answer().unwrap();
            tokio::time::sleep(DOUBTFUL_WAIT).await;
            let slowly = async || {
                tokio::time::sleep(3 * DOUBTFUL_WAIT).await;
                answer().unwrap();
            };
            assert!(futures::join!(get(), slowly()).0.is_ok());

            // Now that it is known to be slow, one timeout does not cut its next read short.
            fail(HttpErrorKind::Timeout, ErrorKind::TimedOut).unwrap();
            assert!(get().await.is_err());
            assert!(futures::join!(get(), slowly()).0.is_ok());
        });
    }
}
