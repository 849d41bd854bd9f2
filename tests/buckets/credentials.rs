//! Without an endpoint and keys that the user named, the command connects to nothing.

use std::net::TcpListener;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use super::*;

/// Listens on loopback, and counts each connection before it hangs up.
fn count_connections() -> (String, Arc<AtomicUsize>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = format!("http://{}", listener.local_addr().unwrap());
    let count = Arc::new(AtomicUsize::new(0));
    let counter = count.clone();
    std::thread::spawn(move || {
        for _connection in listener.incoming() {
            counter.fetch_add(1, SeqCst);
        }
    });
    (address, count)
}

#[test]
fn nothing_is_asked_of_the_network_without_an_endpoint_and_keys() {
    let (address, connections) = count_connections();
    let init = |settings: &str, unset: &str| {
        let desk = Desk::with_settings(settings);
        let mut command =
            desk.command("init store s3://r0/b/0 s3://r0/b/1 s3://r0/b/2 --layout simplex:2");
        // Whatever the client might fall back on leads to the listener, as does any other address.
        for name in ["AWS_ENDPOINT", "AWS_METADATA_ENDPOINT", "HTTP_PROXY", "HTTPS_PROXY"] {
            command.env(name, &address);
        }
        command.envs([("AWS_ACCESS_KEY_ID", "ambient"), ("AWS_SECRET_ACCESS_KEY", "ambient")]);
        let output = command.env_remove(unset).output().unwrap();
        (output.status.code().unwrap(), String::from_utf8(output.stderr).unwrap())
    };
    let whole = remote(0, &address);
    let without = |setting: &str| {
        whole.lines().filter(|line| !line.contains(setting)).collect::<Vec<_>>().join("\n")
    };
    let cases = [
        (String::new(), "NOTHING", "[remote.ALIAS] table"),
        (without("endpoint"), "NOTHING", "`endpoint` is missing"),
        (without("allow_http"), "NOTHING", "allow_http = true"),
        (without("_key_env"), "NOTHING", "`access_key_env` is missing"),
        (whole.clone(), "TEST_ACCESS_KEY", "TEST_ACCESS_KEY is not set"),
        (whole.clone(), "TEST_SECRET_KEY", "TEST_SECRET_KEY is not set"),
        (format!("{whole}secret_key = \"{SECRET_KEY}\""), "NOTHING", "secret_key"),
    ];
    for (settings, unset, wanted) in cases {
        let (code, message) = init(&settings, unset);
        assert!(code == 2 && message.contains(wanted), "exit code {code}: {message}");
        assert!(!message.contains(SECRET_KEY), "{message}");
    }
    assert_eq!(connections.load(SeqCst), 0);

    // With nothing missing it does connect, so the count above means something.
    assert_ne!(init(&whole, "NOTHING").0, 0);
    assert_ne!(connections.load(SeqCst), 0);
}
