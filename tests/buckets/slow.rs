//! A bucket that is slow, but gets on, is not taken for dead.

use std::time::Duration;

use super::*;

/// Far less than the transfers below take.
const LIMITS: &str = "--io-timeout 3s --wake-time 3s";

#[test]
fn an_upload_may_take_longer_than_the_io_timeout() {
    let (desk, mock) = Desk::on_mock();
    desk.file("file", 17 * MIB);
    // At 10 Mbit/s a part takes over six seconds.
    mock.on(|request| request.key.starts_with("n0/"), Action::Pace(1_250_000));
    desk.run(&format!("put store key file {LIMITS}"));
    assert_eq!(desk.status(0)["survives"], 1);
}

#[test]
fn a_download_may_take_longer_than_the_io_timeout() {
    let (desk, mock) = Desk::on_mock();
    let bytes = desk.file("file", MIB);
    desk.run("put store key file");
    mock.on(|request| request.is("GET", "/shards/"), Action::Pace(100_000));
    assert!(desk.run(&format!("get store key {LIMITS}")) == bytes);
}

#[test]
fn a_bucket_that_is_slow_to_answer_keeps_its_share_beside_disks() {
    let mock = Mock::start();
    let desk = Desk::with_settings(&remote(0, &mock.endpoint()));
    desk.init("simplex:2", [prefix_node(0), "disk-1".into(), "disk-2".into()]);
    mock.follow(|_| Action::Delay(Duration::from_millis(400)));
    desk.file("file", MIB);
    desk.run("put store key file");
    let status = desk.status(0);
    assert!(status["survives"] == 1 && status["nodes"][0]["state"] == "online", "{status}");
}
