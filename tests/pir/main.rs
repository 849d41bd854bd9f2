//! Private retrieval from real nodes, through the library and through the command.
#![cfg(feature = "pir")]

#[cfg(feature = "pir-http")]
mod command;
#[cfg(feature = "pir-http")]
mod fleet;
#[cfg(feature = "pir-http")]
mod http;
mod published;
mod server;
#[cfg(feature = "pir-http")]
mod tables;
