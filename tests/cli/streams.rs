//! Pipes, devices, links and existing files, as sources and as targets.

use std::fs::{self, Permissions};
use std::io::{Read, Write};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt, symlink};
use std::process::Stdio;

use rustix::process::{Signal, kill_process};

use crate::vault::{Run, Vault, noise, pid_of, zero_from};

#[test]
fn pipes_and_devices_are_sources_and_targets() {
    let (vault, bytes) = (Vault::fvy(), noise(1, 2_000_000));
    vault.write("in", &bytes);
    vault.shell("cat in | duplet put v k - -q && duplet get v k - | cat").exits(0).prints(&bytes);
    vault.shell("mkfifo p; cat in > p & duplet put v named p").exits(0);
    vault.shell("duplet get v named p -q & cat p").exits(0).prints(&bytes);
    assert!(vault.path("p").metadata().unwrap().file_type().is_fifo());

    vault.run("put v nothing /dev/null").exits(0);
    vault.holds("nothing", "");
    vault.run("get v k /dev/stdout").exits(0).prints(&bytes);
}

#[test]
fn an_open_descriptor_is_written_in_place() {
    let vault = Vault::fvy();
    vault.put("k", "b");
    let script = "{ printf a; duplet get v k /dev/fd/3 -q; printf c; } >> out 3>> out";
    vault.shell(script).exits(0);
    assert_eq!(vault.read("out"), b"abc");
}

#[cfg(target_os = "linux")]
#[test]
fn a_full_device_is_an_error() {
    let vault = Vault::fvy();
    vault.put("k", "bytes");
    for command in ["get v k", "ls v", "status v"] {
        vault.shell(&format!("duplet {command} > /dev/full")).exits(1).says("No space left");
    }
}

#[test]
fn a_closed_pipe_is_no_error() {
    let vault = Vault::fvy();
    vault.put("k", noise(1, 2_000_000));
    for line in ["get v k", "ls v", "ls v --json", "status v", "completions bash", "--help"] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let run = Run::of(vault.command(line).stdout(writer).spawn().unwrap());
        assert_eq!(run.exits(0).errors(), "", "{line}");
    }
}

#[test]
fn get_keeps_the_mode_of_a_file_and_the_link_to_it() {
    let vault = Vault::fvy();
    let mode = |name| vault.path(name).metadata().unwrap().mode() & 0o777;
    vault.put("k", "new");
    vault.shell("umask 027 && duplet get v k fresh").exits(0);
    assert_eq!(mode("fresh"), 0o640);

    vault.write("old", "old and longer");
    fs::set_permissions(vault.path("old"), Permissions::from_mode(0o754)).unwrap();
    symlink("old", vault.path("link")).unwrap();
    vault.run("get v k link").exits(0);
    assert!(vault.path("link").is_symlink());
    assert_eq!((vault.read("old"), mode("old")), (b"new".into(), 0o754));

    let script = "mkdir t && echo > t/key && chmod 600 t/key && duplet put -r v t t";
    vault.shell(&format!("{script} && duplet get v t/key secret")).exits(0);
    assert_eq!(mode("secret"), 0o600);
}

#[test]
fn a_get_that_fails_halfway_leaves_no_short_result() {
    let (vault, bytes) = (Vault::new("simplex:2", 3), noise(1, 24_000_000));
    vault.put("k", &bytes);
    for shard in (0..3).flat_map(|node| vault.shards(node)) {
        zero_from(&shard, 11_000_000);
    }
    vault.write("out/old", "precious");
    let failure = vault.run("get v k out/old --json").exits(1).json();
    assert_eq!(failure["error"]["kind"], "corrupt");
    vault.run("get v k out/new").exits(1).says("\"k\"");
    assert_eq!(vault.files("out"), [vault.path("out/old")]);
    assert_eq!(vault.read("out/old"), b"precious");

    let piped = vault.run("get v k --json").exits(1).says("cut short").0.stdout;
    assert!(!piped.is_empty() && bytes.starts_with(&piped));
}

#[test]
fn ctrl_c_in_a_pipeline_stores_nothing() {
    let vault = Vault::fvy();
    vault.put("k", "old");
    let mut put = vault.command("put v k -").stdin(Stdio::piped()).spawn().unwrap();
    put.stdin.as_mut().unwrap().write_all(&noise(1, 3_000_000)).unwrap();
    kill_process(pid_of(&put), Signal::TERM).unwrap();
    assert!(!Run::of(put).0.status.success());
    vault.holds("k", "old");
}

#[test]
fn a_reader_gets_one_whole_version_or_an_error() {
    let (vault, old) = (Vault::new("simplex:2", 3), noise(1, 24_000_000));
    vault.put("k", &old);
    let mut get = vault.command("get v k").spawn().unwrap();
    get.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    vault.put("k", "new");
    let run = Run::of(get);
    assert!(old[1..].starts_with(&run.0.stdout));
    assert_eq!(run.0.stdout.len() == old.len() - 1, run.code() == Some(0), "{run}");
}
