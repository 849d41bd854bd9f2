//! duplet beside `reed-solomon-erasure` and plain files. `benches/run` adds the faster peers.

mod suite;

use std::process::ExitCode;

use suite::{Host, Peer};

fn main() -> ExitCode {
    // `cargo test --all-targets` runs this too, unoptimised and without the flag.
    if std::env::args().len() == 1 {
        return ExitCode::SUCCESS;
    }
    suite::main(Host {
        peers: vec![Peer {
            name: "erasure".into(),
            description: "`reed-solomon-erasure`, scalar".into(),
            encoder: suite::coding::reed_solomon_erasure,
            crcs: vec![crc32fast::hash],
            kernel: None,
            encode_target: 2.0,
            rebuild: None,
        }],
        wide_peer: None,
        default_rows: &["encode", "put", "get", "get-degraded", "rebuild", "memory-stream"],
        command: Some(env!("CARGO_BIN_EXE_duplet").into()),
    })
}
