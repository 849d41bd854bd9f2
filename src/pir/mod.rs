//! Private retrieval: read a record so that no single node learns which.

mod choose;
mod client;
mod polynomial;
mod roster;
mod round;
mod scan;
mod shape;
mod table;
#[cfg(test)]
mod tests;
mod transport;
mod wire;

pub use client::{Client, ClientOptions};
pub use table::Table;
pub use transport::{Request, Transport};

/// The one source of secrets. It bypasses the store's environment, which tests seed.
fn fill_from_system(bytes: &mut [u8]) -> crate::Result<()> {
    getrandom::fill(bytes).map_err(|cause| {
        crate::Error::io("draw random bytes", std::io::Error::other(cause.to_string()))
    })
}
