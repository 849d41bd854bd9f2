//! Settings that must be refused, and the node on a real server.

use std::io::ErrorKind;

use super::minio::{ACCESS_KEY, BUCKET, Minio, SECRET_KEY};
use super::*;
use crate::node::Remote;
use crate::node::bucket::s3::open;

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

/// Opening makes no request, so nothing need listen here.
const NOWHERE: &str = "http://127.0.0.1:9000";

#[test]
fn a_wrong_setting_is_named_and_no_secret_is_repeated() {
    let secret_in = |name: &str| Remote { secret_key_env: Some(name.into()), ..remote(NOWHERE) };
    let cases = [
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
        let error = open(&remote, BUCKET, "", &variable).err().expect(wanted);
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
        assert!(
            open(&remote(NOWHERE), bucket, prefix, &variable).is_err(),
            "{bucket:?} {prefix:?}"
        );
    }
}

#[test]
fn buckets_on_one_host_fail_together_and_nested_prefixes_show() {
    let site = |endpoint, prefix| open(&remote(endpoint), BUCKET, prefix, &variable).unwrap().site;
    let (outer, inner) = (site(NOWHERE, "a"), site("http://127.0.0.1:9000/", "a/b/"));
    assert!(inner.real_path.starts_with(&outer.real_path));
    assert!(!site(NOWHERE, "ab").real_path.starts_with(&outer.real_path));
    assert_eq!(site("http://127.0.0.1:9001", "a").device, outer.device);
    assert_ne!(site("http://127.0.0.2:9000", "a").device, outer.device);
}

#[test]
#[ignore = "needs DUPLET_MINIO, the path of MinIO's binary"]
fn a_real_server_meets_the_contract() {
    let server = Minio::start(1).remove(0);
    let mut nodes = 0;
    let mut fresh = || {
        nodes += 1;
        open(&remote(&server.endpoint()), BUCKET, &format!("ä b+c/%{nodes}"), &variable).unwrap()
    };
    contract::check(|| Arc::new(fresh()));
    leases::a_dead_holders_lease_runs_out(&fresh());

    let is_under_way = || assert_eq!(server.unfinished_uploads(), 1);
    uploads::a_dead_writers_upload_is_listed_and_aborted(&fresh(), is_under_way);
    let node = fresh();
    node.create(SHARD, OWNER).unwrap().write(&[&pattern(9 * MIB)]).unwrap();
    assert_eq!((server.unfinished_uploads(), node.list(Area::Shards).unwrap()), (0, vec![]));

    // More records than fit in one page of a listing, or in one bulk delete.
    put(&node, JOURNAL, b"-").unwrap();
    (1..1_050).for_each(|offset| journals::append(&node, offset, &[offset as u8]).unwrap());
    assert_eq!(node.read_journal(JOURNAL, 1_047, 100).unwrap(), [23, 24, 25]);
    node.remove(JOURNAL, None).unwrap();
    assert_eq!(node.list(Area::Catalog).unwrap(), []);
}

#[test]
#[ignore = "needs DUPLET_MINIO, the path of MinIO's binary"]
fn a_real_servers_refusals_are_explained() {
    let mut server = Minio::start(1).remove(0);
    let good = remote(&server.endpoint());
    let refusal = |remote: &Remote, bucket| {
        let error = open(remote, bucket, "", &variable).unwrap().list(Area::Root).unwrap_err();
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
