//! Keys, certificates, addressing and proxies.

use std::time::Duration;

use super::*;

impl Desk {
    fn edit_settings(&self, old: &str, new: &str) {
        let text = fs::read_to_string(self.path("store/duplet.toml")).unwrap();
        assert!(text.contains(old), "{text}");
        fs::write(self.path("store/duplet.toml"), text.replace(old, new)).unwrap();
    }

    fn write_key_file(&self, access_key: &str) {
        let text =
            format!("aws_access_key_id = {access_key}\naws_secret_access_key = {SECRET_KEY}");
        fs::write(self.path("store/keys"), text).unwrap();
    }

    fn use_key_file(&self) {
        self.edit_settings("access_key_env = \"TEST_ACCESS_KEY\"", "key_file = \"keys\"");
        self.edit_settings("secret_key_env = \"TEST_SECRET_KEY\"", "");
    }

    /// Opens the store in this process, whose environment has no keys.
    pub fn open_with_key_file(&self) -> duplet::Store {
        self.use_key_file();
        self.write_key_file(ACCESS_KEY);
        duplet::Store::open(self.path("store")).unwrap()
    }
}

/// A store of one bucket and two disks, with an object.
fn mixed_store() -> (Desk, Mock, Vec<u8>) {
    let mock = Mock::start();
    let desk = Desk::with_settings(&remote(0, &mock.endpoint()));
    desk.init("simplex:2", [prefix_node(0), "disk-1".into(), "disk-2".into()]);
    let bytes = desk.file("file", 300_000);
    desk.run("put store key file");
    mock.take_log();
    (desk, mock, bytes)
}

#[test]
fn a_node_without_its_keys_or_certificates_is_away_and_the_rest_is_read() {
    type Spoil = fn(&Desk);
    let cases: [(Spoil, &str); 4] = [
        (|desk| desk.edit_settings("TEST_SECRET_KEY", "OTHER_KEY"), "OTHER_KEY is not set"),
        (Desk::use_key_file, "cannot read the key file"),
        (|desk| desk.edit_settings("http://", "https://"), "set `ca_file`"),
        (
            |desk| {
                desk.edit_settings("endpoint = \"http:", "ca_file = \"ca\"\nendpoint = \"https:")
            },
            "cannot read the CA file",
        ),
    ];
    for (spoil, cause) in cases {
        let (desk, mock, bytes) = mixed_store();
        spoil(&desk);
        let run = |line| {
            // These take the place of the system's certificates.
            let none =
                [("SSL_CERT_FILE", "/dev/null".into()), ("SSL_CERT_DIR", desk.path("disk-1"))];
            desk.command(line).envs(none).output().unwrap()
        };
        let get = run("get store key");
        let warning = String::from_utf8_lossy(&get.stderr);
        assert!(
            get.status.success() && get.stdout == bytes && warning.contains(cause),
            "{warning}"
        );
        let status: Value = serde_json::from_slice(&run("status store --json").stdout).unwrap();
        assert_eq!(status["nodes"][0]["state"], "absent");
        assert!(status.to_string().contains(cause), "{status}");
        assert_eq!(mock.take_log().len(), 0);
    }
}

#[test]
fn an_open_store_follows_its_key_file() {
    let (desk, mock, _) = mixed_store();
    desk.use_key_file();
    let store = duplet::Store::open(desk.path("store")).unwrap();
    let comes_to_use = |access_key: &str| {
        (0..300).any(|_| {
            std::thread::sleep(Duration::from_millis(100));
            store.status().unwrap();
            mock.take_log().iter().any(|request| request.access_key() == access_key)
        })
    };
    for access_key in ["first", "second"] {
        desk.write_key_file(access_key);
        assert!(comes_to_use(access_key), "{access_key}");
    }
    // As when it is half rewritten.
    fs::write(desk.path("store/keys"), "").unwrap();
    std::thread::sleep(Duration::from_millis(1_100));
    mock.take_log();
    assert!(comes_to_use("second"));
}

#[test]
fn a_session_token_is_sent_and_signed() {
    let (desk, mock, _) = mixed_store();
    desk.edit_settings("allow_http", "session_token_env = \"TEST_TOKEN\"\nallow_http");
    let status = desk.command("status store").env("TEST_TOKEN", "a/b+c=").output().unwrap();
    assert!(status.status.success(), "{}", text_of(&status));
    for request in mock.take_log() {
        assert_eq!(request.headers["x-amz-security-token"], "a/b+c=");
        assert!(request.headers["authorization"].contains("x-amz-security-token"));
    }
}

#[test]
fn a_virtual_host_has_the_buckets_name() {
    let (desk, mock, _) = mixed_store();
    desk.edit_settings(
        &format!("{}\"", mock.endpoint()),
        "http://localhost\"\nvirtual_host = true",
    );
    // With the mock as a proxy, the name need not resolve.
    let put = desk.command("put store other file").env("HTTP_PROXY", mock.endpoint()).output();
    assert!(put.unwrap().status.success());
    let log = mock.take_log();
    assert!(log.iter().any(|it| it.method == "PUT" && it.key.starts_with("n0/shards/")));
    assert!(log.iter().all(|request| request.headers["host"] == "tests.localhost"));
}

#[test]
fn a_proxy_is_named_when_a_request_through_it_fails() {
    let (desk, _mock, _) = mixed_store();
    let proxy = Mock::start();
    proxy.follow(|_| Action::Refuse(502, ""));
    let mut status = desk.command("status store");
    let text = text_of(&status.env("http_proxy", proxy.endpoint()).output().unwrap());
    assert!(text.contains("through the proxy in http_proxy: HTTP status 502"), "{text}");
    assert!(status.env("NO_PROXY", "127.0.0.1").output().unwrap().status.success());
}

#[test]
fn a_prefix_may_hold_the_words_of_an_error() {
    let mock = Mock::start();
    let desk = Desk::with_settings(&remote(0, &mock.endpoint()));
    let prefixes = ["SlowDown", "InternalError", "plain"];
    desk.init("simplex:2", prefixes.map(|prefix| format!("s3://r0/{BUCKET}/{prefix}")));
    desk.file("file", 17 * MIB);
    desk.run("put store key file");
    assert_eq!(desk.status(0)["survives"], 1);
}
