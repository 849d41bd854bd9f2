//! Each limit is refused by name, within a cap on memory; and 256 descriptors are enough.

use std::fs::File;

use crate::vault::{Vault, noise};

/// Caps the heap. A cap on address space would also count stacks and arenas that are never touched.
const CAPPED: &str = "ulimit -d 262144";

#[track_caller]
fn refuses(vault: &Vault, line: &str, limit: &str) {
    vault.shell(&format!("{CAPPED} && duplet {line}")).exits(2).says(limit);
}

#[test]
fn a_key_over_the_limit_is_refused_before_the_input_is_read() {
    let vault = Vault::fvy();
    refuses(&vault, &format!("put v {} /dev/zero", "k".repeat(1025)), "1,024");
    refuses(&vault, &format!("put -r v {} v", "k".repeat(1024)), "1,024");
}

#[test]
fn too_many_nodes() {
    let vault = Vault::empty();
    let nodes: Vec<_> = (0..257).map(|node| format!("d{node}")).collect();
    refuses(&vault, &format!("init v {} --layout fvy", nodes.join(" ")), "256");
    refuses(&vault, &format!("init v {}", nodes.join(" ")), "256");
    refuses(&vault, "init v --layout simplex:9", "256");
    assert!(!vault.path("v").exists() && !vault.path("d0").exists());

    let vault = Vault::fvy();
    refuses(&vault, &format!("add v {}", nodes[4..].join(" ")), "256");
    assert!(!vault.path("d4").exists());
}

#[test]
fn layouts_too_large_to_build_or_to_count() {
    let vault = Vault::empty();
    refuses(&vault, "init v --layout general:78,13", "4096");
    refuses(&vault, "init v --layout simplex:13", "4096");
    refuses(&vault, "init v --layout small:1024", "1024");
    refuses(&vault, "bounds --parts 4097 --cells 2", "4096");
}

#[test]
fn files_too_large_to_be_settings_or_layouts() {
    let vault = Vault::fvy();
    for name in ["huge", "v/duplet.toml"] {
        File::create(vault.path(name)).unwrap().set_len(1 << 40).unwrap();
    }
    refuses(&vault, "init w --layout file:huge", "16 MiB");
    refuses(&vault, "init w --layout file:/dev/zero", "16 MiB");
    refuses(&vault, "status v", "1 MiB");
}

#[test]
fn a_limit_of_256_descriptors_is_enough() {
    let vault = Vault::new("simplex:3", 7);
    // More shards than descriptors, and more folders too.
    (0..40).for_each(|n| vault.write(format!("t/large/{n}"), noise(n, 1 << 20)));
    (0..300).for_each(|n| vault.write(format!("t/{n}/small"), noise(n, 100)));
    let run = |line: &str| vault.shell(&format!("ulimit -n 256 && duplet {line}"));
    for line in ["put -r v t t", "scrub v", "get -r v t out"] {
        assert_eq!(run(line).exits(0).errors(), "", "{line}");
    }
    assert_eq!(vault.snapshot("out"), vault.snapshot("t"));
    vault.wipe(&[0, 1, 2]);
    run("replace v node-0 node-1 node-2").exits(0);
}

#[test]
fn running_out_of_descriptors_is_not_taken_for_damage() {
    let (vault, bytes) = (Vault::new("simplex:3", 7), noise(1, 2_000_000));
    vault.put("k", &bytes);
    for limit in [6, 8, 11, 16] {
        for line in ["get v k out", "scrub v"] {
            let run = vault.shell(&format!("ulimit -n {limit} && exec \"$0\" {line}"));
            if run.code() != Some(0) {
                run.says("Too many open files");
            }
        }
    }
    // A node may have missed the commit that remembers a scrub, but nothing is held against it.
    let status = vault.run("status v --json").json();
    assert_eq!(status["survives"], 3, "{status}");
    assert!(status["nodes"].as_array().unwrap().iter().all(|node| node["damaged_shards"] == 0));
}

#[test]
fn a_tree_without_threads_fails_tidily() {
    let vault = Vault::fvy();
    vault.write("t/file", noise(1, 2_000_000));
    vault.run("put -r v t t").exits(0);
    for line in ["put -r v t t --force", "get -r v t out"] {
        // No system has room for such a stack. The nodes' threads choose their own size.
        let run = vault.shell(&format!("export RUST_MIN_STACK={}; duplet {line}", 1u64 << 60));
        run.exits(1).says("out of threads");
    }
}

#[test]
fn a_limit_on_file_size_is_an_error_and_leaves_nothing_behind() {
    let vault = Vault::fvy();
    vault.write("t/large", noise(1, 3_000_000));
    vault.write("t/small", "fits");
    vault.shell("duplet put -r v t t && mkdir one").exits(0);
    let run = |line: &str| vault.shell(&format!("ulimit -f 1000 && exec \"$0\" {line}"));

    run("get v t/large one/large").exits(1).says("File too large");
    run("get -r v t out").exits(6).says("File too large");
    assert_eq!([vault.files("one"), vault.files("out")].concat(), [vault.path("out/small")]);

    let shards = vault.shards(0);
    let put = run("put v other t/large").says("File too large");
    assert!(matches!(put.code(), Some(1 | 5)), "{put}");
    assert_eq!(vault.shards(0), shards);
    vault.run("status v").exits(0);
}

#[cfg(feature = "s3")]
#[test]
fn a_bucket_without_threads_fails_tidily() {
    let (vault, server) = (Vault::empty(), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let settings = format!(
        "[remote.own]\nendpoint = \"http://{}\"\nallow_http = true\nregion = \"here\"\n\
         access_key_env = \"KEY\"\nsecret_key_env = \"KEY\"\n",
        server.local_addr().unwrap()
    );
    vault.write("v/duplet.toml", settings);
    let line = "init v d0 d1 s3://own/bucket/node --layout simplex:2";
    let run = vault.shell(&format!("export KEY=k RUST_MIN_STACK={}; duplet {line}", 1u64 << 60));
    run.exits(1).says("cannot start a thread");
}
