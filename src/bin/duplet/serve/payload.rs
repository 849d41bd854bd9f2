//! The body of a request, and the digests that the request claims for it.
//!
//! Invariant: a body counts only if it has its declared length and every digest that was sent with it.

use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use fast_md5::Md5;
use futures::StreamExt;
use http_body_util::BodyExt;
use hyper::body::{Body as _, Bytes};
use hyper::http::request::Parts;
use parking_lot::Mutex;
use s3s::checksum::ChecksumHasher;
use s3s::dto::StreamingBlob;
use s3s::stream::ByteStream;
use s3s::{Body, S3Error, S3Request, StdError, TrailingHeaders, s3_error};
use tokio::runtime::Handle;

use super::checksum::{Algorithm, Checksum};
use super::chunks::ChunkTooLarge;
use super::error::{Result, refuse};
use super::headers::{parameters, text};
use super::intake::{Next, Source};
use crate::http::{Idle, RequestBody};

/// The bytes of an object or a part, as they come from the client.
pub struct Payload {
    stream: StreamingBlob,
    bytes: u64,
}

impl Payload {
    pub fn new(body: Option<StreamingBlob>) -> Result<Self> {
        let stream = body.unwrap_or_else(|| Body::empty().into());
        let Some(bytes) = stream.remaining_length().exact() else {
            refuse!(MissingContentLength, "an upload needs the header Content-Length");
        };
        Ok(Self { stream, bytes: bytes as u64 })
    }
}

impl Source for Payload {
    fn size(&self) -> u64 {
        self.bytes
    }

    fn next(&mut self, patience: Duration) -> Result<Next> {
        let frame = async { tokio::time::timeout(patience, self.stream.next()).await };
        Ok(match Handle::current().block_on(frame) {
            Ok(Some(bytes)) => {
                let bytes = bytes.map_err(|cause| refusal_of(&cause))?;
                metrics::counter!("duplet_s3_received_bytes_total").increment(bytes.len() as u64);
                Next::Bytes(bytes)
            }
            Ok(None) => Next::End,
            Err(_) => Next::NothingYet,
        })
    }
}

/// The errors of `s3s` 0.14 are private and give no source, so only their text tells them apart.
fn refusal_of(cause: &StdError) -> S3Error {
    let text = cause.to_string();
    if text.contains("Sha256Mismatch") {
        s3_error!(BadDigest, "x-amz-content-sha256 does not match the bytes")
    } else if text.contains("SignatureMismatch") {
        s3_error!(SignatureDoesNotMatch, "the signature of a chunk does not match its bytes")
    } else if text.contains(&Idle.to_string()) {
        s3_error!(RequestTimeout, "{Idle}")
    } else if text.contains(&ChunkTooLarge.to_string()) {
        s3_error!(EntityTooLarge, "{ChunkTooLarge}")
    } else {
        s3_error!(IncompleteBody, "the body is cut short, or its chunks are garbled")
    }
}

/// Hashes a body, and compares that with what its request claims.
pub struct Digests {
    md5: Md5,
    hasher: ChecksumHasher,
    content_md5: Option<[u8; 16]>,
    claimed: Option<Checksum>,
    /// Set if the claim is to follow the body.
    trailers: Option<TrailingHeaders>,
}

impl Digests {
    /// For bytes of which nothing is claimed.
    pub fn new(algorithm: Option<Algorithm>) -> Self {
        let hasher = algorithm.map(Algorithm::hasher).unwrap_or_default();
        Self { md5: Md5::new(), hasher, content_md5: None, claimed: None, trailers: None }
    }

