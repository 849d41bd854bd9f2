//! A server process on a scratch store, and short ways to talk to it.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::ops::Deref;
use std::process::{Child, Command};

use rustix::process::{Signal, kill_process};
use serde_json::Value;

use crate::client::{Client, Connection, Request, Response};
use crate::vault::{Run, Vault, pid_of};

pub const ACCESS_KEY: &str = "tester";
pub const SECRET_KEY: &str = "a-secret-for-tests";
pub const LOCALHOST_PEM: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/pir/localhost.pem");

/// The least that a part other than the last may have.
pub const PART_BYTES: usize = 5 << 20;

/// It is killed when this is dropped. Its standard error is in the vault's file `log`.
pub struct Server {
    child: Option<Child>,
    pub client: Client,
    pub report: Value,
}

impl Server {
    /// Serves the vault's store, which then has the bucket `box`.
    pub fn start(vault: &Vault, flags: &str) -> Self {
        let server = Self::on_port(vault, 0, flags);
        server.send("PUT", "/box", b"").is(200);
        server
    }

    pub fn on_port(vault: &Vault, port: u16, flags: &str) -> Self {
        Self::spawn(
            vault,
            with_key(vault.command(&format!("serve v --json --listen 127.0.0.1:{port} {flags}"))),
        )
    }

    /// `command` is that of any server which reports its URL as JSON.
    pub fn spawn(vault: &Vault, mut command: Command) -> Self {
        let log = File::options().create(true).append(true).open(vault.path("log")).unwrap();
        let (mut child, mut line) = (command.stderr(log).spawn().unwrap(), String::new());
        BufReader::new(child.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        let report: Value = serde_json::from_str(&line).unwrap();
        let url = report["url"].as_str().unwrap_or_else(|| panic!("{line}"));
        let address = url.split_once("://").unwrap().1.to_owned();
        let client =
            Client { address, access_key: ACCESS_KEY.into(), secret_key: SECRET_KEY.into() };
        Self { child: Some(child), client, report }
    }

    pub fn port(&self) -> u16 {
        self.client.address.rsplit(':').next().unwrap().parse().unwrap()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(pid_of(self.child.as_ref().unwrap()), signal).unwrap();
    }

    pub fn wait(mut self) -> Run {
        Run::of(self.child.take().unwrap())
    }

    /// A page of `--metrics`.
    pub fn page(&self, path: &str) -> Response {
        let address = self.report["metrics_url"].as_str().unwrap().replace("http://", "");
        Client { address, ..self.client.clone() }.send_as_it_is(&Request::new("GET", path), b"")
    }
}

pub fn with_key(mut command: Command) -> Command {
    command.env("DUPLET_ACCESS_KEY", ACCESS_KEY).env("DUPLET_SECRET_KEY", SECRET_KEY);
    command
}

impl Deref for Server {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if let Some(mut child) = self.child.take() {
            let _ = (child.kill(), child.wait());
        }
    }
}

impl Client {
    pub fn send(&self, method: &'static str, target: &str, body: impl AsRef<[u8]>) -> Response {
        self.send_with(Request::new(method, target), body)
    }

    pub fn send_with(&self, request: Request, body: impl AsRef<[u8]>) -> Response {
        self.send_as_it_is(&self.sign(request, body.as_ref().len() as u64), body.as_ref())
    }

    pub fn send_as_it_is(&self, request: &Request, body: &[u8]) -> Response {
        self.connect().unwrap().exchange(request, body).unwrap()
    }

    /// Sends the head of a request, and leaves the rest to the caller.
    pub fn begin(&self, request: Request, body_bytes: usize) -> Connection {
        let mut connection = self.connect().unwrap();
        connection.write(self.sign(request, body_bytes as u64).head()).unwrap();
        connection
    }

    /// Like `begin`, and returns once the server has asked for the body.
    pub fn begin_upload(&self, request: Request, body_bytes: usize) -> Connection {
        let mut connection = self.begin(request.header("expect", "100-continue"), body_bytes);
        connection.read_head().unwrap().is(100);
        connection
    }

    pub fn get(&self, target: &str) -> Response {
        self.send("GET", target, b"")
    }

    /// Returns the ETag.
    #[track_caller]
    pub fn put(&self, target: &str, body: impl AsRef<[u8]>) -> String {
        self.send("PUT", target, body).is(200).header("etag").to_owned()
    }

    #[track_caller]
    pub fn holds(&self, target: &str, bytes: impl AsRef<[u8]>) {
        assert!(self.get(target).is(200).body == bytes.as_ref(), "{target} has other bytes");
    }

    /// Starts a multipart upload, and returns the target that names it.
    pub fn start_upload(&self, path: &str) -> String {
        let response = self.send("POST", &format!("{path}?uploads"), b"").is(200);
        format!("{path}?uploadId={}", response.texts("UploadId")[0])
    }
}

/// The body that completes an upload of these numbers and ETags.
pub fn completion(parts: &[(u32, &str)]) -> String {
    let part = |(number, etag): &(u32, &str)| {
        format!("<Part><PartNumber>{number}</PartNumber><ETag>{etag}</ETag></Part>")
    };
    format!(
        "<CompleteMultipartUpload>{}</CompleteMultipartUpload>",
        String::from_iter(parts.iter().map(part))
    )
}

impl Response {
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    #[track_caller]
    pub fn is(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{:.500}", self.text());
        self
    }

    #[track_caller]
    pub fn fails(self, status: u16, code: &str) -> Self {
        assert_eq!(
            (self.status, self.texts("Code")),
            (status, vec![code.into()]),
            "{:.500}",
            self.text()
        );
        self
    }

    /// Empty if there is none.
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", String::as_str)
    }

    /// What each XML element of this name holds, still escaped.
    pub fn texts(&self, element: &str) -> Vec<String> {
        let (text, start, end) = (self.text(), format!("<{element}>"), format!("</{element}>"));
        text.split(&start).skip(1).map(|rest| rest.split(&end).next().unwrap().into()).collect()
    }
}
