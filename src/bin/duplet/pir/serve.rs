//! `pir serve`: one node answers private reads.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use duplet::pir::Server;
use serde_json::json;
use tokio::net::TcpListener;

use super::{listen, tls};
use crate::console::Console;
use crate::failure::{Failure, Outcome};
use crate::text::count;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  duplet pir serve /mnt/a/vault --listen 0.0.0.0:7443 --tls-cert chain.pem --tls-key key.pem
  duplet pir serve vault/node-0 --listen 127.0.0.1:7000

Anyone who can connect can read every pinned object.")]
pub struct Serve {
    /// The node's directory; no other node is needed
    #[arg(value_hint = clap::ValueHint::DirPath)]
    node: PathBuf,
    /// The address and port to listen on; port 0 takes a free one
    #[arg(long, value_name = "ADDRESS")]
    listen: String,
    /// Speak TLS, with this PEM certificate chain
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The certificate's PEM private key
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// Refuse further queries while this many are under way [default: 32]
    #[arg(long, value_name = "COUNT")]
    max_queries: Option<NonZeroUsize>,
}

impl Serve {
    pub fn run(self, console: &Console) -> Outcome {
        let files = self.tls_cert.as_deref().zip(self.tls_key.as_deref());
        let tls = files.map(|(chain, key)| tls::acceptor(chain, key)).transpose()?;
        let mut server = Server::open(&self.node)?;
        if let Some(count) = self.max_queries {
            server = server.max_queries(count.get());
        }
        let ready = server.prepare()?;

        let runtime = super::runtime()?;
        let listener = runtime.block_on(TcpListener::bind(&self.listen)).map_err(|cause| {
            match cause.kind() {
                std::io::ErrorKind::InvalidInput => Failure::usage(format!(
                    "cannot listen on {:?}; write ADDRESS:PORT, such as 127.0.0.1:7000",
                    self.listen
                )),
                _ => Failure::io(format_args!("listen on {:?}", self.listen), cause),
            }
        })?;
        let address = listener.local_addr()?;
        if tls.is_none() && !address.ip().is_loopback() {
            console.warn(
                "without --tls-cert, whoever reads the traffic to two servers learns the record",
            );
        }
        if ready.is_empty() {
            console.note("nothing is published yet; use `duplet put STORE KEY FILE --pinned`");
        }
        let url = format!("{}://{address}", if tls.is_some() { "https" } else { "http" });
        let text = format!("serving {} on {url}", count(ready.len(), "pinned object"));
        console.report(&json!({ "url": url, "keys": ready }), text)?;
        runtime.block_on(listen::listen(listener, tls, server))
    }
}
