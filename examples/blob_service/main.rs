//! A small service on duplet: `service.rs` is the service, and `tests.rs` fails disks under it.
//!
//! ```sh
//! cargo run --example blob_service -- STORE put NAME < FILE
//! cargo run --example blob_service -- STORE get NAME
//! cargo run --example blob_service -- STORE remove NAME
//! cargo run --example blob_service -- STORE watch
//! cargo test --example blob_service
//! ```

mod service;
#[cfg(test)]
mod tests;

use std::io;

use duplet::Options;

use crate::service::{Order, Result, Service};

const USAGE: &str = "usage: blob_service STORE (put NAME | get NAME | remove NAME | watch)";

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let arguments: Vec<&str> = arguments.iter().map(String::as_str).collect();
    let (directory, request) = arguments.split_first().ok_or(USAGE)?;
    let start = || -> Result<Service> {
        let store = Options::new().open_or_create(directory, &"simplex:3".parse()?)?;
        Ok(Service { store, order: Order::BlobFirst })
    };
    match *request {
        ["put", name] => start()?.upload(name, io::stdin().lock())?,
        ["get", name] => {
            let blob = start()?.download(name)?.ok_or("there is no such name")?;
            io::copy(&mut blob.reader(), &mut io::stdout().lock())?;
        }
        ["remove", name] => start()?.remove(name)?,
        ["watch"] => {
            let service = start()?;
            for problem in service.watch()? {
                println!("{problem}");
            }
            let health = service.store.health();
            println!("writable: {}; shards rebuilt: {}", health.writable, health.counters.repairs);
        }
        _ => return Err(USAGE.into()),
    }
    Ok(())
}
