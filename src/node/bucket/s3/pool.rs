//! Connection pools, and the certificates that they trust.
//!
//! Invariant: certificates that cannot be loaded fail only the requests of their own node, and only
//! until they can. Nodes that trust the same certificates share a pool; keys are no part of one.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::OnceLock;

use parking_lot::Mutex;
use reqwest::{Certificate, Client, redirect};

use super::read_named_file;
use crate::node::bucket::failure::root_cause;
use crate::node::is_local_fault;
use crate::runtime::PerProcess;

/// Whose signature a server's certificate needs.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Trust {
    /// The endpoint is plain HTTP. The system's certificates take time to load, and there may be none.
    Nobody,
    System,
    File(PathBuf),
}

#[derive(Debug)]
pub(super) struct Pool {
    trust: Trust,
    client: OnceLock<Client>,
}

impl Pool {
    pub fn new(trust: Trust) -> Self {
        Self { trust, client: OnceLock::new() }
    }

    pub fn loaded(&self) -> Option<Client> {
        self.client.get().cloned()
    }

    /// May read certificates from the disk.
    pub fn load(&self) -> io::Result<Client> {
        // The file's text is in the key, so that a store that is opened later sees new certificates.
        static CLIENTS: PerProcess<Mutex<BTreeMap<(Trust, String), Client>>> = PerProcess::new();
        let pem = match &self.trust {
            Trust::File(path) => read_named_file(path, "CA file")?,
            _ => String::new(),
        };
        let mut clients = CLIENTS.get_or_init(Mutex::default).lock();
        let key = (self.trust.clone(), pem);
        let client = match clients.get(&key) {
            Some(client) => client.clone(),
            None => self.build(&key.1)?,
        };
        clients.insert(key, client.clone());
        Ok(self.client.get_or_init(|| client).clone())
    }

    fn build(&self, pem: &str) -> io::Result<Client> {
        let builder = Client::builder()
            .user_agent(concat!("duplet/", env!("CARGO_PKG_VERSION")))
            .http1_only()
            // A signature holds for one address, and a session token must reach no other.
            .redirect(redirect::Policy::none())
            // Another crate of the program may have turned these on, and they hide an object's size.
            .no_gzip()
            .no_brotli()
            .no_zstd()
            .no_deflate();
        let builder = match &self.trust {
            Trust::Nobody => builder.tls_certs_only([]),
            Trust::System => builder,
            Trust::File(_) => match Certificate::from_pem_bundle(pem.as_bytes()) {
                Ok(roots) if !roots.is_empty() => builder.tls_certs_only(roots),
                _ => return Err(self.unusable(io::Error::other("it holds no PEM certificate"))),
            },
        };
        builder.build().map_err(|error| self.unusable(root_cause(&error)))
    }

    fn unusable(&self, cause: io::Error) -> io::Error {
        let message = match &self.trust {
            _ if is_local_fault(&cause) => return cause,
            Trust::Nobody => format!("cannot set up HTTP: {cause}"),
            Trust::System => {
                format!("cannot set up TLS: {cause}; install CA certificates, or set `ca_file`")
            }
            Trust::File(path) => format!("cannot use the CA file {path:?}: {cause}"),
        };
        io::Error::new(ErrorKind::NotConnected, message)
    }
}
