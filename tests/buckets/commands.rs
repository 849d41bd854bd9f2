//! Every command that takes a store, on buckets and on a mix with directories.

use super::*;

/// Changes a byte on the server's disk. The server then breaks off its replies there.
fn rot(object: PathBuf) {
    for file in walkdir::WalkDir::new(object).into_iter().flatten() {
        if file.file_name() == "part.1" {
            let mut bytes = fs::read(file.path()).unwrap();
            bytes[5_000] ^= 1;
            fs::write(file.path(), bytes).unwrap();
        }
    }
}

/// Lives through a store's whole life on `nodes[..3]`, with `nodes[3]` to grow into. The first
/// node is on the first server.
fn every_command(servers: &[Minio], nodes: [String; 4]) {
    let desk = Desk::with_remotes(servers);
    let remotes = fs::read(desk.path("store/duplet.toml")).unwrap();
    desk.init("simplex:2", nodes[..3].iter().cloned());
    assert!(!fs::read_to_string(desk.path("store/duplet.toml")).unwrap().contains(SECRET_KEY));

    // Large enough that each shard takes two parts.
    let (large, small) = (desk.file("large", 17 * MIB + 1), desk.file("small", 100));
    fs::create_dir(desk.path("tree")).unwrap();
    let leaves = [desk.file("tree/a", 0), desk.file("tree/b", 300_000)];
    desk.run("put store large large");
    desk.run("put store small small");
    desk.run("put store pinned tree/b --pinned");
    desk.run("put -r store tree tree");
    let all_is_there = || {
        assert!(desk.run("get store large") == large);
        assert_eq!(desk.run("get store small"), small);
        assert!(desk.run("get store pinned") == leaves[1]);
    };
    all_is_there();
    assert!(
        desk.run("get store large --range 9000000:5000 --via 1") == large[9_000_000..][..5_000]
    );
    desk.run("get -r store tree restored");
    assert!(["a", "b"].map(|name| fs::read(desk.path("restored").join(name)).unwrap()) == leaves);
    desk.run("rm -r store tree");
    assert_eq!(desk.run("ls store"), b"large\npinned\nsmall\n");
    assert_eq!(desk.status(0)["survives"], 1);
    desk.run("scrub store");

    for damage in [rot, |shard| fs::remove_dir_all(shard).unwrap()] {
        objects_in(&servers[0], "shards").into_iter().for_each(damage);
        desk.exits(3, "scrub store");
        desk.run("repair store");
        desk.run("scrub store");
    }

    desk.run(&format!("add store {}", nodes[3]));
    desk.run("rebalance store");
    desk.run("convert store --layout rs:2+1");
    desk.run(&format!("drain store {}", nodes[1]));
    all_is_there();

    fs::write(desk.path("store/duplet.toml"), remotes).unwrap();
    desk.run(&format!("attach store {} {} {}", nodes[3], nodes[0], nodes[2]));
    all_is_there();
    assert_eq!(desk.status(0)["nodes"].as_array().unwrap().len(), 3);

    desk.run("rm store large small pinned");
    desk.run("compact store");
    for server in servers {
        assert_eq!(objects_in(server, "shards"), [] as [PathBuf; 0]);
        assert_eq!(server.unfinished_uploads(), 0);
        let mut leases = objects_in(server, "locks");
        leases.retain(|lease| !lease.ends_with("clock"));
        assert_eq!(leases, [] as [PathBuf; 0]);
    }
}

#[test]
#[ignore = "needs DUPLET_MINIO, the path of MinIO's binary"]
fn on_buckets() {
    every_command(&Minio::start(4), [0, 1, 2, 3].map(node));
}

#[test]
#[ignore = "needs DUPLET_MINIO, the path of MinIO's binary"]
fn on_buckets_and_directories() {
    every_command(&Minio::start(2), [node(0), "disk-1".into(), "disk-2".into(), node(1)]);
}

#[test]
#[ignore = "needs DUPLET_MINIO, the path of MinIO's binary"]
fn init_explains_a_missing_bucket_and_nested_prefixes() {
    let servers = Minio::start(1);
    let desk = Desk::with_remotes(&servers);
    let cases =
        [("s3://r0/absent/b", "create the bucket first"), ("s3://r0/tests/a/inner", "inside")];
    for (last, wanted) in cases {
        let line = format!("init store s3://r0/tests/a s3://r0/tests/c {last} --layout simplex:2");
        let output = desk.command(&line).output().unwrap();
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && message.contains(wanted), "{message}");
    }
}
