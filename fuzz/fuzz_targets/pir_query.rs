//! A private retrieval server answers or refuses any request, and never blames its own sound shard.
#![no_main]

use std::io::{self, Write};
use std::path::Path;
use std::sync::{LazyLock, Mutex};

use duplet::pir::{Client, Request, Server, Transport};
use duplet::{Batch, Condition, ErrorKind, Options, PutOptions};

const KEY: &str = "k";
const CELL_BYTES: usize = 4096;

/// The magic, version and tag of a query; its key; and its edition and column.
const HEAD_BYTES: usize = 6 + 1 + KEY.len() + 8 + 1;

static SERVERS: LazyLock<Vec<Server>> = LazyLock::new(|| publish().expect("the store is sound"));

/// The start of a true query. No fuzzer would guess its edition.
static HEAD: Mutex<Vec<u8>> = Mutex::new(Vec::new());

fn publish() -> duplet::Result<Vec<Server>> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("target/pir-query");
    let node = |number| root.join(format!("{}-{number}", std::process::id()));
    let nodes: Vec<_> = (0..4).map(node).collect();
    // An earlier run may have had the same process id.
    nodes.iter().for_each(|node| drop(std::fs::remove_dir_all(node)));
    std::fs::create_dir_all(&root)?;
    let store =
        Options::new().nodes(&nodes).cell_bytes(CELL_BYTES).create_on_nodes(&"fvy".parse()?)?;
    let mut writer = store.writer(PutOptions::new().pinned(true))?;
    writer.write_all(&(0..60_000).map(|at| (at % 251) as u8).collect::<Vec<_>>())?;
    let mut batch = Batch::new();
    batch.put(KEY, writer.finish()?, Condition::Always);
    store.commit(batch)?;

    let servers = nodes.iter().map(Server::open).collect::<duplet::Result<Vec<_>>>()?;
    Client::connect(Tap(&servers), KEY)?.read(0..64)?;
    Ok(servers)
}

struct Tap<'a>(&'a [Server]);

impl Transport for Tap<'_> {
    fn servers(&self) -> Vec<String> {
        self.0.servers()
    }

    fn exchange(&mut self, requests: &[Request]) -> Vec<io::Result<Vec<u8>>> {
        for request in requests.iter().filter(|request| request.server() == 0) {
            *HEAD.lock().unwrap() = request.message().iter().copied().take(HEAD_BYTES).collect();
        }
        self.0.exchange(requests)
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let server = &SERVERS[0];
    let head = HEAD.lock().unwrap();
    // The input as it is, as the body of a message, and as the shape and bytes of a query.
    for start in [&[], &head[..5], &head[..]] {
        match server.answer(&[start, bytes].concat()) {
            Ok(reply) => assert!(reply.len() <= 7 * CELL_BYTES + 64),
            Err(error) => assert!(
                matches!(error.kind(), ErrorKind::InvalidInput | ErrorKind::Unsupported),
                "{error}"
            ),
        }
    }
});
