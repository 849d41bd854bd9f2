//! Objects and buckets, through the server and through the command.

use crate::client::Request;
use crate::server::Server;
use crate::vault::{Vault, noise};

#[test]
fn what_one_front_stores_the_other_reads_at_once() {
    let vault = Vault::fvy();
    let server = Server::start(&vault, "");
    for (seed, size) in (0..).zip([0, 1, 40_000, 65_537, 1 << 20, 3_000_001, 17 << 20]) {
        let (ours, theirs) = (noise(seed, size), noise(seed + 100, size));
        server.put("/box/a b/é+%", &ours);
        vault.holds("box/a b/é+%", ours);
        vault.put("box/a b/é+%", &theirs);
        server.holds("/box/a b/é+%", theirs);
    }
    vault.run("rm -r v box").exits(0);
    server.get("/box/a b/é+%").fails(404, "NoSuchBucket");
}

#[test]
fn an_etag_is_the_md5_or_cannot_be_taken_for_one_and_outlasts_tags_and_conversion() {
    let vault = Vault::fvy();
    let server = Server::start(&vault, "");
    assert_eq!(server.put("/box/ours", "abc"), "\"900150983cd24fb0d6963f7d28e17f72\"");
    vault.put("box/theirs", noise(1, 100_000));
    let validators = |path| {
        let response = server.send("HEAD", path, b"").is(200);
        ["etag", "last-modified"].map(|name| response.header(name).to_owned())
    };
    let before = ["/box/ours", "/box/theirs"].map(validators);
    assert!(before[1][0].contains('-'), "{before:?}");

    // The time of a commit has whole seconds, and the tags' commit must fall in a later one.
    std::thread::sleep(std::time::Duration::from_millis(1100));
    let tags = "<Tagging><TagSet><Tag><Key>a&amp;</Key><Value>b=</Value></Tag></TagSet></Tagging>";
    for path in ["/box/ours?tagging", "/box/theirs?tagging"] {
        server.send("PUT", path, tags).is(200);
        assert_eq!(server.get(path).texts("Tag"), ["<Key>a&amp;</Key><Value>b=</Value>"]);
    }
    vault.run("convert v --layout copies:3").exits(0);
    assert_eq!(["/box/ours", "/box/theirs"].map(validators), before);
    vault.put("box/theirs", noise(2, 100_000));
    assert_ne!(validators("/box/theirs")[0], before[1][0]);
}

#[test]
fn bytes_that_a_program_has_appended_to_lose_their_md5() {
    let vault = Vault::fvy();
    let server = Server::start(&vault, "");
    let md5 = server.put("/box/log", "abc");
    let mut batch = duplet::Batch::new();
    batch.join(["box/log", "box/log"], "box/log", duplet::Condition::Always);
    duplet::Store::open(vault.path("v")).unwrap().commit(batch).unwrap();
    let response = server.get("/box/log");
    assert!(response.text() == "abcabc" && response.header("etag") != md5);
}

#[test]
fn ranges_are_served_as_http_says() {
    let vault = Vault::fvy();
    let server = Server::start(&vault, "");
    let etag = server.put("/box/k", "0123456789");
    let request = |method, range| Request::new(method, "/box/k").header("range", range);
    for (range, bytes, told) in
        [("bytes=2-4", "234", "2-4"), ("bytes=8-99", "89", "8-9"), ("bytes=-3", "789", "7-9")]
    {
        assert_eq!(server.send_with(request("GET", range), b"").is(206).text(), bytes);
        let head = server.send_with(request("HEAD", range), b"").is(206);
        assert_eq!(
            (head.header("content-range"), head.content_length()),
            (&*format!("bytes {told}/10"), bytes.len() as u64)
        );
    }
    let refusal = server.send_with(request("GET", "bytes=10-"), b"").fails(416, "InvalidRange");
    assert_eq!(refusal.header("content-range"), "bytes */10");
    server.send_with(request("GET", "bytes=2-4").header("if-range", etag), b"").is(206);
    let stale = request("GET", "bytes=2-4").header("if-range", "\"other\"");
    assert_eq!(server.send_with(stale, b"").is(200).text(), "0123456789");
}

#[test]
fn headers_metadata_and_tags_are_kept_and_a_copy_may_replace_them() {
    let vault = Vault::fvy();
    let server = Server::start(&vault, "");
    let kept = [
        ("content-type", "text/x-note"),
        ("cache-control", "max-age=5"),
        ("x-amz-meta-colour", "red"),
        ("x-amz-meta-content-type", "not the header"),
        ("x-amz-meta-duplet.stat", "not a mode"),
    ];
    let put = Request::new("PUT", "/box/k").header("x-amz-tagging", "a=1&b=2");
    server
        .send_with(
            kept.iter().fold(put, |put, (name, value)| put.header(name, value)),
            noise(1, 2 << 20),
        )
        .is(200);
    let attributes =
        duplet::Store::open(vault.path("v")).unwrap().info("box/k").unwrap().attributes().clone();
    assert!(
        attributes["colour"] == "red" && !attributes.contains_key("duplet.stat"),
        "{attributes:?}"
    );

    let stored_bytes = vault.shard_bytes(0..4);
    let copy = |to| Request::new("PUT", to).header("x-amz-copy-source", "box/k");
    server.send_with(copy("/box/same"), b"").is(200);
    let replace = copy("/box/other").header("x-amz-metadata-directive", "REPLACE");
    server.send_with(replace.header("x-amz-meta-size", "large"), b"").is(200);
    assert_eq!(vault.shard_bytes(0..4), stored_bytes);
    let (same, other) = (server.get("/box/same"), server.get("/box/other"));
    for (name, value) in kept {
        assert!(same.header(name) == value && other.header(name) != value, "{name}");
    }
    assert_eq!(
        [other.header("x-amz-meta-size"), other.header("x-amz-tagging-count")],
        ["large", "2"]
    );
    assert!(other.body == noise(1, 2 << 20));
    assert_eq!(server.get("/box/k?response-content-type=a/b").header("content-type"), "a/b");

    let long = Request::new("PUT", "/box/k").header("x-amz-meta-a", "x".repeat(2048));
    server.send_with(long, b"").fails(400, "MetadataTooLarge");
}

