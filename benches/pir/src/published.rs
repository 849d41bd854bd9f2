//! Random bytes, pinned on seven nodes in a temporary directory.

use std::cell::RefCell;
use std::io::{self, Write};
use std::ops::Range;
use std::path::PathBuf;

use duplet::pir::{ClientOptions, Request, Server, Transport};
use duplet::{Batch, Condition, Options, PutOptions};
use tempfile::TempDir;

use crate::Outcome;
use crate::timing::timed;

pub const KEY: &str = "records";

pub struct Published {
    pub nodes: Vec<PathBuf>,
    pub bytes: Vec<u8>,
    pub put_seconds: f64,
    _scratch: TempDir,
}

/// What one read of a record took.
#[derive(Default)]
pub struct Reading {
    /// The query of the first server.
    pub query: Vec<u8>,
    /// Of all servers together.
    pub server_seconds: f64,
    pub client_seconds: f64,
    pub setup_bytes: u64,
    pub read_bytes: u64,
}

impl Published {
    pub fn new(mebibytes: usize) -> Outcome<Self> {
        let scratch = TempDir::new()?;
        let nodes: Vec<_> =
            (0..7).map(|node| scratch.path().join(format!("node-{node}"))).collect();
        let store = Options::new().nodes(&nodes).create_on_nodes(&"simplex:3".parse()?)?;
        let mut bytes = vec![0; mebibytes.max(1) << 20];
        fastrand::Rng::with_seed(1).fill(&mut bytes);
        let (put, put_seconds) = timed(|| -> duplet::Result<_> {
            let mut writer = store.writer(PutOptions::new().pinned(true))?;
            writer.write_all(&bytes)?;
            let mut batch = Batch::new();
            batch.put(KEY, writer.finish()?, Condition::Always);
            store.commit(batch)
        });
        put?;
        Ok(Self { nodes, bytes, put_seconds, _scratch: scratch })
    }

    pub fn servers(&self) -> Outcome<Vec<Server>> {
        Ok(self.nodes.iter().map(Server::open).collect::<Result<_, _>>()?)
    }

    /// A random record whose start is a multiple of its length.
    pub fn any_record(&self, length: usize) -> Range<usize> {
        let start = fastrand::usize(..self.bytes.len() / length) * length;
        start..start + length
    }

    /// Reads a random record from servers in this process, one after another.
    pub fn read(
        &self,
        servers: &[Server],
        options: ClientOptions,
        length: usize,
    ) -> Outcome<Reading> {
        let (record, reading) = (self.any_record(length), RefCell::default());
        let mut client = options.connect(Timed { servers, reading: &reading }, KEY)?;
        let setup_bytes = client.traffic_bytes();
        reading.take();
        let (found, seconds) = timed(|| client.read(record.start as u64..record.end as u64));
        assert!(found? == self.bytes[record], "a read gave wrong bytes");
        let reading: Reading = reading.take();
        let (client_seconds, read_bytes) =
            (seconds - reading.server_seconds, client.traffic_bytes() - setup_bytes);
        Ok(Reading { client_seconds, setup_bytes, read_bytes, ..reading })
    }
}

struct Timed<'a> {
    servers: &'a [Server],
    reading: &'a RefCell<Reading>,
}

impl Transport for Timed<'_> {
    fn servers(&self) -> Vec<String> {
        self.servers.servers()
    }

    fn exchange(&mut self, requests: &[Request]) -> Vec<io::Result<Vec<u8>>> {
        let (replies, seconds) = timed(|| self.servers.exchange(requests));
        let mut reading = self.reading.borrow_mut();
        reading.server_seconds += seconds;
        if let Some(first) = requests.iter().find(|request| request.server() == 0) {
            reading.query = first.message().to_vec();
        }
        replies
    }
}
