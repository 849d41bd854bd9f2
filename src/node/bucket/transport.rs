//! The HTTP under an S3 node, made to give up quickly on a server that is down.
//!
//! Invariant: every request is still sent, so a server that comes back is found at once. Only the
//! waiting is cut short, and only for reads. Each look at a store asks all of its nodes, and would
//! otherwise take as long as the dead one's timeouts and retries.

use std::error::Error as _;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use async_trait::async_trait;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
    ReqwestConnector,
};

use crate::runtime::{Mutex, PerProcess};

/// How long a read waits for a server that did not answer the last request.
const DOUBTFUL_WAIT: Duration = Duration::from_millis(100);

/// Gives all nodes of one scheme the same connection pool, so that the system's certificates are
/// loaded once and not once a node. Keys are no part of a pool.
#[derive(Debug)]
pub(super) struct Connector {
    pub is_http: bool,
}

impl HttpConnector for Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        static POOLS: PerProcess<Mutex<[Option<HttpClient>; 2]>> = PerProcess::new();
        let pool = match &mut POOLS.get_or_init(Mutex::default).lock()[usize::from(self.is_http)] {
            Some(pool) => pool.clone(),
            unset => unset.insert(ReqwestConnector::default().connect(options)?).clone(),
        };
        Ok(HttpClient::new(Impatient { pool, is_silent: Arc::default() }))
    }
}

#[derive(Clone, Debug)]
struct Impatient {
    pool: HttpClient,
    /// Whether the last request timed out.
    is_silent: Arc<AtomicBool>,
}

/// An error of the kind that the client does not retry.
fn final_error(cause: impl std::error::Error + Send + Sync + 'static) -> HttpError {
    HttpError::new(HttpErrorKind::Unknown, cause)
}

impl Impatient {
    async fn send(self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let outcome = self.pool.execute(request).await;
        let is_silent = outcome.as_ref().is_err_and(|error| error.kind() == HttpErrorKind::Timeout);
        self.is_silent.store(is_silent, Relaxed);
        outcome.map_err(|error| {
            let is_refused = std::iter::successors(error.source(), |&cause| cause.source())
                .filter_map(|cause| cause.downcast_ref::<io::Error>())
                .any(|cause| cause.kind() == ErrorKind::ConnectionRefused);
            if is_refused { final_error(error) } else { error }
        })
    }
}

#[async_trait]
impl HttpService for Impatient {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let may_leave = request.method().is_safe() && self.is_silent.load(Relaxed);
        let sending = self.clone().send(request);
        if !may_leave {
            return sending.await;
        }
        match tokio::time::timeout(DOUBTFUL_WAIT, tokio::spawn(sending)).await {
            Ok(sent) => sent.map_err(final_error)?,
            Err(_) => Err(final_error(io::Error::from(ErrorKind::TimedOut))),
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
        let pool = HttpClient::new(Scripted(Mutex::new(replies)));
        let client = Impatient { pool, is_silent: Arc::default() };
        let get = || client.call(HttpRequest::new(String::new().into()));
        let fail = |kind, cause| script.send(Err(HttpError::new(kind, io::Error::from(cause))));
        let answer = || script.send(Ok(HttpResponse::new(String::new().into())));
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        runtime.block_on(async {
            fail(HttpErrorKind::Connect, ErrorKind::ConnectionRefused).unwrap();
            assert_eq!(get().await.unwrap_err().kind(), HttpErrorKind::Unknown);

            fail(HttpErrorKind::Timeout, ErrorKind::TimedOut).unwrap();
            assert_eq!(get().await.unwrap_err().kind(), HttpErrorKind::Timeout);
            let unanswered = tokio::time::timeout(Duration::from_secs(60), get()).await;
            assert!(unanswered.expect("waited for a silent server").is_err());

            // The late answer to that request shows that the server is back, though slow.
            answer().unwrap();
            tokio::time::sleep(DOUBTFUL_WAIT).await;
            let slowly = async {
                tokio::time::sleep(2 * DOUBTFUL_WAIT).await;
                answer().unwrap();
            };
            assert!(futures::join!(get(), slowly).0.is_ok());
        });
    }
}
