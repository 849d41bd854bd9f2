//! The whole performance table, beside the fastest Reed-Solomon libraries. `benches/run` starts it.

mod isal;
#[path = "../../suite/mod.rs"]
mod suite;

use std::process::ExitCode;

use reed_solomon_simd::ReedSolomonEncoder;
use suite::coding::{self, DATA, PARITY, PieceEncoder, WIDE_DATA};
use suite::{Host, Peer};

fn main() -> ExitCode {
    let isal = Peer {
        name: "isal".into(),
        description: format!("ISA-L {}", isal::version()),
        encoder: isal::encoder,
        crcs: vec![crc32fast::hash, isal::crc],
        kernel: None,
        encode_target: 1.3,
        rebuild: Some((isal::rebuild::<DATA>, 1.8)),
    };
    let wide_peer = Some(Peer {
        name: isal.name.clone(),
        description: isal.description.clone(),
        encoder: isal::encoder,
        crcs: isal.crcs.clone(),
        kernel: None,
        encode_target: 1.2,
        rebuild: Some((isal::rebuild::<WIDE_DATA>, 3.0)),
    });
    let erasure = Peer {
        name: "erasure".into(),
        description: "`reed-solomon-erasure` with `simd-accel`".into(),
        encoder: coding::reed_solomon_erasure,
        encode_target: 2.2,
        rebuild: None,
        ..isal.clone()
    };
    let simd = Peer {
        name: "simd".into(),
        description: "`reed-solomon-simd`".into(),
        encoder: reed_solomon_simd,
        ..erasure.clone()
    };
    let mut peers = vec![isal, erasure, simd];
    #[cfg(target_arch = "x86_64")]
    peers.extend(held_to_avx2(&peers[0], &peers[1]));
    suite::main(Host { peers, wide_peer, default_rows: &[], command: None })
}

/// Both peers, held to each of duplet's AVX2 kernels that this processor can run. `simd-accel` is
/// AVX2 on any processor.
#[cfg(target_arch = "x86_64")]
fn held_to_avx2(isal: &Peer, erasure: &Peer) -> Vec<Peer> {
    let kernels: [(_, _, coding::Crc); 2] = [
        ("avx2", "AVX2 and PCLMULQDQ", isal::avx2::narrow_crc),
        ("vpclmul", "AVX2 and VPCLMULQDQ", isal::avx2::wide_crc),
    ];
    let (detected, mut peers) = (duplet::_internals::kernel_names(), Vec::new());
    for (short, kernel, crc) in kernels.into_iter().filter(|it| detected.contains(&it.1)) {
        // `crc32fast` cannot be held back, so it takes part only where it has nothing wider to use.
        let crcs = if detected[0] == kernel { vec![crc, crc32fast::hash] } else { vec![crc] };
        let held = |peer: &Peer| Peer {
            name: format!("{short}-{}", peer.name),
            crcs: crcs.clone(),
            kernel: Some(kernel),
            rebuild: None,
            ..peer.clone()
        };
        peers.push(Peer { encoder: isal::avx2::encoder, encode_target: 2.0, ..held(isal) });
        peers.push(held(erasure));
    }
    peers
}

/// It keeps the parity in its own buffer, and is not charged for copying it out.
fn reed_solomon_simd(piece_bytes: usize) -> PieceEncoder {
    let mut encoder = ReedSolomonEncoder::new(DATA, PARITY, piece_bytes).unwrap();
    Box::new(move |data, _, hash| {
        data.iter().for_each(|piece| encoder.add_original_shard(piece).unwrap());
        encoder.encode().unwrap().recovery_iter().for_each(hash);
    })
}
