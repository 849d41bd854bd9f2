//! Listing a bucket's unfinished uploads, and the parts of one.

use std::collections::BTreeMap;

use s3s::{S3Request, dto};

use super::paging::{Encoding, page_size, take_page};
use super::{Context, Reply, reply};
use crate::serve::bucket::Bucket;
use crate::serve::checksum::with_checksum;
use crate::serve::upload::{StoredPart, Upload};

pub fn parts(
    context: &Context,
    request: S3Request<dto::ListPartsInput>,
) -> Reply<dto::ListPartsOutput> {
    let input = request.input;
    let upload =
        Upload::find(&context.store, &Bucket::new(&input.bucket), &input.key, &input.upload_id)?;
    let (size, after) = (page_size(input.max_parts)?, input.part_number_marker.unwrap_or_default());
    let (parts, is_truncated) = take_page(upload.parts(&context.store, after), size)?;
    let describe = |StoredPart { number, metadata, .. }: &StoredPart| dto::Part {
        part_number: Some(*number),
        size: Some(metadata.size as i64),
        e_tag: Some(metadata.strong_etag()),
        last_modified: Some(metadata.modified().into()),
        ..with_checksum!(metadata.checksum.as_ref(), Part)
    };
    reply(dto::ListPartsOutput {
        bucket: Some(input.bucket),
        key: Some(input.key),
        upload_id: Some(input.upload_id),
        checksum_algorithm: upload.checksum.map(|(algorithm, _)| algorithm.to_string().into()),
        checksum_type: upload.checksum.map(|(_, scope)| scope.into()),
        max_parts: Some(size as i32),
        part_number_marker: Some(after),
        is_truncated: Some(is_truncated),
        next_part_number_marker: parts.last().map(|last| last.number),
        parts: Some(parts.iter().map(describe).collect()),
        ..Default::default()
    })
}

/// Uploads are stored by id and listed by key, so each page goes through all those of the bucket.
pub fn uploads(
    context: &Context,
    request: S3Request<dto::ListMultipartUploadsInput>,
) -> Reply<dto::ListMultipartUploadsOutput> {
    let (input, bucket) = (&request.input, Bucket::new(&request.input.bucket));
    let (size, encoding) =
        (page_size(input.max_uploads)?, Encoding::of(input.encoding_type.as_ref())?);
    bucket.require(&context.store)?;

    // By name and id, the first items after the marker. A folder has no id and no upload.
    let mut first = BTreeMap::new();
    for upload in Upload::list(&context.store, &bucket) {
        let upload = upload?;
        let Some((name, id)) = position(input, &upload) else { continue };
        first.insert((name, id.clone()), id.map(|_| upload));
        if first.len() > size + 1 {
            first.pop_last();
        }
    }
    let (page, is_truncated) = take_page(first.into_iter().map(Ok), size)?;
    let last = page.last().filter(|_| is_truncated).map(|(position, _)| position.clone());

    let (mut uploads, mut folders) = (Vec::new(), Vec::new());
    for ((name, upload_id), upload) in page {
        match upload {
            Some(upload) => uploads.push(dto::MultipartUpload {
                key: Some(encoding.apply(&name)),
                upload_id,
                initiated: Some(upload.initiated.into()),
                ..Default::default()
            }),
            None => folders.push(encoding.folder(&name)),
        }
    }
    reply(dto::ListMultipartUploadsOutput {
        bucket: Some(input.bucket.clone()),
        prefix: encoding.echo_if_set(&input.prefix),
        delimiter: encoding.echo_if_set(&input.delimiter),
        key_marker: encoding.echo(&input.key_marker),
        upload_id_marker: Encoding::Plain.echo(&input.upload_id_marker),
        max_uploads: Some(size as i32),
        encoding_type: input.encoding_type.clone(),
        is_truncated: Some(is_truncated),
        next_key_marker: last.as_ref().map(|(name, _)| encoding.apply(name)),
        next_upload_id_marker: last.and_then(|(_, id)| id),
        uploads: Some(uploads),
        common_prefixes: Some(folders),
        ..Default::default()
    })
}

/// The name and the id under which the listing shows an upload, if it does. An upload in a folder has
/// the folder's name, and no id.
fn position(
    input: &dto::ListMultipartUploadsInput,
    upload: &Upload,
) -> Option<(String, Option<String>)> {
    let prefix = input.prefix.as_deref().unwrap_or_default();
    let rest = upload.object.strip_prefix(prefix)?;
    let delimiter = input.delimiter.as_deref().filter(|it| !it.is_empty());
    let (name, id) = match delimiter.and_then(|it| Some(rest.find(it)? + it.len())) {
        Some(end) => (&upload.object[..prefix.len() + end], None),
        None => (&*upload.object, Some(upload.id())),
    };
    let after_name = input.key_marker.as_deref().unwrap_or_default();
    let after_id = input.upload_id_marker.as_deref().filter(|it| !it.is_empty());
    let is_later = name > after_name || (name == after_name && after_id.is_some() && id > after_id);
    is_later.then(|| (name.to_owned(), id.map(String::from)))
}
