//! What the command's servers share: the flags that say where to listen, TLS, and the limits on clients.

mod idle;
mod listener;
mod tls;

use std::num::NonZeroU16;
use std::path::PathBuf;
use std::time::Duration;

pub use idle::{Idle, RequestBody};
pub use listener::{Capacity, Handler, Listener, MAX_HEAD_BYTES};
#[cfg(feature = "pir-http")]
pub use tls::read_certificates;

use crate::failure::Outcome;
use crate::units::parse_nonzero_duration;

/// The default of `--idle-timeout`.
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

const HEADING: &str = "Listening";

#[derive(clap::Args)]
pub struct ListenFlags {
    /// The address and port to listen on; port 0 takes a free one
    #[arg(long, value_name = "ADDRESS", help_heading = HEADING)]
    listen: String,
    /// Speak TLS, with this PEM certificate chain
    #[arg(long, value_name = "FILE", requires = "tls_key", help_heading = HEADING)]
    tls_cert: Option<PathBuf>,
    /// The certificate's PEM private key
    #[arg(long, value_name = "FILE", requires = "tls_cert", help_heading = HEADING)]
    tls_key: Option<PathBuf>,
    /// Let further clients wait while this many are connected [default: 1024, or 256 for `pir serve`]
    #[arg(long, value_name = "COUNT", help_heading = HEADING)]
    max_connections: Option<NonZeroU16>,
    /// Hang up on a client that sends or takes nothing for this long [default: 30s]
    #[arg(long, value_name = "TIME", value_parser = parse_idle_timeout, help_heading = HEADING)]
    idle_timeout: Option<Duration>,
}

impl ListenFlags {
    /// `usual` is the server's capacity where no flag says otherwise.
    pub async fn bind(&self, usual: Capacity) -> Outcome<Listener> {
        let files = self.tls_cert.as_deref().zip(self.tls_key.as_deref());
        let tls = files.map(|(chain, key)| tls::acceptor(chain, key)).transpose()?;
        let connections = self.max_connections.map_or(usual.connections, NonZeroU16::get);
        let idle_timeout = self.idle_timeout.unwrap_or(IDLE_TIMEOUT);
        Listener::bind(&self.listen, tls, Capacity { connections, ..usual }, idle_timeout).await
    }
}

fn parse_idle_timeout(text: &str) -> Result<Duration, String> {
    parse_nonzero_duration(text, "no client would get a word in; give a time above zero")
}
