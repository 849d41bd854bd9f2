//! The server's transport: the body of each POST is a message, whatever its path.
//!
//! Invariant: a body has a limit and a deadline. No query or client address is logged.

use std::sync::Arc;
use std::time::Duration;

use duplet::ErrorKind;
use duplet::pir::Server;
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::body::{Body, Bytes};
use hyper::header::{ALLOW, HeaderValue};
use hyper::{Method, Request, Response, StatusCode};
use tokio::time::timeout;

use crate::http::{Handler, Idle, RequestBody};

pub struct Responder {
    pub server: Arc<Server>,
    /// How long a client may take over a whole body.
    pub patience: Duration,
}

impl Handler for Responder {
    type Body = Full<Bytes>;

    async fn respond(&self, request: Request<RequestBody>) -> Response<Full<Bytes>> {
        let (status, body) = match answer(request, self.server.clone(), self.patience).await {
            Ok(reply) => (StatusCode::OK, reply),
            Err((status, reason)) => (status, (reason + "\n").into_bytes()),
        };
        let mut response = Response::new(Full::from(body));
        *response.status_mut() = status;
        if status == StatusCode::METHOD_NOT_ALLOWED {
            response.headers_mut().insert(ALLOW, HeaderValue::from_static("POST"));
        }
        response
    }
}

type Refusal = (StatusCode, String);

async fn answer(
    request: Request<RequestBody>,
    server: Arc<Server>,
    patience: Duration,
) -> Result<Vec<u8>, Refusal> {
    if request.method() != Method::POST {
        return Err((StatusCode::METHOD_NOT_ALLOWED, "this server is for `duplet pir`".into()));
    }
    let message = receive(request.into_body(), patience).await?;
    let failed = || (StatusCode::INTERNAL_SERVER_ERROR, "the node cannot serve that now".into());
    let answered = super::unblock(move || server.answer(&message)).await.map_err(|cause| {
        tracing::warn!("refused a request: {cause}");
        failed()
    })?;
    answered.map_err(|error| match error.kind() {
        ErrorKind::InvalidInput | ErrorKind::Unsupported => {
            (StatusCode::BAD_REQUEST, error.to_string())
        }
        ErrorKind::Busy => (StatusCode::SERVICE_UNAVAILABLE, error.to_string()),
        _ => {
            tracing::warn!("refused a request: {error}");
            failed()
        }
    })
}

async fn receive(body: RequestBody, patience: Duration) -> Result<Bytes, Refusal> {
    let limit = Server::MAX_REQUEST_BYTES;
    let too_large =
        || (StatusCode::PAYLOAD_TOO_LARGE, format!("a request has at most {limit} bytes"));
    if body.size_hint().lower() > limit as u64 {
        return Err(too_large());
    }
    match timeout(patience, Limited::new(body, limit).collect()).await {
        Ok(Ok(body)) => Ok(body.to_bytes()),
        Ok(Err(cause)) if cause.is::<LengthLimitError>() => Err(too_large()),
        Ok(Err(cause)) if !cause.is::<Idle>() => {
            Err((StatusCode::BAD_REQUEST, "the request is cut short".into()))
        }
        _ => Err((StatusCode::REQUEST_TIMEOUT, "the request came too slowly".into())),
    }
}
