//! Which requests are served, and to which keys.
//!
//! Invariant: a request is served only if all that it asks for is listed here. `s3s` passes over what it
//! does not know, so it would take `DELETE /bucket/key?acl` for the deleting of the object.

use std::sync::Arc;

use hyper::header::{CONTENT_LENGTH, HeaderMap};
use hyper::http::Extensions;
use s3s::access::{S3Access, S3AccessContext};
use s3s::dto::{CopyObjectInput, CopySource, UploadPartCopyInput};
use s3s::{S3Request, S3Result};

use super::error::refuse;
use super::headers::parameters;
use super::key::Key;
use super::keys::Keys;
use super::trace::Trace;

/// Enough to complete 10,000 parts with their checksums, or to delete 1,000 keys of the greatest length.
pub const MAX_XML_BYTES: usize = 4 << 20;

/// What one operation may carry. Each list has words apart by blanks. A word that ends in `*` stands for
/// all that start so, and `NAME=VALUE` allows a name with only that value.
struct Rule {
    operation: &'static str,
    changes_store: bool,
    parameters: &'static str,
    headers: &'static [&'static str],
}

const ANY_PARAMETERS: &str = "x-id X-Amz-Algorithm X-Amz-Credential X-Amz-Date X-Amz-Expires \
    X-Amz-SignedHeaders X-Amz-Signature X-Amz-Security-Token X-Amz-Content-Sha256 x-amz-*";
/// These ask for nothing that a store without billing, locks or archives would do differently.
const ANY_HEADERS: &str = "x-amz-date x-amz-content-sha256 x-amz-user-agent x-amz-api-version \
    x-amz-security-token x-amz-te x-amz-request-payer x-amz-bypass-governance-retention \
    x-amz-optional-object-attributes x-amz-checksum-mode x-amz-sdk-checksum-algorithm";

const CHECKSUMS: &str = "x-amz-checksum-crc32 x-amz-checksum-crc32c x-amz-checksum-crc64nvme \
    x-amz-checksum-sha1 x-amz-checksum-sha256 x-amz-checksum-algorithm x-amz-checksum-type";
const CHUNKS: &str = "x-amz-trailer x-amz-decoded-content-length";
/// The access lists that give nobody but the owner anything.
const PRIVATE: &str =
    "x-amz-acl=private x-amz-acl=bucket-owner-read x-amz-acl=bucket-owner-full-control";
const METADATA: &str = "x-amz-meta-* x-amz-tagging x-amz-storage-class=STANDARD";
const IF_WRITE: &str = "if-match if-none-match if-unmodified-since";
const IF_DELETE: &str =
    "if-match if-unmodified-since x-amz-if-match-size x-amz-if-match-last-modified-time";
const IF_READ: &str = "if-match if-none-match if-modified-since if-unmodified-since if-range";
const SOURCE: &str = "x-amz-copy-source x-amz-copy-source-if-match x-amz-copy-source-if-none-match \
    x-amz-copy-source-if-modified-since x-amz-copy-source-if-unmodified-since";
const DIRECTIVES: &str =
    "x-amz-metadata-directive x-amz-tagging-directive x-amz-checksum-algorithm";
const NEW_BUCKET: &str =
    "x-amz-object-ownership=BucketOwnerEnforced x-amz-bucket-object-lock-enabled=false";

/// An object has one version, whose id S3 writes as `null`.
const READ: &str = "versionId=null partNumber response-*";
const TAGGING: &str = "versionId=null tagging";

#[rustfmt::skip]
const RULES: &[Rule] = &[
    reads("ListBuckets", "prefix max-buckets continuation-token", &[]),
    reads("HeadBucket", "", &[]),
    reads("GetBucketLocation", "location", &[]),
    reads("GetBucketVersioning", "versioning", &[]),
    changes("CreateBucket", "", &[PRIVATE, NEW_BUCKET]),
    changes("DeleteBucket", "", &[]),
    reads("ListObjects", "prefix delimiter max-keys encoding-type marker", &[]),
    reads("ListObjectsV2", "prefix delimiter max-keys encoding-type list-type continuation-token start-after fetch-owner", &[]),
    reads("ListObjectVersions", "prefix delimiter max-keys encoding-type versions key-marker version-id-marker", &[]),
    reads("GetObject", READ, &[IF_READ]),
    reads("HeadObject", READ, &[IF_READ]),
    reads("GetObjectAttributes", "versionId=null attributes", &["x-amz-object-attributes x-amz-max-parts x-amz-part-number-marker"]),
    changes("PutObject", "", &[CHECKSUMS, CHUNKS, PRIVATE, METADATA, IF_WRITE]),
    changes("CopyObject", "", &[SOURCE, DIRECTIVES, PRIVATE, METADATA, IF_WRITE]),
    changes("DeleteObject", "versionId=null", &[IF_DELETE]),
    changes("DeleteObjects", "delete", &[CHECKSUMS]),
    reads("GetObjectTagging", TAGGING, &[]),
    changes("PutObjectTagging", TAGGING, &[CHECKSUMS]),
    changes("DeleteObjectTagging", TAGGING, &[]),
    changes("CreateMultipartUpload", "uploads", &["x-amz-checksum-algorithm x-amz-checksum-type", PRIVATE, METADATA]),
    changes("UploadPart", "uploadId partNumber", &[CHECKSUMS, CHUNKS]),
    changes("UploadPartCopy", "uploadId partNumber", &[SOURCE, "x-amz-copy-source-range"]),
    changes("CompleteMultipartUpload", "uploadId", &[CHECKSUMS, IF_WRITE, "x-amz-mp-object-size"]),
    changes("AbortMultipartUpload", "uploadId", &[]),
    reads("ListParts", "uploadId max-parts part-number-marker", &[]),
    reads("ListMultipartUploads", "prefix delimiter max-uploads encoding-type uploads key-marker upload-id-marker", &[]),
];

