//! Multipart uploads.

use crate::client::Request;
use crate::server::{PART_BYTES, Server, completion};
use crate::vault::{Vault, noise, wait_until};

fn unfinished(vault: &Vault) -> [u64; 2] {
    let status = vault.run("status v --json").json();
    ["uploads", "upload_bytes"].map(|field| status[field].as_u64().unwrap())
}

#[test]
fn parts_come_in_any_order_survive_a_kill_and_are_joined_in_place() {
    let (vault, bytes) = (Vault::fvy(), noise(1, 2 * PART_BYTES + 2_000_000));
    let parts: Vec<_> = bytes.chunks(PART_BYTES).collect();
    let server = Server::start(&vault, "");
    let upload = server.start_upload("/box/k");
    let last = server.put(&format!("{upload}&partNumber=10000"), parts[2]);
    server.put(&format!("{upload}&partNumber=2"), "to be replaced");
    server.put(&format!("{upload}&partNumber=5"), "to be left out");
    let first = server.put(&format!("{upload}&partNumber=2"), parts[0]);
    drop(server);

    assert_eq!(vault.keys(""), ["box/"]);
    assert_eq!(unfinished(&vault), [1, (PART_BYTES + 2_000_014) as u64]);
    vault.run("status v").says("1 unfinished S3 upload");
    vault.run_with("get -r v", &["", "restored"]).exits(0);
    assert!(vault.files("restored").is_empty());

    let server = Server::start(&vault, "");
    let middle = server.put(&format!("{upload}&partNumber=7"), parts[1]);
    let page = server.get(&format!("{upload}&part-number-marker=2&max-parts=2"));
    assert_eq!(
        [page.texts("PartNumber"), page.texts("IsTruncated")],
        [vec!["5", "7"], vec!["true"]]
    );
    server.get("/box/k").fails(404, "NoSuchKey");

    let (shards, whole) =
        (vault.shards(0), completion(&[(2, &first), (7, &middle), (10_000, &last)]));
    let etag = server.send("POST", &upload, &whole).is(200).texts("ETag");
    assert_eq!((vault.shards(0), unfinished(&vault)), (shards, [0, 0]));
    assert!(etag[0].ends_with("-3\""), "{etag:?}");
    assert_eq!(server.send("POST", &upload, &whole).is(200).texts("ETag"), etag);
    vault.holds("box/k", &bytes);
    for (number, part) in (1..).zip(parts) {
        let response = server.get(&format!("/box/k?partNumber={number}")).is(206);
        assert!(response.body == part && response.header("x-amz-mp-parts-count") == "3");
    }
    server.get("/box/k?partNumber=4").fails(400, "InvalidPart");
}

#[test]
fn a_wrong_list_of_parts_is_refused_and_the_upload_lives_on() {
    let vault = Vault::fvy();
    let server = Server::start(&vault, "");
    let upload = server.start_upload("/box/k");
    let [one, two] =
        [1, 2].map(|number| server.put(&format!("{upload}&partNumber={number}"), [number]));
    let complete = |parts: &[(u32, &str)]| server.send("POST", &upload, completion(parts));
    complete(&[]).fails(400, "MalformedXML");
    complete(&[(1, &two)]).fails(400, "InvalidPart");
    complete(&[(3, &one)]).fails(400, "InvalidPart");
    complete(&[(2, &two), (1, &one)]).fails(400, "InvalidPartOrder");
    complete(&[(1, &one), (2, &two)]).fails(400, "EntityTooSmall");
    server.send("PUT", &format!("{upload}&partNumber=10001"), b"").fails(400, "InvalidArgument");
    server.get(&upload.replace("/k?", "/other?")).fails(404, "NoSuchUpload");
    server.get(&format!("{upload}/00001")).fails(404, "NoSuchUpload");
    complete(&[(2, &two)]).is(200);
    server.holds("/box/k", [2]);
}

#[test]
fn a_part_is_copied_from_a_range() {
    let (vault, bytes) = (Vault::fvy(), noise(1, 7 << 20));
    let server = Server::start(&vault, "");
    vault.put("box/source", &bytes);
    let upload = server.start_upload("/box/k");
    let copy = |number, range: &str| {
        let request = Request::new("PUT", &format!("{upload}&partNumber={number}"));
        server.send_with(
            request
                .header("x-amz-copy-source", "box/source")
                .header("x-amz-copy-source-range", range),
            b"",
        )
    };
    copy(1, "bytes=0-7340032").fails(416, "InvalidRange");
    let first = copy(1, "bytes=10-7340031").is(200).texts("ETag").remove(0);
    let second = copy(2, "bytes=0-9").is(200).texts("ETag").remove(0);
    assert_eq!(second, server.put("/box/same-bytes", &bytes[..10]));
    server.send("POST", &upload, completion(&[(1, &first), (2, &second)])).is(200);
    server.holds("/box/k", [&bytes[10..], &bytes[..10]].concat());
}

#[test]
fn an_upload_ends_with_an_abort_with_its_bucket_or_with_time() {
    let vault = Vault::fvy();
    let server = Server::start(&vault, "");
    let start = |server: &Server| {
        let upload = server.start_upload("/box/k");
        server.put(&format!("{upload}&partNumber=1"), noise(1, 2 << 20));
        upload
    };
    let is_clean = || unfinished(&vault) == [0, 0] && vault.shards(0).is_empty();

    let upload = start(&server);
    let mut late = server.begin_upload(Request::new("PUT", &format!("{upload}&partNumber=2")), 4);
    server.send("DELETE", &upload, b"").is(204);
    late.write("late").unwrap();
    late.read_response().unwrap().fails(404, "NoSuchUpload");
    wait_until(is_clean);

    start(&server);
    server.send("DELETE", "/box", b"").is(204);
    wait_until(is_clean);

    start(&Server::start(&vault, ""));
    vault.run("rm -r v box").exits(0);
    let sweeper = Server::on_port(&vault, 0, "");
    wait_until(is_clean);
    drop(sweeper);

    // A round that deletes a part without a record has also passed over the young upload before it.
    let upload = start(&Server::start(&vault, ""));
    let orphan = format!("{}s3/uploads/box/{}/00001", duplet::Store::HIDDEN_PREFIX, "f".repeat(32));
    vault.put(&orphan, "part");
    let patient = Server::start(&vault, "--upload-lifetime 1h");
    wait_until(|| unfinished(&vault)[1] == 2 << 20);
    patient.get(&upload).is(200);
    let hasty = Server::start(&vault, "--upload-lifetime 1s");
    wait_until(is_clean);
    hasty.get(&upload).fails(404, "NoSuchUpload");
}

#[test]
fn restoring_a_snapshot_neither_revives_an_upload_nor_ends_one() {
    let vault = Vault::fvy();
    let server = Server::start(&vault, "");
    let aborted = server.start_upload("/box/k");
    vault.run("snapshot create v before").exits(0);
    server.send("DELETE", &aborted, b"").is(204);
    let later = server.start_upload("/box/k");
    vault.run("snapshot restore v before --delete").exits(0);
    server.get(&aborted).fails(404, "NoSuchUpload");
    server.get(&later).is(200);
}
