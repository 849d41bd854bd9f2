//! An S3 server on loopback that misbehaves as a test tells it to. It checks no signature.

mod objects;

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use url::Url;

use self::objects::Objects;
use super::BUCKET;

const PIECE_BYTES: usize = 16 << 10;

/// What becomes of one request.
#[derive(Clone, Copy, Debug)]
pub enum Action {
    Serve,
    /// Answers with this status and code. With no code it sends a web page, as a proxy would.
    Refuse(u16, &'static str),
    /// Answers 503, and asks for a pause of so many seconds.
    RetryAfter(u64),
    /// Serves it after a while.
    Delay(Duration),
    /// Answers 500 after a while.
    FailAfter(Duration),
    /// Serves it at so many bytes a second, both ways.
    Pace(u32),
    /// Closes the connection after so many bytes of the reply's body.
    BreakAfter(usize),
    /// Serves it, and closes the connection in place of the reply.
    LoseReply,
    /// Serves it as if it had no `If-None-Match`.
    IgnoreCondition,
}

/// A request, without its body.
#[derive(Clone, Debug)]
pub struct Request {
    pub method: String,
    pub key: String,
    pub query: BTreeMap<String, String>,
    /// By their names in lower case.
    pub headers: BTreeMap<String, String>,
    pub arrived: Instant,
}

impl Request {
    pub fn is(&self, method: &str, part_of_key: &str) -> bool {
        self.method == method && self.key.contains(part_of_key)
    }

    /// The first and the last byte that it asks for.
    pub fn range(&self) -> Option<(usize, usize)> {
        let (first, last) = self.headers.get("range")?.strip_prefix("bytes=")?.split_once('-')?;
        Some((first.parse().ok()?, last.parse().ok()?))
    }

    pub fn body_bytes(&self) -> usize {
        self.headers.get("content-length").map_or(0, |length| length.parse().unwrap())
    }

    pub fn access_key(&self) -> &str {
        self.headers["authorization"].split(['=', '/']).nth(1).unwrap()
    }

    /// `None` at the end of the connection.
    fn read(connection: &mut impl BufRead) -> Option<Self> {
        let mut lines = connection.lines().map_while(Result::ok);
        let first = lines.next()?;
        let (method, target) = first.strip_suffix(" HTTP/1.1")?.split_once(' ')?;
        let header = |line: String| {
            line.split_once(": ").map(|(name, value)| (name.to_lowercase(), value.to_owned()))
        };
        let headers: BTreeMap<_, _> = lines.map_while(header).collect();
        // A request to a proxy has a whole URL as its target, which `join` keeps.
        let url =
            Url::parse(&format!("http://{}", headers.get("host")?)).ok()?.join(target).ok()?;
        let key = match url.host_str()?.starts_with(BUCKET) {
            true => url.path(),
            false => url.path().strip_prefix('/')?.strip_prefix(BUCKET)?,
        };
        let (key, query) = (key.trim_start_matches('/').into(), url.query_pairs().into_owned());
        Some(Self {
            method: method.into(),
            key,
            query: query.collect(),
            headers,
            arrived: Instant::now(),
        })
    }
}

struct Reply {
    status: u16,
    /// Whole lines.
    headers: String,
    body: Vec<u8>,
}

impl Reply {
    fn new(status: u16, body: impl Into<Vec<u8>>) -> Self {
        Self { status, headers: String::new(), body: body.into() }
    }

    /// Like some real servers, it repeats the access key.
    fn error(request: &Request, status: u16, code: &str) -> Self {
        let message = format!("Refused for {}", request.access_key());
        let body = match code {
            "" => format!("<html>{message}</html>"),
            _ => format!("<Error><Code>{code}</Code><Message>{message}</Message></Error>"),
        };
        Self::new(status, body)
    }

    fn with(mut self, name: &str, value: impl std::fmt::Display) -> Self {
        self.headers += &format!("{name}: {value}\r\n");
        self
    }
}

type Rule = Box<dyn FnMut(&Request) -> Action + Send>;

#[derive(Default)]
struct State {
    objects: Objects,
    rule: Option<Rule>,
    log: Vec<Request>,
}

/// It has one bucket, [`BUCKET`], and serves until the process ends.
pub struct Mock {
    address: SocketAddr,
    state: Arc<Mutex<State>>,
}

impl Mock {
    pub fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mock = Self { address: listener.local_addr().unwrap(), state: Arc::default() };
        let state = mock.state.clone();
        thread::spawn(move || {
            for connection in listener.incoming().flatten() {
                let state = state.clone();
                thread::spawn(move || serve(connection, &state));
            }
        });
        mock
    }

    pub fn endpoint(&self) -> String {
        format!("http://{}", self.address)
    }

    pub fn follow(&self, rule: impl FnMut(&Request) -> Action + Send + 'static) {
        self.state.lock().unwrap().rule = Some(Box::new(rule));
    }

    /// Does `action` to the requests that are `is_meant`, and serves the others.
    pub fn on(&self, is_meant: impl Fn(&Request) -> bool + Send + 'static, action: Action) {
        self.follow(move |request| if is_meant(request) { action } else { Action::Serve });
    }

    pub fn behave(&self) {
        self.state.lock().unwrap().rule = None;
    }

    /// The requests since the last call.
    pub fn take_log(&self) -> Vec<Request> {
        std::mem::take(&mut self.state.lock().unwrap().log)
    }

    /// How many objects have `part` in their keys.
    pub fn count(&self, part: &str) -> usize {
        self.state.lock().unwrap().objects.keys().filter(|key| key.contains(part)).count()
    }
}

fn serve(connection: TcpStream, state: &Mutex<State>) -> io::Result<()> {
    connection.set_nodelay(true)?;
    let (mut input, mut output) = (BufReader::new(&connection), &connection);
    while let Some(mut request) = Request::read(&mut input) {
        let action = {
            let mut state = state.lock().unwrap();
            state.log.push(request.clone());
            state.rule.as_mut().map_or(Action::Serve, |rule| rule(&request))
        };
        let pace = |piece: &[u8]| {
            if let Action::Pace(rate) = action {
                thread::sleep(Duration::from_secs(piece.len() as u64) / rate);
            }
        };
        let mut body = vec![0; request.body_bytes()];
        for piece in body.chunks_mut(PIECE_BYTES) {
            input.read_exact(piece)?;
            pace(piece);
        }
        match action {
            Action::Delay(time) | Action::FailAfter(time) => thread::sleep(time),
            Action::IgnoreCondition => drop(request.headers.remove("if-none-match")),
            _ => {}
        }
        let reply = match action {
            Action::Refuse(status, code) => Reply::error(&request, status, code),
            Action::FailAfter(_) => Reply::error(&request, 500, "InternalError"),
            Action::RetryAfter(seconds) => {
                Reply::error(&request, 503, "SlowDown").with("retry-after", seconds)
            }
            _ => state.lock().unwrap().objects.answer(&request, body),
        };
        let Reply { status, headers, body } = reply;
        let sent_bytes = match action {
            Action::LoseReply => return Ok(()),
            Action::BreakAfter(bytes) => bytes.min(body.len()),
            _ => body.len(),
        };
        let length = body.len();
        let head = format!("HTTP/1.1 {status} -\r\ncontent-length: {length}\r\n{headers}\r\n");
        output.write_all(head.as_bytes())?;
        if request.method == "HEAD" {
            continue;
        }
        for piece in body[..sent_bytes].chunks(PIECE_BYTES) {
            output.write_all(piece)?;
            pace(piece);
        }
        if sent_bytes < length {
            break;
        }
    }
    Ok(())
}
