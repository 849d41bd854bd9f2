//! A small S3 client on plain TCP. The tests of `duplet serve` use it too, since it can send a
//! request in pieces, or one that no SDK would.

use std::collections::BTreeMap;
use std::fmt::Write as _;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256};

const ALGORITHM: &str = "AWS4-HMAC-SHA256";
const UNSIGNED: &str = "UNSIGNED-PAYLOAD";
const PAYLOAD_HASH: &str = "x-amz-content-sha256";

/// Only there so that a hang is an error.
const PATIENCE: Duration = Duration::from_secs(300);

#[derive(Clone)]
pub struct Client {
    /// `HOST:PORT`.
    pub address: String,
    pub access_key: String,
    pub secret_key: String,
}

#[derive(Clone)]
pub struct Request {
    pub method: &'static str,
    /// These two are not yet encoded.
    pub path: String,
    pub query: BTreeMap<String, String>,
    pub headers: BTreeMap<String, String>,
    pub time: jiff::Timestamp,
}

pub struct Response {
    pub status: u16,
    /// With names in small letters.
    pub headers: BTreeMap<String, String>,
    pub body: Vec<u8>,
}

pub struct Connection(pub BufReader<TcpStream>);

impl Request {
    /// `target` is a path, and perhaps a query such as `?uploads&prefix=a`. Nothing in it is encoded.
    pub fn new(method: &'static str, target: &str) -> Self {
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let pairs = query.split_terminator('&').map(|it| it.split_once('=').unwrap_or((it, "")));
        let query = pairs.map(|(name, value)| (name.into(), value.into())).collect();
        Self {
            method,
            path: path.into(),
            query,
            headers: BTreeMap::new(),
            time: jiff::Timestamp::now(),
        }
    }

    #[must_use]
    pub fn header(mut self, name: &str, value: impl ToString) -> Self {
        self.headers.insert(name.into(), value.to_string());
        self
    }

    fn date(&self) -> String {
        self.time.strftime("%Y%m%dT%H%M%SZ").to_string()
    }

    fn scope(&self) -> String {
        format!("{}/us-east-1/s3/aws4_request", &self.date()[..8])
    }

    fn header_names(&self) -> String {
        Vec::from_iter(self.headers.keys().map(String::as_str)).join(";")
    }

    fn encoded_path(&self) -> String {
        encode(&self.path).replace("%2F", "/")
    }

    fn encoded_query(&self) -> String {
        let pairs =
            self.query.iter().map(|(name, value)| format!("{}={}", encode(name), encode(value)));
        Vec::from_iter(pairs).join("&")
    }

    /// What goes on the wire before the body.
    pub fn head(&self) -> String {
        let mark = if self.query.is_empty() { "" } else { "?" };
        let mut head = format!(
            "{} {}{mark}{} HTTP/1.1\r\n",
            self.method,
            self.encoded_path(),
            self.encoded_query()
        );
        self.headers.iter().for_each(|(name, value)| _ = write!(head, "{name}: {value}\r\n"));
        head + "\r\n"
    }
}

impl Client {
    pub fn connect(&self) -> io::Result<Connection> {
        let stream = TcpStream::connect(&self.address)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        Ok(Connection(BufReader::new(stream)))
    }

    /// Signs the request in its headers, for a body of this length. The body itself is not signed,
    /// unless the request has its hash.
    pub fn sign(&self, mut request: Request, body_bytes: u64) -> Request {
        let date = request.date();
        request.headers.entry(PAYLOAD_HASH.into()).or_insert(UNSIGNED.into());
        let request = request.header("host", &self.address).header("x-amz-date", date);
        let authorization = format!(
            "{ALGORITHM} Credential={}/{}, SignedHeaders={}, Signature={}",
            self.access_key,
            request.scope(),
            request.header_names(),
            self.signature_of(&request)
        );
        request.header("authorization", authorization).header("content-length", body_bytes)
    }

    /// Signs the request in its query.
    pub fn presign(&self, request: Request, seconds: u64) -> Request {
        let mut request = request.header("host", &self.address);
        let parameters = [
            ("Algorithm", ALGORITHM.into()),
            ("Credential", format!("{}/{}", self.access_key, request.scope())),
            ("Date", request.date()),
            ("Expires", seconds.to_string()),
            ("SignedHeaders", request.header_names()),
        ];
        request.query.extend(parameters.map(|(name, value)| (format!("X-Amz-{name}"), value)));
        let signature = self.signature_of(&request);
        request.query.insert("X-Amz-Signature".into(), signature);
        request
    }

    fn signature_of(&self, request: &Request) -> String {
        let mut text = format!(
            "{}\n{}\n{}\n",
            request.method,
            request.encoded_path(),
            request.encoded_query()
        );
        request.headers.iter().for_each(|(name, value)| _ = writeln!(text, "{name}:{value}"));
        let payload = request.headers.get(PAYLOAD_HASH).map_or(UNSIGNED, String::as_str);
        _ = write!(text, "\n{}\n{payload}", request.header_names());
        self.signature(ALGORITHM, request, &sha256(text.as_bytes()))
    }

    /// Signs `text` for the time of `request`.
    pub fn signature(&self, algorithm: &str, request: &Request, text: &str) -> String {
        let (date, scope) = (request.date(), request.scope());
        let message = format!("{algorithm}\n{date}\n{scope}\n{text}");
        let hmac = |key: Vec<u8>, text: &str| {
            let hmac = Hmac::<Sha256>::new_from_slice(&key).expect("a key may have any length");
            hmac.chain_update(text).finalize().into_bytes().to_vec()
        };
        hex(&scope
            .split('/')
            .chain([&*message])
            .fold(format!("AWS4{}", self.secret_key).into(), hmac))
    }
}

impl Connection {
    pub fn write(&mut self, bytes: impl AsRef<[u8]>) -> io::Result<()> {
        self.0.get_mut().write_all(bytes.as_ref())
    }

    /// Sends a request as it is, and reads all of the response.
    pub fn exchange(&mut self, request: &Request, body: &[u8]) -> io::Result<Response> {
        self.write(request.head())?;
        self.write(body)?;
        if request.method == "HEAD" { self.read_head() } else { self.read_response() }
    }

    pub fn read_response(&mut self) -> io::Result<Response> {
        let mut response = self.read_head()?;
        response.body.resize(response.content_length() as usize, 0);
        self.0.read_exact(&mut response.body)?;
        Ok(response)
    }

    /// Leaves the body to be read.
    pub fn read_head(&mut self) -> io::Result<Response> {
        let mut lines = self.0.by_ref().lines();
        let first = lines.next().ok_or(io::ErrorKind::UnexpectedEof)??;
        let status = first.split(' ').nth(1).and_then(|status| status.parse().ok());
        let status = status.ok_or_else(|| io::Error::other(format!("{first:?} is not HTTP")))?;
        let mut headers = BTreeMap::new();
        while let Some((name, value)) =
            lines.next().ok_or(io::ErrorKind::UnexpectedEof)??.split_once(':')
        {
            headers.insert(name.to_ascii_lowercase(), value.trim().to_owned());
        }
        Ok(Response { status, headers, body: Vec::new() })
    }
}

impl Response {
    pub fn content_length(&self) -> u64 {
        self.headers.get("content-length").and_then(|it| it.parse().ok()).unwrap_or_default()
    }
}

pub fn sha256(bytes: &[u8]) -> String {
    hex(&Sha256::digest(bytes))
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn encode(text: &str) -> String {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.~".contains(&byte);
    text.bytes()
        .map(|it| if is_plain(it) { char::from(it).into() } else { format!("%{it:02X}") })
        .collect()
}
