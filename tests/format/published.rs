//! The store `published`: a lookup table, the messages of one lookup in it, and an object that lies
//! in a checkpoint.

use std::io::{self, Write};
use std::path::Path;
use std::{fs, iter};

use duplet::pir::{Client, Request, Server, Table, Transport};
use duplet::{Batch, Condition, Maintenance, Options, PutOptions, Store, Upkeep};

use super::{FORMATS, copy_of};

const NAME: &str = "published";
const CARRIED: [u8; 3000] = [7; 3000];

fn servers(directory: &Path) -> Vec<Server> {
    (0..3).map(|seat| Server::open(directory.join(format!("node-{seat}"))).unwrap()).collect()
}

/// Writes a line for each request: the server, the request and the reply.
struct Recorder(Vec<Server>, fs::File);

impl Transport for Recorder {
    fn servers(&self) -> Vec<String> {
        self.0.as_slice().servers()
    }

    fn exchange(&mut self, requests: &[Request]) -> Vec<io::Result<Vec<u8>>> {
        let replies = self.0.as_slice().exchange(requests);
        for (request, reply) in iter::zip(requests, &replies) {
            let line = (request.server(), request.message(), reply.as_ref().unwrap());
            writeln!(self.1, "{}", serde_json::to_string(&line).unwrap()).unwrap();
        }
        replies
    }
}

pub fn write(parent: &Path) {
    let directory = parent.join(NAME);
    let options = Options::new().cell_bytes(4096).upkeep(Upkeep::Manual);
    let store = options.create(&directory, &"simplex:2".parse().unwrap()).unwrap();
    let entries = (0..100).map(|number| (format!("key {number}"), format!("value {number}")));
    Table::new(entries).unwrap().publish(&store, "table", PutOptions::new()).unwrap();
    store.put("carried", &CARRIED).unwrap();
    // Long enough for the journal to be due a checkpoint, and nothing once it has had one.
    let mut batch = Batch::new();
    for key in (0..5000).map(|number| format!("{number:01000}")) {
        let staged = store.writer(PutOptions::new()).unwrap().finish().unwrap();
        batch.put(&key, staged, Condition::Always);
        batch.delete(key, Condition::Always);
    }
    store.commit(batch).unwrap();
    assert!(store.run_upkeep(&Maintenance::new()).unwrap().failures.is_empty());
    drop(store);
    let log = fs::File::create(directory.join("lookup.jsonl")).unwrap();
    Client::connect(Recorder(servers(&directory), log), "table").unwrap().lookup(b"key 7").unwrap();
    super::contents::remove_reserves(&directory);
}

#[test]
fn an_object_in_a_checkpoint_is_read() {
    for copy in FORMATS.map(|format| copy_of(format, NAME)) {
        let files = fs::read_dir(copy.path().join("node-0/catalog")).unwrap();
        let mut files = files.map(|file| fs::read(file.unwrap().path()).unwrap());
        let journal = files.find(|bytes| bytes.starts_with(b"DupC")).unwrap();
        assert!(journal.windows(CARRIED.len()).any(|bytes| bytes == CARRIED));
        let checkpoint_bytes = 20 + u32::from_le_bytes(journal[8..12].try_into().unwrap());
        assert_eq!(journal.len(), checkpoint_bytes as usize, "it has records too");

        let store = Store::open(copy.path()).unwrap();
        assert_eq!(store.get("carried").unwrap(), CARRIED);
        assert!(store.scrub(&Maintenance::new()).unwrap().healthy);
    }
}

#[test]
fn every_key_of_the_table_is_found() {
    for copy in FORMATS.map(|format| copy_of(format, NAME)) {
        let servers = servers(copy.path());
        let mut client = Client::connect(servers.as_slice(), "table").unwrap();
        for number in 0..=100 {
            let found = client.lookup(format!("key {number}").as_bytes()).unwrap();
            assert_eq!(found, (number < 100).then(|| format!("value {number}").into_bytes()));
        }
    }
}

#[test]
fn the_requests_of_an_old_client_get_the_same_replies() {
    for copy in FORMATS.map(|format| copy_of(format, NAME)) {
        let (servers, log) = (servers(copy.path()), copy.path().join("lookup.jsonl"));
        let log = fs::read_to_string(log).unwrap();
        assert!(log.lines().count() >= 6);
        for line in log.lines() {
            let (server, request, reply): (usize, Vec<u8>, Vec<u8>) =
                serde_json::from_str(line).unwrap();
            assert_eq!(servers[server].answer(&request).unwrap(), reply);
        }
    }
}
