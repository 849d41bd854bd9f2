//! Opens an `s3://` node from its `[remote.ALIAS]` table.
//!
//! Invariant: a client is built only with an endpoint and keys that the user named. Left to itself
//! it would fall back on Amazon's endpoint, and ask an instance metadata address for keys. Nothing
//! here makes a request, and no message repeats a value that could be a secret.

mod impatient;
mod key_file;
mod keys;
mod pool;
mod retry;
mod wire;

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use hyper_util::client::proxy::matcher::Matcher;
use object_store::aws::AmazonS3Builder;
use object_store::client::{HttpClient, HttpConnector};
use object_store::path::Path;
use object_store::{ClientOptions, RetryConfig};
use url::Url;

use self::impatient::Impatient;
use self::keys::{Keys, Variables};
use self::pool::{Pool, Trust};
use self::retry::Retrying;
use self::wire::Wire;
use super::failure::explain;
use super::upload::PART_BYTES_RANGE;
use super::{BucketNode, Extras, site};
use crate::node::{NodeIo, Opening, Remote, is_local_fault};
use crate::text::read_text;
use crate::{Error, Result};

/// Leaves room for duplet's own names in S3's 1,024 bytes.
const MAX_PREFIX_BYTES: usize = 800;
/// Several times the CA certificates of a whole system.
const MAX_FILE_BYTES: u64 = 4 << 20;
/// How long a request waits for such a file. Its disk may hang, or there may be no thread to read it.
const FILE_WAIT: Duration = Duration::from_secs(1);

pub(crate) fn open_s3(
    remote: &Remote,
    bucket: &str,
    prefix: &str,
    opening: Opening<'_>,
) -> Result<Arc<dyn NodeIo>> {
    let variables = |name: &str| std::env::var(name).ok();
    Ok(Arc::new(open(remote, bucket, prefix, opening, &variables)?))
}

pub(super) fn open(
    remote: &Remote,
    bucket: &str,
    prefix: &str,
    opening: Opening<'_>,
    variables: Variables<'_>,
) -> Result<BucketNode> {
    let in_table = |problem: String| {
        let alias = remote.alias.escape_debug();
        Error::invalid(format!("[remote.{alias}] in duplet.toml: {problem}"))
    };
    let endpoint = endpoint(remote).map_err(|problem| in_table(problem.into()))?;
    let keys = Keys::new(remote, opening.directory, variables).map_err(in_table)?;
    if remote.part_size.is_some_and(|bytes| !PART_BYTES_RANGE.contains(&bytes)) {
        return Err(in_table("`part_size` must be from \"5 MiB\" to \"5 GiB\"".into()));
    }
    // Servers other than Amazon's mostly sign with this region, wherever they are.
    let region = remote.region.as_deref().unwrap_or("us-east-1");
    if !is_plain(region, "-_") {
        return Err(in_table(format!("{region:?} is not a region such as \"eu-west-1\"")));
    }
    if !is_plain(bucket, "-_.") || bucket.starts_with('.') || bucket.len() > 255 {
        let message =
            format!("{bucket:?} is not a bucket's name: use letters, digits, '-' and '.'");
        return Err(Error::invalid(message));
    }
    let root = Path::parse(prefix).ok().filter(|_| prefix.len() <= MAX_PREFIX_BYTES).ok_or_else(|| {
        Error::invalid(format!(
            "{prefix:?} cannot be a prefix in a bucket: it may have {MAX_PREFIX_BYTES} bytes, with \
             no control character and no empty, \".\" or \"..\" segment"
        ))
    })?;

    let base = match remote.virtual_host {
        true => virtual_host(&endpoint, bucket).map_err(in_table)?,
        false => endpoint.clone(),
    };
    let pool = Arc::new(Pool::new(match &remote.ca_file {
        _ if endpoint.scheme() == "http" => Trust::Nobody,
        Some(path) => Trust::File(opening.directory.join(path)),
        None => Trust::System,
    }));
    // Loading now spares the first request a thread. If it fails, each request tries again.
    match keys.load().and_then(|_| pool.load()) {
        Err(cause) if is_local_fault(&cause) => {
            return Err(Error::io("set up the S3 client", cause));
        }
        Err(cause) if !opening.may_be_away => return Err(in_table(cause.to_string())),
        _ => {}
    }

    let builder = AmazonS3Builder::new()
        .with_endpoint(base.as_str().trim_end_matches('/'))
        .with_virtual_hosted_style_request(remote.virtual_host)
        .with_region(region)
        .with_bucket_name(bucket)
        .with_credentials(Arc::new(keys))
        .with_http_connector(Transport::new(&base, pool, opening.io_timeout))
        // The transport does the retrying.
        .with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() });
    let build = |builder: AmazonS3Builder| {
        let client = builder.build().map(Arc::new);
        client.map_err(|error| Error::io("set up the S3 client", explain(error)))
    };
    let client = build(builder.clone().with_disable_bulk_delete(true))?;
    let extras = Extras {
        uploads: Some(client.clone()),
        bulk_deleter: Some(build(builder)?),
        part_bytes: remote.part_size,
    };
    let address = format!("{}/{bucket}/{root}", endpoint.as_str().trim_end_matches('/'));
    let site = site(endpoint.host_str().unwrap_or_default(), address);
    Ok(BucketNode::new(client, extras, root, site))
}

