//! Completing a multipart upload: one commit joins its parts, moving no data, and deletes them.

use std::collections::BTreeMap;

use duplet::Condition;
use fast_md5::Md5;
use hyper::header::HeaderMap;
use s3s::{S3Request, dto};

use super::write::Target;
use super::{Context, Reply, reply};
use crate::serve::checksum::{Algorithm, Checksum, Scope, checksum_in, with_checksum};
use crate::serve::error::{Error, Result, refuse};
use crate::serve::headers::text;
use crate::serve::metadata::Metadata;
use crate::serve::parts::PartTable;
use crate::serve::transaction::{Transaction, transact};
use crate::serve::upload::{StoredPart, Upload};

/// S3's rule for all parts but the last. Here it keeps an object from being made of very many pieces.
const MIN_PART_BYTES: u64 = 5 << 20;

pub fn complete(
    context: &Context,
    request: S3Request<dto::CompleteMultipartUploadInput>,
) -> Reply<dto::CompleteMultipartUploadOutput> {
    let (input, headers) = (&request.input, &request.headers);
    let target = Target::new(&input.bucket, &input.key, headers)?;
    let named =
        input.multipart_upload.as_ref().and_then(|it| it.parts.as_deref()).unwrap_or_default();
    if named.is_empty() {
        refuse!(MalformedXML, "an upload needs at least one part");
    }
    let (object, _) = transact(&context.store, Vec::new(), |transaction| {
        let upload = match Upload::read(transaction, &target.bucket, &input.key, &input.upload_id) {
            Err(error @ Error::Refused(_)) => {
                return completed_before(transaction, &target, &input.upload_id)?.ok_or(error);
            }
            outcome => outcome?,
        };
        target.check(transaction)?;
        let parts = find_parts(transaction, &upload, named)?;
        let object = describe(&upload, &parts, headers)?;
        if input.mpu_object_size.is_some_and(|size| u64::try_from(size) != Ok(object.size)) {
            refuse!(
                InvalidRequest,
                "the parts have {} bytes, and x-amz-mp-object-size says otherwise",
                object.size
            );
        }
        let attributes = object.to_attributes()?;
        transaction.batch.join(
            parts.iter().map(|it| it.info.key()),
            &target.key,
            Condition::Always,
        );
        transaction.batch.set_attributes(&target.key, attributes, Condition::Always);
        upload.delete(transaction)?;
        Ok(object)
    })?;
    reply(dto::CompleteMultipartUploadOutput {
        bucket: Some(input.bucket.clone()),
        key: Some(input.key.clone()),
        location: Some(request.uri.path().to_owned()),
        e_tag: Some(object.strong_etag()),
        checksum_type: object.checksum.as_ref().map(|it| it.scope().into()),
        ..with_checksum!(object.checksum.as_ref(), CompleteMultipartUploadOutput)
    })
}

/// The object that this upload has become. A client that lost the first reply asks again, and gets the same.
fn completed_before(
    transaction: &mut Transaction<'_>,
    target: &Target,
    id: &str,
) -> Result<Option<Metadata>> {
    let object = transaction.read(&target.key)?.as_ref().map(Metadata::of);
    Ok(object.filter(|it| it.upload.as_ref().is_some_and(|(upload, _)| upload == id)))
}

/// The stored parts that the request names, if each is the one that it describes.
fn find_parts(
    transaction: &mut Transaction<'_>,
    upload: &Upload,
    named: &[dto::CompletedPart],
) -> Result<Vec<StoredPart>> {
    // Of a part that was sent twice, some clients name both tries, and the later one counts.
    if !named.is_sorted_by_key(|part| part.part_number) {
        refuse!(InvalidPartOrder, "the parts must be listed in the order of their numbers");
    }
    let named: BTreeMap<_, _> =
        named.iter().map(|it| (it.part_number.unwrap_or_default(), it)).collect();
    let mut parts: Vec<StoredPart> = Vec::new();
    for (number, wanted) in named {
        let info = transaction.read(&upload.part_key(number)?)?;
        let part = info.map(|info| StoredPart { number, metadata: Metadata::of(&info), info });
        let is_wanted = |part: &StoredPart| {
            wanted.e_tag.as_ref().is_some_and(|etag| etag.value() == part.metadata.etag)
                && checksum_in!(wanted).is_none_or(|it| Some(it) == part.metadata.checksum)
        };
        let Some(part) = part.filter(is_wanted) else {
            refuse!(InvalidPart, "no part {number} was uploaded with that ETag and checksum");
        };
        if let Some(short) = parts.last().filter(|last| last.metadata.size < MIN_PART_BYTES) {
            refuse!(
                EntityTooSmall,
                "part {} is under 5 MiB, as only the last may be",
                short.number
            );
        }
        parts.push(part);
    }
    Ok(parts)
}

/// The metadata of the finished object.
fn describe(upload: &Upload, parts: &[StoredPart], headers: &HeaderMap) -> Result<Metadata> {
    let mut md5 = Md5::new();
    for part in parts {
        let Ok(digest) = u128::from_str_radix(&part.metadata.etag, 16) else {
            refuse!(
                InvalidPart,
                "part {} was not stored by this server; upload it again",
                part.number
            );
        };
        md5.update(&digest.to_be_bytes());
    }
    let sizes: Vec<u64> = parts.iter().map(|part| part.metadata.size).collect();
    let claimed = Checksum::in_headers(headers)?;
    let (mut checksum, mut part_checksums) = (None, Vec::new());
    if let Some((algorithm, scope)) = checksum_kind(upload, claimed.as_ref(), headers)? {
        let of_kind = parts.iter().filter_map(|part| part.metadata.checksum.as_ref());
        part_checksums =
            of_kind.filter(|it| it.algorithm == algorithm).map(|it| &*it.value).collect();
        let pairs: Vec<_> = part_checksums.iter().copied().zip(sizes.iter().copied()).collect();
        let combined =
            Checksum::combine(algorithm, scope, &pairs).filter(|_| pairs.len() == parts.len());
        let Some(combined) = combined else {
            refuse!(
                InvalidRequest,
                "a {algorithm} checksum of the object needs one for every part"
            );
        };
        claimed.iter().try_for_each(|claimed| combined.verify(claimed))?;
        checksum = Some(combined);
    }
    Ok(Metadata {
        size: sizes.iter().sum(),
        etag: format!("{:032x}-{}", u128::from_be_bytes(md5.finalize()), parts.len()),
        checksum,
        upload: Some((upload.id().to_owned(), PartTable::new(&sizes, &part_checksums))),
        ..upload.metadata.clone()
    })
}

/// That which the upload was started with, or else that of the checksum which the request claims.
fn checksum_kind(
    upload: &Upload,
    claimed: Option<&Checksum>,
    headers: &HeaderMap,
) -> Result<Option<(Algorithm, Scope)>> {
    let named = text(headers, "x-amz-checksum-type")?;
    match (upload.checksum, claimed) {
        (Some((_, scope)), _) if named.is_some_and(|named| named != scope.name()) => {
            refuse!(
                BadDigest,
                "the upload was started with a checksum of the type {}",
                scope.name()
            )
        }
        (None, Some(claimed)) => {
            let scope = Scope::choose(named.or(Some(claimed.scope().name())), claimed.algorithm)?;
            Ok(Some((claimed.algorithm, scope)))
        }
        (kind, _) => Ok(kind),
    }
}
