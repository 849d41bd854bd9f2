//! The `If-` headers, in the order of precedence that RFC 9110 gives them.

use hyper::header::HeaderMap;
use s3s::dto::{Timestamp, TimestampFormat};

use super::error::{Result, refuse};
use super::headers::text;
use super::metadata::Metadata;
use super::transaction::Transaction;

#[derive(Default, PartialEq)]
pub struct Conditions {
    /// Each of these two is `*`, or ETags apart by commas.
    pub if_match: Option<String>,
    pub if_none_match: Option<String>,
    pub if_modified_since: Option<Timestamp>,
    pub if_unmodified_since: Option<Timestamp>,
    /// These two are S3's own, for deletes.
    pub size: Option<i64>,
    pub modified: Option<Timestamp>,
}

#[derive(PartialEq, Eq)]
pub enum Verdict {
    Holds,
    /// The client has this version already. For anything but a read, that is a failure too.
    NotModified,
}

impl Conditions {
    /// Those on the object that a request names.
    pub fn of(headers: &HeaderMap) -> Result<Self> {
        Self::parse(headers, "")
    }

    /// Those on the source of a copy.
    pub fn of_source(headers: &HeaderMap) -> Result<Self> {
        Self::parse(headers, "x-amz-copy-source-")
    }

    fn parse(headers: &HeaderMap, prefix: &str) -> Result<Self> {
        let etags = |name: &str| -> Result<Option<String>> {
            // An empty list is no less a condition, and matches nothing.
            let name = format!("{prefix}{name}");
            let list = text(headers, &name)?.unwrap_or_default();
            Ok(headers.contains_key(&name).then(|| list.to_owned()))
        };
        let time = |name: &str| -> Result<Option<Timestamp>> {
            let date = text(headers, &format!("{prefix}{name}"))?;
            match date.map(|date| Timestamp::parse(TimestampFormat::HttpDate, date)).transpose() {
                Ok(time) => Ok(time),
                Err(_) => refuse!(InvalidArgument, "the header {prefix}{name} is not an HTTP date"),
            }
        };
        Ok(Self {
            if_match: etags("if-match")?,
            if_none_match: etags("if-none-match")?,
            if_modified_since: time("if-modified-since")?,
            if_unmodified_since: time("if-unmodified-since")?,
            ..Self::default()
        })
    }

    pub fn judge(&self, object: &Metadata) -> Result<Verdict> {
        let modified = Timestamp::from(object.modified());
        let is_expected = match (&self.if_match, &self.if_unmodified_since) {
            (Some(etags), _) => lists(etags, &object.etag),
            (None, since) => since.as_ref().is_none_or(|since| modified <= *since),
        };
        if !is_expected
            || self.size.is_some_and(|size| u64::try_from(size) != Ok(object.size))
            || self.modified.as_ref().is_some_and(|time| *time != modified)
        {
            refuse!(PreconditionFailed, "the object is not the one that the request expects");
        }
        let is_known = match (&self.if_none_match, &self.if_modified_since) {
            (Some(etags), _) => lists(&etags.replace("W/", ""), &object.etag),
            (None, since) => since.as_ref().is_some_and(|since| modified <= *since),
        };
        Ok(if is_known { Verdict::NotModified } else { Verdict::Holds })
    }

    /// Refuses a request that would change something, unless the conditions hold for `object`.
    pub fn require(&self, object: Option<&Metadata>) -> Result<()> {
        match object {
            None if self.if_match.is_some() => refuse!(NoSuchKey, "no object has this key"),
            Some(object) if self.judge(object)? == Verdict::NotModified => {
                refuse!(PreconditionFailed, "the object is one that the request rules out")
            }
            _ => Ok(()),
        }
    }

    /// Likewise for the object under `key`, up to the commit. A write without conditions reads nothing
    /// of its key, and so meets no conflict there.
    pub fn require_in(&self, transaction: &mut Transaction<'_>, key: &str) -> Result<()> {
        if *self == Self::default() {
            return Ok(());
        }
        self.require(transaction.read(key)?.as_ref().map(Metadata::of).as_ref())
    }
}

/// Whether a range is to be served, or else all of the object because `If-Range` names another version.
pub fn is_range_current(headers: &HeaderMap, object: &Metadata) -> Result<bool> {
    Ok(text(headers, "if-range")?.is_none_or(|validator| {
        match Timestamp::parse(TimestampFormat::HttpDate, validator) {
            Ok(time) => time == object.modified().into(),
            Err(_) => validator.trim_matches('"') == object.etag,
        }
    }))
}

/// Clients send ETags with and without their quotes.
fn lists(etags: &str, etag: &str) -> bool {
    etags == "*" || etags.split(',').any(|listed| listed.trim().trim_matches('"') == etag)
}
