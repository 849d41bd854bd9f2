//! Starting a multipart upload, storing its parts, and giving it up.

use std::ops::Range;

use duplet::PutOptions;
use s3s::{S3Request, dto};

use super::{Context, Reply, read, reply, source};
use crate::serve::bucket::Bucket;
use crate::serve::checksum::{Algorithm, Scope, with_checksum};
use crate::serve::conditions::Conditions;
use crate::serve::error::{Result, refuse};
use crate::serve::headers::text;
use crate::serve::intake::{Received, Source};
use crate::serve::metadata::Metadata;
use crate::serve::payload::{Digests, Payload};
use crate::serve::transaction::{foresee, transact};
use crate::serve::upload::Upload;

pub fn create(
    context: &Context,
    request: S3Request<dto::CreateMultipartUploadInput>,
) -> Reply<dto::CreateMultipartUploadOutput> {
    let (input, headers, store) = (request.input, &request.headers, &context.store);
    let bucket = Bucket::new(&input.bucket);
    bucket.key(&input.key)?;
    let scope = text(headers, "x-amz-checksum-type")?;
    let checksum = match Algorithm::named_by(headers, "x-amz-checksum-algorithm")? {
        Some(algorithm) => Some((algorithm, Scope::choose(scope, algorithm)?)),
        None if scope.is_some() => {
            refuse!(InvalidRequest, "x-amz-checksum-type needs x-amz-checksum-algorithm")
        }
        None => None,
    };
    let metadata = Metadata::of_request(headers, input.metadata)?;
    let upload = Upload::new(&bucket, input.key.clone(), checksum, metadata);
    let attributes = upload.record_attributes()?;
    transact(store, vec![store.writer(PutOptions::new())?.finish()?], |transaction| {
        bucket.require_in(transaction)?;
        transaction.put(upload.record_key(), &attributes)
    })?;
    reply(dto::CreateMultipartUploadOutput {
        bucket: Some(input.bucket),
        key: Some(input.key),
        upload_id: Some(upload.id().to_owned()),
        checksum_algorithm: checksum.map(|(algorithm, _)| algorithm.to_string().into()),
        checksum_type: checksum.map(|(_, scope)| scope.into()),
        ..Default::default()
    })
}

pub fn put_part(
    context: &Context,
    mut request: S3Request<dto::UploadPartInput>,
) -> Reply<dto::UploadPartOutput> {
    let payload = Payload::new(request.input.body.take())?;
    let dto::UploadPartInput { bucket, key, upload_id, part_number, .. } = &request.input;
    let place = Place { bucket: Bucket::new(bucket), key, upload_id, number: *part_number };
    let part = place.fill(context, payload, |algorithm| Digests::of(&request, algorithm))?;
    reply(dto::UploadPartOutput {
        e_tag: Some(part.strong_etag()),
        ..with_checksum!(part.checksum.as_ref(), UploadPartOutput)
    })
}

/// The bytes are read and written again, since a part needs their MD5.
pub fn copy_part(
    context: &Context,
    request: S3Request<dto::UploadPartCopyInput>,
) -> Reply<dto::UploadPartCopyOutput> {
    let dto::UploadPartCopyInput { bucket, key, upload_id, part_number, .. } = &request.input;
    let (source_bucket, source_key) = source::locate(&request.input.copy_source)?;
    let object = read::open(context, &source_bucket, source_key)?;
    Conditions::of_source(&request.headers)?.require(Some(&Metadata::of(object.info())))?;
    let range = source_range(request.input.copy_source_range.as_deref(), object.info().size())?;

    let place = Place { bucket: Bucket::new(bucket), key, upload_id, number: *part_number };
    let download = context.downloads.start(object, range)?;
    let part = place.fill(context, download, |algorithm| Ok(Digests::new(algorithm)))?;
    let result = dto::CopyPartResult {
        e_tag: Some(part.strong_etag()),
        last_modified: Some(part.modified().into()),
        ..with_checksum!(part.checksum.as_ref(), CopyPartResult)
    };
    reply(dto::UploadPartCopyOutput { copy_part_result: Some(result), ..Default::default() })
}

pub fn abort(
    context: &Context,
    request: S3Request<dto::AbortMultipartUploadInput>,
) -> Reply<dto::AbortMultipartUploadOutput> {
    let (input, bucket) = (&request.input, Bucket::new(&request.input.bucket));
    transact(&context.store, Vec::new(), |transaction| {
        Upload::read(transaction, &bucket, &input.key, &input.upload_id)?.delete(transaction)
    })?;
    reply(Default::default())
}

/// Where a part is to go.
struct Place<'r> {
    bucket: Bucket,
    key: &'r str,
    upload_id: &'r str,
    number: i32,
}

impl Place<'_> {
    /// `digests` is given the algorithm of the upload's checksum.
    fn fill(
        &self,
        context: &Context,
        source: impl Source,
        digests: impl FnOnce(Option<Algorithm>) -> Result<Digests>,
    ) -> Result<Metadata> {
        let (store, Self { bucket, key, upload_id, number }) = (&context.store, self);
        let upload =
            foresee(store, |transaction| Upload::read(transaction, bucket, key, upload_id))?;
        let part_key = upload.part_key(*number)?;
        let digests = digests(upload.checksum.map(|(algorithm, _)| algorithm))?;

        let Received { segments, size, md5, checksum, turn: _turn } =
            context.intake.receive(store, source, digests)?;
        let attributes =
            Metadata { size, etag: md5, checksum, ..Metadata::default() }.to_attributes()?;
        let ((), part) = transact(store, segments, |transaction| {
            Upload::read(transaction, bucket, key, upload_id)?;
            transaction.put(&part_key, &attributes)
        })?;
        Ok(Metadata::of(&part.expect("the transaction has put the part")))
    }
}

/// Unlike the range of a read, this one has both its ends, and they must lie within the object.
fn source_range(header: Option<&str>, size: u64) -> Result<Range<u64>> {
    match header.map(dto::Range::parse) {
        None => Ok(0..size),
        Some(Ok(dto::Range::Int { first, last: Some(last) })) if last < size => Ok(first..last + 1),
        Some(Ok(dto::Range::Int { last: Some(_), .. })) => {
            refuse!(InvalidRange, "the range passes the end of the source's {size} bytes")
        }
        Some(_) => {
            refuse!(InvalidArgument, "x-amz-copy-source-range has the form bytes=FIRST-LAST")
        }
    }
}
