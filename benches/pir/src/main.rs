//! Measures private retrieval on `simplex:3`, and prints Markdown tables.
//!
//! Every read's result is compared with the bytes that were stored. `RAYON_NUM_THREADS` sets the
//! threads of duplet's servers and of the XOR pass alike.

mod peer;
mod published;
mod scan;
mod timing;
mod wire;

use std::path::PathBuf;

use clap::{Parser, Subcommand};

use crate::published::Published;

type Outcome<T = ()> = Result<T, Box<dyn std::error::Error>>;

#[derive(Parser)]
struct Arguments {
    #[command(subcommand)]
    measure: Measure,
}

#[derive(Subcommand)]
enum Measure {
    /// One server's answers, beside a plain XOR pass over its shard
    Scan {
        #[arg(long, default_value_t = 1024)]
        mebibytes: usize,
    },
    /// The bytes that `duplet pir get` exchanges with seven server processes over plain HTTP
    Wire {
        /// The duplet command
        command: PathBuf,
        #[arg(long, default_value_t = 1024)]
        mebibytes: usize,
    },
    /// Time and traffic beside the simplepir crate, whose setup is slow
    Peer {
        #[arg(long, default_value_t = 16)]
        mebibytes: usize,
    },
}

fn main() -> Outcome {
    match Arguments::parse().measure {
        Measure::Scan { mebibytes } => scan::measure(&Published::new(mebibytes)?),
        Measure::Wire { command, mebibytes } => {
            wire::measure(&command, &Published::new(mebibytes)?)
        }
        Measure::Peer { mebibytes } => peer::measure(&Published::new(mebibytes)?),
    }
}
