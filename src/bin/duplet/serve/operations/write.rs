//! Putting and copying an object.

use duplet::Condition;
use hyper::header::HeaderMap;
use s3s::{S3Request, dto};

use super::{Context, Reply, reply, source};
use crate::serve::bucket::Bucket;
use crate::serve::checksum::{Algorithm, with_checksum};
use crate::serve::conditions::Conditions;
use crate::serve::error::{Result, refuse};
use crate::serve::headers::text;
use crate::serve::intake::Received;
use crate::serve::metadata::Metadata;
use crate::serve::payload::{Digests, Payload};
use crate::serve::transaction::{Transaction, foresee, transact};

/// The key that a request changes, and what must be true of it.
pub(super) struct Target {
    pub bucket: Bucket,
    /// In the store.
    pub key: String,
    pub conditions: Conditions,
}

impl Target {
    pub fn new(bucket: &str, key: &str, headers: &HeaderMap) -> Result<Self> {
        let bucket = Bucket::new(bucket);
        Ok(Self { key: bucket.key(key)?, bucket, conditions: Conditions::of(headers)? })
    }

    pub fn check(&self, transaction: &mut Transaction<'_>) -> Result<()> {
        self.bucket.require_in(transaction)?;
        self.conditions.require_in(transaction, &self.key)
    }
}

pub fn put(
    context: &Context,
    mut request: S3Request<dto::PutObjectInput>,
) -> Reply<dto::PutObjectOutput> {
    let store = &context.store;
    let target = Target::new(&request.input.bucket, &request.input.key, &request.headers)?;
    let metadata = Metadata::of_request(&request.headers, request.input.metadata.take())?;
    let (payload, digests) =
        (Payload::new(request.input.body.take())?, Digests::of(&request, None)?);
    foresee(store, |transaction| target.check(transaction))?;

    let Received { segments, size, md5, checksum, turn: _turn } =
        context.intake.receive(store, payload, digests)?;
    let metadata = Metadata { size, etag: md5, checksum, ..metadata };
    let attributes = metadata.to_attributes()?;
    transact(store, segments, |transaction| {
        target.check(transaction)?;
        transaction.put(&target.key, &attributes)
    })?;
    reply(dto::PutObjectOutput {
        e_tag: Some(metadata.strong_etag()),
        checksum_type: metadata.checksum.as_ref().map(|it| it.scope().into()),
        ..with_checksum!(metadata.checksum.as_ref(), PutObjectOutput)
    })
}

/// It moves no data. The copy has the ETag of its source, and its parts.
pub fn copy(
    context: &Context,
    request: S3Request<dto::CopyObjectInput>,
) -> Reply<dto::CopyObjectOutput> {
    let (input, headers) = (request.input, &request.headers);
    let target = Target::new(&input.bucket, &input.key, headers)?;
    let (source_bucket, source_key) = source::locate(&input.copy_source)?;
    let (source_key, source_conditions) =
        (source_bucket.key(source_key)?, Conditions::of_source(headers)?);
    let algorithm = Algorithm::named_by(headers, "x-amz-checksum-algorithm")?;
    let given = Metadata::of_request(headers, input.metadata)?;
    let replaces_headers = is_replaced(headers, "x-amz-metadata-directive")?;
    let replaces_tags = is_replaced(headers, "x-amz-tagging-directive")?;
    if source_key == target.key && !replaces_headers && !replaces_tags {
        refuse!(
            InvalidRequest,
            "a copy of an object onto itself must replace its metadata or its tags"
        );
    }

    let ((), written) = transact(&context.store, Vec::new(), |transaction| {
        let source = transaction.read(&source_key)?;
        let source = source.ok_or_else(|| source_bucket.no_such_key(&context.store))?;
        let mut metadata = Metadata::of(&source);
        source_conditions.require(Some(&metadata))?;
        target.check(transaction)?;
        if algorithm.is_some() && algorithm != metadata.checksum.as_ref().map(|it| it.algorithm) {
            refuse!(
                NotImplemented,
                "a copy keeps the checksum of its source, and cannot get another kind"
            );
        }
        if replaces_headers {
            metadata.replace_headers(&given);
        }
        if replaces_tags {
            metadata.tags = given.tags.clone();
        }
        metadata.modified_seconds = None;
        let attributes = metadata.to_attributes()?;
        transaction.batch.copy(&source_key, &target.key, Condition::Always);
        transaction.batch.set_attributes(&target.key, attributes, Condition::Always);
        Ok(())
    })?;
    let result = written.as_ref().map(Metadata::of).map(|copy| dto::CopyObjectResult {
        e_tag: Some(copy.strong_etag()),
        last_modified: Some(copy.modified().into()),
        ..with_checksum!(copy.checksum.as_ref(), CopyObjectResult)
    });
    reply(dto::CopyObjectOutput { copy_object_result: result, ..Default::default() })
}

fn is_replaced(headers: &HeaderMap, directive: &str) -> Result<bool> {
    match text(headers, directive)? {
        None | Some("COPY") => Ok(false),
        Some("REPLACE") => Ok(true),
        Some(_) => refuse!(InvalidArgument, "{directive} is COPY or REPLACE"),
    }
}
