//! Opens an `s3://` node from its `[remote.ALIAS]` table.
//!
//! Invariant: a client is built only with an endpoint and keys that the user named. Left to itself
//! it would fall back on Amazon's endpoint, and ask an instance metadata address for keys. Nothing
//! here makes a request, and no message repeats a value that could be a secret.

use std::sync::Arc;
use std::time::Duration;

use object_store::aws::AmazonS3Builder;
use object_store::path::Path;
use object_store::{BackoffConfig, ClientOptions, RetryConfig};
use url::Url;

use super::failure::explain;
use super::transport::Connector;
use super::{BucketNode, site};
use crate::node::{NodeIo, Remote};
use crate::{Error, Result};

/// Leaves room for duplet's own names in S3's 1,024 bytes.
const MAX_PREFIX_BYTES: usize = 800;

/// The client's own retries last three minutes. Here another node can answer in less than a second.
const RETRY: RetryConfig = RetryConfig {
    backoff: BackoffConfig {
        init_backoff: Duration::from_millis(25),
        max_backoff: Duration::from_millis(250),
        base: 3.0,
    },
    max_retries: 3,
    retry_timeout: Duration::from_secs(1),
};
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// Only frees a thread: the store has stopped waiting long before.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(120);

pub(crate) fn open_s3(remote: &Remote, bucket: &str, prefix: &str) -> Result<Arc<dyn NodeIo>> {
    let variable = |name: &str| std::env::var(name).ok();
    Ok(Arc::new(open(remote, bucket, prefix, &variable)?))
}

/// `variable` looks a name up in the environment.
pub(super) fn open(
    remote: &Remote,
    bucket: &str,
    prefix: &str,
    variable: &dyn Fn(&str) -> Option<String>,
) -> Result<BucketNode> {
    let in_table = |problem: String| {
        let alias = remote.alias.escape_debug();
        Error::invalid(format!("[remote.{alias}] in duplet.toml: {problem}"))
    };
    let endpoint = endpoint(remote).map_err(|problem| in_table(problem.into()))?;
    let access_key = key("access_key_env", &remote.access_key_env, variable).map_err(in_table)?;
    let secret_key = key("secret_key_env", &remote.secret_key_env, variable).map_err(in_table)?;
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

    let is_http = endpoint.scheme() == "http";
    let options = ClientOptions::new()
        .with_allow_http(is_http)
        .with_no_system_certificates(is_http)
        .with_connect_timeout(CONNECT_TIMEOUT)
        .with_timeout(REQUEST_TIMEOUT);
    let client = AmazonS3Builder::new()
        .with_endpoint(endpoint.as_str())
        .with_region(region)
        .with_bucket_name(bucket)
        .with_access_key_id(access_key)
        .with_secret_access_key(secret_key)
        .with_client_options(options)
        .with_http_connector(Connector { is_http })
        .with_retry(RETRY)
        .build()
        .map_err(|error| Error::io("set up the S3 client", explain(error)))?;
    let client = Arc::new(client);
    let address = format!("{}/{bucket}/{root}", endpoint.as_str().trim_end_matches('/'));
    let site = site(endpoint.host_str().unwrap_or_default(), address);
    Ok(BucketNode::new(client.clone(), Some(client), root, site))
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
        return Err("`endpoint` holds a user or password; put keys in the environment variables \
                    that `access_key_env` and `secret_key_env` name");
    }
    let plain = url.host_str().is_some_and(|host| is_plain(host, "-_.:[]"))
        && is_plain(url.path(), "-_./~%")
        && url.query().is_none()
        && url.fragment().is_none()
        && text.len() <= 2_048;
    match url.scheme() {
        "http" if plain && !remote.allow_http => {
            Err("`endpoint` is not encrypted; use https, or add `allow_http = true`")
        }
        "http" | "https" if plain => Ok(url),
        _ => Err(malformed),
    }
}

fn key(
    setting: &str,
    name: &Option<String>,
    variable: &dyn Fn(&str) -> Option<String>,
) -> Result<String, String> {
    let Some(name) = name else {
        return Err(format!(
            "`{setting}` is missing; set it to the name of the environment variable that holds the key"
        ));
    };
    // The likeliest mistake is to write the key itself where its variable's name belongs.
    let is_name = is_plain(name, "_") && name.contains('_') && *name == name.to_uppercase();
    let shown = match is_name {
        true => format!("the environment variable {name}"),
        false => format!("the environment variable that `{setting}` names"),
    };
    match variable(name).filter(|value| !value.is_empty()) {
        None => Err(format!("{shown} is not set; export the key in it")),
        Some(value) if value.chars().any(char::is_control) => {
            Err(format!("{shown} holds a line break or another control character; remove it"))
        }
        Some(value) => Ok(value),
    }
}
