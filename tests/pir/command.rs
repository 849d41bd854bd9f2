//! `duplet pir` from end to end, with a process for each node.

use std::fs;

use crate::fleet::{LOCALHOST_PEM, Ran, duplet, pir, start_all, urls};
use crate::published::{KEY, Published, noise};

#[test]
fn seven_servers_with_a_directory_each_serve_reads_while_they_die() {
    let scratch = tempfile::tempdir().unwrap();
    let run = |words: &[&str]| Ran::of(duplet().current_dir(&scratch).args(words)).expect(0, "");
    let bytes = noise(3, 3 << 20);
    fs::write(scratch.path().join("file"), &bytes).unwrap();
    run(&["init", "store"]);
    run(&["put", "store", KEY, "file", "--pinned"]);
    run(&["put", "store", "diary", "file"]);
    let nodes: Vec<_> = (0..7).map(|node| scratch.path().join(format!("host-{node}"))).collect();
    for (node, host) in nodes.iter().enumerate() {
        fs::rename(scratch.path().join(format!("store/node-{node}")), host).unwrap();
    }
    fs::remove_dir_all(scratch.path().join("store")).unwrap();

    let mut servers = start_all(&nodes, &[]);
    let mut urls = urls(&servers);
    fastrand::Rng::with_seed(4).shuffle(&mut urls);
    let get = |flags: &[&str]| pir(&[&["get", KEY, "--range", "2M:4K"], flags].concat(), &urls);
    let record = &bytes[2 << 20..][..4096];
    assert_eq!(get(&[]).expect(0, "7 of the servers are on this machine").stdout, record);
    assert_eq!(get(&["--colluders", "2"]).expect(0, "").stdout, record);
    pir(&["get", "diary", "--range", "0:1"], &urls).expect(4, "--pinned");
    pir(&["get", KEY, "--range", "3M:1"], &urls).expect(2, "past the end");
    pir(&["get", KEY, "--range", "1M:"], &urls).expect(2, "give a LENGTH");

    servers[5].kill();
    let ran = get(&[]).expect(0, &format!("going on without {}", servers[5].url));
    assert!(ran.stdout == record && !ran.stderr.contains("unnoticed"));
    servers[1].kill();
    assert_eq!(get(&[]).expect(0, "would go unnoticed").stdout, record);
    assert_eq!(get(&["--spare-sets", "1"]).expect(1, "5 of its 7 nodes answer").stdout, b"");
    servers[..5].iter_mut().for_each(|server| server.kill());
    assert_eq!(get(&[]).expect(1, "1 of its 7 nodes answer").stdout, b"");
}

#[test]
fn a_file_is_written_whole_and_its_traffic_does_not_depend_on_the_start() {
    let published = Published::new("fvy");
    let servers = start_all(&published.nodes, &[]);
    let file = published.scratch.path().join("out");
    let traffic = |start: usize| {
        let range = format!("{start}:3000");
        let words = ["get", KEY, file.to_str().unwrap(), "--range", &range, "--json"];
        let report = pir(&words, &urls(&servers)).expect(0, "").json();
        assert_eq!(fs::read(&file).unwrap(), published.bytes[start..][..3000]);
        assert_eq!(report["checked"], true);
        report["traffic_bytes"].as_u64().unwrap()
    };
    assert_eq!([traffic(8000), traffic(197_000)], [traffic(1); 2]);
}

#[test]
fn a_table_is_published_and_looked_up() {
    let published = Published::new("simplex:2");
    let servers = start_all(&published.nodes, &[]);
    let lookup = |words: &[&str]| pir(&[&["lookup"], words].concat(), &urls(&servers));
    let publish = |lines: &str| {
        fs::write(published.scratch.path().join("lines"), lines).unwrap();
        let words = ["pir", "table", "store", "trees", "lines"];
        Ran::of(duplet().current_dir(&published.scratch).args(words))
    };
    lookup(&["trees", "elm"]).expect(2, "duplet pir table");
    lookup(&[KEY, "elm"]).expect(2, "not a lookup table");
    publish("ash\t1\nash\t2\n").expect(2, "line 2");
    publish("ash\tFraxinus\nelm\tUlmus\nyew\nbell\t\x1b[31m\n").expect(0, "");

    assert_eq!(lookup(&["trees", "elm"]).expect(0, "").stdout, b"Ulmus\n");
    assert_eq!(lookup(&["trees", "yew"]).expect(0, "").stdout, b"");
    assert_eq!(lookup(&["trees", "bell"]).expect(0, "").stdout, b"\x1b[31m\n");
    let hit = lookup(&["trees", "ash", "--json"]).expect(0, "").json();
    let miss = lookup(&["trees", "oak", "--json"]).expect(4, "").json();
    assert_eq!((&hit["value"], &miss["found"]), (&"Fraxinus".into(), &false.into()));
    assert_eq!(hit["traffic_bytes"], miss["traffic_bytes"]);
}

#[test]
fn tls_works_with_a_trusted_certificate_and_only_with_one() {
    let published = Published::new("simplex:2");
    let flags = ["--tls-cert", LOCALHOST_PEM, "--tls-key", LOCALHOST_PEM];
    let servers = start_all(&published.nodes, &flags);
    let mut urls = urls(&servers);
    urls[0] = urls[0].replace("https://127.0.0.1", "https://localhost");
    let get = ["get", KEY, "--range", "70000:100", "--ca-cert", LOCALHOST_PEM];
    assert_eq!(pir(&get, &urls).expect(0, "").stdout, published.bytes[70_000..][..100]);

    let untrusted = pir(&get[..4], &urls);
    assert!(
        untrusted.code != 0 && untrusted.stderr.contains("certificate"),
        "{}",
        untrusted.stderr
    );
}

#[test]
fn a_server_that_cannot_start_says_why() {
    let published = Published::new("simplex:2");
    let serve = |node: &std::path::Path, flags: &[&str]| {
        Ran::of(duplet().args(["pir", "serve"]).arg(node).arg("--listen").args(flags))
    };
    let node = &published.nodes[0];
    serve(node, &["7000"]).expect(2, "ADDRESS:PORT");
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    serve(node, &[&taken.local_addr().unwrap().to_string()]).expect(1, "cannot listen on");
    let no_pem = concat!(env!("CARGO_MANIFEST_DIR"), "/Cargo.toml");
    for (chain, key) in [(no_pem, LOCALHOST_PEM), (LOCALHOST_PEM, no_pem)] {
        serve(node, &["127.0.0.1:0", "--tls-cert", chain, "--tls-key", key]).expect(2, "not a PEM");
    }
    let ran = serve(&published.scratch.path().join("nowhere"), &["127.0.0.1:0"]);
    assert!(ran.code != 0 && ran.stderr.contains("nowhere"), "{}", ran.stderr);
}
