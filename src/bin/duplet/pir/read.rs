//! `pir get` and `pir lookup`: the client's commands.
//!
//! Invariant: nothing is written out before the last query has been answered, so a slow reader of
//! the output cannot show in the timing of the queries.

use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use duplet::ErrorKind;
use duplet::pir::{Client, ClientOptions};
use serde_json::json;

use super::address;
use super::link::Link;
use crate::console::{Console, forgive_closed_pipe};
use crate::failure::{Exit, Failure, Outcome};
use crate::store::get::{Span, parse_span};
use crate::store::open::parse_timeout;
use crate::store::target::Target;
use crate::units::format_size;

#[derive(clap::Args)]
#[command(next_help_heading = "Servers")]
struct ServerFlags {
    /// The servers, one for each node, in any order
    #[arg(long = "server", value_name = "URL", required = true, num_args = 1..)]
    servers: Vec<String>,
    /// Trust the certificates in this PEM file instead of the system's
    #[arg(long, value_name = "FILE")]
    ca_cert: Option<PathBuf>,
    /// Allow plain HTTP to other machines; a listener then learns the record
    #[arg(long)]
    allow_http: bool,
    /// How long a server may take over one reply before it counts as dead
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = parse_timeout)]
    timeout: Duration,
    /// Hide the record from this many servers together, at several times the cost
    #[arg(long, value_name = "COUNT", default_value_t = 1)]
    colluders: u8,
    /// Insist on spare recovery sets: 1 detects a wrong answer, 2 corrects it [default: 1 if
    /// there is one]
    #[arg(long, value_name = "COUNT")]
    spare_sets: Option<u8>,
}

impl ServerFlags {
    fn connect(&self, key: &str, console: &Console) -> Outcome<Client<Link>> {
        duplet::Store::check_key(key)?;
        let urls = self.servers.iter().map(|text| address::parse(text, self.allow_http));
        let urls = urls.collect::<Outcome<Vec<_>>>()?;
        address::shared_hosts(&urls).into_iter().for_each(|warning| console.warn(warning));
        let mut options = ClientOptions::new().colluders(self.colluders);
        if let Some(count) = self.spare_sets {
            options = options.spare_sets(count);
        }
        Ok(options.connect(Link::new(urls, self.ca_cert.as_deref(), self.timeout)?, key)?)
    }

    fn warn_if_unchecked(&self, client: &Client<Link>, console: &Console) {
        if self.spare_sets.is_none() && !client.detects_wrong_answers() {
            console.warn("no recovery set is spare, so a server's wrong answer would go unnoticed");
        }
    }
}

#[derive(clap::Args)]
#[command(after_help = "Example:
  duplet pir get atlas tile.bin --range 12M:4K --server https://{a,b,c,d,e,f,g}.example:7443

Each server learns the key, the LENGTH, and whether START is a multiple of it.")]
// `--server` takes every word after it, so it must come last.
#[command(
    override_usage = "duplet pir get [OPTIONS] <KEY> [FILE] --range <START:LENGTH> --server <URL>..."
)]
pub struct Get {
    /// The key of a pinned object
    key: String,
    /// A file, pipe or device [default: standard output]
    file: Option<PathBuf>,
    /// The bytes to read
    #[arg(long, value_name = "START:LENGTH", value_parser = parse_span)]
    range: Span,
    #[command(flatten)]
    servers: ServerFlags,
}

impl Get {
    pub fn run(self, console: &Console) -> Outcome {
        let Span { start, length: Some(length) } = self.range else {
            return Err(Failure::usage(
                "give a LENGTH: a read to the end would give its START away",
            ));
        };
        let mut client = self.servers.connect(&self.key, console)?;
        let bytes = client.read(start..start.saturating_add(length))?;
        self.servers.warn_if_unchecked(&client, console);

        let path = self.file.as_deref().unwrap_or(Path::new("-"));
        let unwritable = |cause| Failure::io(format_args!("write {path:?}"), cause);
        let target = Target::open(path, 0o666).map_err(unwritable)?;
        let written = target.file().write_all(&bytes);
        if matches!(target, Target::Stdout(_)) {
            return forgive_closed_pipe(written).map(|()| Exit::Done);
        }
        written.and_then(|()| target.finish()).map_err(unwritable)?;
        let json = json!({
            "key": self.key,
            "bytes_written": bytes.len(),
            "traffic_bytes": client.traffic_bytes(),
            "checked": client.detects_wrong_answers(),
        });
        let [size, traffic] = [bytes.len() as u64, client.traffic_bytes()].map(format_size);
        console.summarize(&json, format!("wrote {path:?}: {size}, for {traffic} of traffic"))?;
        Ok(Exit::Done)
    }
}

#[derive(clap::Args)]
#[command(after_help = "Example:
  duplet pir lookup words zebra --server https://{a,b,c,d,e,f,g}.example:7443

Prints the value: byte for byte, unless to a terminal. A key that is not in the table gives exit code 4.")]
#[command(override_usage = "duplet pir lookup [OPTIONS] <TABLE> <KEY> --server <URL>...")]
pub struct Lookup {
    /// The key that the table was published under
    table: String,
    /// The key to look up
    key: OsString,
    #[command(flatten)]
    servers: ServerFlags,
}

impl Lookup {
    pub fn run(self, console: &Console) -> Outcome {
        // Exit code 4 must mean that the key is not in the table, and never that no table is.
        let mut client =
            self.servers.connect(&self.table, console).map_err(|failure| match failure.kind() {
                ErrorKind::NotFound => Failure::usage(format!(
                    "no server offers {:?}; publish it with `duplet pir table STORE TABLE FILE`",
                    self.table
                )),
                _ => failure,
            })?;
        let value = client.lookup(self.key.as_bytes())?;
        self.servers.warn_if_unchecked(&client, console);

        let text = value.as_deref().map(String::from_utf8_lossy);
        let json = json!({
            "found": value.is_some(),
            "value": text,
            "traffic_bytes": client.traffic_bytes(),
            "checked": client.detects_wrong_answers(),
        });
        match value.as_deref() {
            Some(value)
                if !value.is_empty() && !console.is_json() && !io::stdout().is_terminal() =>
            {
                let mut out = io::stdout().lock();
                forgive_closed_pipe(out.write_all(value).and_then(|()| writeln!(out)))?;
            }
            _ => console.report(&json, text.as_deref().unwrap_or_default())?,
        }
        if value.is_none() {
            console.note(format_args!("{:?} is not in {:?}", self.key, self.table));
            return Ok(Exit::NoSuchKey);
        }
        Ok(Exit::Done)
    }
}
