//! `duplet serve`, as a real process on loopback.
#![cfg(feature = "serve")]

mod access;
mod bodies;
mod care;
#[path = "../../benches/suite/s3/client.rs"]
mod client;
mod clients;
mod conditions;
mod faults;
mod limits;
mod listing;
mod multipart;
mod objects;
mod server;
#[allow(dead_code, reason = "the command's other tests use the rest")]
#[path = "../cli/vault.rs"]
mod vault;
