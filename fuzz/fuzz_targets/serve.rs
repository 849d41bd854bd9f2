//! The parsers that `duplet serve` has of its own. Each is given every input: as a key file, as a chunked
//! body, and as lines that are a request's target and then its headers, or an object's attributes.
#![no_main]

#[expect(dead_code, unused_imports, unused_macros, reason = "only the parsers are called")]
#[path = "../../src/bin/duplet/serve"]
mod serve {
    pub mod checksum;
    pub mod chunks;
    pub mod conditions;
    pub mod error;
    pub mod headers;
    pub mod key;
    pub mod metadata;
    pub mod parts;
    pub mod signature;
    pub mod tags;
    pub mod transaction;
}

use futures::TryStreamExt;
use hyper::Request;
use hyper::body::Bytes;

use self::serve::checksum::{Checksum, Scope};
use self::serve::conditions::{Conditions, is_range_current};
use self::serve::metadata::Metadata;
use self::serve::{chunks, key, signature};

const OBJECT_BYTES: u64 = 10;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let text = String::from_utf8_lossy(input);
    if let Err(message) = key::parse_file(&text) {
        assert!(!message.contains(char::is_control), "{message:?}");
    }
    assert_eq!(cut_chunks(input, 1), cut_chunks(input, input.len().max(1)));
    read_request(&text, &read_attributes(&text));
});

/// What is passed on of a body that arrives `step` bytes at a time.
fn cut_chunks(body: &[u8], step: usize) -> Option<Vec<u8>> {
    let frames = body.chunks(step).map(|frame| Ok(Bytes::copy_from_slice(frame)));
    let pieces = chunks::bounded(futures::stream::iter(frames)).try_collect::<Vec<_>>();
    Some(futures::executor::block_on(pieces).ok()?.concat())
}

fn fields(text: &str) -> impl Iterator<Item = (&str, &str)> {
    text.lines().filter_map(|line| line.split_once(':'))
}

fn read_attributes(text: &str) -> Metadata {
    let attributes = fields(text).map(|(name, value)| (name.to_owned(), value.to_owned()));
    let object = Metadata::from_attributes(attributes.collect(), OBJECT_BYTES);
    if let Some(parts) = object.upload.as_ref().and_then(|(_, table)| table.parts(OBJECT_BYTES)) {
        assert_eq!(parts.iter().map(|it| it.range.end - it.range.start).sum::<u64>(), OBJECT_BYTES);
    }
    if let Ok(written) = object.to_attributes() {
        let again = Metadata::from_attributes(written, OBJECT_BYTES);
        assert_eq!((&again.etag, again.user()), (&object.etag, object.user()));
        assert_eq!(again.tags.to_query(), object.tags.to_query());
    }
    object
}

fn read_request(text: &str, object: &Metadata) {
    let (target, lines) = text.split_once('\n').unwrap_or((text, ""));
    let request = Request::put(format!("/?{target}"));
    let request = fields(lines).fold(request, |request, (name, value)| request.header(name, value));
    let Ok(request) = request.body(()) else { return };
    let mut head = request.into_parts().0;
    let _ = (signature::check(&head), signature::hoist_headers(&mut head));

    let headers = &head.headers;
    let _ = Conditions::of(headers).and_then(|conditions| conditions.judge(object));
    let _ = (Conditions::of_source(headers), is_range_current(headers, object));
    if let Ok(Some(Checksum { algorithm, value })) = Checksum::in_headers(headers) {
        for scope in [Scope::Composite, Scope::FullObject] {
            Checksum::combine(algorithm, scope, &[(&value, 3), (&value, 7)]);
        }
    }
    let user = fields(lines).map(|(name, value)| (name.to_owned(), value.to_owned()));
    if let Ok(metadata) = Metadata::of_request(headers, Some(user.collect())) {
        assert!(!metadata.others.keys().any(|name| name.starts_with("duplet.")));
    }
}
