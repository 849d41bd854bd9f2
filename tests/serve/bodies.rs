//! A body is stored only if it is whole and matches all that its request claims.

use std::net::Shutdown;

use crate::client::{Client, Request, Response, sha256};
use crate::server::Server;
use crate::vault::{Vault, noise};

const CHECKED: &str = "123456789";
const CRC32: &str = "y/Q5Jg==";

fn put() -> Request {
    Request::new("PUT", "/box/k")
}

#[test]
fn each_digest_is_checked_and_each_checksum_comes_back() {
    let vault = Vault::fvy();
    let server = Server::start(&vault, "");
    let digests = [
        ("content-md5", "JfnnlDI7RTiF9RgfG2JNCw=="),
        ("x-amz-content-sha256", &sha256(CHECKED.as_bytes())),
        ("x-amz-checksum-crc32", CRC32),
        ("x-amz-checksum-crc32c", "4waSgw=="),
        ("x-amz-checksum-crc64nvme", "rosUhgp5mIg="),
        ("x-amz-checksum-sha1", "98O8HYCOBHMq32eZZczDTKeuNEE="),
        ("x-amz-checksum-sha256", "FeKw08M4keuw8e9gnsQZQgwg4yDOlMZfvIwzEkSOsiU="),
    ];
    let get = || Request::new("GET", "/box/k").header("x-amz-checksum-mode", "ENABLED");
    for (name, value) in digests {
        server.send_with(put().header(name, value), CHECKED).is(200);
        server.send_with(put().header(name, value), "123456780").fails(400, "BadDigest");
        let response = server.send_with(get(), b"");
        assert_eq!(response.text(), CHECKED);
        assert_eq!(response.header(name) == value, name.contains("checksum"), "{name}");
        assert_eq!(server.send_with(get().header("range", "bytes=0-1"), b"").header(name), "");

        let delete = Request::new("POST", "/box?delete").header(name, value);
        server.send_with(delete, "<Delete><Object><Key>k</Key></Object></Delete>").is(400);
    }
    server.holds("/box/k", CHECKED);
}

fn send_unsigned_chunks(
    client: &Client,
    declared_bytes: usize,
    body: impl AsRef<[u8]>,
) -> Response {
    let request = put()
        .header("x-amz-content-sha256", "STREAMING-UNSIGNED-PAYLOAD-TRAILER")
        .header("content-encoding", "aws-chunked")
        .header("x-amz-trailer", "x-amz-checksum-crc32")
        .header("x-amz-decoded-content-length", declared_bytes);
    client.send_with(request, body)
}

#[test]
fn unsigned_chunks_need_their_length_and_their_trailer() {
    let vault = Vault::fvy();
    let server = Server::start(&vault, "");
    let (chunks, trailer) =
        ("4\r\n1234\r\n5\r\n56789\r\n", format!("0\r\nx-amz-checksum-crc32:{CRC32}\r\n\r\n"));
    let refused = [
        (9, chunks.replace('9', "0") + &trailer, "BadDigest"),
        (9, format!("{chunks}0\r\n\r\n"), "IncompleteBody"),
        (9, chunks.to_owned(), "IncompleteBody"),
        (8, format!("{chunks}{trailer}"), "IncompleteBody"),
        (10, format!("{chunks}{trailer}"), "IncompleteBody"),
    ];
    for (declared_bytes, body, code) in refused {
        send_unsigned_chunks(&server, declared_bytes, body).fails(400, code);
    }
    let undeclared = put().header("x-amz-decoded-content-length", 9);
    server.send_with(undeclared, format!("{chunks}{trailer}")).fails(400, "InvalidRequest");
    server.get("/box/k").fails(404, "NoSuchKey");

    send_unsigned_chunks(&server, 9, format!("{chunks}{trailer}")).is(200);
    let response = server.get("/box/k");
    assert_eq!((&*response.text(), response.header("content-encoding")), (CHECKED, ""));
}

#[test]
fn each_signed_chunk_is_verified() {
    let vault = Vault::fvy();
    let (server, bytes) = (Server::start(&vault, ""), noise(1, 200_000));
    let request = put()
        .header("x-amz-content-sha256", "STREAMING-AWS4-HMAC-SHA256-PAYLOAD")
        .header("x-amz-decoded-content-length", bytes.len());
    let request = server.sign(request, 0);
    let mut signature = request.headers["authorization"].rsplit('=').next().unwrap().to_owned();
    let mut body = Vec::new();
    for chunk in bytes.chunks(70_000).chain([&[][..]]) {
        let text = format!("{signature}\n{}\n{}", sha256(b""), sha256(chunk));
        signature = server.signature("AWS4-HMAC-SHA256-PAYLOAD", &request, &text);
        body.extend(
            [
                format!("{:x};chunk-signature={signature}\r\n", chunk.len()).as_bytes(),
                chunk,
                b"\r\n",
            ]
            .concat(),
        );
    }
    let send = |body: &[u8]| {
        server.send_as_it_is(&request.clone().header("content-length", body.len()), body)
    };

    body[100_000] ^= 1;
    send(&body).fails(403, "SignatureDoesNotMatch");
    body[100_000] ^= 1;
    send(&body[..body.len() / 2]).fails(400, "IncompleteBody");
    send(format!("1000001;chunk-signature={signature}\r\n").as_bytes())
        .fails(400, "EntityTooLarge");
    server.get("/box/k").fails(404, "NoSuchKey");
    send(&body).is(200);
    server.holds("/box/k", bytes);
}

#[test]
fn an_upload_that_is_broken_off_leaves_the_old_object_and_no_shards() {
    let vault = Vault::fvy();
    let server = Server::start(&vault, "");
    server.put("/box/k", "old");
    let mut connection = server.begin(put(), 20 << 20);
    connection.write(noise(1, 19 << 20)).unwrap();
    connection.0.get_ref().shutdown(Shutdown::Write).unwrap();
    assert!(!connection.read_response().is_ok_and(|response| response.status == 200));
    crate::vault::wait_until(|| vault.shards(0).is_empty());
    server.holds("/box/k", "old");
}

#[test]
fn a_client_that_is_refused_while_it_sends_still_gets_the_reason() {
    let vault = Vault::fvy();
    let server = Server::start(&vault, "");
    server.send("PUT", "/absent/k", vec![0; 30 << 20]).fails(404, "NoSuchBucket");
}
