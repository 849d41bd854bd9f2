//! The library's server, on nodes that change and fail under it.

use std::cell::RefCell;
use std::fs::{self, File};
use std::io;
use std::ops::Range;

use duplet::pir::{Client, ClientOptions, Request, Server, Table, Transport};
use duplet::{ErrorKind, Maintenance, PutOptions};

use crate::published::{CELL_BYTES, KEY, Published, noise};

/// Reads with no spare set, so that only the servers' own checks keep a wrong byte out.
fn read(servers: &[Server], key: &str, range: Range<u64>) -> duplet::Result<Vec<u8>> {
    ClientOptions::new().spare_sets(0).connect(servers, key)?.read(range)
}

/// The query that server 0 gets for a read of `length` bytes.
fn query(servers: &[Server], length: u64) -> Vec<u8> {
    struct Tap<'a>(&'a [Server], &'a RefCell<Vec<u8>>);
    impl Transport for Tap<'_> {
        fn servers(&self) -> Vec<String> {
            self.0.servers()
        }

        fn exchange(&mut self, requests: &[Request]) -> Vec<io::Result<Vec<u8>>> {
            let first = requests.iter().find(|request| request.server() == 0).unwrap();
            self.1.replace(first.message().to_vec());
            self.0.exchange(requests)
        }
    }
    let last = RefCell::default();
    Client::connect(Tap(servers, &last), KEY).unwrap().read(0..length).unwrap();
    last.take()
}

#[test]
fn each_kind_of_layout_serves_ranges_from_its_own_nodes() {
    let layouts = [("simplex:3", 0), ("fvy", 0), ("small:3", 0), ("rs:2+2", 0), ("simplex:2", 2)];
    for (spec, extra_nodes) in layouts {
        let published = Published::with(spec, extra_nodes, CELL_BYTES, 200_000);
        let servers = published.servers();
        let mut client = Client::connect(servers.as_slice(), KEY).unwrap();
        assert_eq!(client.size(), 200_000);
        for range in [0..1, 4096..8192, 8000..30_000, 123_456..123_556, 199_000..200_000] {
            let expected = &published.bytes[range.start as usize..range.end as usize];
            assert!(client.read(range.clone()).unwrap() == expected, "{spec} {range:?}");
        }
    }
}

#[test]
fn an_unpinned_object_is_refused_just_as_a_missing_one_is() {
    let published = Published::new("simplex:2");
    let servers = published.servers();
    let refusal = || read(&servers, "diary", 0..1).unwrap_err();
    let missing = refusal();
    assert_eq!(missing.kind(), ErrorKind::NotFound);
    assert_eq!(missing.remedy(), Some(&duplet::Remedy::Pin), "{missing}");
    for bytes in [10, 2 << 20] {
        published.store.put("diary", &noise(2, bytes)).unwrap();
        assert_eq!(refusal().to_string(), missing.to_string());
    }
    assert_eq!(servers[0].prepare().unwrap(), [KEY]);
}

#[test]
fn a_running_server_follows_puts_and_deletes() {
    let published = Published::new("simplex:2");
    let servers = published.servers();
    let mut early = Client::connect(servers.as_slice(), KEY).unwrap();

    published.pin("tiny", b"new");
    assert_eq!(read(&servers, "tiny", 0..3).unwrap(), b"new");
    assert_eq!(early.read(0..64).unwrap(), published.bytes[..64]);

    let replacement = noise(2, published.bytes.len());
    published.pin(KEY, &replacement);
    assert_eq!(early.read(0..64).unwrap_err().kind(), ErrorKind::Changed);
    assert_eq!(read(&servers, KEY, 0..64).unwrap(), replacement[..64]);

    published.store.delete(KEY).unwrap();
    assert_eq!(read(&servers, KEY, 0..64).unwrap_err().kind(), ErrorKind::NotFound);
}

