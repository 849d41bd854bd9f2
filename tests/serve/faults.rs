//! Requests beside kills, lost nodes and other writers.

use std::io::Read;
use std::sync::Mutex;

use crate::client::Request;
use crate::server::Server;
use crate::vault::{Vault, noise, wait_until, zero_from};

/// More than the sockets and the server's read-ahead can hold.
const LONG_BYTES: usize = 96 << 20;

#[test]
fn each_put_that_succeeded_outlasts_a_kill_and_wiped_nodes() {
    let vault = Vault::new("simplex:3", 7);
    let bytes = |number: u64| noise(number, [100, 50_000, 1_500_000][number as usize % 3]);
    let stored = Mutex::new(Vec::new());
    for round in 0..3 {
        let server = Server::start(&vault, "");
        std::thread::scope(|scope| {
            for thread in 0..4 {
                let (client, stored) = (server.client.clone(), &stored);
                scope.spawn(move || {
                    for number in (round * 4 + thread) * 10_000.. {
                        let body = bytes(number);
                        let request = client.sign(
                            Request::new("PUT", &format!("/box/{number}")),
                            body.len() as u64,
                        );
                        let Ok(response) =
                            client.connect().and_then(|mut it| it.exchange(&request, &body))
                        else {
                            return;
                        };
                        response.is(200);
                        stored.lock().unwrap().push(number);
                    }
                });
            }
            wait_until(|| stored.lock().unwrap().len() as u64 >= 20 * (round + 1));
            drop(server);
        });
    }
    // A commit returns once enough nodes have it, and a round of the server brings the others up.
    let server = Server::start(&vault, "");
    wait_until(|| vault.run("status v").code() == Some(0));
    vault.wipe(&[0, 3, 6]);
    for number in stored.into_inner().unwrap() {
        server.holds(&format!("/box/{number}"), bytes(number));
    }
}

#[test]
fn no_quorum_is_a_503_that_names_no_path_and_passes() {
    let vault = Vault::fvy();
    let server = Server::start(&vault, "--metrics 127.0.0.1:0");
    server.put("/box/k", noise(1, 100_000));
    assert_eq!(server.page("/health").is(200).text(), "ok\n");
    vault.unplug(&[0, 1, 2]);
    for (method, target) in
        [("PUT", "/box/k"), ("GET", "/box/k"), ("GET", "/box/absent"), ("GET", "/box")]
    {
        let response = server.send(method, target, b"").fails(503, "ServiceUnavailable");
        assert!(!response.text().contains("d0"), "{}", response.text());
    }
    server.page("/health").is(503);
    vault.plug_in(&[0, 1]);
    wait_until(|| server.page("/health").text() == "degraded\n");
    server.holds("/box/k", noise(1, 100_000));
    server.put("/box/k", "again");
}

#[test]
fn a_download_outlasts_an_overwrite_and_then_lets_the_space_go() {
    let (vault, bytes) = (Vault::new("copies:2", 2), noise(1, LONG_BYTES));
    vault.put("box/k", &bytes);
    let server = Server::start(&vault, "");
    let mut download = server.begin(Request::new("GET", "/box/k"), 0);
    download.read_head().unwrap().is(200);
    server.put("/box/k", "new");
    assert!(!vault.shards(0).is_empty());
    let mut received = vec![0; LONG_BYTES];
    download.0.read_exact(&mut received).unwrap();
    assert!(received == bytes);
    wait_until(|| vault.shards(0).is_empty());
}

#[test]
fn a_download_that_cannot_finish_never_looks_whole() {
    let (vault, bytes) = (Vault::new("copies:2", 2), noise(1, 20 << 20));
    vault.put("box/k", &bytes);
    for shard in [vault.shards(0), vault.shards(1)].concat() {
        zero_from(&shard, 15 << 20);
    }
    let server = Server::start(&vault, "");
    let (mut download, mut received) = (server.begin(Request::new("GET", "/box/k"), 0), Vec::new());
    assert_eq!(download.read_head().unwrap().is(200).content_length(), 20 << 20);
    let _ = download.0.read_to_end(&mut received);
    assert!(received.len() <= 15 << 20 && bytes.starts_with(&received));
    let lost = Request::new("GET", "/box/k").header("range", "bytes=-10");
    server.send_with(lost, b"").fails(500, "InternalError");
}
