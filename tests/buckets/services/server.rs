//! A real S3 server of any make on loopback, which lasts as long as its handle.

use std::error::Error;
use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use object_store::aws::{AwsAuthorizer, AwsCredential};
use object_store::client::{HttpConnector, HttpRequest, HttpRequestBody, ReqwestConnector};
use object_store::{Certificate, ClientOptions};
use tempfile::TempDir;

use crate::BUCKET;

/// In the form that Garage demands.
pub const ACCESS_KEY: &str = "GK0123456789abcdef01234567";
pub const SECRET_KEY: &str = "0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scheme {
    Http,
    Https,
}

/// Where a server is to listen and keep its files.
pub struct Setup {
    home: TempDir,
    pub port: u16,
    pub tls: Option<Tls>,
}

/// PEM files, under the names that MinIO expects.
pub struct Tls {
    pub certificate: PathBuf,
    pub key: PathBuf,
}

impl Setup {
    pub fn home(&self) -> &Path {
        self.home.path()
    }

    /// Runs in the server's folder, with nothing of this process's environment.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command.current_dir(self.home()).env_clear();
        command.envs([("HOME", self.home()), ("TMPDIR", self.home())]);
        command
    }

    pub fn endpoint(&self) -> String {
        format!("http{}://127.0.0.1:{}", if self.tls.is_some() { "s" } else { "" }, self.port)
    }

    pub fn key_file(&self) -> PathBuf {
        self.home().join("client-keys")
    }
}

impl Tls {
    fn write_in(folder: &Path) -> Self {
        let pem = include_str!("../../pir/localhost.pem");
        let blocks: Vec<_> = pem.split("-----BEGIN").map(|it| format!("-----BEGIN{it}")).collect();
        let tls = Self { certificate: folder.join("public.crt"), key: folder.join("private.key") };
        fs::create_dir(folder).unwrap();
        fs::write(&tls.certificate, &blocks[1]).unwrap();
        fs::write(&tls.key, &blocks[2]).unwrap();
        tls
    }
}

pub struct Server {
    pub setup: Setup,
    process: Child,
}

impl Server {
    /// Returns once it listens.
    pub fn start(scheme: Scheme, command: impl FnOnce(&Setup) -> Command) -> Self {
        let home = TempDir::new().unwrap();
        let tls = (scheme == Scheme::Https).then(|| Tls::write_in(&home.path().join("tls")));
        let setup = Setup { home, port: free_port(), tls };
        let keys =
            format!("aws_access_key_id = {ACCESS_KEY}\naws_secret_access_key = {SECRET_KEY}");
        fs::write(setup.key_file(), keys).unwrap();
        let log = File::create(setup.home().join("log")).unwrap();
        let process = command(&setup).stdout(log.try_clone().unwrap()).stderr(log).spawn();
        let mut server = Self { process: process.expect("cannot run the server"), setup };
        server.wait_until(|setup| Ok(TcpStream::connect(("127.0.0.1", setup.port)).map(drop)?));
        server
    }

    /// Creates [`BUCKET`], and returns once it takes objects.
    pub fn create_bucket(&mut self) {
        self.wait_until(|setup| put(setup, BUCKET, ""));
        self.wait_until(|setup| put(setup, &format!("{BUCKET}/ready"), "ready"));
    }

    fn wait_until(&mut self, attempt: impl Fn(&Setup) -> Result<(), Box<dyn Error>>) {
        let deadline = Instant::now() + Duration::from_secs(120);
        while let Err(error) = attempt(&self.setup) {
            let log = fs::read_to_string(self.setup.home().join("log")).unwrap();
            assert!(self.process.try_wait().unwrap().is_none(), "the server has exited:\n{log}");
            assert!(Instant::now() < deadline, "the server is not ready: {error}\n{log}");
            std::thread::sleep(Duration::from_millis(100));
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }
}

/// The path in an environment variable.
pub fn program(variable: &str) -> OsString {
    std::env::var_os(variable).unwrap_or_else(|| panic!("set {variable} to the server's binary"))
}

pub fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

/// Signed by hand, since the client has no call that creates a bucket.
fn put(setup: &Setup, path: &str, body: &str) -> Result<(), Box<dyn Error>> {
    let mut request = HttpRequest::new(HttpRequestBody::from(body.to_owned()));
    *request.method_mut() = "PUT".parse()?;
    *request.uri_mut() = format!("{}/{path}", setup.endpoint()).parse()?;
    request.headers_mut().insert("content-length", body.len().into());
    let keys =
        AwsCredential { key_id: ACCESS_KEY.into(), secret_key: SECRET_KEY.into(), token: None };
    AwsAuthorizer::new(&keys, "s3", "us-east-1").try_authorize(&mut request, None)?;

    let mut options = ClientOptions::new().with_allow_http(true).with_no_system_certificates(true);
    if let Some(tls) = &setup.tls {
        options =
            options.with_root_certificate(Certificate::from_pem(&fs::read(&tls.certificate)?)?);
    }
    let client = ReqwestConnector::default().connect(&options)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    match runtime.block_on(client.execute(request))?.status() {
        status if status.is_success() => Ok(()),
        status => Err(format!("PUT /{path}: {status}").into()),
    }
}