#[test]
fn a_node_that_missed_a_put_is_left_out() {
    let published = Published::new("simplex:3");
    let (node, aside) = (&published.nodes[4], published.scratch.path().join("aside"));
    fs::rename(node, &aside).unwrap();
    let store = duplet::Store::open(published.scratch.path().join("store")).unwrap();
    let published = Published { store, bytes: noise(2, 200_000), ..published };
    published.pin(KEY, &published.bytes);
    fs::rename(&aside, &published.nodes[4]).unwrap();
    assert!(read(&published.servers(), KEY, 0..30_000).unwrap() == published.bytes[..30_000]);
}

#[test]
fn rot_in_any_cell_stops_the_very_next_answer() {
    let published = Published::new("fvy");
    let stripe_bytes = 7 * (CELL_BYTES as u64 + 8);
    for length in [64, 4096, 8192] {
        for offset in [64, 64 + 6 * CELL_BYTES as u64 + 77, 64 + 3 * stripe_bytes - 57] {
            let servers = published.servers();
            let query = query(&servers, length);
            published.rot(0, &[offset]);
            let error = servers[0].answer(&query).unwrap_err();
            assert_eq!(error.kind(), ErrorKind::Corrupt, "{length} {offset}");
            published.rot(0, &[offset]);
            servers[0].answer(&query).unwrap();
        }
    }
}

#[test]
fn rot_that_cancels_in_a_sum_is_found_by_the_checksums_in_turn() {
    let published = Published::new("simplex:2");
    let servers = published.servers();
    let query = query(&servers, 4096);
    let start = 64 + 5 * (CELL_BYTES as u64 + 8);
    published.rot(0, &[start, start + 4096]);
    let stripes = published.bytes.len().div_ceil(2 * CELL_BYTES);
    assert!((0..stripes).any(|_| servers[0].answer(&query).is_err()));
    assert_eq!(servers[0].answer(&query).unwrap_err().kind(), ErrorKind::Corrupt);
}

#[test]
fn reads_go_on_without_a_damaged_shard_until_it_is_repaired() {
    let spoilers: [fn(&Published); 4] = [
        |published| published.rot(0, &[5000]),
        |published| fs::remove_file(published.shard(0)).unwrap(),
        |published| fs::copy(published.shard(1), published.shard(0)).map(drop).unwrap(),
        |published| {
            File::options().write(true).open(published.shard(0)).unwrap().set_len(99).unwrap();
        },
    ];
    for spoil in spoilers {
        let published = Published::new("simplex:3");
        let servers = published.servers();
        let query = query(&servers, 4096);
        spoil(&published);
        assert!(read(&servers, KEY, 0..30_000).unwrap() == published.bytes[..30_000]);
        let error = servers[0].answer(&query).unwrap_err();
        assert_eq!(error.remedy(), Some(&duplet::Remedy::Repair), "{error}");
        assert!(Server::open(&published.nodes[0]).unwrap().prepare().unwrap().is_empty());

        // The server's note is enough for the repair to know of the damage.
        assert!(
            published
                .store
                .repair(&Maintenance::new().known_only(true))
                .unwrap()
                .failures
                .is_empty()
        );
        let fresh = Server::open(&published.nodes[0]).unwrap();
        assert_eq!(servers[0].answer(&query).unwrap(), fresh.answer(&query).unwrap());
        assert_eq!(fresh.prepare().unwrap(), [KEY]);
    }
}

#[test]
fn a_pinned_object_keeps_its_version_and_geometry_through_maintenance() {
    let published = Published::new("simplex:3");
    let (store, maintenance) = (&published.store, Maintenance::new());
    let (version, servers) = (store.info(KEY).unwrap().version(), published.servers());
    let mut client = Client::connect(servers.as_slice(), KEY).unwrap();

    store.put("other", &noise(2, 2 << 20)).unwrap();
    store.delete("other").unwrap();
    assert!(store.compact(&maintenance).unwrap().failures.is_empty());
    assert!(
        store.convert(&"rs:4+3".parse().unwrap(), None, &maintenance).unwrap().failures.is_empty()
    );
    let extra = published.scratch.path().join("extra");
    store.add([&extra]).unwrap();
    assert!(store.drain("node-2", &maintenance).unwrap().failures.is_empty());
    assert_eq!(store.info(KEY).unwrap().version(), version);
    assert_eq!(client.read(4096..8192).unwrap(), published.bytes[4096..8192]);

    // Two spare sets take all seven shards, the moved one among them.
    let mut nodes = published.nodes.clone();
    nodes[2] = extra;
    let servers: Vec<Server> = nodes.iter().map(|node| Server::open(node).unwrap()).collect();
    let mut strict = ClientOptions::new().spare_sets(2).connect(servers.as_slice(), KEY).unwrap();
    assert_eq!(strict.read(4096..8192).unwrap(), published.bytes[4096..8192]);
}

