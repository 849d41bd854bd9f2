//! Reading and changing an object's tags. A change leaves its ETag and its time as they were.

use duplet::Condition;
use s3s::{S3Request, dto};

use super::read::look_up;
use super::{Context, Reply, reply};
use crate::serve::bucket::Bucket;
use crate::serve::error::Result;
use crate::serve::metadata::Metadata;
use crate::serve::payload::XmlCopy;
use crate::serve::tags::Tags;
use crate::serve::transaction::transact;

pub fn get(
    context: &Context,
    request: S3Request<dto::GetObjectTaggingInput>,
) -> Reply<dto::GetObjectTaggingOutput> {
    let metadata = look_up(context, &Bucket::new(&request.input.bucket), &request.input.key)?;
    reply(dto::GetObjectTaggingOutput { tag_set: metadata.tags.into_set(), version_id: None })
}

pub fn put(
    context: &Context,
    request: S3Request<dto::PutObjectTaggingInput>,
) -> Reply<dto::PutObjectTaggingOutput> {
    XmlCopy::verify(&request)?;
    let input = request.input;
    set(context, &Bucket::new(&input.bucket), &input.key, &Tags::from_set(input.tagging.tag_set)?)?;
    reply(Default::default())
}

pub fn delete(
    context: &Context,
    request: S3Request<dto::DeleteObjectTaggingInput>,
) -> Reply<dto::DeleteObjectTaggingOutput> {
    set(context, &Bucket::new(&request.input.bucket), &request.input.key, &Tags::default())?;
    reply(Default::default())
}

fn set(context: &Context, bucket: &Bucket, key: &str, tags: &Tags) -> Result<()> {
    let key = bucket.key(key)?;
    transact(&context.store, Vec::new(), |transaction| {
        let info = transaction.read(&key)?.ok_or_else(|| bucket.no_such_key(&context.store))?;
        let attributes = Metadata { tags: tags.clone(), ..Metadata::of(&info) }.to_attributes()?;
        transaction.batch.set_attributes(&key, attributes, Condition::Always);
        Ok(())
    })
    .map(drop)
}
