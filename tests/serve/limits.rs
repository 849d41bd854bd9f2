//! The limits on clients. Those that `serve` and `pir serve` share are tried on both.

use std::io::{ErrorKind, Read};
use std::time::Duration;

use crate::client::{Connection, Request};
use crate::server::{LOCALHOST_PEM, Server};
use crate::vault::{Vault, noise, wait_until};

fn both_servers(vault: &Vault, flags: &str) -> Vec<Server> {
    let mut servers = vec![Server::on_port(vault, 0, flags)];
    if cfg!(feature = "pir-http") {
        let command = vault.command(&format!("pir serve d0 --json --listen 127.0.0.1:0 {flags}"));
        servers.push(Server::spawn(vault, command));
    }
    servers
}

#[track_caller]
fn expect_hang_up(mut connection: Connection) {
    let outcome = connection.0.read_to_end(&mut Vec::new());
    assert!(!outcome.is_err_and(|error| error.kind() == ErrorKind::WouldBlock));
}

#[test]
fn a_client_that_is_idle_at_any_step_is_hung_up_on() {
    let vault = Vault::fvy();
    vault.put("box/k", "bytes");
    let tls = format!("--idle-timeout 500ms --tls-cert {LOCALHOST_PEM} --tls-key {LOCALHOST_PEM}");
    for server in both_servers(&vault, &tls) {
        expect_hang_up(server.connect().unwrap());
    }
    let servers = both_servers(&vault, "--idle-timeout 500ms");
    for server in &servers {
        for sent in ["", "GET / HTTP/1.1\r\nhalf: a", "GET / HTTP/1.1\r\n\r\n"] {
            let mut connection = server.connect().unwrap();
            connection.write(sent).unwrap();
            expect_hang_up(connection);
        }
    }
    let stall = |server: &Server, method, target| {
        server.begin(Request::new(method, target), 9).read_response().unwrap()
    };
    stall(&servers[0], "PUT", "/box/k").fails(400, "RequestTimeout");
    stall(&servers[0], "POST", "/box?delete").fails(400, "IncompleteBody");
    if let Some(pir) = servers.get(1) {
        stall(pir, "POST", "/").is(408);
    }
}

#[test]
fn a_client_that_stops_reading_loses_its_connection_and_its_hold() {
    let vault = Vault::new("copies:2", 2);
    vault.put("box/k", noise(1, 96 << 20));
    let server = Server::start(&vault, "--idle-timeout 1s");
    let mut download = server.begin(Request::new("GET", "/box/k"), 0);
    download.read_head().unwrap().is(200);
    server.send("DELETE", "/box/k", b"").is(204);
    wait_until(|| vault.shards(0).is_empty());
    expect_hang_up(download);
}

#[test]
fn a_head_has_a_limit_on_its_bytes_and_on_its_headers() {
    let vault = Vault::fvy();
    for server in both_servers(&vault, "") {
        let status = |head: String| {
            let mut connection = server.connect().unwrap();
            let _ = connection.write(format!("GET / HTTP/1.1\r\n{head}"));
            connection.read_head().unwrap().status
        };
        assert_ne!(status(format!("a: {}\r\n\r\n", "x".repeat(15_000))), 431);
        assert_eq!(status(format!("a: {}\r\n\r\n", "x".repeat(17_000))), 431);
        assert_eq!(status(format!("a: {}", "x".repeat(140_000))), 431);
        assert_eq!(status("a: b\r\n".repeat(101) + "\r\n"), 431);
    }
}

#[test]
fn a_client_past_the_limit_waits_and_a_busy_one_makes_room_for_it() {
    let vault = Vault::fvy();
    let request = Request::new("GET", "/");
    for server in both_servers(&vault, "--max-connections 2 --idle-timeout 10m") {
        let [mut busy, _idle, mut waiting] = [(); 3].map(|()| server.connect().unwrap());
        waiting.write(request.head()).unwrap();
        let socket = waiting.0.get_ref().try_clone().unwrap();
        socket.set_read_timeout(Some(Duration::from_millis(500))).unwrap();
        assert!(waiting.read_head().is_err());

        assert_eq!(busy.exchange(&request, b"").unwrap().header("connection"), "close");
        drop(busy);
        socket.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
        waiting.read_head().unwrap();
    }
}

#[test]
fn an_xml_body_has_a_limit() {
    let vault = Vault::fvy();
    let server = Server::start(&vault, "");
    let padded =
        |bytes| format!("<Delete>{}<Object><Key>k</Key></Object></Delete>", " ".repeat(bytes));
    server.send("POST", "/box?delete", padded(3 << 20)).is(200);
    server.send("POST", "/box?delete", padded(4 << 20)).fails(400, "MaxMessageLengthExceeded");
}

#[test]
fn uploads_that_stall_give_their_turn_to_others_and_still_end_whole() {
    let (vault, bytes) = (Vault::new("simplex:2", 3), noise(1, 4 << 20));
    let server = Server::start(&vault, "--idle-timeout 10m");
    // More than may be coded at once, and some too early to have filled a segment.
    let stall_after = |number: usize| if number.is_multiple_of(4) { 100_000 } else { 1_500_000 };
    let put = |number| Request::new("PUT", &format!("/box/{number}")).header("x-amz-meta-a", "b");
    let mut uploads =
        Vec::from_iter((0..24).map(|number| server.begin_upload(put(number), bytes.len())));
    for (number, upload) in uploads.iter_mut().enumerate() {
        upload.write(&bytes[..stall_after(number)]).unwrap();
    }
    let etag = server.put("/box/prompt", &bytes);
    for (number, mut upload) in uploads.into_iter().enumerate() {
        upload.write(&bytes[stall_after(number)..]).unwrap();
        upload.read_response().unwrap().is(200);
        let response = server.get(&format!("/box/{number}"));
        assert!(
            response.body == bytes
                && response.header("etag") == etag
                && response.header("x-amz-meta-a") == "b"
        );
    }
    assert!(vault.shards(0).len() > 25, "no upload was cut into segments");
    assert_eq!(vault.run("status v --json").json()["objects"], 26);
}