#[test]
fn a_published_table_answers_hits_and_misses_at_one_cost() {
    let published = Published::new("simplex:3");
    let file = published.scratch.path().join("table.txt");
    let lines: String =
        (0..3000).map(|number| format!("k{number}\tcaf\u{e9} {number}\r\n")).collect();
    let utf16: Vec<u8> =
        format!("\u{feff}{lines}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    fs::write(&file, utf16).unwrap();
    Table::from_file(&file).unwrap().publish(&published.store, "t", PutOptions::new()).unwrap();

    let servers = published.servers();
    let lookup = |key: &str| {
        let mut client = Client::connect(servers.as_slice(), "t").unwrap();
        let value = client.lookup(key.as_bytes()).unwrap();
        (value.map(|value| String::from_utf8(value).unwrap()), client.traffic_bytes())
    };
    let (missing, cost) = lookup("k3000");
    assert_eq!(missing, None);
    for number in [0, 1234, 2999] {
        assert_eq!(lookup(&format!("k{number}")), (Some(format!("caf\u{e9} {number}")), cost));
    }
}

/// A query with another shape, or other bytes.
fn reshape(query: &[u8], block_bytes: &[u8], axes: u8, slices: u8, length: u8) -> Vec<u8> {
    // The magic, version and tag; the key; the edition and the column.
    let head = &query[..6 + 1 + KEY.len() + 8 + 1];
    [head, block_bytes, &[axes, slices, length], &vec![1; length.into()]].concat()
}

#[test]
fn bad_queries_are_refused_before_they_take_a_turn() {
    let published = Published::new("simplex:2");
    let query = query(&published.servers(), 4096);
    let server = Server::open(&published.nodes[0]).unwrap().max_queries(0);
    let refusal = |request: &[u8]| server.answer(request).unwrap_err();

    // Thirteen stripes have 26 blocks of 4,096 bytes in each part.
    assert_eq!(refusal(&reshape(&query, &[0x80, 0x20], 1, 1, 26)).kind(), ErrorKind::Busy);
    let cases = [
        (reshape(&query, &[0x80, 0x20], 1, 1, 25), "has 26 bytes, not 25"),
        (reshape(&query, &[0x80, 0x20], 0, 1, 0), "1 to 16 axes"),
        (reshape(&query, &[0x80, 0x20], 17, 1, 34), "1 to 16 axes"),
        (reshape(&query, &[0x80, 0x20], 1, 0, 0), "1 to 254 slices"),
        (reshape(&query, &[0x81, 0x20], 1, 1, 26), "does not divide"),
        (reshape(&query, &[0], 1, 1, 26), "does not divide"),
        (reshape(&query, &[1], 16, 1, 48), "at least 64 bytes"),
        (query[..query.len() - 1].to_vec(), "malformed"),
        (b"GET / HTTP/1.1".to_vec(), "not one of"),
        (vec![0; Server::MAX_REQUEST_BYTES + 1], "over the limit"),
    ];
    for (request, expected) in cases {
        let error = refusal(&request);
        assert_eq!(error.kind(), ErrorKind::InvalidInput, "{error}");
        assert!(error.to_string().contains(expected), "{error}");
    }
}

#[test]
fn a_turn_is_given_back_after_each_query() {
    let published = Published::new("simplex:2");
    let query = query(&published.servers(), 4096);
    let server = Server::open(&published.nodes[0]).unwrap().max_queries(1);
    assert_eq!(server.answer(&query).unwrap(), server.answer(&query).unwrap());
}
