//! `--metrics`: Prometheus text and a health check.
//!
//! Invariant: these need no key, so they name no bucket, object or access key.

use std::time::Duration;

use duplet::{NodeState, Store};
use http_body_util::Full;
use hyper::body::Bytes;
use hyper::{Request, Response, StatusCode};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};

use super::headers;
use crate::failure::{Failure, Outcome};
use crate::http::{Capacity, Handler, IDLE_TIMEOUT, Listener, MAX_HEAD_BYTES, RequestBody};

const CAPACITY: Capacity = Capacity { connections: 32, buffer_bytes: MAX_HEAD_BYTES };
const LATENCY_SECONDS: [f64; 9] = [0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0];
/// The recorder keeps each sample until it is told to fold them, whether or not anybody scrapes.
const FOLD_PERIOD: Duration = Duration::from_secs(5);

pub struct Monitor {
    listener: Listener,
    recorder: PrometheusHandle,
}

struct Pages {
    store: Store,
    recorder: PrometheusHandle,
}

impl Monitor {
    /// Metrics are recorded from now on.
    pub async fn bind(address: &str) -> Outcome<Self> {
        let listener = Listener::bind(address, None, CAPACITY, IDLE_TIMEOUT).await?;
        let builder = PrometheusBuilder::new().set_buckets(&LATENCY_SECONDS);
        let recorder = builder.and_then(PrometheusBuilder::install_recorder);
        let recorder =
            recorder.map_err(|it| Failure::io("record metrics", std::io::Error::other(it)))?;
        Ok(Self { listener, recorder })
    }

    pub fn url(&self) -> String {
        self.listener.url()
    }

    pub async fn serve(self, store: Store) {
        let recorder = self.recorder.clone();
        let fold = async {
            loop {
                tokio::time::sleep(FOLD_PERIOD).await;
                recorder.run_upkeep();
            }
        };
        self.listener.serve(Pages { store, recorder: self.recorder }, fold).await;
    }
}

impl Handler for Pages {
    type Body = Full<Bytes>;

    async fn respond(&self, request: Request<RequestBody>) -> Response<Full<Bytes>> {
        // This does no I/O. The caretaker and the requests keep it fresh.
        let health = self.store.health();
        let is_whole = health.nodes.iter().all(|node| node.state == NodeState::Online);
        let (status, text) = match request.uri().path() {
            "/metrics" => {
                health.set_gauges();
                (StatusCode::OK, self.recorder.render())
            }
            "/health" if !health.writable => {
                (StatusCode::SERVICE_UNAVAILABLE, "not writable\n".into())
            }
            "/health" if !is_whole => (StatusCode::OK, "degraded\n".into()),
            "/health" => (StatusCode::OK, "ok\n".into()),
            _ => (StatusCode::NOT_FOUND, "the pages are /metrics and /health\n".into()),
        };
        let mut response = Response::new(Full::from(text));
        *response.status_mut() = status;
        headers::set(response.headers_mut(), "content-type", "text/plain; version=0.0.4");
        response
    }
}
