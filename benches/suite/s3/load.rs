//! What the clients do. Each has a thread and a connection of its own, and bodies are not signed.

use std::io::{self, Read};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use super::client::{Client, Connection, Request};
use super::server::BUCKET;

/// An object is this, again and again.
static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut noise = vec![0; 1 << 20];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    noise
});

pub struct Load<'c> {
    pub client: &'c Client,
    pub name: &'c str,
    pub bytes: u64,
    pub connections: usize,
    /// Each connection makes at least one request, and starts none after this.
    pub time: Duration,
}

impl Load<'_> {
    /// Puts under new keys. Returns the bytes a second, and how many objects each connection put.
    pub fn put(&self) -> io::Result<(f64, Vec<usize>)> {
        self.run(|connection, thread, count| {
            put(self.client, connection, &self.path(thread, count), self.bytes)
        })
    }

    /// Gets those objects in turn, and returns the bytes a second.
    pub fn get(&self, counts: &[usize]) -> io::Result<f64> {
        let path = |thread: usize, count: usize| self.path(thread, count % counts[thread]);
        Ok(self
            .run(|connection, thread, count| {
                get(self.client, connection, &path(thread, count), self.bytes)
            })?
            .0)
    }

    fn path(&self, thread: usize, count: usize) -> String {
        format!("{BUCKET}/{}/{thread}/{count}", self.name)
    }

    fn run(
        &self,
        request: impl Fn(&mut Connection, usize, usize) -> io::Result<()> + Sync,
    ) -> io::Result<(f64, Vec<usize>)> {
        let started = Instant::now();
        let counts = on_threads(self.connections, |thread| {
            let (mut connection, mut count) = (self.client.connect()?, 0);
            while count == 0 || started.elapsed() < self.time {
                request(&mut connection, thread, count)?;
                count += 1;
            }
            Ok(count)
        })?;
        let bytes = counts.iter().sum::<usize>() as f64 * self.bytes as f64;
        Ok((bytes / started.elapsed().as_secs_f64(), counts))
    }
}

/// Many clients at once, each of which puts an object and gets it, at least once. Any failure is an error.
pub struct Crowd {
    pub slowest: Duration,
    pub bytes_per_second: f64,
}

impl Crowd {
    pub fn run(client: &Client, clients: usize, time: Duration) -> io::Result<Self> {
        let started = Instant::now();
        let each = on_threads(clients, |thread| {
            let (bytes, path) =
                ([4 << 10, 1 << 20, 8 << 20][thread % 3], format!("{BUCKET}/crowd/{thread}"));
            let (mut connection, mut slowest, mut moved) = (client.connect()?, Duration::ZERO, 0);
            while moved == 0 || started.elapsed() < time {
                for request in [put, get] {
                    let began = Instant::now();
                    request(client, &mut connection, &path, bytes)?;
                    (slowest, moved) = (slowest.max(began.elapsed()), moved + bytes);
                }
            }
            Ok((slowest, moved))
        })?;
        let moved: u64 = each.iter().map(|it| it.1).sum();
        let slowest = each.iter().map(|it| it.0).max().unwrap_or_default();
        Ok(Self { slowest, bytes_per_second: moved as f64 / started.elapsed().as_secs_f64() })
    }
}

fn on_threads<T: Send>(
    count: usize,
    work: impl Fn(usize) -> io::Result<T> + Sync,
) -> io::Result<Vec<T>> {
    std::thread::scope(|scope| {
        let work = &work;
        let threads: Vec<_> = (0..count).map(|thread| scope.spawn(move || work(thread))).collect();
        threads.into_iter().map(|thread| thread.join().expect("a client panicked")).collect()
    })
}

fn put(client: &Client, connection: &mut Connection, path: &str, bytes: u64) -> io::Result<()> {
    connection.write(client.sign(Request::new("PUT", path), bytes).head())?;
    for offset in (0..bytes).step_by(NOISE.len()) {
        connection.write(&NOISE[..NOISE.len().min((bytes - offset) as usize)])?;
    }
    expect(connection.read_response()?.status == 200, "put", path)
}

/// The length and the end of the object are checked.
fn get(client: &Client, connection: &mut Connection, path: &str, bytes: u64) -> io::Result<()> {
    connection.write(client.sign(Request::new("GET", path), 0).head())?;
    let head = connection.read_head()?;
    expect(head.status == 200 && head.content_length() == bytes, "get", path)?;
    let mut buffer = vec![0; bytes.min(256 << 10) as usize];
    for offset in (0..bytes).step_by(buffer.len()) {
        buffer.truncate((bytes - offset) as usize);
        connection.0.read_exact(&mut buffer)?;
    }
    let last = (bytes as usize - buffer.len()) % NOISE.len();
    expect(buffer == NOISE[last..][..buffer.len()], "get", path)
}

fn expect(is_right: bool, verb: &str, path: &str) -> io::Result<()> {
    if is_right { Ok(()) } else { Err(io::Error::other(format!("the {verb} of {path} failed"))) }
}
