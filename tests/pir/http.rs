//! The command's two ends of HTTP, each against a peer of the test's own that misbehaves.

use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;

use duplet::pir::Server;

use crate::fleet::{Ran, Running, pir, pir_command, start_all, urls};
use crate::published::{KEY, Published};

const GET: [&str; 4] = ["get", KEY, "--range", "8192:4096"];

/// The status that a server gives to these bytes, without waiting for more.
fn status(server: &Running, request: &[u8]) -> String {
    let mut stream = TcpStream::connect(server.url.trim_start_matches("http://")).unwrap();
    // The server may refuse, and hang up, before all is sent.
    let _ = stream.write_all(request);
    let mut start = [0; 12];
    stream.read_exact(&mut start).unwrap();
    String::from_utf8(start[9..].to_vec()).unwrap()
}

#[test]
fn bad_requests_are_refused_and_the_server_lives_on() {
    let published = Published::new("simplex:2");
    let servers = start_all(&published.nodes, &[]);
    let post = |rest: &str| format!("POST / HTTP/1.1\r\n{rest}");
    let too_long = Server::MAX_REQUEST_BYTES + 1;
    let cases = [
        ("GET /duplet.node HTTP/1.1\r\n\r\n".to_owned(), "405"),
        ("\u{1}\u{2} nonsense\r\n\r\n".to_owned(), "400"),
        (post("content-length: 0\r\n\r\n"), "400"),
        (post("content-length: 7\r\n\r\nDPIR\u{1}\u{1}\u{9}"), "400"),
        (post("content-length: 7\r\n\r\nDPIR\u{2}\0\0"), "400"),
        (post("content-length: 99999999999\r\n\r\n"), "413"),
        (
            post(&format!(
                "transfer-encoding: chunked\r\n\r\n{too_long:x}\r\n{}",
                "x".repeat(too_long)
            )),
            "413",
        ),
        (post(&format!("padding: {}", "x".repeat(20_000))), "431"),
    ];
    for (request, expected) in cases {
        assert_eq!(status(&servers[0], request.as_bytes()), expected, "{request:.60?}");
    }
    // Neither does a client that stalls hold the others up.
    let mut stalled = TcpStream::connect(servers[0].url.trim_start_matches("http://")).unwrap();
    stalled.write_all(post("content-length: 9\r\n\r\nDP").as_bytes()).unwrap();
    assert_eq!(pir(&GET, &urls(&servers)).expect(0, "").stdout, published.bytes[8192..][..4096]);
}

#[test]
fn a_client_hears_nothing_of_a_server_s_paths() {
    let published = Published::new("simplex:3");
    let servers = start_all(&published.nodes, &[]);
    published.rot(3, &[5000]);
    let ran = pir(&GET, &urls(&servers)).expect(0, "500 Internal Server Error");
    assert_eq!(ran.stdout, published.bytes[8192..][..4096]);
    assert!(!ran.stderr.contains("disk-3"), "{}", ran.stderr);
}

/// Serves one connection: `reply` turns each request's body into a whole response.
fn impostor(reply: impl Fn(&[u8]) -> Vec<u8> + Send + 'static) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    thread::spawn(move || -> Option<()> {
        let mut stream = BufReader::new(listener.accept().ok()?.0);
        loop {
            let head = stream.by_ref().lines().map_while(Result::ok).take_while(|l| !l.is_empty());
            let length =
                head.filter_map(|l| l.strip_prefix("content-length: ")?.parse().ok()).last();
            let mut body = vec![0; length?];
            stream.read_exact(&mut body).ok()?;
            stream.get_mut().write_all(&reply(&body)).ok()?;
        }
    });
    url
}

fn response(status: &str, body: &[u8]) -> Vec<u8> {
    let head = format!("HTTP/1.1 {status}\r\ncontent-length: {}\r\n\r\n", body.len());
    [head.as_bytes(), body].concat()
}

/// A listener that nobody should call on, and its URL.
fn bystander() -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    (listener, url)
}

#[test]
fn a_wrong_answer_is_detected_or_corrected() {
    let published = Published::new("simplex:3");
    let servers = start_all(&published.nodes[1..], &[]);
    let with_liar = |flags: &[&str]| {
        let server = Server::open(&published.nodes[0]).unwrap();
        let liar = impostor(move |request| {
            let mut reply = server.answer(request).unwrap();
            let is_answer = reply.len() > 1000;
            *reply.last_mut().unwrap() ^= u8::from(is_answer);
            response("200 OK", &reply)
        });
        pir(&[&GET, flags].concat(), &[urls(&servers), vec![liar]].concat())
    };
    assert_eq!(with_liar(&[]).expect(1, "contradict").stdout, b"");
    let corrected = with_liar(&["--spare-sets", "2"]).expect(0, "corrected");
    assert_eq!(corrected.stdout, published.bytes[8192..][..4096]);
}

#[test]
fn a_server_that_redirects_floods_garbles_or_hangs_is_left_out() {
    let published = Published::new("simplex:3");
    let servers = start_all(&published.nodes[1..], &[]);
    let (elsewhere, location) = bystander();
    let cases = [
        (response(&format!("307 Moved\r\nlocation: {location}"), b""), "replied 307"),
        (response("200 OK", &vec![0; 5 << 20]), "bytes long"),
        (response("200 OK", b"<html>"), "not one of duplet's"),
        (response("404 Not Found", b"\x1b[2J\nerror: forged"), r#""\u{1b}[2J\nerror: forged""#),
        (Vec::new(), "did not answer within"),
    ];
    for (reply, expected) in cases {
        let timeout = if reply.is_empty() { "3s" } else { "30s" };
        let urls = [urls(&servers), vec![impostor(move |_| reply.clone())]].concat();
        let ran = pir(&[&GET[..], &["--timeout", timeout]].concat(), &urls).expect(0, expected);
        assert_eq!(ran.stdout, published.bytes[8192..][..4096]);
    }
    assert_eq!(elsewhere.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
}

#[test]
fn proxies_in_the_environment_are_not_used() {
    let published = Published::new("simplex:2");
    let servers = start_all(&published.nodes, &[]);
    let (proxy, url) = bystander();
    let mut command = pir_command(&GET, &urls(&servers));
    command.envs(["http_proxy", "HTTP_PROXY", "all_proxy", "ALL_PROXY"].map(|name| (name, &url)));
    Ran::of(command.env_remove("no_proxy").env_remove("NO_PROXY")).expect(0, "");
    assert_eq!(proxy.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
}
