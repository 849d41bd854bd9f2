//! The two builds of the command, and how release 1's is made.

use std::env;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::LazyLock;

use crate::vault::{BINARY, Run, Vault};

const COMMIT: &str = "4524516e4fd8d2d63db27f30b87f0237fd7f3798";

static RELEASE_1: LazyLock<PathBuf> = LazyLock::new(|| {
    let binary = env::var_os("DUPLET_RELEASE_1").map_or_else(build_release_1, PathBuf::from);
    let bytes = fs::read(&binary).unwrap_or_else(|cause| panic!("{binary:?}: {cause}"));
    assert!(bytes != fs::read(BINARY).unwrap(), "{binary:?} is this build, not release 1");
    binary.canonicalize().unwrap()
});

fn build_release_1() -> PathBuf {
    let scratch = Path::new(env!("CARGO_TARGET_TMPDIR"));
    let (folder, our_target) = (scratch.join("release-1"), scratch.parent().unwrap());
    let (archive, source) = (folder.join("source.tar"), folder.join("source"));
    fs::create_dir_all(&source).unwrap();
    let mut git = Command::new("git");
    git.args(["archive", COMMIT, "--output"]).arg(&archive);
    succeed(git.current_dir(env!("CARGO_MANIFEST_DIR")), "a shallow clone lacks that commit");
    // The files keep the commit's time, so cargo does not build them a second time.
    succeed(Command::new("tar").arg("-xf").arg(&archive).current_dir(&source), "is the disk full?");

    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["build", "--locked", "--all-features", "--bin", "duplet"]).current_dir(&source);
    // Shares this build's compiled dependencies, but puts the binary elsewhere.
    cargo.env("CARGO_BUILD_BUILD_DIR", our_target).env("CARGO_TARGET_DIR", folder.join("target"));
    // Under the same profile, cargo would take either release's crate for the other's.
    cargo.args(["--config", "profile.dev.package.duplet.debug=false"]);
    succeed(&mut cargo, "DUPLET_RELEASE_1 may name a ready binary instead");
    folder.join("target/debug/duplet")
}

fn succeed(command: &mut Command, hint: &str) {
    let output = command.output().unwrap_or_else(|cause| panic!("{command:?}: {cause}"));
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{command:?} failed ({hint}):\n{errors}");
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Build {
    Release1,
    Current,
}

pub const BOTH: [Build; 2] = [Build::Release1, Build::Current];

impl Build {
    pub fn other(self) -> Self {
        match self {
            Self::Release1 => Self::Current,
            Self::Current => Self::Release1,
        }
    }

    /// Runs this build in the vault's directory, with the words of `line` as its arguments.
    pub fn run(self, vault: &Vault, line: &str) -> Run {
        let mut command = Command::new(match self {
            Self::Release1 => &RELEASE_1,
            Self::Current => Path::new(BINARY),
        });
        command.args(line.split_whitespace()).current_dir(vault.path(""));
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        // Shown only if the test fails.
        eprintln!("{self:?}: duplet {line}");
        Run::of(command.spawn().unwrap())
    }

    /// Makes the store `v` on `d0` to `d4`. It survives two losses, and has a node to spare. It is in
    /// format 1 only if release 1 makes it.
    pub fn create_store(self) -> Vault {
        let vault = Vault::empty();
        self.run(&vault, "init v d0 d1 d2 d3 d4 --layout fvy").exits(0);
        vault
    }
}
