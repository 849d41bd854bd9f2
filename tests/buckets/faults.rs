//! Servers and writers that die, and writers that race.

use std::io::{Read, Write};
use std::process::Stdio;
use std::thread;
use std::time::Duration;

use super::*;

#[test]
#[ignore = "needs DUPLET_MINIO, the path of MinIO's binary"]
fn a_read_outlives_three_of_seven_servers_and_one_is_then_replaced() {
    let mut servers = Minio::start(8);
    let desk = Desk::with_remotes(&servers);
    desk.init("simplex:3", (0..7).map(node));
    // Far more than is read ahead, so most of it is fetched after the kills.
    let bytes = desk.file("file", 128 * MIB);
    desk.run("put store key file");

    let mut get = desk.command("get store key");
    let mut get = get.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut start = vec![0; MIB];
    get.stdout.as_mut().unwrap().read_exact(&mut start).unwrap();
    servers[..3].iter_mut().for_each(Minio::kill);
    let rest = get.wait_with_output().unwrap();
    let warnings = String::from_utf8_lossy(&rest.stderr);
    assert!(rest.status.success(), "{warnings}");
    assert!(start == bytes[..MIB] && rest.stdout == bytes[MIB..]);
    assert_eq!(desk.status(3)["survives"], 0);

    servers[1..3].iter_mut().for_each(Minio::restart);
    let note = desk.file("note", 2 * MIB);
    desk.run("put store note note");
    desk.run(&format!("replace store {} --with {}", node(0), node(7)));
    assert_eq!(desk.status(0)["survives"], 3);

    // Only with the new node are there enough left.
    servers[4..7].iter_mut().for_each(Minio::kill);
    assert!(desk.run("get store key") == bytes && desk.run("get store note") == note);
    servers[7].kill();
    desk.exits(5, "get store key");
}

#[test]
#[ignore = "needs DUPLET_MINIO, the path of MinIO's binary"]
fn two_writers_lose_no_commit_even_when_their_leases_are_taken_away() {
    let servers = Minio::start(3);
    // Each has a STORE directory of its own, as on two machines.
    let desks = [Desk::with_remotes(&servers), Desk::with_remotes(&servers)];
    desks[0].init("simplex:2", (0..3).map(node));
    desks[1].run(&format!("attach store {} {} {}", node(2), node(1), node(0)));

    let mut acknowledged = Vec::new();
    for has_leases in [true, false] {
        let write = |writer: usize| {
            let puts = (0..12).filter_map(|number| {
                let key = format!("{has_leases}-{writer}-{number}");
                let bytes = desks[writer].file("file", number * 100_000 + writer);
                let output =
                    desks[writer].command(&format!("put store {key} file")).output().unwrap();
                let message = String::from_utf8_lossy(&output.stderr);
                assert!(output.status.success() || !has_leases, "{message}");
                output.status.success().then_some((key, bytes))
            });
            puts.collect::<Vec<_>>()
        };
        thread::scope(|scope| {
            let writers = [0, 1].map(|writer| scope.spawn(move || write(writer)));
            while !has_leases && !writers.iter().all(|writer| writer.is_finished()) {
                for lease in servers.iter().flat_map(|server| objects_in(server, "locks")) {
                    // The server may be removing it too.
                    drop(fs::remove_file(lease.join("xl.meta")));
                }
                thread::sleep(Duration::from_millis(2));
            }
            acknowledged.extend(writers.into_iter().flat_map(|writer| writer.join().unwrap()));
        });
    }
    assert!(acknowledged.len() > 24, "no put succeeded without leases");
    for (key, bytes) in acknowledged {
        assert!(desks[0].run(&format!("get store {key}")) == bytes, "{key} differs");
    }
    desks[1].run("repair store");
}

#[test]
#[ignore = "needs DUPLET_MINIO, the path of MinIO's binary"]
fn compact_aborts_the_uploads_of_a_killed_writer() {
    let servers = Minio::start(3);
    let desk = Desk::with_remotes(&servers);
    desk.init("simplex:2", (0..3).map(node));
    let mut put = desk.command("put store key -").stdin(Stdio::piped()).spawn().unwrap();
    let is_uploading = |server: &Minio| !objects_in(server, "shards").is_empty();
    while !servers.iter().all(is_uploading) {
        put.stdin.as_mut().unwrap().write_all(&vec![7; MIB]).unwrap();
    }
    let unfinished = || servers.iter().map(Minio::unfinished_uploads).sum::<usize>();
    desk.run("compact store");
    assert_eq!(unfinished(), 3, "a live writer's uploads were aborted");

    put.kill().unwrap();
    put.wait().unwrap();
    // The dead writer's lease has to run out first.
    let is_swept = (0..30).any(|_| {
        thread::sleep(Duration::from_secs(4));
        desk.run("compact store");
        unfinished() == 0
    });
    assert!(is_swept && !servers.iter().any(is_uploading));
    assert_eq!(desk.run("ls store"), b"");
}
