//! `pir serve`: one node answers private reads.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::Arc;

use duplet::pir::Server;
use serde_json::json;

use super::respond::Responder;
use crate::console::Console;
use crate::failure::{Exit, Outcome};
use crate::http::{Capacity, ListenFlags, MAX_HEAD_BYTES};
use crate::text::count;

const CAPACITY: Capacity = Capacity { connections: 256, buffer_bytes: MAX_HEAD_BYTES };

#[derive(clap::Args)]
#[command(after_help = "Examples:
  duplet pir serve /mnt/a/vault --listen 0.0.0.0:7443 --tls-cert chain.pem --tls-key key.pem
  duplet pir serve vault/node-0 --listen 127.0.0.1:7000

Anyone who can connect can read every pinned object.")]
pub struct Serve {
    /// The node's directory; no other node is needed
    #[arg(value_hint = clap::ValueHint::DirPath)]
    node: PathBuf,
    #[command(flatten)]
    listen: ListenFlags,
    /// Refuse further queries while this many are under way [default: 32]
    #[arg(long, value_name = "COUNT")]
    max_queries: Option<NonZeroUsize>,
}

impl Serve {
    pub fn run(self, console: &Console) -> Outcome {
        let mut server = Server::open(&self.node)?;
        if let Some(count) = self.max_queries {
            server = server.max_queries(count.get());
        }
        let ready = server.prepare()?;

        let runtime = super::runtime()?;
        let listener = runtime.block_on(self.listen.bind(CAPACITY))?;
        if listener.is_exposed() {
            console.warn(
                "without --tls-cert, whoever reads the traffic to two servers learns the record",
            );
        }
        if ready.is_empty() {
            console.note("nothing is published yet; use `duplet put STORE KEY FILE --pinned`");
        }
        let url = listener.url();
        let text = format!("serving {} on {url}", count(ready.len(), "pinned object"));
        console.report(&json!({ "url": url, "keys": ready }), text)?;
        let responder = Responder { server: Arc::new(server), patience: listener.idle_timeout() };
        runtime.block_on(listener.serve(responder, std::future::pending()));
        Ok(Exit::Done)
    }
}
