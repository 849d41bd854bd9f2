//! Real clients, also across a kill of the server and with nodes wiped.
//!
//! These need `rclone`, `restic` and a `python` with boto3 in the directory `DUPLET_S3_CLIENTS`, which
//! `.ci/run` fills.

use std::path::Path;
use std::process::{Command, Stdio};

use crate::server::{ACCESS_KEY, LOCALHOST_PEM, SECRET_KEY, Server};
use crate::vault::{Run, Vault, noise, wait_until};

/// A store of seven nodes, and a directory `tree` with files of many sizes and odd names.
fn vault_and_tree() -> Vault {
    let vault = Vault::new("simplex:3", 7);
    let sizes = [0, 1, 5000, 40_000, 700_000, 3 << 20, 23 << 20];
    for (seed, size) in (0..).zip(sizes) {
        vault.write(format!("tree/sizes/{size}"), noise(seed, size));
    }
    for (seed, name) in (0..).zip(["a b", "a+b", "50%", "é/日本", "<&>", "a?b#c"]) {
        vault.write(format!("tree/names/{name}"), noise(seed, 100));
    }
    vault
}

/// `line` is a program and its arguments, in which `URL` stands for the server's.
fn client(vault: &Vault, server: &Server, line: &str) -> Command {
    let directory = std::env::var_os("DUPLET_S3_CLIENTS").expect("DUPLET_S3_CLIENTS is not set");
    let url = server.report["url"].as_str().unwrap();
    let line = line.replace("URL", url);
    let mut words = line.split_whitespace();
    let mut command = Command::new(Path::new(&directory).join(words.next().unwrap()));
    command.args(words).current_dir(vault.path("")).env_clear().env("HOME", vault.path("")).envs([
        ("AWS_ACCESS_KEY_ID", ACCESS_KEY),
        ("AWS_SECRET_ACCESS_KEY", SECRET_KEY),
        ("AWS_EC2_METADATA_DISABLED", "true"),
        ("RESTIC_REPOSITORY", &format!("s3:{url}/backup")),
        ("RESTIC_PASSWORD", "a password"),
        ("RCLONE_CONFIG_VAULT_TYPE", "s3"),
        ("RCLONE_CONFIG_VAULT_PROVIDER", "Other"),
        ("RCLONE_CONFIG_VAULT_ENDPOINT", url),
        ("RCLONE_CONFIG_VAULT_ACCESS_KEY_ID", ACCESS_KEY),
        ("RCLONE_CONFIG_VAULT_SECRET_ACCESS_KEY", SECRET_KEY),
        ("RCLONE_S3_UPLOAD_CUTOFF", "10M"),
        ("RCLONE_S3_COPY_CUTOFF", "10M"),
    ]);
    command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

#[track_caller]
fn run(vault: &Vault, server: &Server, line: &str) -> Run {
    Run::of(client(vault, server, line).spawn().unwrap()).exits(0)
}

/// Kills the server once the client has begun to store, and starts another for its retries to find.
fn run_across_a_kill(vault: &Vault, server: Server, line: &str) -> Server {
    let (shards, port) = (vault.shards(0).len(), server.port());
    let mut child = client(vault, &server, line).spawn().unwrap();
    wait_until(|| vault.shards(0).len() > shards || child.try_wait().unwrap().is_some());
    drop(server);
    assert!(child.try_wait().unwrap().is_none(), "it ended before the kill: {}", Run::of(child));
    let server = Server::on_port(vault, port, "");
    Run::of(child).exits(0);
    wait_until(|| vault.run("status v").code() == Some(0));
    server
}

#[test]
#[ignore = "needs rclone"]
fn rclone_syncs_and_checks() {
    let vault = vault_and_tree();
    let server = run_across_a_kill(
        &vault,
        Server::on_port(&vault, 0, ""),
        "rclone sync tree vault:files --bwlimit 20M",
    );
    run(&vault, &server, "rclone check tree vault:files").says("0 differences");
    run(&vault, &server, "rclone sync vault:files vault:copies");

    vault.wipe(&[0, 2, 5]);
    std::fs::remove_file(vault.path("tree/sizes/5000")).unwrap();
    vault.write("tree/names/a b", "changed");
    for bucket in ["files", "copies"] {
        run(&vault, &server, &format!("rclone sync tree vault:{bucket}"));
        run(&vault, &server, &format!("rclone check --download tree vault:{bucket}"))
            .says("0 differences");
    }
    vault.run("replace v node-0 node-2 node-5").exits(0);
    vault.run("put -r v local tree").exits(0);
    run(&vault, &server, "rclone check tree vault:local").says("0 differences");
    run(&vault, &server, "rclone sync -v tree vault:local").says("nothing to transfer");
    run(&vault, &server, "rclone copy vault:local fetched");
    run(&vault, &server, "rclone check --download tree fetched").says("0 differences");
    run(&vault, &server, "rclone purge vault:copies");
    assert!(vault.keys("copies").is_empty());
}

#[test]
#[ignore = "needs restic"]
fn restic_backs_up_checks_and_restores() {
    let vault = vault_and_tree();
    let server = Server::on_port(&vault, 0, "");
    run(&vault, &server, "restic init");
    let server =
        run_across_a_kill(&vault, server, "restic backup tree --pack-size 4 --limit-upload 15000");
    vault.wipe(&[1, 3, 4]);
    run(&vault, &server, "restic check --read-data").says("no errors");
    run(&vault, &server, "restic restore latest --target restored --no-lock");
    assert_eq!(vault.snapshot("restored/tree"), vault.snapshot("tree"));
}

#[test]
#[ignore = "needs boto3"]
fn boto3_works_with_its_defaults_in_the_clear_and_over_tls() {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/serve/boto3_session.py");
    let step = |name| format!("python {script} {name} URL {LOCALHOST_PEM}");
    let vault = vault_and_tree();
    let server = run_across_a_kill(&vault, Server::on_port(&vault, 0, ""), &step("store"));
    let secure = Server::on_port(
        &vault,
        0,
        &format!("--tls-cert {LOCALHOST_PEM} --tls-key {LOCALHOST_PEM}"),
    );
    run(&vault, &secure, &step("check"));
    run(&vault, &secure, &step("store"));
    vault.wipe(&[4, 5, 6]);
    run(&vault, &server, &step("check"));
}
