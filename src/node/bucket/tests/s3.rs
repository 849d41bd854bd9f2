//! Settings that must be refused, and the node on a real server.

use std::io::ErrorKind;
use std::net::TcpListener;
use std::time::Duration;

use super::minio::{ACCESS_KEY, BUCKET, Minio, SECRET_KEY};
use super::*;
use crate::node::bucket::s3;
use crate::node::{Opening, Remote};

fn remote(endpoint: &str) -> Remote {
    Remote {
        alias: "far".into(),
        endpoint: Some(endpoint.into()),
        allow_http: true,
        access_key_env: Some("FAR_ACCESS".into()),
        secret_key_env: Some("FAR_SECRET".into()),
        ..Remote::default()
    }
}

fn variable(name: &str) -> Option<String> {
    let value = match name {
        "FAR_ACCESS" => ACCESS_KEY,
        "FAR_SECRET" => SECRET_KEY,
        "FAR_WRONG" => "hunter2hunter2",
        "FAR_TWO_LINES" => "hunter2\n",
        "FAR_EMPTY" => "",
        _ => return None,
    };
    Some(value.into())
}

fn open(remote: &Remote, bucket: &str, prefix: &str) -> crate::Result<BucketNode> {
    open_with(remote, bucket, prefix, Duration::from_secs(60))
}

fn open_with(
    remote: &Remote,
    bucket: &str,
    prefix: &str,
    io_timeout: Duration,
) -> crate::Result<BucketNode> {
    let opening =
        Opening { directory: env!("CARGO_MANIFEST_DIR").as_ref(), io_timeout, may_be_away: false };
    s3::open(remote, bucket, prefix, opening, &variable)
}

/// Opening makes no request, so nothing need listen here.
const NOWHERE: &str = "http://127.0.0.1:9000";

#[test]
fn a_wrong_setting_is_named_and_no_secret_is_repeated() {
    let secret_in = |name: &str| Remote { secret_key_env: Some(name.into()), ..remote(NOWHERE) };
    let trusting =
        |path: &str| Remote { ca_file: Some(path.into()), ..remote("https://127.0.0.1:9000") };
    let cases = [
        (trusting("absent.pem"), "cannot read the CA file"),
        (trusting("Cargo.toml"), "holds no PEM certificate"),
        (Remote { ca_file: Some("ca.pem".into()), ..remote(NOWHERE) }, "is not encrypted"),
        (Remote { key_file: Some("keys".into()), ..remote(NOWHERE) }, "keep one"),
        (
            Remote { session_token_env: Some("FAR_UNSET".into()), ..remote(NOWHERE) },
            "FAR_UNSET is not set",
        ),
        (Remote { virtual_host: true, ..remote(NOWHERE) }, "needs a host's name"),
        (Remote { part_size: Some(5_000_000), ..remote(NOWHERE) }, "from \"5 MiB\" to"),
        (Remote { endpoint: None, ..remote(NOWHERE) }, "`endpoint` is missing"),
        (Remote { allow_http: false, ..remote(NOWHERE) }, "allow_http = true"),
        (Remote { access_key_env: None, ..remote(NOWHERE) }, "`access_key_env` is missing"),
        (Remote { secret_key_env: None, ..remote(NOWHERE) }, "`secret_key_env` is missing"),
        (Remote { region: Some("a\nb".into()), ..remote(NOWHERE) }, "\"a\\nb\" is not a region"),
        (secret_in("FAR_UNSET"), "FAR_UNSET is not set"),
        (secret_in("FAR_EMPTY"), "FAR_EMPTY is not set"),
        (secret_in("FAR_TWO_LINES"), "FAR_TWO_LINES holds a line break"),
        (secret_in("hunter2"), "that `secret_key_env` names is not set"),
        (remote("http://me:hunter2@127.0.0.1:9000"), "holds a user or password"),
        (remote("http://127.0.0.1:9000/?key=hunter2"), "is not a URL"),
        (remote("127.0.0.1:9000"), "is not a URL"),
        (remote("ftp://127.0.0.1"), "is not a URL"),
        (remote("http://127.0.0.1/a|b"), "is not a URL"),
    ];
    for (remote, wanted) in cases {
        let error = open(&remote, BUCKET, "").err().expect(wanted);
        let message = error.to_string();
        assert_eq!(error.kind(), crate::ErrorKind::InvalidInput);
        assert!(message.starts_with("[remote.far]") && message.contains(wanted), "{message}");
        assert!(!message.contains("hunter2"), "{message}");
    }
}

