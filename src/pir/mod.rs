//! Private retrieval: read a record so that no single node learns which.
//!
//! An object is published by a [pinned](crate::PutOptions::pinned) put. Each node then runs a
//! [`Server`], which needs no other node. A [`Client`] sends every server a query that on its own
//! is uniformly random, and puts the record together from the answers. How the messages travel is
//! up to a [`Transport`]; the `duplet pir` command has one for HTTP and TLS.
//!
//! ```
//! use duplet::pir::{Client, Server, Table};
//! use duplet::{Options, PutOptions};
//!
//! # let scratch = tempfile::tempdir()?;
//! let nodes: Vec<_> = (0..7).map(|node| scratch.path().join(format!("node-{node}"))).collect();
//! let store = Options::new().nodes(&nodes).create_on_nodes(&"simplex:3".parse()?)?;
//! let table = Table::new([("ash", "Fraxinus"), ("elm", "Ulmus")])?;
//! table.publish(&store, "trees", PutOptions::new())?;
//!
//! // For privacy, each of these would run on a machine of its own, under its own operator.
//! let servers = nodes.iter().map(Server::open).collect::<Result<Vec<_>, _>>()?;
//! let mut client = Client::connect(servers.as_slice(), "trees")?;
//! assert_eq!(client.lookup(b"elm")?, Some(b"Ulmus".to_vec()));
//! assert_eq!(client.lookup(b"oak")?, None);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # What is hidden
//!
//! One server alone learns nothing of the record's place, however much it computes. It does learn
//! who asks and when, the object's key, the length of the range, and whether its start is a
//! multiple of that length.
//!
//! **Two servers that collude learn the record**, unless [`ClientOptions::colluders`] says to
//! guard against that. So does anyone who can read the traffic of two. **Nodes on one machine, or
//! under one operator, give no privacy at all.**

mod choose;
mod client;
mod lines;
mod offer;
mod polynomial;
mod roster;
mod round;
mod scan;
mod server;
mod shape;
mod table;
#[cfg(test)]
mod tests;
mod transport;
mod wire;

pub use client::{Client, ClientOptions};
pub use server::Server;
pub use table::Table;
pub use transport::{Request, Transport};

/// The one source of secrets. It bypasses the store's environment, which tests seed.
fn fill_from_system(bytes: &mut [u8]) -> crate::Result<()> {
    getrandom::fill(bytes).map_err(|cause| {
        crate::Error::io("draw random bytes", std::io::Error::other(cause.to_string()))
    })
}
