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
    let lines = ["put -r v t t --force", "get -r v t out", "get v t/large file", "scrub v"];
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
