//! `serve`: a store as an S3 service. It uses only the library's public API.
//!
//! A request passes the [`gate`], which refuses what `s3s` must not see. `s3s` then checks its signature
//! against the [`keys`], and asks the [`policy`] whether that key may do that. The [`service`] runs one
//! of the [`operations`] on a thread that may block, and that changes the store in a [`transaction`].

mod bucket;
mod caretaker;
mod checksum;
mod chunks;
mod conditions;
mod download;
mod error;
mod gate;
mod headers;
mod intake;
mod key;
mod keys;
mod metadata;
mod monitor;
mod operations;
mod parts;
mod payload;
mod policy;
mod service;
mod signature;
mod tags;
mod trace;
mod transaction;
mod upload;

use std::path::PathBuf;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures::future::{Either, select};
use serde_json::json;
use tokio::runtime::Runtime;
use tokio::time::sleep;

use self::caretaker::{CareFlags, Caretaker};
use self::gate::Gate;
use self::keys::Keys;
use self::monitor::Monitor;
use crate::console::Console;
use crate::failure::{Exit, Failure, Outcome};
use crate::http::{Capacity, ListenFlags, Listener};
use crate::process::catch_interrupts;
use crate::store::open::StoreFlags;

const CAPACITY: Capacity = Capacity { connections: 1024, buffer_bytes: 128 << 10 };

/// How soon a signal is noticed.
const TICK: Duration = Duration::from_millis(100);

/// How long requests may go on after a signal. systemd kills a service after 90 seconds.
const DRAIN_TIME: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
#[command(after_help = "Examples:
  DUPLET_ACCESS_KEY=me DUPLET_SECRET_KEY=$(cat secret) duplet serve vault --listen 127.0.0.1:9000
  duplet serve vault --listen 0.0.0.0:9000 --keys keys.toml --tls-cert chain.pem --tls-key key.pem

Each top-level folder is a bucket. Other commands may use the store meanwhile. On Ctrl-C or SIGTERM
it finishes the requests that are under way, for up to a minute.")]
pub struct Serve {
    #[command(flatten)]
    store: StoreFlags,
    /// A TOML file of access keys, in place of DUPLET_ACCESS_KEY and DUPLET_SECRET_KEY
    #[arg(long, value_name = "FILE")]
    keys: Option<PathBuf>,
    /// Serve /metrics and /health on this address, over plain HTTP and to anyone
    #[arg(long, value_name = "ADDRESS")]
    metrics: Option<String>,
    #[command(flatten)]
    listen: ListenFlags,
    /// Listen beyond this machine without TLS, where others may read and change the traffic
    #[arg(long, help_heading = "Listening")]
    allow_http: bool,
    #[command(flatten)]
    care: CareFlags,
}

impl Serve {
    pub fn run(self, console: &Console) -> Outcome {
        let keys = match &self.keys {
            Some(path) => Keys::from_file(path, console)?,
            None => Keys::from_environment()?,
        };
        let runtime = runtime()?;
        let listener = runtime.block_on(self.listen.bind(CAPACITY))?;
        if listener.is_exposed() && !self.allow_http {
            return Err(Failure::usage(format!(
                "{} can be reached from other machines, and would send objects unencrypted; give \
                 --tls-cert and --tls-key, or --allow-http if the network is private",
                listener.url()
            )));
        }
        // The library feeds only a recorder that is there before the store is opened.
        let monitor = self.metrics.as_deref().map(|it| runtime.block_on(Monitor::bind(it)));
        let monitor = monitor.transpose()?;
        let store = self.store.open()?;
        let interrupted = catch_interrupts();
        let caretaker = Caretaker::start(&store, self.care, interrupted.clone())?;

        let (url, metrics_url) = (listener.url(), monitor.as_ref().map(Monitor::url));
        let mut text = format!("serving S3 on {url}");
        if let Some(url) = &metrics_url {
            text += &format!(", and metrics on {url}/metrics");
        }
        console.report(&json!({ "url": url, "metrics_url": metrics_url }), text)?;
        if let Some(monitor) = monitor {
            runtime.spawn(monitor.serve(store.clone()));
        }
        let gate = Gate::new(store.clone(), keys);
        if !runtime.block_on(serve_and_drain(listener, gate, &interrupted)) {
            console.warn("requests that were still under way after a minute have been cut off");
        }
        // Threads of requests whose clients have left may still be taking their shards back.
        runtime.shutdown_timeout(DRAIN_TIME / 10);
        caretaker.wait();
        Ok(Exit::Done)
    }
}

/// Each request in progress has a thread, which waits on a disk or on its client. So the limit on
/// connections is the limit on threads, and a lower one here would let slow clients shut others out.
fn runtime() -> Outcome<Runtime> {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    let runtime = builder.max_blocking_threads(2 * usize::from(u16::MAX)).enable_all().build();
    runtime.map_err(|cause| Failure::io("start the network runtime", cause))
}

/// Says whether every request was answered in time.
async fn serve_and_drain(listener: Listener, gate: Gate, interrupted: &Arc<AtomicBool>) -> bool {
    let signal = || async {
        while !interrupted.load(Relaxed) {
            sleep(TICK).await;
        }
    };
    let deadline = async {
        signal().await;
        sleep(DRAIN_TIME).await;
    };
    matches!(select(pin!(listener.serve(gate, signal())), pin!(deadline)).await, Either::Left(_))
}
