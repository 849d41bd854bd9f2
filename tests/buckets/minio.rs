//! A real MinIO server on loopback, which lasts as long as its handle.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use tempfile::TempDir;

pub const BUCKET: &str = "tests";
pub const ACCESS_KEY: &str = "test-access-key";
pub const SECRET_KEY: &str = "test-secret-key";

pub struct Minio {
    home: TempDir,
    port: u16,
    process: Child,
}

impl Minio {
    /// Starts servers side by side, each with an empty [`BUCKET`].
    pub fn start(count: usize) -> Vec<Minio> {
        let listen = |_| TcpListener::bind("127.0.0.1:0").unwrap();
        let free: Vec<TcpListener> = (0..count).map(listen).collect();
        let start = |free: TcpListener| {
            let (home, port) = (TempDir::new().unwrap(), free.local_addr().unwrap().port());
            // The client cannot create a bucket, but the server takes a folder for one.
            fs::create_dir_all(home.path().join("data").join(BUCKET)).unwrap();
            drop(free);
            Minio { process: spawn(&home, port), home, port }
        };
        let mut servers: Vec<Minio> = free.into_iter().map(start).collect();
        servers.iter_mut().for_each(Minio::wait_until_ready);
        servers
    }

    pub fn endpoint(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    /// The server's data folder.
    pub fn data(&self) -> PathBuf {
        self.home.path().join("data")
    }

    /// How many multipart uploads have been started and not ended.
    pub fn unfinished_uploads(&self) -> usize {
        let files = walkdir::WalkDir::new(self.data().join(".minio.sys/multipart"));
        files.into_iter().flatten().filter(|file| file.file_name() == "xl.meta").count()
    }

    pub fn kill(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }

    /// Starts a killed server again, with its data.
    pub fn restart(&mut self) {
        self.process = spawn(&self.home, self.port);
        self.wait_until_ready();
    }

    fn wait_until_ready(&mut self) {
        let deadline = Instant::now() + Duration::from_secs(120);
        while !self.is_ready().unwrap_or(false) {
            let log = fs::read_to_string(self.home.path().join("log")).unwrap();
            assert!(self.process.try_wait().unwrap().is_none(), "MinIO has exited:\n{log}");
            assert!(Instant::now() < deadline, "MinIO does not answer:\n{log}");
            std::thread::sleep(Duration::from_millis(100));
        }
    }

    fn is_ready(&self) -> std::io::Result<bool> {
        let mut server = TcpStream::connect(("127.0.0.1", self.port))?;
        server.set_read_timeout(Some(Duration::from_secs(5)))?;
        server.write_all(b"GET /minio/health/cluster HTTP/1.0\r\nHost: 127.0.0.1\r\n\r\n")?;
        let mut status = [0; 12];
        server.read_exact(&mut status)?;
        Ok(status.ends_with(b"200"))
    }
}

impl Drop for Minio {
    fn drop(&mut self) {
        self.kill();
    }
}

fn spawn(home: &TempDir, port: u16) -> Child {
    let log = File::create(home.path().join("log")).unwrap();
    command(home.path(), port)
        .envs([("MINIO_ROOT_USER", ACCESS_KEY), ("MINIO_ROOT_PASSWORD", SECRET_KEY)])
        .stdout(log.try_clone().unwrap())
        .stderr(log)
        .spawn()
        .expect("cannot run DUPLET_MINIO")
}

/// A server that keeps its files in `home`, and has yet to be given its keys.
pub fn command(home: &Path, port: u16) -> Command {
    let program = std::env::var_os("DUPLET_MINIO").expect("set DUPLET_MINIO to MinIO's binary");
    let mut command = Command::new(program);
    command
        .args(["server", "--quiet", "--address", &format!("127.0.0.1:{port}")])
        .arg(home.join("data"))
        .env_clear()
        .env("HOME", home)
        .envs([("MINIO_UPDATE", "off"), ("MINIO_BROWSER", "off")]);
    command
}