    /// `required` is the algorithm of the multipart upload that the body is a part of.
    pub fn of<I>(request: &S3Request<I>, required: Option<Algorithm>) -> Result<Self> {
        let headers = &request.headers;
        let content_md5 = match text(headers, "content-md5")?.map(|it| BASE64.decode(it)) {
            None => None,
            Some(Ok(digest)) if digest.len() == 16 => digest.try_into().ok(),
            Some(_) => refuse!(InvalidDigest, "Content-MD5 is not 16 bytes in Base64"),
        };
        let claimed = Checksum::in_headers(headers)?;
        let in_trailer = Algorithm::named_by(headers, "x-amz-trailer")?;
        let is_framed =
            in_trailer.is_some() || headers.contains_key("x-amz-decoded-content-length");
        if is_framed && request.trailing_headers.is_none() {
            refuse!(
                InvalidRequest,
                "a body in chunks needs x-amz-content-sha256 to say STREAMING-"
            );
        }
        let named = Algorithm::named_by(headers, "x-amz-sdk-checksum-algorithm")?;
        let sent = [claimed.as_ref().map(|it| it.algorithm), in_trailer, required];
        let mut algorithms = sent.into_iter().flatten();
        let algorithm = algorithms.next().or(named);
        if algorithms.any(|other| Some(other) != algorithm) {
            refuse!(
                InvalidRequest,
                "a body has one kind of checksum, and a part that of its upload"
            );
        }
        let trailers = request.trailing_headers.clone().filter(|_| in_trailer.is_some());
        Ok(Self { content_md5, claimed, trailers, ..Self::new(algorithm) })
    }

    pub fn update(&mut self, bytes: &[u8]) {
        self.md5.update(bytes);
        self.hasher.update(bytes);
    }

    /// The MD5 in hex, and the checksum if one was asked for.
    pub fn verify(self) -> Result<(String, Option<Checksum>)> {
        let (md5, checksum) = (self.md5.finalize(), Checksum::finish(self.hasher));
        if self.content_md5.is_some_and(|claimed| claimed != md5) {
            refuse!(BadDigest, "Content-MD5 does not match the bytes");
        }
        let mut claims = Vec::from_iter(self.claimed);
        if let Some(trailers) = self.trailers {
            match Checksum::in_headers(&trailers.take().unwrap_or_default())? {
                Some(claimed) => claims.push(claimed),
                None => {
                    refuse!(IncompleteBody, "the checksum that x-amz-trailer promised did not come")
                }
            }
        }
        if let Some(checksum) = &checksum {
            claims.iter().try_for_each(|claimed| checksum.verify(claimed))?;
        }
        Ok((format!("{:032x}", u128::from_be_bytes(md5)), checksum))
    }
}

/// A copy of the XML of a bulk delete or of new tags. `s3s` parses those without checking their digests.
#[derive(Clone, Default)]
pub struct XmlCopy(Arc<Mutex<Vec<u8>>>);

impl XmlCopy {
    /// Leaves a copy with the request as `body` is read, if the request is of those kinds.
    pub fn attach(request: &mut Parts, body: RequestBody) -> Body {
        let is_wanted =
            parameters(&request.uri).any(|(name, _)| name == "delete" || name == "tagging");
        if !is_wanted || body.is_end_stream() {
            return Body::http_body(body);
        }
        let copy = Self::default();
        request.extensions.insert(copy.clone());
        Body::http_body(body.map_frame(move |frame| {
            copy.0.lock().extend_from_slice(frame.data_ref().map_or(&[][..], |it: &Bytes| it));
            frame
        }))
    }

    pub fn verify<I>(request: &S3Request<I>) -> Result<()> {
        let Some(Self(xml)) = request.extensions.get() else {
            refuse!(NotImplemented, "an XML body in chunks is not supported");
        };
        let xml = xml.lock();
        // `s3s` skips such a section, and would delete the key that is left without it.
        if xml.windows(9).any(|window| window == b"<![CDATA[") {
            refuse!(NotImplemented, "CDATA sections are not supported; use character references");
        }
        let mut digests = Digests::of(request, None)?;
        digests.update(&xml);
        digests.verify().map(drop)
    }
}