/// The layers of HTTP under one node.
#[derive(Debug)]
struct Transport(HttpClient);

impl Transport {
    fn new(base: &Url, pool: Arc<Pool>, io_timeout: Duration) -> Self {
        let wire = HttpClient::new(Wire { pool, io_timeout });
        let client = HttpClient::new(Impatient::new(wire));
        Self(HttpClient::new(Retrying { client, io_timeout, proxy_variable: proxy_variable(base) }))
    }
}

impl HttpConnector for Transport {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(self.0.clone())
    }
}

/// The environment variable by which the HTTP client will reach `url` through a proxy.
fn proxy_variable(url: &Url) -> Option<&'static str> {
    Matcher::from_env().intercept(&url.as_str().parse().ok()?)?;
    let [upper, lower] = match url.scheme() {
        "http" => ["HTTP_PROXY", "http_proxy"],
        _ => ["HTTPS_PROXY", "https_proxy"],
    };
    let is_set = |name: &&str| std::env::var_os(name).is_some_and(|value| !value.is_empty());
    [upper, lower, "ALL_PROXY", "all_proxy"].into_iter().find(is_set)
}

/// Reads a file that the remote's settings name. Without it the node is away.
fn read_named_file(path: &std::path::Path, what: &str) -> io::Result<String> {
    read_text(path, MAX_FILE_BYTES, what).map_err(|error| {
        let local_fault = error.io_error().filter(|cause| is_local_fault(cause));
        match local_fault.and_then(io::Error::raw_os_error) {
            Some(code) => io::Error::from_raw_os_error(code),
            None => io::Error::new(ErrorKind::NotConnected, error.to_string()),
        }
    })
}

/// Keeps a wait for a local disk off the threads that serve all buckets.
async fn run_blocking<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    let late = "the remote's key file or certificates take too long to read";
    match tokio::time::timeout(FILE_WAIT, tokio::task::spawn_blocking(work)).await {
        Ok(outcome) => outcome.map_err(io::Error::other)?,
        Err(_) => Err(io::Error::new(ErrorKind::NotConnected, late)),
    }
}

/// The client panics on text that does not fit in a URL or a header, so none may reach it.
fn is_plain(text: &str, punctuation: &str) -> bool {
    !text.is_empty()
        && text.chars().all(|letter| letter.is_ascii_alphanumeric() || punctuation.contains(letter))
}

fn endpoint(remote: &Remote) -> Result<Url, &'static str> {
    let text = remote.endpoint.as_deref().ok_or(
        "`endpoint` is missing, and there is no default; add one such as \
         \"https://s3.eu-west-1.amazonaws.com\"",
    )?;
    let malformed = "`endpoint` is not a URL such as \"https://host:9000\"";
    let url = Url::parse(text).map_err(|_| malformed)?;
    if !url.username().is_empty() || url.password().is_some() {
        return Err("`endpoint` holds a user or password; put keys in a `key_file`, or in the \
                    environment variables that `access_key_env` and `secret_key_env` name");
    }
    let plain = url.host_str().is_some_and(|host| is_plain(host, "-_.:[]"))
        && is_plain(url.path(), "-_./~%")
        && url.query().is_none()
        && url.fragment().is_none()
        && text.len() <= 2_048;
    match url.scheme() {
        "http" if plain && remote.ca_file.is_some() => {
            Err("`ca_file` is given, but `endpoint` is not encrypted; use https")
        }
        "http" if plain && !remote.allow_http => {
            Err("`endpoint` is not encrypted; use https, or add `allow_http = true`")
        }
        "http" | "https" if plain => Ok(url),
        _ => Err(malformed),
    }
}

/// `endpoint` with the bucket's name before its host.
fn virtual_host(endpoint: &Url, bucket: &str) -> Result<Url, String> {
    let host = endpoint.domain().ok_or("`virtual_host` needs a host's name in `endpoint`")?;
    let is_label = |label: &str| is_plain(label, "-") && label == label.to_lowercase();
    let mut url = endpoint.clone();
    if !bucket.split('.').all(is_label) || url.set_host(Some(&format!("{bucket}.{host}"))).is_err()
    {
        return Err(format!(
            "`virtual_host` is set, but {bucket:?} cannot be part of a host's name"
        ));
    }
    Ok(url)
}
