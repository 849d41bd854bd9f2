//! The server looks after its store, and stops tidily.

use rustix::process::Signal;

use crate::client::Request;
use crate::server::Server;
use crate::vault::{Vault, flip, noise, wait_until};

#[test]
fn a_node_that_returns_is_mended_and_a_blank_one_is_left_alone() {
    let vault = Vault::new("simplex:3", 7);
    let server = Server::start(&vault, "--metrics 127.0.0.1:0");
    vault.unplug(&[2, 5]);
    std::fs::create_dir(vault.path("d5")).unwrap();
    server.put("/box/k", noise(1, 2 << 20));
    let is_online = |node| {
        server
            .page("/metrics")
            .text()
            .contains(&format!("duplet_node_online{{node=\"node-{node}\"}} 1"))
    };
    wait_until(|| !is_online(2));
    vault.plug_in(&[2]);
    wait_until(|| vault.shards(2).len() == 1 && is_online(2));
    assert!(vault.files("d5").is_empty() && !is_online(5));
}

#[test]
fn rot_is_found_and_mended_on_the_schedule() {
    let vault = Vault::fvy();
    let server = Server::start(&vault, "--scrub-every 1s --bwlimit 100M");
    server.put("/box/k", noise(1, 2 << 20));
    wait_until(|| vault.run("status v --json").json()["unscrubbed_packs"] == 0);
    let shard = vault.shards(3).remove(0);
    let whole = std::fs::read(&shard).unwrap();
    flip(&shard, 500_000);
    wait_until(|| std::fs::read(&shard).is_ok_and(|bytes| bytes == whole));
}

#[test]
fn added_and_replaced_nodes_are_used_without_a_restart() {
    let vault = Vault::new("simplex:2", 3);
    let server = Server::start(&vault, "");
    server.put("/box/old", noise(1, 2 << 20));
    vault.wipe(&[0]);
    vault.run("replace v node-0 --with d3").exits(0);
    vault.run("add v d4").exits(0);
    vault.run("drain v node-1").exits(0);
    server.put("/box/new", noise(2, 2 << 20));
    assert_eq!([2, 3, 4].map(|node| vault.shards(node).len()), [2; 3]);
    vault.wipe(&[2]);
    server.holds("/box/old", noise(1, 2 << 20));
    server.holds("/box/new", noise(2, 2 << 20));
}

#[test]
fn sigterm_lets_a_request_finish_and_takes_no_more() {
    let (vault, bytes) = (Vault::fvy(), noise(1, 3 << 20));
    let server = Server::start(&vault, "--idle-timeout 10m");
    let _idle = server.connect().unwrap();
    let mut upload = server.begin_upload(Request::new("PUT", "/box/k"), bytes.len());
    upload.write(&bytes[..2 << 20]).unwrap();
    server.signal(Signal::TERM);
    wait_until(|| server.connect().is_err());
    upload.write(&bytes[2 << 20..]).unwrap();
    upload.read_response().unwrap().is(200);
    server.wait().exits(0);
    assert_eq!(String::from_utf8_lossy(&vault.read("log")), "");
    vault.holds("box/k", bytes);
}

#[test]
fn metrics_count_requests_and_name_nothing_private() {
    let vault = Vault::fvy();
    let server = Server::start(&vault, "--metrics 127.0.0.1:0");
    server.put("/box/diary", "12345");
    server.holds("/box/diary", "12345");
    server.get("/box/absent").is(404);
    let text = server.page("/metrics").is(200).text();
    let lines = [
        "duplet_s3_requests_total{operation=\"GetObject\",status=\"404\"} 1",
        "duplet_s3_request_seconds_count{operation=\"GetObject\"} 2",
        "duplet_s3_received_bytes_total 5",
        "duplet_s3_sent_bytes_total 5",
        "duplet_commits_total 2",
        "duplet_writable 1",
    ];
    for line in lines {
        assert!(text.lines().any(|it| it == line), "{line} is not in {text}");
    }
    assert!(!["box", "diary", "tester"].iter().any(|word| text.contains(word)), "{text}");
    server.page("/box/diary").is(404);
}
