//! Conditional reads and writes.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use duplet::{Condition, ErrorKind, PutOptions, Store};

use crate::client::{Client, Request};
use crate::server::{Server, completion};
use crate::vault::Vault;

const LONG_AGO: &str = "Sat, 01 Jan 2000 00:00:00 GMT";

#[test]
fn reads_and_copies_judge_conditions_in_the_order_of_the_rfc() {
    let vault = Vault::fvy();
    let server = Server::start(&vault, "");
    let etag = server.put("/box/k", "bytes");
    let time = server.get("/box/k").header("last-modified").to_owned();
    let (among_others, weak) = (format!("\"other\", {etag}"), format!("W/{etag}"));
    let cases: [(&[(&str, &str)], u16); 12] = [
        (&[("if-match", &among_others)], 200),
        (&[("if-match", "\"other\"")], 412),
        (&[("if-match", &weak)], 412),
        (&[("if-none-match", &weak)], 304),
        (&[("if-none-match", "*")], 304),
        (&[("if-modified-since", &time)], 304),
        (&[("if-modified-since", LONG_AGO)], 200),
        (&[("if-unmodified-since", &time)], 200),
        (&[("if-unmodified-since", LONG_AGO)], 412),
        (&[("if-match", &etag), ("if-unmodified-since", LONG_AGO)], 200),
        (&[("if-none-match", "\"other\""), ("if-modified-since", &time)], 200),
        (&[("if-match", "\"other\""), ("if-none-match", &etag)], 412),
    ];
    for (headers, status) in cases {
        let with = |request: Request, prefix| {
            headers.iter().fold(request, |request, (name, value)| {
                request.header(&format!("{prefix}{name}"), value)
            })
        };
        for method in ["GET", "HEAD"] {
            assert_eq!(
                server.send_with(with(Request::new(method, "/box/k"), ""), b"").status,
                status,
                "{headers:?}"
            );
        }
        let copy = Request::new("PUT", "/box/copy").header("x-amz-copy-source", "box/k");
        let copied = server.send_with(with(copy, "x-amz-copy-source-"), b"").status;
        assert_eq!(copied, if status == 200 { 200 } else { 412 }, "{headers:?}");
    }
}

#[test]
fn every_kind_of_write_heeds_its_condition() {
    let vault = Vault::fvy();
    let server = Server::start(&vault, "");
    server.put("/box/source", "new");
    let upload = server.start_upload("/box/k");
    let parts = completion(&[(1, &server.put(&format!("{upload}&partNumber=1"), "new"))]);
    let writes = [
        (Request::new("PUT", "/box/k"), "new"),
        (Request::new("PUT", "/box/k").header("x-amz-copy-source", "box/source"), ""),
        (Request::new("POST", &upload), &*parts),
        (Request::new("DELETE", "/box/k"), ""),
    ];
    for (request, body) in writes {
        let send = |name, value: &str| server.send_with(request.clone().header(name, value), body);
        server.send("DELETE", "/box/k", b"").is(204);
        send("if-match", "*").fails(404, "NoSuchKey");
        let etag = server.put("/box/k", "old");
        send("if-match", "\"other\"").fails(412, "PreconditionFailed");
        send("if-match", "").fails(412, "PreconditionFailed");
        assert_eq!(
            send("if-none-match", "*").status,
            if request.method == "DELETE" { 501 } else { 412 }
        );
        server.holds("/box/k", "old");
        assert!(send("if-match", &etag).status < 300);
        assert_ne!(server.get("/box/k").text(), "old");
    }
}

#[test]
fn a_condition_is_judged_before_the_body_and_again_at_the_commit() {
    let vault = Vault::fvy();
    let server = Server::start(&vault, "");
    let create = Request::new("PUT", "/box/k").header("if-none-match", "*");
    let mut slow = server.begin_upload(create.clone(), 4);
    vault.put("box/k", "first");
    slow.write("slow").unwrap();
    slow.read_response().unwrap().fails(412, "PreconditionFailed");
    server.begin(create.header("expect", "100-continue"), 1 << 30).read_head().unwrap().is(412);
    server.holds("/box/k", "first");
}

/// Adds one to the counter by compare-and-swap, and returns the value that it took.
fn count_through(client: &Client) -> u64 {
    loop {
        let seen = client.get("/box/counter").is(200);
        let next = seen.text().parse::<u64>().unwrap() + 1;
        let swap = Request::new("PUT", "/box/counter").header("if-match", seen.header("etag"));
        match client.send_with(swap, next.to_string()) {
            response if response.status == 200 => return next,
            response => drop(response.fails(412, "PreconditionFailed")),
        }
    }
}

fn count_in(store: &Store) -> u64 {
    loop {
        store.refresh().unwrap();
        let (bytes, info) = store.get_with_info("box/counter").unwrap();
        let next = String::from_utf8(bytes).unwrap().parse::<u64>().unwrap() + 1;
        let condition = Condition::Is(info.version());
        match store.put_with(
            "box/counter",
            next.to_string().as_bytes(),
            condition,
            PutOptions::new(),
        ) {
            Ok(_) => return next,
            Err(error) => assert_eq!(error.kind(), ErrorKind::Conflict, "{error}"),
        }
    }
}

#[test]
fn swaps_are_linearizable_across_two_servers_and_a_program_with_nodes_lost() {
    const SWAPS: usize = 15;
    let vault = Vault::new("simplex:3", 7);
    let servers = [Server::start(&vault, ""), Server::start(&vault, "")];
    servers[0].put("/box/counter", "0");
    vault.wipe(&[1, 4]);
    let (store, is_done) = (Store::open(vault.path("v")).unwrap(), AtomicBool::new(false));
    let taken: Vec<u64> = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Relaxed) {
                vault.put("box/other", "the command writes too");
            }
        });
        let clients = [0, 0, 1, 1].map(|it| &servers[it].client);
        let mut counters =
            Vec::from(clients.map(|it| scope.spawn(|| [(); SWAPS].map(|()| count_through(it)))));
        counters.push(scope.spawn(|| [(); SWAPS].map(|()| count_in(&store))));
        let outcomes = Vec::from_iter(counters.into_iter().map(|counter| counter.join()));
        is_done.store(true, Relaxed);
        outcomes.into_iter().flat_map(Result::unwrap).collect()
    });
    assert_eq!(BTreeSet::from_iter(taken), BTreeSet::from_iter(1..=5 * SWAPS as u64));
    vault.holds("box/counter", (5 * SWAPS).to_string());
}