#[test]
fn a_name_that_no_bucket_or_prefix_can_have_is_refused() {
    let long = "x".repeat(801);
    let cases = [
        ("", ""),
        ("a b", ""),
        ("..", ""),
        ("b", "x//y"),
        ("b", "../x"),
        ("b", "\n"),
        ("b", &long),
    ];
    for (bucket, prefix) in cases {
        assert!(open(&remote(NOWHERE), bucket, prefix).is_err(), "{bucket:?} {prefix:?}");
    }
    let virtual_host = Remote { virtual_host: true, ..remote("http://localhost:9000") };
    for (bucket, is_host) in [("a-1.b", true), ("A", false), ("a_b", false), ("a..b", false)] {
        assert_eq!(open(&virtual_host, bucket, "").is_ok(), is_host, "{bucket}");
    }
}

#[test]
fn buckets_on_one_host_fail_together_and_nested_prefixes_show() {
    let site = |endpoint, prefix| open(&remote(endpoint), BUCKET, prefix).unwrap().site;
    let (outer, inner) = (site(NOWHERE, "a"), site("http://127.0.0.1:9000/", "a/b/"));
    assert!(inner.real_path.starts_with(&outer.real_path));
    assert!(!site(NOWHERE, "ab").real_path.starts_with(&outer.real_path));
    assert_eq!(site("http://127.0.0.1:9001", "a").device, outer.device);
    assert_ne!(site("http://127.0.0.2:9000", "a").device, outer.device);
}

#[test]
fn a_request_to_a_silent_server_ends_after_the_io_timeout() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let remote = remote(&format!("http://{}", silent.local_addr().unwrap()));
    let node = open_with(&remote, BUCKET, "", Duration::from_millis(200)).unwrap();
    let error = put(&node, SHARD, b"bytes").unwrap_err();
    assert_eq!(error.kind(), ErrorKind::TimedOut);
    assert_eq!(error.to_string(), "the server was silent for 200ms");
}

#[test]
#[ignore = "needs DUPLET_MINIO, the path of MinIO's binary"]
fn a_real_server_is_left_with_no_unfinished_upload() {
    let server = Minio::start(1).remove(0);
    let fresh = |prefix| open(&remote(&server.endpoint()), BUCKET, prefix).unwrap();
    let is_under_way = || assert_eq!(server.unfinished_uploads(), 1);
    a_dead_writers_upload_is_listed_and_aborted(&fresh("dead"), is_under_way);
    let node = fresh("dropped");
    node.create(SHARD, OWNER).unwrap().write(&[&pattern(9 * MIB)]).unwrap();
    assert_eq!((server.unfinished_uploads(), node.list(Area::Shards).unwrap()), (0, vec![]));
}

#[test]
#[ignore = "needs DUPLET_MINIO, the path of MinIO's binary"]
fn a_real_servers_refusals_are_explained() {
    let mut server = Minio::start(1).remove(0);
    let good = remote(&server.endpoint());
    let refusal = |remote: &Remote, bucket| {
        let error = open(remote, bucket, "").unwrap().list(Area::Root).unwrap_err();
        (error.kind(), error.to_string())
    };
    let (kind, message) = refusal(&good, "absent");
    assert_eq!(kind, ErrorKind::NotFound);
    assert_eq!(
        message,
        "NoSuchBucket: The specified bucket does not exist; create the bucket first"
    );

    let (kind, message) =
        refusal(&Remote { secret_key_env: Some("FAR_WRONG".into()), ..good.clone() }, BUCKET);
    assert_eq!(kind, ErrorKind::PermissionDenied);
    assert!(message.starts_with("SignatureDoesNotMatch: ") && !message.contains('<'), "{message}");

    server.kill();
    assert_eq!(refusal(&good, BUCKET).0, ErrorKind::ConnectionRefused);
}
