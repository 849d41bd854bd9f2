//! The whole performance table, beside the fastest Reed-Solomon libraries. `benches/run` starts it.

mod isal;
#[path = "../../suite/mod.rs"]
mod suite;

use std::process::ExitCode;

use reed_solomon_simd::ReedSolomonEncoder;
use suite::coding::{self, DATA, PARITY, PieceEncoder};
use suite::{Host, Peer};

fn main() -> ExitCode {
    let peers = vec![
        Peer {
            name: "isal",
            description: format!("ISA-L {}", isal::version()),
            encoder: isal::encoder,
            encode_target: 1.3,
            rebuild: Some((isal::rebuild, 1.8)),
        },
        Peer {
            name: "erasure",
            description: "`reed-solomon-erasure` with `simd-accel`".into(),
            encoder: coding::reed_solomon_erasure,
            encode_target: 2.2,
            rebuild: None,
        },
        Peer {
            name: "simd",
            description: "`reed-solomon-simd`".into(),
            encoder: reed_solomon_simd,
            encode_target: 2.2,
            rebuild: None,
        },
    ];
    suite::main(Host { peers, default_rows: &[], command: None })
}

/// It keeps the parity in its own buffer, and is not charged for copying it out.
fn reed_solomon_simd(piece_bytes: usize) -> PieceEncoder {
    let mut encoder = ReedSolomonEncoder::new(DATA, PARITY, piece_bytes).unwrap();
    Box::new(move |data, _, hash| {
        data.iter().for_each(|piece| encoder.add_original_shard(piece).unwrap());
        encoder.encode().unwrap().recovery_iter().for_each(hash);
    })
}
