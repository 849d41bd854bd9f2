//! The uploads in the store: how a server began them, and that a later one finishes them.

use std::path::Path;

use super::{NAME, packed};
use crate::client::Request;
use crate::copy_of;
use crate::server::{Server, completion, with_key};
use crate::vault::Vault;

/// Neither the snapshot nor the upload may expire while the store is a sample.
pub const LIFETIME_DAYS: u64 = 36_000;

fn serve(vault: &Vault, store: &Path) -> Server {
    let flags = format!("--json --listen 127.0.0.1:0 --upload-lifetime {LIFETIME_DAYS}d");
    let mut command = with_key(vault.command(&format!("serve {flags}")));
    command.arg(store);
    Server::spawn(vault, command)
}

pub fn write_uploads(scratch: &Vault, store: &Path) {
    let server = serve(scratch, store);
    server.send("PUT", "/box", b"").is(200);
    let start = |path: &str| {
        let request = Request::new("POST", &format!("{path}?uploads"))
            .header("content-type", "text/plain")
            .header("x-amz-meta-colour", "blue")
            .header("x-amz-tagging", "size=small");
        format!("{path}?uploadId={}", server.send_with(request, b"").is(200).texts("UploadId")[0])
    };
    let finished = start("/box/finished");
    let etag = server.put(&format!("{finished}&partNumber=1"), packed(7));
    server.send("POST", &finished, completion(&[(1, &etag)])).is(200);
    server.put(&format!("{}&partNumber=3", start("/box/unfinished")), packed(8));
}

#[test]
fn a_server_finishes_its_upload() {
    let (copy, scratch) = (copy_of(2, NAME), Vault::empty());
    let server = serve(&scratch, copy.path());
    let id = server.get("/box?uploads").is(200).texts("UploadId").concat();
    let upload = format!("/box/unfinished?uploadId={id}");
    let etag = server.get(&upload).is(200).texts("ETag").concat();
    server.send("POST", &upload, completion(&[(3, &etag)])).is(200);
    for (path, seed) in [("/box/finished", 7), ("/box/unfinished", 8)] {
        let response = server.get(&format!("{path}?partNumber=1")).is(206);
        assert!(response.body == packed(seed) && response.header("etag").ends_with("-1\""));
        let headers = ["content-type", "x-amz-meta-colour"].map(|name| response.header(name));
        assert_eq!(headers, ["text/plain", "blue"]);
        assert_eq!(server.get(&format!("{path}?tagging")).texts("Value"), ["small"]);
    }
}
