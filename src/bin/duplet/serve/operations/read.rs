//! Reading an object, or what is known of it.

use std::ops::Range;

use duplet::{ErrorKind, Object};
use hyper::header::HeaderMap;
use s3s::{S3Error, S3ErrorCode, S3Request, S3Response, dto};

use super::paging::page_size;
use super::{Context, Reply, reply};
use crate::serve::bucket::Bucket;
use crate::serve::checksum::{Checksum, with_checksum};
use crate::serve::conditions::{Conditions, Verdict, is_range_current};
use crate::serve::error::{Error, Result, refuse};
use crate::serve::headers::{self, http_date, parameters};
use crate::serve::metadata::{CONTENT_HEADERS, Metadata};
use crate::serve::parts::Part;
use crate::serve::transaction::find;

/// How often a read starts again because another process overwrote the object under it.
const ATTEMPTS: usize = 8;

/// The bytes of an object that a request asks for.
struct Selection {
    range: Range<u64>,
    is_partial: bool,
    /// The checksum of those very bytes.
    checksum: Option<Checksum>,
    parts_count: Option<usize>,
}

pub fn get(
    context: &Context,
    request: S3Request<dto::GetObjectInput>,
) -> Reply<dto::GetObjectOutput> {
    for _ in 1..ATTEMPTS {
        match try_get(context, &request) {
            Err(Error::Store(error)) if error.kind() == ErrorKind::Changed => {
                context.store.refresh()?
            }
            outcome => return outcome,
        }
    }
    try_get(context, &request)
}

fn try_get(
    context: &Context,
    request: &S3Request<dto::GetObjectInput>,
) -> Reply<dto::GetObjectOutput> {
    let input = &request.input;
    let object = open(context, &Bucket::new(&input.bucket), &input.key)?;
    let metadata = Metadata::of(object.info());
    let selection = select(&request.headers, &metadata, input.range, input.part_number)?;
    let (headers, user) = describe(request, &metadata, &selection);
    let body = context.downloads.start(object, selection.range)?.into_body()?;
    let output =
        dto::GetObjectOutput { body: Some(body), metadata: Some(user), ..Default::default() };
    Ok(S3Response::with_headers(output, headers))
}

pub fn head(
    context: &Context,
    request: S3Request<dto::HeadObjectInput>,
) -> Reply<dto::HeadObjectOutput> {
    let input = &request.input;
    let metadata = look_up(context, &Bucket::new(&input.bucket), &input.key)?;
    let selection = select(&request.headers, &metadata, input.range, input.part_number)?;
    let (headers, user) = describe(&request, &metadata, &selection);
    Ok(S3Response::with_headers(
        dto::HeadObjectOutput { metadata: Some(user), ..Default::default() },
        headers,
    ))
}

pub fn attributes(
    context: &Context,
    request: S3Request<dto::GetObjectAttributesInput>,
) -> Reply<dto::GetObjectAttributesOutput> {
    let input = &request.input;
    let metadata = look_up(context, &Bucket::new(&input.bucket), &input.key)?;
    let mut output = dto::GetObjectAttributesOutput {
        last_modified: Some(metadata.modified().into()),
        ..Default::default()
    };
    for name in input.object_attributes.iter().flat_map(|names| names.as_str().split(',')) {
        match name.trim() {
            "ETag" => output.e_tag = Some(metadata.strong_etag()),
            "ObjectSize" => output.object_size = Some(metadata.size as i64),
            "StorageClass" => {
                output.storage_class =
                    Some(dto::StorageClass::from_static(dto::StorageClass::STANDARD))
            }
            "Checksum" => {
                output.checksum = metadata.checksum.as_ref().map(|it| Checksum::fields(Some(it)))
            }
            "ObjectParts" if metadata.upload.is_some() => {
                output.object_parts = Some(list_parts(input, &metadata)?)
            }
            "ObjectParts" => {}
            name => refuse!(InvalidArgument, "an object has no attribute {name:?}"),
        }
    }
    reply(output)
}

/// The object keeps its bytes for as long as it is open, whatever is written through this server.
pub(super) fn open(context: &Context, bucket: &Bucket, key: &str) -> Result<Object> {
    match context.store.view().object(&bucket.key(key)?) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            Err(bucket.no_such_key(&context.store))
        }
        outcome => Ok(outcome?),
    }
}

pub(super) fn look_up(context: &Context, bucket: &Bucket, key: &str) -> Result<Metadata> {
    let info = find(&context.store, &bucket.key(key)?)?;
    Ok(Metadata::of(&info.ok_or_else(|| bucket.no_such_key(&context.store))?))
}

