//! The three listings of a bucket's objects.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as TOKEN;
use duplet::Listed;
use s3s::{S3Request, dto};

use super::paging::{Encoding, page_size, take_page};
use super::{Context, Reply, reply};
use crate::serve::bucket::Bucket;
use crate::serve::error::{Result, refuse};
use crate::serve::metadata::Metadata;

/// The id that S3 gives to the one version of an object in a bucket without versioning.
const ONLY_VERSION: &str = "null";

struct Query<'r> {
    bucket: &'r str,
    prefix: &'r Option<String>,
    delimiter: &'r Option<String>,
    after: &'r Option<String>,
    size: usize,
    encoding: Encoding,
}

#[derive(Default)]
struct Page {
    objects: Vec<dto::Object>,
    folders: Vec<dto::CommonPrefix>,
    /// The last name, unencoded, if more follow it.
    next: Option<String>,
}

impl Query<'_> {
    fn run(&self, context: &Context) -> Result<Page> {
        let bucket = Bucket::new(self.bucket);
        bucket.require(&context.store)?;
        let in_store = |name: &Option<String>| {
            format!("{}{}", bucket.folder(), name.as_deref().unwrap_or_default())
        };
        // Even an empty `after` leads past the bucket's own marker.
        let items = context.store.list_folder(&in_store(self.prefix), Some(&in_store(self.after)));
        let items = items.delimiter(self.delimiter.clone().unwrap_or_default());
        let (items, is_truncated) = take_page(items, self.size)?;

        let mut page = Page::default();
        for item in &items {
            let name = &item.name()[bucket.folder().len()..];
            match item {
                Listed::Folder(_) => page.folders.push(self.encoding.folder(name)),
                Listed::Object(info) => {
                    page.objects.push(describe(self.encoding.apply(name), &Metadata::of(info)))
                }
            }
        }
        if is_truncated {
            page.next = items.last().map(|last| last.name()[bucket.folder().len()..].to_owned());
        }
        Ok(page)
    }
}

fn describe(key: String, metadata: &Metadata) -> dto::Object {
    dto::Object {
        key: Some(key),
        size: Some(metadata.size as i64),
        e_tag: Some(metadata.strong_etag()),
        last_modified: Some(metadata.modified().into()),
        storage_class: Some(dto::ObjectStorageClass::from_static(
            dto::ObjectStorageClass::STANDARD,
        )),
        ..Default::default()
    }
}

pub fn objects(
    context: &Context,
    request: S3Request<dto::ListObjectsInput>,
) -> Reply<dto::ListObjectsOutput> {
    let dto::ListObjectsInput {
        bucket, prefix, delimiter, marker, max_keys, encoding_type, ..
    } = &request.input;
    let (size, encoding) = (page_size(*max_keys)?, Encoding::of(encoding_type.as_ref())?);
    let page = Query { bucket, prefix, delimiter, after: marker, size, encoding }.run(context)?;
    reply(dto::ListObjectsOutput {
        name: Some(bucket.clone()),
        // Clients do not decode the prefix of this listing.
        prefix: Encoding::Plain.echo(prefix),
        delimiter: encoding.echo_if_set(delimiter),
        marker: encoding.echo(marker),
        max_keys: Some(size as i32),
        encoding_type: encoding_type.clone(),
        is_truncated: Some(page.next.is_some()),
        next_marker: encoding.echo_if_set(&page.next),
        contents: Some(page.objects),
        common_prefixes: Some(page.folders),
        ..Default::default()
    })
}

pub fn objects_v2(
    context: &Context,
    request: S3Request<dto::ListObjectsV2Input>,
) -> Reply<dto::ListObjectsV2Output> {
    let input = &request.input;
    let dto::ListObjectsV2Input { bucket, prefix, delimiter, start_after, encoding_type, .. } =
        input;
    let (size, encoding) = (page_size(input.max_keys)?, Encoding::of(encoding_type.as_ref())?);
    let after = match input.continuation_token.as_deref() {
        None | Some("") => start_after.clone(),
        Some(token) => match TOKEN.decode(token).map(String::from_utf8) {
            Ok(Ok(name)) => Some(name),
            _ => refuse!(InvalidArgument, "this server gave no such continuation token"),
        },
    };
    let page = Query { bucket, prefix, delimiter, after: &after, size, encoding }.run(context)?;
    reply(dto::ListObjectsV2Output {
        name: Some(bucket.clone()),
        prefix: encoding.echo(prefix),
        delimiter: encoding.echo_if_set(delimiter),
        start_after: encoding.echo_if_set(start_after),
        continuation_token: input.continuation_token.clone(),
        max_keys: Some(size as i32),
        encoding_type: encoding_type.clone(),
        key_count: Some((page.objects.len() + page.folders.len()) as i32),
        is_truncated: Some(page.next.is_some()),
        next_continuation_token: page.next.map(|name| TOKEN.encode(name)),
        contents: Some(page.objects),
        common_prefixes: Some(page.folders),
        ..Default::default()
    })
}

/// Tools that empty a bucket use this listing, whether or not the bucket has versions.
pub fn versions(
    context: &Context,
    request: S3Request<dto::ListObjectVersionsInput>,
) -> Reply<dto::ListObjectVersionsOutput> {
    let input = &request.input;
    let dto::ListObjectVersionsInput {
        bucket, prefix, delimiter, key_marker, encoding_type, ..
    } = input;
    let (size, encoding) = (page_size(input.max_keys)?, Encoding::of(encoding_type.as_ref())?);
    let page =
        Query { bucket, prefix, delimiter, after: key_marker, size, encoding }.run(context)?;
    let version = |object: dto::Object| dto::ObjectVersion {
        key: object.key,
        size: object.size,
        e_tag: object.e_tag,
        last_modified: object.last_modified,
        storage_class: object.storage_class.map(|class| class.as_str().to_owned().into()),
        version_id: Some(ONLY_VERSION.into()),
        is_latest: Some(true),
        ..Default::default()
    };
    reply(dto::ListObjectVersionsOutput {
        name: Some(bucket.clone()),
        prefix: encoding.echo(prefix),
        delimiter: encoding.echo_if_set(delimiter),
        key_marker: encoding.echo(key_marker),
        version_id_marker: Encoding::Plain.echo(&input.version_id_marker),
        max_keys: Some(size as i32),
        encoding_type: encoding_type.clone(),
        is_truncated: Some(page.next.is_some()),
        next_key_marker: encoding.echo_if_set(&page.next),
        next_version_id_marker: page.next.map(|_| ONLY_VERSION.into()),
        versions: Some(page.objects.into_iter().map(version).collect()),
        common_prefixes: Some(page.folders),
        ..Default::default()
    })
}
