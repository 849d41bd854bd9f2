//! A whole `Server::answer`, checks included, beside the least that reading the shard can cost.

use std::fs::{self, File};

use duplet::pir::ClientOptions;
use memmap2::Mmap;
use rayon::prelude::*;

use crate::Outcome;
use crate::published::Published;
use crate::timing::{both_times, median};

const ROUNDS: usize = 51;

pub fn measure(published: &Published) -> Outcome {
    let shard = fs::read_dir(published.nodes[0].join("shards"))?.next().ok_or("no shard")??;
    // SAFETY: the file is this run's own, and nothing writes to it.
    let map = unsafe { Mmap::map(&File::open(shard.path())?)? };
    let servers = published.servers()?;
    let gigabytes = map.len() as f64 / 1e9;

    let threads = rayon::current_num_threads();
    println!("A shard of {} MiB, {threads} threads, medians of {ROUNDS} turns.\n", map.len() >> 20);
    println!(
        "| Record | Answer, GB/s a core | XOR pass, GB/s a core | Ratio | Ratio by elapsed time |\n\
         |---|---|---|---|---|"
    );
    for length in [256, 4 << 10, 64 << 10] {
        let query = published.read(&servers, ClientOptions::new(), length)?.query;
        xor_pass(&map);
        // The two take turns, so that other load on the machine falls on both alike.
        let answer = || servers[0].answer(&query).expect("it was answered before");
        let turn = |_| (both_times(answer), both_times(|| xor_pass(&map)));
        let turns: Vec<_> = (0..ROUNDS).map(turn).collect();
        let [elapsed, processor] = [0, 1]
            .map(|clock| median(turns.iter().map(|(answer, floor)| floor[clock] / answer[clock])));
        let ours = gigabytes / median(turns.iter().map(|(answer, _)| answer[1]));
        let floor = gigabytes / median(turns.iter().map(|(_, floor)| floor[1]));
        println!("| {length} B | {ours:.1} | {floor:.1} | {processor:.2} | {elapsed:.2} |");
    }
    Ok(())
}

/// XORs everything into registers, with the widest vectors that the processor has.
fn xor_pass(bytes: &[u8]) -> u64 {
    let xor = |chunk| {
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx512f") {
            // SAFETY: the instructions were detected.
            return unsafe { xor_avx512(chunk) };
        } else if is_x86_feature_detected!("avx2") {
            // SAFETY: the instructions were detected.
            return unsafe { xor_avx2(chunk) };
        }
        xor_words(chunk)
    };
    bytes.par_chunks(4 << 20).map(xor).reduce(|| 0, |one, other| one ^ other)
}

#[inline(always)]
fn xor_words(bytes: &[u8]) -> u64 {
    bytes.as_chunks().0.iter().fold(0, |sum, word| sum ^ u64::from_ne_bytes(*word))
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx512f")]
fn xor_avx512(bytes: &[u8]) -> u64 {
    xor_words(bytes)
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2")]
fn xor_avx2(bytes: &[u8]) -> u64 {
    xor_words(bytes)
}
