//! Who gets in, and what a limited key may do.

use crate::client::{Client, Request};
use crate::server::{SECRET_KEY, Server, with_key};
use crate::vault::{Run, Vault};

const KEYS: &str = r#"
[[key]]
access_key = "tester"
secret_key = "a-secret-for-tests"

[[key]]
access_key = "reader"
secret_key = "a-secret-for-tests"
read_only = true

[[key]]
access_key = "guest"
secret_key = "a-secret-for-tests"
buckets = ["guests"]
"#;

fn named(server: &Server, access_key: &str) -> Client {
    Client { access_key: access_key.into(), ..server.client.clone() }
}

#[test]
fn it_does_not_start_without_a_key_or_in_the_clear_beyond_loopback() {
    let vault = Vault::fvy();
    let mut keyless = vault.command("serve v --listen 127.0.0.1:0");
    keyless.env_remove("DUPLET_ACCESS_KEY").env_remove("DUPLET_SECRET_KEY");
    Run::of(keyless.spawn().unwrap()).exits(2).says("there is no default key");
    let mut exposed = with_key(vault.command("serve v --listen 0.0.0.0:0"));
    Run::of(exposed.spawn().unwrap()).exits(2).says("--allow-http");
}

#[test]
fn only_a_right_and_recent_signature_of_version_4_gets_in() {
    let vault = Vault::fvy();
    let server = Server::start(&vault, "");
    server.put("/box/k", "private");
    let get = || Request::new("GET", "/box/k");
    let signed_ago = |minutes| Request {
        time: jiff::Timestamp::now() - jiff::SignedDuration::from_mins(minutes),
        ..get()
    };
    let stranger = Client { secret_key: "another-secret".into(), ..server.client.clone() };
    let version_2 =
        Request::new("GET", "/box/k?AWSAccessKeyId=tester&Expires=99999999999&Signature=AAAA");
    let refused = [
        (get(), "AccessDenied"),
        (Request::new("GET", "/"), "AccessDenied"),
        (stranger.sign(get(), 0), "SignatureDoesNotMatch"),
        (stranger.presign(get(), 60), "SignatureDoesNotMatch"),
        (named(&server, "nobody").sign(get(), 0), "InvalidAccessKeyId"),
        (server.sign(signed_ago(16), 0), "RequestTimeTooSkewed"),
        (server.presign(signed_ago(2), 60), "AccessDenied"),
        (server.presign(get(), 604_801), "AccessDenied"),
        (Request { method: "DELETE", ..server.presign(get(), 60) }, "SignatureDoesNotMatch"),
        (get().header("authorization", "AWS tester:AAAA").header("date", "now"), "InvalidRequest"),
        (server.sign(version_2.clone(), 0), "InvalidRequest"),
        (version_2, "InvalidRequest"),
    ];
    for (request, code) in refused {
        let response = server.send_as_it_is(&request, b"");
        assert_eq!(response.texts("Code"), [code], "{}", request.head());
        assert_eq!(response.texts("Message").len(), 1, "{}", response.text());
    }
    assert_eq!(
        server.send_as_it_is(&server.presign(signed_ago(10_000), 604_800), b"").is(200).text(),
        "private"
    );
}

#[test]
fn a_url_for_one_upload_cannot_be_given_more_to_do() {
    let vault = Vault::fvy();
    let server = Server::start(&vault, "");
    server.put("/box/private", "private");
    let url = server.presign(Request::new("PUT", "/box/inbox?x-amz-meta-from=guest"), 60);
    let with_crc = |crc| {
        server.presign(Request::new("PUT", &format!("/box/inbox?x-amz-checksum-crc32={crc}")), 60)
    };
    for (crc, status) in [("y/Q5Jg==", 400), ("AAAAAA==", 200)] {
        server.send_as_it_is(&with_crc(crc).header("content-length", 4), b"mail").is(status);
    }
    let header = server.sign(Request::new("PUT", "/box/inbox"), 0);
    for request in [&url, &header] {
        let copy = request.clone().header("x-amz-copy-source", "box/private");
        server.send_as_it_is(&copy, b"").fails(403, "AccessDenied");
    }
    server.send_as_it_is(&url.header("content-length", 4), b"mail").is(200);
    let response = server.get("/box/inbox");
    assert_eq!((&*response.text(), response.header("x-amz-meta-from")), ("mail", "guest"));
}