#[test]
fn attributes_from_a_program_stay_text_in_headers() {
    let vault = Vault::fvy();
    let options = duplet::PutOptions::new()
        .attribute("content-type", "a\r\nforged: 1")
        .attribute("note", "b\r\nforged: 2")
        .attribute("no header", "c");
    let store = duplet::Store::open(vault.path("v")).unwrap();
    store.put_with("box/k", b"bytes", duplet::Condition::Always, options).unwrap();
    let response = Server::start(&vault, "").get("/box/k").is(200);
    assert!(response.header("x-amz-meta-note").starts_with("=?UTF-8?"));
    assert_eq!([response.header("forged"), response.header("x-amz-missing-meta")], ["", "1"]);
}

#[test]
fn a_folder_is_a_bucket_which_outlasts_its_last_object() {
    let vault = Vault::fvy();
    for key in ["photos/cat", "Not_a_bucket/cat", "loose"] {
        vault.put(key, "bytes");
    }
    let server = Server::start(&vault, "");
    assert_eq!(server.get("/").texts("Name"), ["box", "photos"]);
    server.send("DELETE", "/photos", b"").fails(409, "BucketNotEmpty");
    server.send("DELETE", "/photos/cat", b"").is(204);
    assert_eq!(server.get("/photos").is(200).texts("Key"), [""; 0]);
    vault.run("get -r v photos restored").exits(0);
    server.send("DELETE", "/photos", b"").is(204);
    server.send("PUT", "/photos/cat", b"").fails(404, "NoSuchBucket");
    assert_eq!(vault.keys(""), ["Not_a_bucket/cat", "box/", "loose"]);
}

#[test]
fn a_bulk_delete_reports_each_key_and_spares_the_bucket() {
    let vault = Vault::fvy();
    let server = Server::start(&vault, "");
    for key in ["a", " a\r<", "b", "c"] {
        server.put(&format!("/box/{key}"), "bytes");
    }
    let delete = |objects: &[&str]| {
        let objects = String::from_iter(objects.iter().map(|it| format!("<Object>{it}</Object>")));
        server.send("POST", "/box?delete", format!("<Delete>{objects}</Delete>"))
    };
    let reply = delete(&[
        "<Key> a&#13;&lt;</Key>",
        "<Key>absent</Key>",
        "<Key></Key>",
        "<Key>b</Key><ETag>other</ETag>",
        "<Key>c</Key><VersionId>7</VersionId>",
    ]);
    assert_eq!(reply.texts("Deleted").len(), 2);
    assert_eq!(
        reply.is(200).texts("Code"),
        ["InvalidArgument", "PreconditionFailed", "NotImplemented"]
    );
    delete(&["<Key>a<![CDATA[b]]></Key>"]).fails(501, "NotImplemented");
    delete(&["<Key>a</Key>"; 1001]).fails(400, "MalformedXML");
    assert_eq!(vault.keys(""), ["box/", "box/a", "box/b", "box/c"]);
}

#[test]
fn a_key_has_the_room_that_its_bucket_leaves() {
    let vault = Vault::fvy();
    let server = Server::start(&vault, "");
    let longest = format!("/box/{}", "k".repeat(1020));
    server.put(&longest, "bytes");
    server.start_upload(&longest);
    server.send("PUT", &format!("{longest}k"), b"").fails(400, "KeyTooLongError");
    server.send("PUT", "/box/a\0b", b"").fails(400, "InvalidArgument");
}

#[test]
fn what_is_not_supported_is_refused_and_changes_nothing() {
    let vault = Vault::fvy();
    let server = Server::start(&vault, "");
    server.put("/box/k", "kept");
    let put = |name, value| Request::new("PUT", "/box/k").header(name, value);
    let requests = [
        Request::new("DELETE", "/box/k?acl"),
        Request::new("DELETE", "/box/k?versionId=7"),
        Request::new("DELETE", "/box?versioning"),
        Request::new("PUT", "/box/k?renameObject"),
        Request::new("PUT", "/box/k?partNumber=1"),
        Request::new("PUT", "/box?policy"),
        Request::new("PUT", "/box/k?x-amz-acl=public-read"),
        Request::new("GET", "/box?lifecycle"),
        Request::new("POST", "/box").header("content-type", "multipart/form-data; boundary=b"),
        Request::new("DELETE", "/box/k?tagging").header("if-match", "\"other\""),
        put("x-amz-acl", "public-read"),
        put("x-amz-server-side-encryption", "AES256"),
        put("x-amz-object-lock-legal-hold", "ON"),
        put("x-amz-storage-class", "GLACIER"),
        put("x-amz-write-offset-bytes", "4"),
        put("x-amz-checksum-sha512", "AAAA"),
        put("content-range", "bytes 0-0/4"),
    ];
    for request in requests {
        eprintln!("{}", request.head());
        server.send_with(request, b"").fails(501, "NotImplemented");
    }
    server.holds("/box/k", "kept");
    server
        .send_with(put("x-amz-acl", "private").header("x-amz-storage-class", "STANDARD"), b"")
        .is(200);
}
