//! The `duplet` command: a thin front to the library.
//!
//! Invariant: standard output carries only a command's result (under `--json`, exactly one JSON
//! value), and everything else goes to standard error.

mod bench;
mod codes;
mod commands;
mod console;
#[cfg(feature = "serve")]
#[path = "../../encoding.rs"]
mod encoding;
mod failure;
#[cfg(any(feature = "pir-http", feature = "serve"))]
mod http;
#[cfg(feature = "pir-http")]
mod pir;
mod process;
mod progress;
#[cfg(feature = "serve")]
mod serve;
#[path = "../../size.rs"]
mod size;
mod store;
mod text;
mod units;

use std::process::ExitCode;

use clap::Parser;

use crate::commands::Cli;
use crate::console::Console;
use crate::failure::{Exit, Failure};

fn main() -> ExitCode {
    process::survive_file_size_limit();
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(error) => return refuse_usage(&error).into(),
    };
    process::raise_descriptor_limit();
    let console = Console::new(cli.output);
    console.show_library_events();
    let exit = cli.command.run(&console).unwrap_or_else(|failure| console.fail(&failure));
    process::close_standard_streams();
    exit.into()
}

/// Prints help or a usage error. The command line did not parse, so `--json` is sought by hand.
fn refuse_usage(error: &clap::Error) -> Exit {
    let _ = error.print();
    if !error.use_stderr() {
        return Exit::Done;
    }
    if std::env::args_os().take_while(|word| word != "--").any(|word| word == "--json") {
        let message = error.render().to_string();
        let cause = message.split("\n\n").next().unwrap_or_default().trim_start_matches("error: ");
        let _ = console::print_json(&Failure::usage(cause).to_json());
    }
    Exit::Usage
}
