//! What is learnt of a request on its way through, for the log and the metrics.
//!
//! Invariant: no header and no query is logged, since they carry signatures.

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use hyper::http::Extensions;
use hyper::{Method, StatusCode, Uri};
use metrics::{counter, histogram};

pub struct Trace {
    pub id: String,
    /// These two are set once the signature has been checked.
    pub access_key: OnceLock<String>,
    pub operation: OnceLock<&'static str>,
    /// Whether `s3s` got as far as to start the operation.
    pub has_started: AtomicBool,
    began: Instant,
}

impl Trace {
    /// Starts a trace, and leaves it with the request.
    pub fn begin(extensions: &mut Extensions) -> Arc<Self> {
        let trace = Arc::new(Self {
            id: format!("{:016X}", fastrand::u64(..)),
            access_key: OnceLock::new(),
            operation: OnceLock::new(),
            has_started: AtomicBool::new(false),
            began: Instant::now(),
        });
        extensions.insert(trace.clone());
        trace
    }

    pub fn of(extensions: &Extensions) -> Arc<Self> {
        extensions.get::<Arc<Self>>().expect("the gate begins a trace for each request").clone()
    }

    /// Records the request, once the head of its response is ready.
    pub fn end(&self, method: &Method, uri: &Uri, status: StatusCode) {
        let operation = self.operation.get().copied().unwrap_or("none");
        let (status, seconds) = (status.as_u16(), self.began.elapsed().as_secs_f64());
        counter!("duplet_s3_requests_total", "operation" => operation, "status" => status.to_string())
            .increment(1);
        histogram!("duplet_s3_request_seconds", "operation" => operation).record(seconds);
        tracing::debug!(
            request_id = self.id,
            access_key = self.access_key.get(),
            "{method} {:?}: {status} in {seconds:.3} s",
            uri.path()
        );
    }
}
