//! One 4 KiB record of the same number of bytes, from duplet and from the `simplepir` crate.
//!
//! The two are not rivals. SimplePIR hides the record from its only server, if learning with
//! errors is hard. duplet assumes nothing of the kind, and needs servers that do not collude.

use duplet::pir::ClientOptions;
use simplepir::Database;

use crate::Outcome;
use crate::published::Published;
use crate::timing::{median, timed};

const RECORD_BYTES: usize = 4096;
const ROUNDS: usize = 11;

/// What the crate's documentation recommends.
const SECRET_DIMENSION: usize = 2048;

/// The most that its packed database takes, and so its least work and traffic for each byte.
const ENTRY_BITS: usize = 20;

/// Its queries, answers and hints are 64-bit words.
const WORD_BYTES: usize = 8;

pub fn measure(published: &Published) -> Outcome {
    let side = (published.bytes.len() * 8).div_ceil(ENTRY_BITS).isqrt() + 1;
    let entries = (RECORD_BYTES * 8).div_ceil(ENTRY_BITS);
    if side < entries {
        return Err("simplepir needs at least 7 MiB to return a record in one answer".into());
    }
    let database = Database::new_random_seed(side, ENTRY_BITS as u8, 1);
    let (packed, pack_seconds) = timed(|| database.compress());
    let packed = packed?;
    let ((seed, hint), hint_seconds) = timed(|| simplepir::setup(&database, SECRET_DIMENSION));

    let servers = published.servers()?;
    let (first, verify_seconds) =
        timed(|| published.read(&servers, ClientOptions::new(), RECORD_BYTES));
    let first = first?;
    let (mut ours, mut theirs, mut their_bytes) = (Vec::new(), Vec::new(), 0);
    for _ in 0..ROUNDS {
        ours.push(published.read(&servers, ClientOptions::new(), RECORD_BYTES)?);

        // One answer holds a whole column of entries, enough for a record. The crate recovers
        // just one of them, so its client's time is flattered.
        let (index, modulus) = (fastrand::usize(..side * side), 1 << ENTRY_BITS);
        let ((state, query), ask) =
            timed(|| simplepir::query(index, side, SECRET_DIMENSION, seed, modulus));
        let (answer, server) = timed(|| simplepir::answer(&packed, &query));
        let (found, recover) =
            timed(|| simplepir::recover(&state, &hint, &answer, &query, modulus));
        assert_eq!(Some(found), database.get(index), "simplepir gave a wrong entry");
        their_bytes = (query.len() + answer.len()) * WORD_BYTES;
        theirs.push((server, ask + recover));
    }

    let (mebibytes, threads) = (published.bytes.len() >> 20, rayon::current_num_threads());
    println!(
        "{mebibytes} MiB; duplet on {threads} threads, simplepir on 1; processor times, medians of {ROUNDS}.\n"
    );
    println!("| | duplet, 7 servers together | `simplepir`, 1 server |\n|---|---|---|");
    let row = |name: &str, unit: &str, scale: f64, values: [f64; 2]| {
        let [ours, theirs] = values.map(|value| value * scale);
        println!("| {name} | {ours:.2} {unit} | {theirs:.2} {unit} |");
    };
    let preparation = [published.put_seconds + verify_seconds, pack_seconds + hint_seconds];
    row("Preparation", "s", 1.0, preparation);
    let hint_bytes = hint.nrows() * hint.ncols() * WORD_BYTES;
    row(
        "Download before the first read",
        "kB",
        1e-3,
        [first.setup_bytes as f64, hint_bytes as f64],
    );
    row("Traffic of a read", "kB", 1e-3, [first.read_bytes as f64, their_bytes as f64]);
    let server = median(ours.iter().map(|reading| reading.server_seconds));
    row("Server time", "ms", 1e3, [server, median(theirs.iter().map(|times| times.0))]);
    let client = median(ours.iter().map(|reading| reading.client_seconds));
    row("Client time", "ms", 1e3, [client, median(theirs.iter().map(|times| times.1))]);
    Ok(())
}
