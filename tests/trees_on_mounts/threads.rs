//! Commands under `ulimit -u`, which binds only a user other than root.

use crate::vault::{BINARY, Vault, noise};

#[test]
#[ignore = "needs root"]
fn with_few_threads_a_command_works_or_fails_tidily() {
    let vault = Vault::fvy();
    vault.write("t/large", noise(1, 1_500_000));
    vault.write("t/small", "small");
    // The limit counts all of a user's threads, so no other test may share the user.
    let user = 2_000_000 + std::process::id();
    std::fs::copy(BINARY, vault.path("duplet")).unwrap();
    vault.shell(&format!("duplet put -r v t t && chmod 755 . && chown -R {user} .")).exits(0);
    let lines =
        ["put -r v t t --force", "get -r v t out", "get v t/large file", "scrub v", "plan t out"];
    for line in lines {
        let mut has_worked = false;
        for threads in (1..=20).chain([200]) {
            let run = vault.shell(&format!(
                "rm -rf out; exec setpriv --reuid={user} --regid={user} --clear-groups \
                 prlimit --nproc={threads} ./duplet {line}"
            ));
            has_worked = run.code() == Some(0);
            if !has_worked {
                assert!(matches!(run.code(), Some(1 | 3 | 5 | 6)), "{threads}, {line}: {run}");
            }
        }
        assert!(has_worked, "{line}");
    }
    vault.holds_tree("t", "t");
}

#[cfg(feature = "pir-http")]
#[test]
#[ignore = "needs root"]
fn a_server_without_a_thread_refuses_a_request_and_carries_on() {
    use std::io::{BufRead, BufReader};
    use std::os::unix::process::CommandExt;
    use std::process::{Command, Stdio};

    let vault = Vault::new("copies:2", 2);
    let user = 7_000_000 + std::process::id();
    std::fs::copy(BINARY, vault.path("duplet")).unwrap();
    vault.shell(&format!("chmod 755 . && chown -R {user} .")).exits(0);
    let mut command = Command::new(vault.path("duplet"));
    command.args(["pir", "serve", "d0", "--listen", "127.0.0.1:0", "--json"]).uid(user).gid(user);
    command.current_dir(vault.path("")).stdout(Stdio::piped()).stderr(Stdio::piped());
    let (mut server, mut report) = (command.spawn().unwrap(), String::new());
    BufReader::new(server.stdout.take().unwrap()).read_line(&mut report).unwrap();
    let report: serde_json::Value = serde_json::from_str(&report).unwrap();

    let ask_with = |threads: u32| {
        let (pid, url) = (server.id(), report["url"].as_str().unwrap());
        vault.shell(&format!(
            "setpriv --reuid={user} --regid={user} --clear-groups prlimit --pid {pid} \
             --nproc={threads}: && duplet pir lookup words elm --server {url}"
        ))
    };
    let (starved, later) = (ask_with(1), ask_with(200));
    server.kill().unwrap();
    crate::vault::Run::of(server).says("out of threads");
    starved.says("500");
    later.says("no server offers");
}
