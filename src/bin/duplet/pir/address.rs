//! The addresses of servers, judged by their text alone. Nothing here touches the network.

use std::collections::BTreeMap;
use std::net::IpAddr;

use reqwest::Url;

use crate::failure::{Failure, Outcome};

/// The one name that counts as loopback. The link resolves it by itself, so that this is true.
pub const LOCALHOST: &str = "localhost";

/// Reads a server's URL. Plain HTTP must stay on this machine, unless `allow_http`.
pub fn parse(text: &str, allow_http: bool) -> Outcome<Url> {
    let url = Url::parse(text).ok().filter(|url| ["http", "https"].contains(&url.scheme()));
    // Messages name servers by their URLs, so a password would be printed.
    let has_user = |url: &Url| !url.username().is_empty() || url.password().is_some();
    if url.as_ref().map_or(text.contains('@'), has_user) {
        return Err(Failure::usage("a server's address cannot have a user name or a password"));
    }
    let url = url.ok_or_else(|| {
        Failure::usage(format!("{text:?} is not a server's address; write https://HOST:PORT"))
    })?;
    if url.scheme() == "http" && !allow_http && !is_loopback(&url) {
        return Err(Failure::usage(format!(
            "{url} is plain HTTP, and whoever reads the traffic to two servers learns the record; \
             use https, or add --allow-http if the links are private by other means"
        )));
    }
    Ok(url)
}

/// A warning for each host that has several of `servers`.
pub fn shared_hosts(servers: &[Url]) -> Vec<String> {
    let mut counts: BTreeMap<&str, usize> = BTreeMap::new();
    for url in servers {
        let host = url.host_str().unwrap_or_default().trim_end_matches('.');
        *counts.entry(if is_loopback(url) { "this machine" } else { host }).or_default() += 1;
    }
    let warning = |(host, count)| {
        format!("{count} of the servers are on {host}, so whoever runs it can tell what is read")
    };
    counts.into_iter().filter(|&(_, count)| count > 1).map(warning).collect()
}

fn is_loopback(url: &Url) -> bool {
    let host = url.host_str().unwrap_or_default();
    let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
    host == LOCALHOST || address.is_ok_and(|address| address.to_canonical().is_loopback())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn plain_http_is_for_loopback_unless_allowed() {
        for host in ["localhost", "LocalHost:1", "127.0.0.1:7000", "127.9.9.9", "[::1]:7000"] {
            assert!(parse(&format!("http://{host}"), false).is_ok(), "{host}");
        }
        let others = ["a.example", "192.0.2.1", "[2001:db8::1]", "0.0.0.0", "localhost.example"];
        for host in others.into_iter().chain(["127.0.0.1.example", "a.example/localhost"]) {
            let refusal = parse(&format!("HTTP://{host}"), false).unwrap_err();
            assert!(refusal.to_string().contains("--allow-http"), "{host}");
            assert!(parse(&format!("http://{host}"), true).is_ok(), "{host}");
            assert!(parse(&format!("https://{host}"), false).is_ok(), "{host}");
        }
    }

    #[test]
    fn other_schemes_and_passwords_are_refused() {
        for text in ["", "localhost:7000", "ftp://localhost", "file:///tmp/node", "https://"] {
            assert!(parse(text, true).is_err(), "{text}");
        }
        for text in ["https://me:secret@a.example", "http://localhost@a.example", "me:secret@a"] {
            let refusal = parse(text, true).unwrap_err().to_string();
            assert!(refusal.contains("password") && !refusal.contains("secret"), "{text}");
        }
    }

    #[test]
    fn servers_on_one_host_are_counted() {
        let warnings = |hosts: &[&str]| {
            let url = |host| parse(&format!("https://{host}"), false).unwrap();
            shared_hosts(&hosts.iter().map(url).collect::<Vec<_>>())
        };
        assert!(warnings(&["a.example", "b.example", "localhost"]).is_empty());
        let found = warnings(&["a.example:1", "A.example.:2", "localhost", "[::1]", "127.0.0.2"]);
        assert!(found[0].starts_with("2 of the servers are on a.example"), "{found:?}");
        assert!(found[1].starts_with("3 of the servers are on this machine"), "{found:?}");
    }
}