#[test]
fn a_key_for_reading_changes_nothing() {
    let vault = Vault::fvy();
    vault.write("keys.toml", KEYS);
    let server = Server::start(&vault, "--keys keys.toml");
    let (reader, upload) = (named(&server, "reader"), server.start_upload("/box/k"));
    server.put("/box/k", "bytes");
    let copy = |target| Request::new("PUT", target).header("x-amz-copy-source", "box/k");
    let part = format!("{upload}&partNumber=1");
    let puts = ["/new", "/box/k", "/box/k?tagging", &part].map(|it| Request::new("PUT", it));
    let posts = ["/box?delete", "/box/k?uploads", &upload].map(|it| Request::new("POST", it));
    let deletes =
        ["/box", "/box/k", "/box/k?tagging", &upload].map(|it| Request::new("DELETE", it));
    for request in [&puts[..], &posts, &deletes, &[copy("/box/copy"), copy(&part)]].concat() {
        reader.send_with(request, b"").fails(403, "AccessDenied");
    }
    for target in ["/", "/box", "/box/k", "/box?uploads", &upload] {
        reader.get(target).is(200);
    }
}

#[test]
fn a_key_for_one_bucket_learns_nothing_of_another() {
    let vault = Vault::fvy();
    vault.write("keys.toml", KEYS);
    let server = Server::start(&vault, "--keys keys.toml");
    let guest = named(&server, "guest");
    server.put("/box/k", "private");
    server.send("PUT", "/guests-too", b"").is(200);
    let theirs = server.start_upload("/box/k");
    guest.send("PUT", "/guests", b"").is(200);
    assert_eq!(guest.get("/").texts("Name"), ["guests"]);
    for target in
        ["/box", "/box?versions", "/box?uploads", "/box/k", "/guests-too", "/absent", &theirs]
    {
        guest.get(target).fails(403, "AccessDenied");
    }
    let part = guest.start_upload("/guests/k") + "&partNumber=1";
    for target in ["/guests/k", &part] {
        let copy = |source| {
            guest.send_with(Request::new("PUT", target).header("x-amz-copy-source", source), b"")
        };
        copy("box/k").fails(403, "AccessDenied");
        copy("/%62ox/k").fails(403, "AccessDenied");
        copy("guests/../box/k").fails(404, "NoSuchKey");
    }
    guest.get("/guests/k?x-amz-copy-source=box/k").is(501);
    guest.send("PUT", "/guests/k?x-amz-copy-source=box/k", b"").fails(403, "AccessDenied");
    guest.get(&theirs.replace("/box/", "/guests/")).fails(404, "NoSuchUpload");
    assert!(guest.get("/guests?prefix=../").is(200).texts("Key").is_empty());
}

#[test]
fn the_log_has_each_request_on_one_line_and_no_secret() {
    let vault = Vault::fvy();
    let server = Server::start(&vault, "--verbose");
    let url = server.presign(Request::new("GET", "/box/a\nerror: forged\u{1b}[2J"), 60);
    let id = server.send_as_it_is(&url, b"").is(404).header("x-amz-request-id").to_owned();
    let log = String::from_utf8(vault.read("log")).unwrap();
    assert!(
        log.lines()
            .any(|line| line.contains("forged") && line.contains(&id) && line.starts_with("GET")),
        "{log}"
    );
    for secret in [SECRET_KEY, &url.query["X-Amz-Signature"], "\u{1b}"] {
        assert!(!log.contains(secret), "{log}");
    }
}
