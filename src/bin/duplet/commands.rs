//! The tree of subcommands. Each one's flags, help and work live in its own module.

use clap::{CommandFactory, Parser, Subcommand};

use crate::codes;
use crate::console::{self, Console, OutputFlags};
use crate::failure::{Exit, Outcome};
use crate::store;

const OVERVIEW: &str = "\
A store is like a ZFS pool. Each of its nodes is a directory, best on a disk of its own. Its layout
is like a RAID level. An object is a stored file, and its key is its name.

Example:
  duplet init vault /mnt/a/vault /mnt/b/vault /mnt/c/vault /mnt/d/vault
  duplet put -r vault photos ~/Pictures
  duplet status vault

Exit codes:
  0  done, or healthy                   4  no such key
  1  failed, or some data is unreadable 5  nothing was changed; try later
  2  wrong usage, layout or setting     6  done in part
  3  readable, but redundancy is short  7  a tree and a directory differ
                                        130  interrupted";

/// Keeps files safe and fast across several disks
#[derive(Parser)]
#[command(name = "duplet", version, after_help = OVERVIEW, max_term_width = 100)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten)]
    pub output: OutputFlags,
}

#[derive(Subcommand)]
pub enum Command {
    /// Create a store
    Init(store::Init),
    /// Write duplet.toml again for a store's existing nodes
    Attach(store::Attach),
    /// Store a file, a stream or a tree
    Put(store::Put),
    /// Read an object, or restore a tree
    Get(store::Get),
    /// List keys
    Ls(store::Ls),
    /// Show the bytes, disk space and layouts of folders
    Du(store::Du),
    /// List how a tree and a directory differ
    Check(store::Check),
    /// Show a store as read-only files
    #[cfg(all(feature = "mount", target_os = "linux"))]
    Mount(store::Mount),
    /// Serve a store over S3
    #[cfg(feature = "serve")]
    Serve(crate::serve::Serve),
    /// Copy a key or a prefix, moving no data
    Cp(store::Cp),
    /// Rename a key or a prefix, moving no data
    Mv(store::Mv),
    /// Delete keys, or a prefix
    Rm(store::Rm),
    /// Keep the store as it is now, and go back to that later
    #[command(subcommand)]
    Snapshot(store::Snapshot),
    /// Decide for good whether a write with an unknown outcome took effect
    Settle(store::Settle),
    /// Show health, space and what to do next
    Status(store::Status),
    /// Read and verify everything, and remember the findings; changes no data
    Scrub(store::Scrub),
    /// Find damage, and mend it on the nodes that are present
    Repair(store::Repair),
    /// Rebuild a lost or failing node in an empty directory
    Replace(store::Replace),
    /// Add nodes to a store
    Add(store::Add),
    /// Move all data off a node, and take it out of the store
    Drain(store::Drain),
    /// Even out how full the nodes are
    Rebalance(store::Rebalance),
    /// Rewrite data in another layout
    Convert(store::Convert),
    /// Give back the space of deleted and overwritten objects
    Compact(store::Compact),
    /// Let a store from release 1 use the newer format, and its features
    Upgrade(store::Upgrade),
    /// Rank the layouts for a number of disks, or for given directories
    Plan(codes::Plan),
    /// Draw a layout, with the ways to read it and its costs
    Layout(codes::ShowLayout),
    /// Compute how good a PIR array code can be, for those who design codes
    Bounds(codes::ShowBounds),
    /// Read a record so that no single node learns which
    #[cfg(feature = "pir-http")]
    #[command(subcommand)]
    Pir(crate::pir::Pir),
    /// Measure layouts side by side on your own disks
    Bench(crate::bench::Bench),
    /// Print a completion script for a shell
    Completions(Completions),
}

impl Command {
    pub fn run(self, console: &Console) -> Outcome {
        use Command::{Attach, Check, Du, Get, Init, Ls};
        if !matches!(self, Get(_) | Ls(_) | Du(_) | Check(_) | Init(_) | Attach(_)) {
            console.expect_sleeping_disks();
        }
        match self {
            Command::Init(command) => command.run(console),
            Command::Attach(command) => command.run(console),
            Command::Put(command) => command.run(console),
            Command::Get(command) => command.run(console),
            Command::Ls(command) => command.run(console),
            Command::Du(command) => command.run(console),
            Command::Check(command) => command.run(console),
            #[cfg(all(feature = "mount", target_os = "linux"))]
            Command::Mount(command) => command.run(console),
            #[cfg(feature = "serve")]
            Command::Serve(command) => command.run(console),
            Command::Cp(command) => command.run(console),
            Command::Mv(command) => command.run(console),
            Command::Rm(command) => command.run(console),
            Command::Snapshot(command) => command.run(console),
            Command::Settle(command) => command.run(console),
            Command::Upgrade(command) => command.run(console),
            Command::Status(command) => command.run(console),
            Command::Scrub(command) => command.run(console),
            Command::Repair(command) => command.run(console),
            Command::Replace(command) => command.run(console),
            Command::Add(command) => command.run(console),
            Command::Drain(command) => command.run(console),
            Command::Rebalance(command) => command.run(console),
            Command::Convert(command) => command.run(console),
            Command::Compact(command) => command.run(console),
            Command::Plan(command) => command.run(console),
            Command::Layout(command) => command.run(console),
            Command::Bounds(command) => command.run(console),
            #[cfg(feature = "pir-http")]
            Command::Pir(command) => command.run(console),
            Command::Bench(command) => command.run(console),
            Command::Completions(command) => command.run(),
        }
    }
}

#[derive(clap::Args)]
#[command(after_help = "Example:
  duplet completions bash > ~/.local/share/bash-completion/completions/duplet")]
pub struct Completions {
    /// The shell that will read the script
    shell: clap_complete::Shell,
}

impl Completions {
    fn run(self) -> Outcome {
        // The generator panics if its output fails, so it writes to memory.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut Cli::command(), "duplet", &mut script);
        console::print_line(String::from_utf8_lossy(&script).trim_end())?;
        Ok(Exit::Done)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_has_an_example() {
        fn check(command: &clap::Command) {
            if command.has_subcommands() {
                return command.get_subcommands().for_each(check);
            }
            let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
            let name = command.get_name();
            assert!(help.contains("Example") && help.contains(name), "{name} has no example");
        }
        Cli::command().debug_assert();
        check(&Cli::command());
    }
}
