//! Deleting objects. A key that has none is no error.

use duplet::Condition;
use s3s::{S3Request, dto};

use super::write::Target;
use super::{Context, Reply, reply};
use crate::serve::bucket::Bucket;
use crate::serve::conditions::Conditions;
use crate::serve::error::{Error, Result, refuse};
use crate::serve::payload::XmlCopy;
use crate::serve::transaction::{Transaction, transact};

const MAX_KEYS: usize = 1000;

pub fn one(
    context: &Context,
    request: S3Request<dto::DeleteObjectInput>,
) -> Reply<dto::DeleteObjectOutput> {
    let input = request.input;
    let mut target = Target::new(&input.bucket, &input.key, &request.headers)?;
    target.conditions.size = input.if_match_size;
    target.conditions.modified = input.if_match_last_modified_time;
    transact(&context.store, Vec::new(), |transaction| {
        target.check(transaction)?;
        transaction.batch.delete(&target.key, Condition::Always);
        Ok(())
    })?;
    reply(Default::default())
}

/// All that can be deleted goes in one commit, and each of the rest is reported with its reason.
pub fn several(
    context: &Context,
    request: S3Request<dto::DeleteObjectsInput>,
) -> Reply<dto::DeleteObjectsOutput> {
    XmlCopy::verify(&request)?;
    let (bucket, objects) = (Bucket::new(&request.input.bucket), &request.input.delete.objects);
    if objects.len() > MAX_KEYS {
        refuse!(MalformedXML, "one request deletes at most {MAX_KEYS} keys");
    }
    let ((deleted, errors), _) = transact(&context.store, Vec::new(), |transaction| {
        bucket.require_in(transaction)?;
        let (mut keys, mut deleted, mut errors) = (Vec::new(), Vec::new(), Vec::new());
        for object in objects {
            let (key, version_id) = (Some(object.key.clone()), object.version_id.clone());
            match check(transaction, &bucket, object) {
                Ok(key_in_store) => {
                    keys.push(key_in_store);
                    deleted.push(dto::DeletedObject { key, version_id, ..Default::default() });
                }
                Err(Error::Refused(error)) => {
                    let (code, message) =
                        (error.code().as_str().into(), error.message().map(String::from));
                    errors.push(dto::Error { key, version_id, code: Some(code), message });
                }
                Err(error) => return Err(error),
            }
        }
        for key in keys {
            transaction.batch.delete(key, Condition::Always);
        }
        Ok((deleted, errors))
    })?;
    let is_quiet = request.input.delete.quiet.unwrap_or_default();
    reply(dto::DeleteObjectsOutput {
        deleted: (!is_quiet).then_some(deleted),
        errors: Some(errors),
        ..Default::default()
    })
}

/// The key in the store, if the object may be deleted.
fn check(
    transaction: &mut Transaction<'_>,
    bucket: &Bucket,
    object: &dto::ObjectIdentifier,
) -> Result<String> {
    if object.version_id.as_deref().is_some_and(|id| !["", "null"].contains(&id)) {
        refuse!(NotImplemented, "versions are not supported");
    }
    let key = bucket.key(&object.key)?;
    let conditions = Conditions {
        if_match: object.e_tag.as_ref().map(|etag| etag.value().to_owned()),
        size: object.size,
        modified: object.last_modified_time.clone(),
        ..Conditions::default()
    };
    conditions.require_in(transaction, &key)?;
    Ok(key)
}
