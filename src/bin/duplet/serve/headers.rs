//! Reading a request's headers and query, and writing a response's headers.

use std::borrow::Cow;
use std::time::SystemTime;

use hyper::Uri;
use hyper::header::{HeaderMap, HeaderName, HeaderValue};
use s3s::dto::{Timestamp, TimestampFormat};

use super::error::{Result, refuse};

/// The value of a header, unless it is absent or empty. One that cannot be read is refused, since
/// passing over it could drop a condition or a checksum.
pub fn text<'h>(headers: &'h HeaderMap, name: &str) -> Result<Option<&'h str>> {
    let mut values = headers.get_all(name).iter();
    match (values.next().map(HeaderValue::to_str), values.next()) {
        (None, _) => Ok(None),
        (Some(Ok(text)), None) => Ok(Some(text).filter(|text| !text.is_empty())),
        _ => refuse!(InvalidArgument, "the header {name} must come once, in ASCII"),
    }
}

/// The names and values of a query, decoded as `s3s` decodes them.
pub fn parameters(uri: &Uri) -> impl Iterator<Item = (Cow<'_, str>, Cow<'_, str>)> {
    form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes())
}

/// Sets a header, unless the value could not stand in one.
pub fn set(headers: &mut HeaderMap, name: &'static str, value: impl AsRef<str>) {
    if let Ok(value) = HeaderValue::from_str(value.as_ref()) {
        headers.insert(HeaderName::from_static(name), value);
    }
}

pub fn http_date(time: SystemTime) -> String {
    let mut text = Vec::new();
    // Formatting fails only for years past 9999, and then leaves the header empty.
    let _ = Timestamp::from(time).format(TimestampFormat::HttpDate, &mut text);
    String::from_utf8(text).unwrap_or_default()
}
