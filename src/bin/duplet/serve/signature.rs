//! The rules on signatures that `s3s` 0.14 does not enforce. They are checked before it sees a request.
//!
//! Invariant: a request that passes is one that `s3s` verifies by signature version 4, and that
//! signature covers every header that could change what the request does.

use hyper::Method;
use hyper::header::{HeaderMap, HeaderName, HeaderValue};
use hyper::http::request::Parts;

use super::error::{Result, refuse};
use super::headers::{parameters, text};

const ALGORITHM: &str = "AWS4-HMAC-SHA256";
const MAX_PRESIGNED_SECONDS: u64 = 7 * 86_400;

/// What a signature says of itself.
#[derive(Default)]
struct Claims {
    credential: String,
    signed_headers: String,
}

/// Refuses a request whose signature is missing, weak or too narrow. `s3s` checks that it is right.
pub fn check(request: &Parts) -> Result<()> {
    let content_type = text(&request.headers, "content-type")?.unwrap_or_default();
    // `s3s` would read a whole form into memory before it looks for a signature.
    if request.method == Method::POST && content_type.to_ascii_lowercase().contains("form-data") {
        refuse!(NotImplemented, "uploads by a form are not supported; use a presigned PUT");
    }
    let has_parameter = |wanted: &str| parameters(&request.uri).any(|(name, _)| name == wanted);
    let authorization = text(&request.headers, "authorization")?;
    // `s3s` compares such a signature byte by byte, which tells a patient client where it is wrong.
    if has_parameter("Signature") || authorization.is_some_and(|it| !it.starts_with(ALGORITHM)) {
        refuse!(InvalidRequest, "only signature version 4 is accepted; please use {ALGORITHM}");
    }
    let claims = match (authorization, has_parameter("X-Amz-Signature")) {
        (Some(authorization), false) => claims_of_header(authorization)?,
        (None, true) => claims_of_query(request)?,
        (Some(_), true) => {
            refuse!(InvalidArgument, "sign a request in its header or in its query, not in both")
        }
        (None, false) => refuse!(AccessDenied, "the request is not signed"),
    };
    if !claims.credential.ends_with("/s3/aws4_request") {
        refuse!(AuthorizationHeaderMalformed, "the request is not signed for the service s3");
    }
    check_coverage(&request.headers, &claims.signed_headers)
}

fn claims_of_header(authorization: &str) -> Result<Claims> {
    let fields: Vec<&str> = authorization[ALGORITHM.len()..].split(',').map(str::trim).collect();
    if let [credential, signed_headers, _] = fields[..]
        && let Some(credential) = credential.strip_prefix("Credential=")
        && let Some(signed_headers) = signed_headers.strip_prefix("SignedHeaders=")
    {
        return Ok(Claims { credential: credential.into(), signed_headers: signed_headers.into() });
    }
    refuse!(AuthorizationHeaderMalformed, "expected Credential, SignedHeaders and Signature")
}

/// `s3s` refuses a query in which one of these parameters comes twice.
fn claims_of_query(request: &Parts) -> Result<Claims> {
    let mut claims = Claims::default();
    for (name, value) in parameters(&request.uri) {
        match &*name {
            "X-Amz-Credential" => claims.credential = value.into_owned(),
            "X-Amz-SignedHeaders" => claims.signed_headers = value.into_owned(),
            "X-Amz-Expires" if !value.parse().is_ok_and(|it: u64| it <= MAX_PRESIGNED_SECONDS) => {
                refuse!(
                    AccessDenied,
                    "a presigned URL may last {MAX_PRESIGNED_SECONDS} seconds (seven days) at most"
                );
            }
            _ => {}
        }
    }
    Ok(claims)
}

/// Without this, whoever holds a URL for one upload could add `x-amz-copy-source` to it, and so
/// fetch any object that the signer can read.
fn check_coverage(headers: &HeaderMap, signed_headers: &str) -> Result<()> {
    let is_signed = |name: &str| signed_headers.split(';').any(|signed| signed == name);
    if !is_signed("host") {
        refuse!(AccessDenied, "the signature does not cover the header host");
    }
    // The hash of the payload is part of what is signed in any case, or only adds a check.
    let matters = |name: &str| name.starts_with("x-amz-") && name != "x-amz-content-sha256";
    for (name, value) in headers.iter().filter(|(name, _)| matters(name.as_str())) {
        // `s3s` leaves a value that is not UTF-8 out of what it verifies.
        if !is_signed(name.as_str()) || str::from_utf8(value.as_bytes()).is_err() {
            refuse!(AccessDenied, "the signature does not cover the header {name}");
        }
    }
    Ok(())
}

/// A presigned URL may carry `x-amz-` headers in its query, where they are signed. This makes headers of
/// them again. It must follow [`check`], which would take them for unsigned ones.
pub fn hoist_headers(request: &mut Parts) -> Result<()> {
    for (name, value) in parameters(&request.uri) {
        // The JavaScript SDK adds the CRC-32 of an empty body, whatever is uploaded later.
        let is_placeholder = name == "x-amz-checksum-crc32" && value == "AAAAAA==";
        if name.starts_with("x-amz-") && !is_placeholder {
            let (Ok(header), Ok(value)) =
                (HeaderName::try_from(&*name), HeaderValue::try_from(&*value))
            else {
                refuse!(InvalidArgument, "the parameter {name:?} cannot stand as a header");
            };
            request.headers.entry(header).or_insert(value);
        }
    }
    Ok(())
}
