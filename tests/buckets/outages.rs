//! Servers that throttle, fail or hang up. That is no damage, and a write is tried again.

use std::collections::BTreeMap;
use std::time::Duration;

use super::*;

fn with_an_object() -> (Desk, Mock, Vec<u8>) {
    let (desk, mock) = Desk::on_mock();
    let bytes = desk.file("file", 300_000);
    desk.run("put store key file");
    (desk, mock, bytes)
}

#[test]
fn throttled_reads_leave_no_trace_once_the_outage_is_over() {
    let (desk, mock, bytes) = with_an_object();
    let cases = [
        (Action::Refuse(503, "ServiceUnavailable"), "ServiceUnavailable"),
        (Action::Refuse(429, "TooManyRequests"), "TooManyRequests"),
        (Action::Refuse(500, "InternalError"), "InternalError"),
        (Action::Refuse(408, ""), "HTTP status 408"),
        (Action::Refuse(502, ""), "HTTP status 502"),
        (Action::Refuse(400, "Unheard"), "Unheard"),
        (Action::LoseReply, "connection closed"),
    ];
    for (action, cause) in cases {
        mock.on(|request| request.is("GET", "/shards/"), action);
        let (get, scrub) = (desk.exits(1, "get store key"), desk.command("scrub store").output());
        let text = text_of(&get) + &text_of(&scrub.unwrap());
        assert!(text.contains(cause) && !text.contains("DATA LOST"), "{text}");
        assert_eq!(mock.count("/notes/"), 0, "{text}");
        mock.behave();
        desk.status(0);
    }
    assert!(desk.run("get store key") == bytes);
}

#[test]
fn a_node_whose_journal_is_throttled_is_away_and_not_damaged() {
    let (desk, mock, _) = with_an_object();
    mock.on(|request| request.is("GET", "n0/catalog/"), Action::Refuse(429, "TooManyRequests"));
    let status = desk.status(3);
    assert_eq!(status["nodes"][0]["state"], "absent");
    assert!(status.to_string().contains("TooManyRequests"), "{status}");
}

#[test]
fn throttling_is_not_counted_against_a_node() {
    let (desk, mock, _) = with_an_object();
    mock.on(|request| request.is("PUT", "n0/shards/"), Action::RetryAfter(3_600));
    desk.run("put store other file");
    mock.behave();
    desk.run("repair store");
    assert_eq!(desk.status(0)["nodes"][0]["write_errors"], 0);
}

#[test]
fn replies_that_break_off_are_resumed_and_are_damage_only_at_one_byte() {
    let (desk, mock, bytes) = with_an_object();
    mock.on(
        |request| request.method == "GET" && request.query.is_empty(),
        Action::BreakAfter(9_000),
    );
    assert!(desk.run("get store key") == bytes);
    desk.run("scrub store");

    mock.follow(|request| match request.range() {
        Some((first @ ..=5_000, _)) if request.is("GET", "n0/shards/") => {
            Action::BreakAfter(5_000 - first)
        }
        _ => Action::Serve,
    });
    let text = text_of(&desk.exits(3, "scrub store"));
    assert!(text.contains("cannot send it from byte 5000"), "{text}");
    assert_eq!(mock.count("n0/notes/"), 1);
}

#[test]
fn a_write_is_tried_again_however_long_it_took_and_however_it_failed() {
    let (desk, mock) = Desk::on_mock();
    let bytes = desk.file("file", 17 * MIB);
    let mut tries = BTreeMap::new();
    mock.follow(move |request| {
        let tried = tries.entry(format!("{} {} {:?}", request.method, request.key, request.query));
        let tried = tried.and_modify(|count| *count += 1).or_insert(0);
        let is_first_part = request.query.get("partNumber").is_some_and(|number| number == "1");
        match *tried {
            0 if is_first_part => Action::FailAfter(Duration::from_millis(1_500)),
            1 if is_first_part => Action::LoseReply,
            2..5 if is_first_part => Action::Refuse(503, ""),
            // S3 may have sent its status before it fails.
            0 if request.is("POST", "/shards/") => Action::Refuse(200, "InternalError"),
            0 if request.is("PUT", "/locks/") || request.is("PUT", "/catalog/") => {
                Action::LoseReply
            }
            _ => Action::Serve,
        }
    });
    desk.run("put store key file");
    mock.behave();
    assert_eq!(desk.status(0)["survives"], 1);
    assert!(desk.run("get store key") == bytes);
}

#[test]
fn a_pause_that_the_server_asks_for_is_kept() {
    let (desk, mock, _) = with_an_object();
    let mut actions = [Action::RetryAfter(2)].into_iter();
    mock.follow(move |request| match request.is("PUT", "n0/shards/") {
        true => actions.next().unwrap_or(Action::Serve),
        false => Action::Serve,
    });
    mock.take_log();
    desk.run("put store other file");
    let mut tries = mock.take_log();
    tries.retain(|request| request.is("PUT", "n0/shards/"));
    assert_eq!(tries.len(), 2);
    assert!(tries[1].arrived - tries[0].arrived >= Duration::from_secs(2));
    assert_eq!(desk.status(0)["survives"], 1);
}
