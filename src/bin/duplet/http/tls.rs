//! Certificates and keys, from PEM files.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{ServerConfig, crypto};

use crate::failure::{Failure, Outcome};

/// Far more than a system's whole store of certificates.
const MAX_PEM_BYTES: u64 = 4 << 20;

fn read_pem(path: &Path) -> Outcome<Vec<u8>> {
    let mut pem = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_PEM_BYTES).read_to_end(&mut pem))
        .map_err(|cause| Failure::io(format_args!("read {path:?}"), cause))?;
    Ok(pem)
}

pub fn read_certificates(path: &Path) -> Outcome<Vec<CertificateDer<'static>>> {
    let found = CertificateDer::pem_slice_iter(&read_pem(path)?).collect::<Result<Vec<_>, _>>();
    let found = found.ok().filter(|certificates| !certificates.is_empty());
    found.ok_or_else(|| Failure::usage(format!("{path:?} is not a PEM file of certificates")))
}

pub fn acceptor(chain: &Path, key: &Path) -> Outcome<TlsAcceptor> {
    let certificates = read_certificates(chain)?;
    let secret = PrivateKeyDer::from_pem_slice(&read_pem(key)?).map_err(|_| {
        Failure::usage(format!("{key:?} is not a PEM file with an unencrypted key"))
    })?;
    let config = ServerConfig::builder_with_provider(crypto::aws_lc_rs::default_provider().into())
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(certificates, secret))
        .map_err(|cause| Failure::usage(format!("cannot use {chain:?} with {key:?}: {cause}")))?;
    Ok(Arc::new(config).into())
}