/// Judges the request's conditions, and then its range or part number.
fn select(
    headers: &HeaderMap,
    object: &Metadata,
    range: Option<dto::Range>,
    part_number: Option<i32>,
) -> Result<Selection> {
    if Conditions::of(headers)?.judge(object)? == Verdict::NotModified {
        let mut error = S3Error::new(S3ErrorCode::NotModified);
        error.set_headers(validators(object));
        return Err(error.into());
    }
    let whole = Selection {
        range: 0..object.size,
        is_partial: false,
        checksum: object.checksum.clone(),
        parts_count: None,
    };
    match (range, part_number) {
        (Some(_), Some(_)) => {
            refuse!(InvalidRequest, "ask for a range or for a part, not for both")
        }
        (Some(range), None) if is_range_current(headers, object)? => {
            let range = range.check(object.size).ok().filter(|range| !range.is_empty());
            let range = range.ok_or_else(|| unsatisfiable(object.size))?;
            Ok(Selection { range, is_partial: true, checksum: None, ..whole })
        }
        (None, Some(number)) => {
            let parts = parts_of(object)?;
            let Some(part) = (1..).zip(&parts).find(|it| it.0 == number).map(|it| it.1) else {
                refuse!(InvalidPart, "the object's parts are numbered from 1 to {}", parts.len());
            };
            Ok(Selection {
                range: part.range.clone(),
                is_partial: !part.range.is_empty(),
                checksum: checksum_of(part, object),
                parts_count: object.upload.is_some().then_some(parts.len()),
            })
        }
        _ => Ok(whole),
    }
}

fn unsatisfiable(size: u64) -> S3Error {
    let mut error =
        s3s::s3_error!(InvalidRange, "the range lies outside the object's {size} bytes");
    let mut headers = HeaderMap::new();
    headers::set(&mut headers, "content-type", "application/xml");
    headers::set(&mut headers, "content-range", format!("bytes */{size}"));
    error.set_headers(headers);
    error
}

/// An object that came in one piece is its own only part.
fn parts_of(object: &Metadata) -> Result<Vec<Part>> {
    let Some((_, table)) = &object.upload else {
        let checksum = object.checksum.as_ref().map(|it| it.value.clone());
        return Ok(vec![Part { range: 0..object.size, checksum }]);
    };
    match table.parts(object.size) {
        Some(parts) => Ok(parts),
        None => refuse!(
            NotImplemented,
            "this object had too many sizes of part to keep; read it by ranges"
        ),
    }
}

fn checksum_of(part: &Part, object: &Metadata) -> Option<Checksum> {
    Some(Checksum { algorithm: object.checksum.as_ref()?.algorithm, value: part.checksum.clone()? })
}

fn list_parts(
    input: &dto::GetObjectAttributesInput,
    object: &Metadata,
) -> Result<dto::GetObjectAttributesParts> {
    let (parts, size) = (parts_of(object)?, page_size(input.max_parts)?);
    let after = input.part_number_marker.unwrap_or_default();
    let later = (1..).zip(&parts).filter(|(number, _)| *number > after);
    let page = later.take(size).map(|(number, part)| dto::ObjectPart {
        part_number: Some(number),
        size: Some((part.range.end - part.range.start) as i64),
        ..with_checksum!(checksum_of(part, object).as_ref(), ObjectPart)
    });
    let page: Vec<_> = page.collect();
    let last = page.last().and_then(|part| part.part_number);
    Ok(dto::GetObjectAttributesParts {
        total_parts_count: Some(parts.len() as i32),
        max_parts: Some(size as i32),
        part_number_marker: Some(after),
        is_truncated: Some(last.is_some_and(|last| last < parts.len() as i32)),
        next_part_number_marker: last,
        parts: Some(page),
    })
}

/// The headers by which a cache knows a version.
fn validators(object: &Metadata) -> HeaderMap {
    let mut headers = HeaderMap::new();
    headers::set(&mut headers, "etag", format!("\"{}\"", object.etag));
    headers::set(&mut headers, "last-modified", http_date(object.modified()));
    headers
}

/// The headers of a reply, and the user metadata for `s3s` to encode as more of them.
fn describe<I>(
    request: &S3Request<I>,
    object: &Metadata,
    selection: &Selection,
) -> (HeaderMap, dto::Metadata) {
    let (mut headers, (user, missing)) = (validators(object), object.user());
    let mut set = |name, value: &str| headers::set(&mut headers, name, value);
    let Range { start, end } = selection.range;
    set("accept-ranges", "bytes");
    set("content-length", &(end - start).to_string());
    if selection.is_partial {
        set("content-range", &format!("bytes {start}-{}/{}", end - 1, object.size));
    }
    set("content-type", "application/octet-stream");
    for name in CONTENT_HEADERS {
        let mut overrides =
            parameters(&request.uri).filter(|it| it.0.strip_prefix("response-") == Some(name));
        match (overrides.next(), object.others.get(name)) {
            (Some((_, value)), _) => set(name, &value),
            (None, Some(value)) => set(name, value),
            (None, None) => {}
        }
    }
    // Clients read the checksum of a part without asking for it.
    let wants_checksum =
        request.headers.contains_key("x-amz-checksum-mode") || selection.parts_count.is_some();
    if wants_checksum
        && let Some((selected, whole)) = selection.checksum.as_ref().zip(object.checksum.as_ref())
    {
        set(selected.algorithm.header(), &selected.value);
        set("x-amz-checksum-type", whole.scope().name());
    }
    let counts = [
        ("x-amz-mp-parts-count", selection.parts_count.unwrap_or_default()),
        ("x-amz-tagging-count", object.tags.count()),
        ("x-amz-missing-meta", missing),
    ];
    for (name, count) in counts.into_iter().filter(|&(_, count)| count > 0) {
        set(name, &count.to_string());
    }
    (headers, user)
}
