//! A server process on loopback, with an empty bucket.

use std::io;
use std::net::TcpListener;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use duplet::Store;

use super::super::probe::peak_bytes_of;
use super::super::trees::command;
use super::super::trial::Trial;
use super::super::workloads::Scratch;
use super::client::{Client, Request};

pub const BUCKET: &str = "/bench";

#[derive(Clone, Copy)]
pub enum Kind {
    Duplet,
    /// MinIO with its default of direct I/O, or through the page cache. Each is better at some loads.
    Minio {
        is_direct: bool,
    },
}

impl Kind {
    pub const ALL: [Self; 3] =
        [Self::Duplet, Self::Minio { is_direct: true }, Self::Minio { is_direct: false }];
}

pub struct Server {
    process: Child,
    pub client: Client,
    _home: Scratch,
}

impl Server {
    pub fn start(trial: &Trial, kind: Kind) -> io::Result<Self> {
        let (home, address) =
            (trial.scratch()?, TcpListener::bind("127.0.0.1:0")?.local_addr()?.to_string());
        let client = Client {
            address,
            access_key: "bench".into(),
            secret_key: format!("{:032x}", fastrand::u128(..)),
        };
        let mut server;
        match kind {
            Kind::Duplet => {
                Store::create(home.path(), &trial.layout)?;
                server = command(trial)?;
                server.arg("serve").arg(home.path()).args(["--listen", &client.address]);
                server.envs([
                    ("DUPLET_ACCESS_KEY", &client.access_key),
                    ("DUPLET_SECRET_KEY", &client.secret_key),
                ]);
            }
            Kind::Minio { is_direct } => {
                server = Command::new(&trial.settings.minio);
                server
                    .args(["server", "--quiet", "--address", &client.address, "--certs-dir"])
                    .arg(home.path());
                server
                    .arg(home.path().join(format!("node-{{1...{}}}", trial.layout.nodes())))
                    .envs([
                        ("MINIO_ROOT_USER", &*client.access_key),
                        ("MINIO_ROOT_PASSWORD", &client.secret_key),
                        (
                            "MINIO_STORAGE_CLASS_STANDARD",
                            &format!("EC:{}", trial.layout.survives()),
                        ),
                        ("MINIO_API_ODIRECT", if is_direct { "on" } else { "off" }),
                        ("MINIO_SCANNER_SPEED", "slowest"),
                        ("MINIO_BROWSER", "off"),
                        ("MINIO_UPDATE", "off"),
                        // Without this it refuses directories on the system's disk.
                        ("MINIO_ROOTDRIVE_THRESHOLD_SIZE", "1MiB"),
                    ]);
            }
        }
        let process = server.stdout(Stdio::null()).spawn();
        let name = server.get_program();
        let process =
            process.map_err(|cause| io::Error::other(format!("cannot run {name:?}: {cause}")))?;
        let (mut running, started) = (Self { process, client, _home: home }, Instant::now());
        while !running.create_bucket().is_ok_and(|status| status == 200) {
            if running.process.try_wait()?.is_some() || started.elapsed() > Duration::from_secs(60)
            {
                return Err(io::Error::other(format!("{name:?} served nothing")));
            }
            std::thread::sleep(Duration::from_millis(50));
        }
        Ok(running)
    }

    pub fn peak_bytes(&self) -> io::Result<u64> {
        peak_bytes_of(self.process.id())
    }

    fn create_bucket(&self) -> io::Result<u16> {
        let request = self.client.sign(Request::new("PUT", BUCKET), 0);
        Ok(self.client.connect()?.exchange(&request, b"")?.status)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = (self.process.kill(), self.process.wait());
    }
}
