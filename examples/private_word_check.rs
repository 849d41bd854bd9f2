//! Checks words against a word list, without any one node learning which.
//!
//! ```sh
//! cargo run --example private_word_check -- /usr/share/dict/words necessary neccessary
//! ```
//!
//! All seven servers run in this process, which shows the calls but hides nothing. For privacy,
//! each node needs its own machine and operator, and a `Transport` that encrypts.

use std::error::Error;
use std::process::ExitCode;

use duplet::pir::{Client, Server, Table};
use duplet::{Options, PutOptions};

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let outcome = match arguments.split_first() {
        Some((list, words)) if !words.is_empty() => check(list, words),
        _ => Err("usage: private_word_check WORD_LIST WORD...".into()),
    };
    outcome
        .inspect_err(|error| eprintln!("{error}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

fn check(list: &str, words: &[String]) -> Result<(), Box<dyn Error>> {
    // The publisher spreads the table over seven nodes.
    let scratch = tempfile::tempdir()?;
    let nodes: Vec<_> = (0..7).map(|node| scratch.path().join(format!("node-{node}"))).collect();
    let store = Options::new().nodes(&nodes).create_on_nodes(&"simplex:3".parse()?)?;
    let table = Table::from_file(list)?;
    let info = table.publish(&store, "words", PutOptions::new())?;
    println!("published {} words in {} bytes", table.entries(), info.size());

    // Each operator serves one of them.
    let servers = nodes.iter().map(Server::open).collect::<Result<Vec<_>, _>>()?;

    // A user asks all seven, and pays the same for any word.
    let mut client = Client::connect(servers.as_slice(), "words")?;
    for word in words {
        let before = client.traffic_bytes();
        let verdict =
            if client.lookup(word.as_bytes())?.is_some() { "listed" } else { "not listed" };
        println!("{word:?} is {verdict} ({} bytes of traffic)", client.traffic_bytes() - before);
    }
    Ok(())
}
