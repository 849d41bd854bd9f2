//! Services that lack a part of S3.

use std::io::Write;
use std::process::Stdio;

use super::*;

#[test]
fn conditional_writes_and_bulk_deletes_are_done_without() {
    let refusals =
        [(501, "NotImplemented"), (400, "NotImplemented"), (400, "InvalidArgument"), (405, "")];
    for (status, code) in refusals {
        let mock = Mock::start();
        mock.on(
            |it| it.headers.contains_key("if-none-match") || it.query.contains_key("delete"),
            Action::Refuse(status, code),
        );
        leaves_nothing_behind(&mock);
    }
    let mock = Mock::start();
    mock.on(|request| request.query.contains_key("delete"), Action::Refuse(404, ""));
    leaves_nothing_behind(&mock);
}

fn leaves_nothing_behind(mock: &Mock) {
    let desk = Desk::with_settings(&remote(0, &mock.endpoint()));
    desk.init("simplex:2", (0..3).map(prefix_node));
    desk.file("file", 300_000);
    desk.run("put store key file");
    // Several commits in one journal, whose records are later deleted together.
    let store = desk.open_with_key_file();
    for key in ["a", "b", "c"] {
        store.put(key, b"bytes").unwrap();
    }
    drop(store);
    desk.run("rm store key");
    assert!(mock.take_log().iter().any(|request| request.query.contains_key("delete")));
    assert_eq!((mock.count("/shards/"), mock.count("/locks/write")), (0, 0));
    assert!(mock.count(".at-") <= 3, "the records of an old journal are left");
    desk.status(0);
}

#[test]
fn a_service_that_ignores_conditions_does_not_let_a_live_writer_be_swept() {
    let (desk, mock) = Desk::on_mock();
    mock.follow(|_| Action::IgnoreCondition);
    let mut put = desk.command("put store key -").stdin(Stdio::piped()).spawn().unwrap();
    while mock.count(".upload-") < 3 {
        put.stdin.as_mut().unwrap().write_all(&vec![7; MIB]).unwrap();
    }
    desk.run("compact store");
    assert!(put.wait().unwrap().success());
    assert_eq!(desk.status(0)["survives"], 1);
}

#[test]
fn a_refusal_that_cannot_be_worked_round_is_in_the_message() {
    let (desk, mock) = Desk::on_mock();
    desk.file("file", 17 * MIB);
    for (method, folder) in
        [("PUT", "/locks/"), ("PUT", "/claims/"), ("PUT", "/catalog/"), ("POST", "/shards/")]
    {
        mock.on(move |request| request.is(method, folder), Action::Refuse(501, "NotImplemented"));
        let output = desk.command("put store key file").output().unwrap();
        let text = text_of(&output);
        assert!(!output.status.success() && text.contains("NotImplemented"), "{folder}: {text}");
    }
    mock.on(|request| request.method == "PUT", Action::Refuse(501, "NotImplemented"));
    let other = Desk::with_settings(&remote(0, &mock.endpoint()));
    let line = format!("init store {} a b --layout simplex:2", prefix_node(9));
    let text = text_of(&other.command(&line).output().unwrap());
    assert!(text.contains("NotImplemented"), "{text}");
}

#[test]
fn parts_have_the_size_that_is_set() {
    let mock = Mock::start();
    let desk = Desk::with_settings(&(remote(0, &mock.endpoint()) + "part_size = \"5 MiB\""));
    desk.init("simplex:2", [prefix_node(0), "disk-1".into(), "disk-2".into()]);
    desk.file("file", 21 * MIB);
    desk.run("put store key file");
    let parts = mock.take_log().into_iter().filter(|it| it.query.contains_key("partNumber"));
    let sizes: Vec<_> = parts.map(|part| part.body_bytes()).collect();
    assert!(sizes.len() == 3 && sizes[..2] == [5 * MIB; 2], "{sizes:?}");
}
