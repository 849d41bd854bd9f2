//! Sends a request again after a failure that may pass, and explains one that lasts.
//!
//! Invariant: retries are counted, not timed, so a long upload has as many as a short one. Every
//! request of a node may be sent twice. A pause is silence, so the store goes on without a node that
//! it can spare.

use std::error::Error as _;
use std::io::{self, ErrorKind};
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use chrono::{DateTime, Utc};
use http_body_util::{BodyExt, Limited};
use object_store::client::{
    HttpClient, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
};
use reqwest::header::{AUTHORIZATION, DATE, HeaderMap, RETRY_AFTER};
use reqwest::{Method, StatusCode};

use super::wire::final_error;
use crate::node::bucket::failure::{Explained, Refusal, root_cause};
use crate::node::is_local_fault;

/// Another node can often serve a read, while a failed write leaves a pack short of a shard.
const READ_RETRIES: u32 = 3;
const WRITE_RETRIES: u32 = 6;
const FIRST_PAUSE: Duration = Duration::from_millis(50);
/// Short enough that `status` gives the server's reason, and does not call it hung.
const READ_PAUSES: Duration = Duration::from_secs(5);
/// Several times a page of a listing, which is the longest document that a node asks for.
const MAX_DOCUMENT_BYTES: usize = 16 << 20;

#[derive(Debug)]
pub(super) struct Retrying {
    pub client: HttpClient,
    pub io_timeout: Duration,
    /// The variable that sends this node's requests through a proxy, if one does.
    pub proxy_variable: Option<&'static str>,
}

struct Failure {
    error: io::Error,
    /// The least pause before another try. `None` if there is no point in one.
    retry_after: Option<Duration>,
}

#[async_trait]
impl HttpService for Retrying {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let (retries, mut pauses_left) = match request.method().is_safe() {
            true => (READ_RETRIES, self.io_timeout.min(READ_PAUSES)),
            false => (WRITE_RETRIES, self.io_timeout),
        };
        let mut retried = 0;
        loop {
            let Failure { error, retry_after } = match self.attempt(&request).await {
                Ok(reply) => return Ok(reply),
                Err(failure) => failure,
            };
            // Random, so that requests which were throttled together do not return together.
            let backoff = (FIRST_PAUSE * (1 << retried)).mul_f64(0.75 + fastrand::f64() / 2.0);
            match retry_after.map(|least| least.max(backoff)) {
                Some(pause) if retried < retries && pause <= pauses_left => {
                    tracing::debug!(target: "duplet", "{error}; the next try is in {pause:?}");
                    (retried, pauses_left) = (retried + 1, pauses_left - pause);
                    tokio::time::sleep(pause).await;
                }
                _ => return Err(final_error(self.naming_proxy(error))),
            }
        }
    }
}

impl Retrying {
    async fn attempt(&self, request: &HttpRequest) -> Result<HttpResponse, Failure> {
        let reply = self.client.execute(request.clone()).await?;
        // The reply to a request with a query is a document. Any other is an object, of any size.
        if reply.status().is_success() && request.uri().query().is_none() {
            return Ok(reply);
        }
        let (head, body) = reply.into_parts();
        let body = Limited::new(body, MAX_DOCUMENT_BYTES).collect().await.map_err(|error| {
            error.downcast::<HttpError>().map_or_else(
                |_| Failure { error: io::Error::other("the reply is too long"), retry_after: None },
                |error| Failure::from(*error),
            )
        })?;
        let text = String::from_utf8_lossy(&body.to_bytes()).into_owned();
        let mut refusal = Refusal::new(Some(head.status.as_u16()), &text);
        let is_transient = refusal.kind() == ErrorKind::HostUnreachable;
        let is_for_client = match head.status {
            // S3 may begin its reply before it knows the outcome. In a bulk delete, each key has one.
            StatusCode::OK if request.method() == Method::POST && refusal.code().is_some() => {
                !is_transient && text.contains("<DeleteResult")
            }
            status => status.is_success() || matches!(status.as_u16(), 304 | 404 | 409 | 412 | 416),
        };
        if is_for_client {
            return Ok(HttpResponse::from_parts(head, disguise_codes(&text).into()));
        }
        refusal.message = refusal.message.map(|text| without_keys(text, request.headers()));
        let retry_after = is_transient.then(|| retry_after(&head.headers).unwrap_or_default());
        Err(Failure { error: refusal.into(), retry_after })
    }

    fn naming_proxy(&self, error: io::Error) -> io::Error {
        match self.proxy_variable {
            Some(name) if !is_local_fault(&error) => {
                io::Error::new(error.kind(), format!("through the proxy in {name}: {error}"))
            }
            _ => error,
        }
    }
}

impl From<HttpError> for Failure {
    fn from(error: HttpError) -> Self {
        let retry_after = (error.kind() == HttpErrorKind::Request).then_some(Duration::ZERO);
        let explained = error.source().and_then(|cause| cause.downcast_ref::<Explained>());
        Self { error: explained.map_or_else(|| root_cause(&error), Explained::copy), retry_after }
    }
}

/// The client takes these words for an error wherever they stand in a reply, even in a key. With a
/// character reference the XML means the same.
fn disguise_codes(document: &str) -> String {
    document.replace("SlowDown", "&#83;lowDown").replace("InternalError", "&#73;nternalError")
}

/// Some servers repeat the access key in their message.
fn without_keys(mut message: String, request: &HeaderMap) -> String {
    let header = |name| request.get(name)?.to_str().ok();
    let access_key = header(AUTHORIZATION.as_str())
        .and_then(|text| text.split_once("Credential=")?.1.split('/').next());
    for key in [header("x-amz-security-token"), access_key].into_iter().flatten() {
        message = message.replace(key, "(hidden)");
    }
    message
}

/// The header gives seconds, or a date on the server's clock.
fn retry_after(reply: &HeaderMap) -> Option<Duration> {
    let header = |name| reply.get(name)?.to_str().ok();
    let date = |name| Some(DateTime::parse_from_rfc2822(header(name)?).ok()?.to_utc());
    if let Ok(seconds) = header(RETRY_AFTER)?.trim().parse() {
        return Some(Duration::from_secs(seconds));
    }
    let now = date(DATE).unwrap_or_else(|| DateTime::<Utc>::from(SystemTime::now()));
    (date(RETRY_AFTER)? - now).to_std().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_seconds_or_a_date_on_the_servers_clock() {
        let cases = [
            ("7", Some(7)),
            ("Tue, 03 Mar 2020 10:00:12 GMT", Some(12)),
            ("Tue, 03 Mar 2020 09:00:00 GMT", None),
            ("-1", None),
            ("soon", None),
        ];
        for (text, seconds) in cases {
            let headers = [(RETRY_AFTER, text), (DATE, "Tue, 03 Mar 2020 10:00:00 GMT")];
            let headers = headers.map(|(name, value)| (name, value.parse().unwrap()));
            let pause = retry_after(&HeaderMap::from_iter(headers));
            assert_eq!(pause, seconds.map(Duration::from_secs), "{text}");
        }
    }
}
