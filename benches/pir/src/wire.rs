//! Counts the bytes of real reads, with a relay in front of each server process.

use std::io::{self, BufRead, BufReader};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::thread::{self, JoinHandle};

use crate::Outcome;
use crate::published::{KEY, Published};

/// The record's length, the client's flags, and the servers that are up.
const CASES: [(usize, &[&str], usize); 7] = [
    (256, &[], 7),
    (4 << 10, &[], 7),
    (64 << 10, &[], 7),
    (4 << 10, &["--spare-sets", "0"], 7),
    (4 << 10, &["--spare-sets", "2"], 7),
    (4 << 10, &["--colluders", "2"], 7),
    (4 << 10, &[], 6),
];

pub fn measure(duplet: &Path, published: &Published) -> Outcome {
    let servers = published.nodes.iter().map(|node| Running::start(duplet, node));
    let servers = servers.collect::<Outcome<Vec<_>>>()?;
    println!("{} MiB; all HTTP bytes of one command, both ways.\n", published.bytes.len() >> 20);
    println!("| Record | Flags | Servers | kB |\n|---|---|---|---|");
    for (length, flags, alive) in CASES {
        let relays = servers[..alive].iter().map(|server| relay(server.address));
        let (urls, counts): (Vec<_>, Vec<_>) = relays.collect::<io::Result<_>>()?;
        let record = published.any_record(length);
        let range = format!("{}:{length}", record.start);
        let mut get = Command::new(duplet);
        get.args(["pir", "get", KEY, "--range", &range]).args(flags).arg("--server").args(urls);
        let output = get.output()?;
        let stderr = String::from_utf8_lossy(&output.stderr);
        assert!(output.stdout == published.bytes[record], "the read failed: {stderr}");

        let counts = counts.into_iter().map(|count| count.join().expect("a relay does not panic"));
        let kilobytes = counts.sum::<io::Result<u64>>()? as f64 / 1e3;
        println!("| {length} B | {} | {alive} | {kilobytes:.1} |", flags.join(" "));
    }
    Ok(())
}

/// Passes one connection on to `server`. The thread returns its bytes, both ways.
fn relay(server: SocketAddr) -> io::Result<(String, JoinHandle<io::Result<u64>>)> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let url = format!("http://{}", listener.local_addr()?);
    let count = thread::spawn(move || {
        let (near, far) = (listener.accept()?.0, TcpStream::connect(server)?);
        // A second connection is refused, so that none goes uncounted.
        drop(listener);
        thread::scope(|scope| {
            let down = scope.spawn(|| io::copy(&mut &far, &mut &near));
            let up = io::copy(&mut &near, &mut &far);
            far.shutdown(Shutdown::Write)?;
            Ok(up? + down.join().expect("a copy does not panic")?)
        })
    });
    Ok((url, count))
}

/// A server process, which ends when this is dropped.
struct Running {
    child: Child,
    address: SocketAddr,
}

impl Running {
    fn start(duplet: &Path, node: &Path) -> Outcome<Self> {
        let mut serve = Command::new(duplet);
        serve.args(["pir", "serve", "--listen", "127.0.0.1:0"]).arg(node).stdout(Stdio::piped());
        let mut running = Self { child: serve.spawn()?, address: ([127, 0, 0, 1], 0).into() };
        let mut line = String::new();
        BufReader::new(running.child.stdout.take().expect("it is piped")).read_line(&mut line)?;
        let (_, address) = line.trim().split_once("http://").ok_or("a server did not start")?;
        running.address = address.parse()?;
        Ok(running)
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
