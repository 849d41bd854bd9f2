//! The rows that need no store: encoding and rebuilding beside other libraries.

use std::hint::black_box;
use std::time::Duration;
use std::{io, thread};

use duplet::_internals::Encoder;
use duplet::Layout;

use super::coding::{self, Buffer, Crc, DATA, PieceEncoder};
use super::row::{Measured, Row, Target, Unit, rounded};
use super::timing::{Runner, best_rates};
use super::trial::Trial;

const CELLS: [(usize, &str, &str); 2] = [(64 << 10, "64k", "64 KiB"), (1 << 20, "1m", "1 MiB")];

/// A peer is timed with each of these, and keeps its best.
const PIECE_BYTES: [usize; 4] = [4 << 10, 16 << 10, 64 << 10, 1 << 20];

type Rebuild = fn(usize) -> Runner<'static>;

/// A library that does Reed-Solomon D+3.
#[derive(Clone)]
pub struct Peer<const D: usize = DATA> {
    /// Its part of a row's name.
    pub name: String,
    pub description: String,
    /// For pieces of the given length.
    pub encoder: fn(usize) -> PieceEncoder<D>,
    /// The ways to hash its blocks, of which it keeps the best.
    pub crcs: Vec<Crc>,
    /// The kernel that duplet is held to, if the peer is held to the same instructions.
    pub kernel: Option<&'static str>,
    pub encode_target: f64,
    /// For cells of the given length, and the target.
    pub rebuild: Option<(Rebuild, f64)>,
}

pub fn rows(peers: &[Peer]) -> Vec<Row> {
    let mut rows = Vec::new();
    for peer in peers {
        for (cell_bytes, short, long) in CELLS {
            let name = format!("encode-{}-{short}", peer.name);
            let held = peer.kernel.map(|kernel| format!(", {kernel} only")).unwrap_or_default();
            let what = format!("encode with checksums, {long} cells{held}");
            let (target, rival) = (Target::AtLeast(peer.encode_target), peer.clone());
            rows.push(Row::new([&name, &what, &peer.description], target, move |trial| {
                encode(&trial.layout, &rival, [cell_bytes; 2])
            }));
        }
    }
    for peer in peers {
        let Some((theirs, target)) = peer.rebuild else { continue };
        for (cell_bytes, short, long) in CELLS {
            let name = format!("recover-{}-{short}", peer.name);
            let what = format!("rebuild in memory, {long} cells");
            rows.push(Row::new(
                [&name, &what, &peer.description],
                Target::AtLeast(target),
                move |trial| {
                    race(|| {
                        Ok(vec![coding::rebuild(&trial.layout, cell_bytes), theirs(cell_bytes)])
                    })
                },
            ));
        }
    }
    let names = ["two-cores", "encode 1 GiB on two cores", "one core"];
    rows.push(Row::new(names, Target::AtLeast(1.7), |trial| Ok(two_cores(trial))));
    rows
}

pub fn encode<const D: usize>(
    layout: &Layout,
    peer: &Peer<D>,
    [cell_bytes, peer_cell_bytes]: [usize; 2],
) -> io::Result<Measured> {
    race(|| {
        let encoder = match peer.kernel {
            None => Encoder::new(layout),
            Some(kernel) => Encoder::on_kernel(layout, kernel).ok_or_else(|| {
                io::Error::other(format!("the {kernel} kernel does not take {layout}"))
            })?,
        };
        let mut runners = vec![coding::encode(encoder, layout, cell_bytes)];
        for piece in PIECE_BYTES.into_iter().filter(|&piece| piece <= peer_cell_bytes) {
            for &crc in &peer.crcs {
                runners.push(coding::encode_by_peer(
                    (peer.encoder)(piece),
                    crc,
                    peer_cell_bytes,
                    piece,
                ));
            }
        }
        Ok(runners)
    })
}

/// The best rate of the first runner, against the best of the others. They are made several times,
/// since the pages that a buffer happens to get decide how well it fits the caches.
pub fn race(runners: impl Fn() -> io::Result<Vec<Runner<'static>>>) -> io::Result<Measured> {
    let mut sets = (0..8).map(|_| runners()).collect::<io::Result<Vec<_>>>()?;
    let mut best = [0.0; 2];
    for set in &mut sets {
        for (index, rate) in best_rates(set, Duration::from_millis(200)).into_iter().enumerate() {
            best[index.min(1)] = rate.max(best[index.min(1)]);
        }
    }
    Ok(Measured::new(Unit::BytesPerSecond, best))
}

/// Also scales a pass that only hashes, which shows what the memory allows.
fn two_cores(trial: &Trial) -> Measured {
    const CELL_BYTES: usize = 64 << 10;
    let stripe_bytes = trial.layout.parts() * CELL_BYTES;
    let half_bytes = (trial.settings.shrunk(1 << 29) as usize).next_multiple_of(stripe_bytes);
    let data = Buffer::new(2 * half_bytes);
    let encode = |share: &[u8]| {
        let mut encode =
            coding::stripe_encoder(Encoder::new(&trial.layout), &trial.layout, CELL_BYTES);
        share.chunks(stripe_bytes).for_each(&mut encode);
    };
    let hash = |share: &[u8]| _ = black_box(crc32fast::hash(share));
    let mut runners = [
        on_threads(2, &data, &encode),
        on_threads(1, &data, &encode),
        on_threads(2, &data, &hash),
        on_threads(1, &data, &hash),
    ];
    let rates = best_rates(&mut runners, Duration::from_secs(2));
    let remark = format!("hashing alone {}x", rounded(rates[2] / rates[3]));
    Measured::new(Unit::BytesPerSecond, [rates[0], rates[1]]).remark(remark)
}

fn on_threads<'a>(threads: usize, data: &'a [u8], work: &'a (impl Fn(&[u8]) + Sync)) -> Runner<'a> {
    let run = move || {
        thread::scope(|scope| {
            for share in data.chunks(data.len() / threads) {
                scope.spawn(move || work(share));
            }
        })
    };
    Runner { bytes: data.len(), run: Box::new(run) }
}
