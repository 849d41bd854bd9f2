//! The client's transport: each message is the body of one POST.
//!
//! Invariant: a request goes once, straight to the server that the user named. A proxy would see
//! every server's traffic, and a redirect or a repeat could hand one server two queries.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::path::Path;
use std::time::Duration;

use duplet::pir::{Request, Transport};
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use reqwest::{Certificate, Response, StatusCode, Url};
use tokio::runtime::Runtime;

use super::address::LOCALHOST;
use crate::failure::{Failure, Outcome};
use crate::http::{IDLE_TIMEOUT, read_certificates};

/// The longest refusal that is shown.
const MAX_REFUSAL_BYTES: usize = 1024;

pub struct Link {
    servers: Vec<Url>,
    http: reqwest::Client,
    timeout: Duration,
    runtime: Runtime,
}

impl Link {
    /// `authorities` is a PEM file of certificates to trust in place of the system's.
    pub fn new(servers: Vec<Url>, authorities: Option<&Path>, timeout: Duration) -> Outcome<Self> {
        let loopback = [Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()];
        let mut builder = reqwest::Client::builder()
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none())
            .retry(reqwest::retry::never())
            .http1_only()
            .dns_resolver(SystemResolver)
            .resolve_to_addrs(LOCALHOST, &loopback.map(|address| SocketAddr::new(address, 0)))
            .pool_idle_timeout(IDLE_TIMEOUT / 2)
            .timeout(timeout);
        let unusable = |error| Failure::usage(format!("cannot set up TLS: {}", root_cause(&error)));
        if let Some(path) = authorities {
            let trusted =
                read_certificates(path)?.into_iter().map(|der| Certificate::from_der(&der));
            builder =
                builder.tls_certs_only(trusted.collect::<Result<Vec<_>, _>>().map_err(unusable)?);
        } else if servers.iter().all(|url| url.scheme() == "http") {
            // The system's certificates take time to load, and there may be none.
            builder = builder.tls_certs_only([]);
        }
        let http = builder.build().map_err(unusable)?;
        Ok(Self { servers, http, timeout, runtime: super::runtime()? })
    }
}

impl Transport for Link {
    fn servers(&self) -> Vec<String> {
        self.servers.iter().map(Url::to_string).collect()
    }

    fn exchange(&mut self, requests: &[Request]) -> Vec<io::Result<Vec<u8>>> {
        let start = |request: &Request| {
            let post = self.http.post(self.servers[request.server()].clone());
            let post = post.body(request.message().to_vec());
            let (limit_bytes, timeout) = (request.reply_limit_bytes(), self.timeout);
            self.runtime.spawn(async move {
                let reply = async { receive(post.send().await?, limit_bytes).await }.await;
                reply.unwrap_or_else(|error| match error.is_timeout() {
                    true => Err(format!("it did not answer within {timeout:?} (--timeout)")),
                    false => Err(root_cause(&error)),
                })
            })
        };
        let under_way: Vec<_> = requests.iter().map(start).collect();
        (under_way.into_iter())
            .map(|task| self.runtime.block_on(task)?.map_err(io::Error::other))
            .collect()
    }
}

/// Looks names up as the default resolver does, but fails tidily without a thread to do it on.
struct SystemResolver;

impl Resolve for SystemResolver {
    fn resolve(&self, name: Name) -> Resolving {
        Box::pin(async move {
            let addresses = super::unblock(move || (name.as_str(), 0).to_socket_addrs()).await??;
            Ok(Box::new(addresses) as Addrs)
        })
    }
}

/// The body of a reply, or why it is none.
async fn receive(
    mut response: Response,
    limit_bytes: usize,
) -> reqwest::Result<Result<Vec<u8>, String>> {
    let status = response.status();
    let limit_bytes = if status == StatusCode::OK { limit_bytes } else { MAX_REFUSAL_BYTES };
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await? {
        if body.len() + chunk.len() > limit_bytes {
            return Ok(Err(format!("its reply ({status}) is over {limit_bytes} bytes long")));
        }
        body.extend_from_slice(&chunk);
    }
    Ok(match status {
        StatusCode::OK => Ok(body),
        _ => Err(format!("it replied {status}: {:?}", String::from_utf8_lossy(&body).trim())),
    })
}

/// The outer errors only repeat the URL.
fn root_cause(mut error: &dyn std::error::Error) -> String {
    while let Some(cause) = error.source() {
        error = cause;
    }
    error.to_string()
}
