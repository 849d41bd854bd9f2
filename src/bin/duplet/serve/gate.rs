//! Stands between HTTP and `s3s`: it screens each request, and finishes each response.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use duplet::Store;
use futures::TryStreamExt;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;
use hyper::header::CONTENT_RANGE;
use hyper::{Request, Response, StatusCode};
use s3s::config::{S3Config, StaticConfigProvider};
use s3s::service::{S3Service, S3ServiceBuilder};
use s3s::{Body, s3_error};

use super::error::{Error, Result};
use super::headers::{self, http_date, text};
use super::keys::Keys;
use super::payload::XmlCopy;
use super::policy::{MAX_XML_BYTES, Policy};
use super::service::Service;
use super::trace::Trace;
use super::{chunks, signature};
use crate::http::{Handler, RequestBody};

/// The errors that `s3s` gives without a message, which clients then show as "unknown".
const UNEXPLAINED: [(&str, &str); 4] = [
    ("SignatureDoesNotMatch", "the signature is wrong; check the secret key"),
    ("InvalidBucketName", "a bucket's name has 3 to 63 small letters, digits, '-' and '.'"),
    ("KeyTooLongError", "a bucket's name, a slash and a key may total 1,024 bytes"),
    ("MalformedXML", "the body is not the XML that this operation takes"),
];

pub struct Gate(S3Service);

impl Gate {
    pub fn new(store: Store, keys: Keys) -> Self {
        let mut config = S3Config::default();
        config.xml_max_body_size = MAX_XML_BYTES;
        let mut builder = S3ServiceBuilder::new(Service::new(store));
        builder.set_config(Arc::new(StaticConfigProvider::new(Arc::new(config))));
        builder.set_auth(keys.clone());
        builder.set_access(Policy(keys));
        Self(builder.build())
    }

    async fn call(&self, request: Request<RequestBody>, trace: &Trace) -> Result<Response<Body>> {
        let response = self.0.call(screen(request)?).await;
        let response = response.map_err(|_| s3_error!(InternalError, "cannot write the reply"))?;
        // `s3s` blames the server when an XML body stalls, is cut short, or has the wrong SHA-256.
        if response.status() == StatusCode::INTERNAL_SERVER_ERROR
            && !trace.has_started.load(Relaxed)
        {
            return Err(s3_error!(
                IncompleteBody,
                "the body did not arrive whole, as it was signed"
            )
            .into());
        }
        Ok(response)
    }
}

impl Handler for Gate {
    type Body = Body;

    async fn respond(&self, mut request: Request<RequestBody>) -> Response<Body> {
        let trace = Trace::begin(request.extensions_mut());
        let (method, uri) = (request.method().clone(), request.uri().clone());
        let outcome = self.call(request, &trace).await;
        let mut response = outcome.unwrap_or_else(|error| response_to(error, &trace));
        finish(&mut response, &trace);
        trace.end(&method, &uri, response.status());
        response
    }
}

/// No byte of the body is read here, nor by `s3s` until it has checked the signature.
fn screen(request: Request<RequestBody>) -> Result<Request<Body>> {
    let (mut head, body) = request.into_parts();
    signature::check(&head)?;
    signature::hoist_headers(&mut head)?;
    let payload_hash = text(&head.headers, "x-amz-content-sha256")?.unwrap_or_default();
    let body = if payload_hash.starts_with("STREAMING-") {
        let chunks = chunks::bounded(body.into_data_stream());
        Body::http_body_unsync(StreamBody::new(chunks.map_ok(Frame::data)))
    } else {
        XmlCopy::attach(&mut head, body)
    };
    Ok(Request::from_parts(head, body))
}

fn response_to(error: Error, trace: &Trace) -> Response<Body> {
    error.report(&trace.id).to_http_response().unwrap_or_else(|_| {
        let mut response = Response::default();
        *response.status_mut() = StatusCode::INTERNAL_SERVER_ERROR;
        response
    })
}

fn finish(response: &mut Response<Body>, trace: &Trace) {
    if response.status() == StatusCode::OK && response.headers().contains_key(CONTENT_RANGE) {
        *response.status_mut() = StatusCode::PARTIAL_CONTENT;
    }
    headers::set(response.headers_mut(), "date", http_date(SystemTime::now()));
    headers::set(response.headers_mut(), "x-amz-request-id", &trace.id);
    headers::set(response.headers_mut(), "x-content-type-options", "nosniff");

    // An object's bytes are a stream, so a body that is in memory is XML.
    let Some(xml) = response.body().bytes().filter(|xml| !xml.is_empty()) else { return };
    let mut xml = escape_controls(&String::from_utf8_lossy(&xml));
    if response.status() == StatusCode::OK && trace.operation.get() == Some(&"GetObjectAttributes")
    {
        // This is the one reply in which S3 gives an ETag without quotes.
        xml = xml.replace("<ETag>\"", "<ETag>").replace("\"</ETag>", "</ETag>");
    }
    if response.status().is_client_error() && !xml.contains("<Message>") {
        for (code, message) in UNEXPLAINED {
            let element = format!("<Code>{code}</Code>");
            xml = xml.replace(&element, &format!("{element}<Message>{message}</Message>"));
        }
    }
    *response.body_mut() = Body::from(xml);
}

/// `s3s` escapes markup but not control characters, and a parser reads a bare carriage return in a key
/// as a line feed.
fn escape_controls(xml: &str) -> String {
    let mut escaped = String::with_capacity(xml.len());
    for character in xml.chars() {
        if character.is_control() {
            escaped += &format!("&#x{:X};", u32::from(character));
        } else {
            escaped.push(character);
        }
    }
    escaped
}