const fn reads(
    operation: &'static str,
    parameters: &'static str,
    headers: &'static [&str],
) -> Rule {
    Rule { operation, changes_store: false, parameters, headers }
}

const fn changes(
    operation: &'static str,
    parameters: &'static str,
    headers: &'static [&str],
) -> Rule {
    Rule { operation, changes_store: true, parameters, headers }
}

pub struct Policy(pub Keys);

#[async_trait::async_trait]
impl S3Access for Policy {
    async fn check(&self, request: &mut S3AccessContext<'_>) -> S3Result<()> {
        let access_key = request.credentials().map(|it| it.access_key.clone()).unwrap_or_default();
        let Some(key) = self.0.get(&access_key) else {
            refuse!(AccessDenied, "the request is not signed")
        };
        let trace = Trace::of(request.extensions_mut());
        trace.access_key.get_or_init(|| access_key);
        request.extensions_mut().insert(key.clone());

        let operation = request.s3_op().name();
        let Some(rule) = RULES.iter().find(|rule| rule.operation == operation) else {
            refuse!(NotImplemented, "{operation} is not supported");
        };
        trace.operation.get_or_init(|| rule.operation);
        if let Some(bucket) = request.s3_path().get_bucket_name() {
            check_bucket(key, bucket)?;
        }
        if rule.changes_store && key.is_read_only {
            refuse!(AccessDenied, "this access key may only read");
        }
        for (name, value) in parameters(request.uri()) {
            if !allows(&[ANY_PARAMETERS, rule.parameters], &name, &value) {
                refuse!(
                    NotImplemented,
                    "{operation} does not support this use of the parameter {name:?}"
                );
            }
        }
        check_headers(rule, request.headers())
    }

    async fn copy_object(&self, request: &mut S3Request<CopyObjectInput>) -> S3Result<()> {
        check_source(&request.extensions, &request.input.copy_source)
    }

    async fn upload_part_copy(&self, request: &mut S3Request<UploadPartCopyInput>) -> S3Result<()> {
        check_source(&request.extensions, &request.input.copy_source)
    }
}

/// The key that signed a request.
pub fn signer(extensions: &Extensions) -> &Key {
    extensions.get::<Arc<Key>>().expect("the policy has checked the request")
}

fn check_bucket(key: &Key, bucket: &str) -> S3Result<()> {
    if !key.may_use(bucket) {
        refuse!(AccessDenied, "this access key may not use the bucket {bucket}");
    }
    Ok(())
}

fn check_source(extensions: &Extensions, source: &CopySource) -> S3Result<()> {
    match source {
        CopySource::Bucket { bucket, .. } => check_bucket(signer(extensions), bucket),
        _ => refuse!(
            NotImplemented,
            "access points are not supported; name the source as BUCKET/KEY"
        ),
    }
}

fn check_headers(rule: &Rule, headers: &HeaderMap) -> S3Result<()> {
    let body_bytes = headers.get(CONTENT_LENGTH).and_then(|it| it.to_str().ok()?.parse().ok());
    let takes_object = rule.headers.contains(&CHUNKS);
    if !takes_object && body_bytes > Some(MAX_XML_BYTES) {
        refuse!(MaxMessageLengthExceeded, "an XML body may have 4 MiB at most");
    }
    for (name, value) in headers {
        let (name, value) = (name.as_str(), String::from_utf8_lossy(value.as_bytes()));
        let is_condition = name.starts_with("if-") || name == "content-range";
        // A listing that ignores a cache's condition is still right.
        let matters = name.starts_with("x-amz-") || (is_condition && rule.changes_store);
        // Some clients send a header with no value for each setting that is not in use.
        let is_unset = value.is_empty() && !is_condition;
        if matters
            && !is_unset
            && !allows(&[ANY_HEADERS], name, &value)
            && !allows(rule.headers, name, &value)
        {
            refuse!(
                NotImplemented,
                "{} does not support this use of the header {name}",
                rule.operation
            );
        }
    }
    Ok(())
}

fn allows(lists: &[&str], name: &str, value: &str) -> bool {
    lists.iter().flat_map(|list| list.split_ascii_whitespace()).any(|word| {
        match (word.strip_suffix('*'), word.split_once('=')) {
            (Some(start), _) => name.starts_with(start),
            (_, Some((wanted, only))) => wanted == name && only.eq_ignore_ascii_case(value),
            _ => word == name,
        }
    })
}
