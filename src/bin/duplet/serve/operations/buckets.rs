//! Listing, creating and deleting buckets.

use duplet::{Condition, Listed};
use s3s::path::check_bucket_name;
use s3s::{S3Request, dto};

use super::{Context, Reply, reply};
use crate::serve::bucket::Bucket;
use crate::serve::error::refuse;
use crate::serve::policy::signer;
use crate::serve::transaction::transact;
use crate::serve::upload::Upload;

const MAX_BUCKETS: i32 = 10_000;

/// A folder whose name S3 does not allow is no bucket.
pub fn list(
    context: &Context,
    request: S3Request<dto::ListBucketsInput>,
) -> Reply<dto::ListBucketsOutput> {
    let (store, input, key) = (&context.store, &request.input, signer(&request.extensions));
    let most = input.max_buckets.unwrap_or(MAX_BUCKETS);
    if !(1..=MAX_BUCKETS).contains(&most) {
        refuse!(InvalidArgument, "max-buckets is from 1 to {MAX_BUCKETS}");
    }
    let prefix = input.prefix.as_deref().unwrap_or_default();
    let after = input.continuation_token.as_ref().map(|name| format!("{name}/"));
    let (mut buckets, mut continuation_token) = (Vec::<dto::Bucket>::new(), None);
    for listed in store.list_folder("", after.as_deref()) {
        let Listed::Folder(folder) = listed? else { continue };
        let name = &folder[..folder.len() - 1];
        if !check_bucket_name(name) || !name.starts_with(prefix) || !key.may_use(name) {
            continue;
        }
        if buckets.len() == most as usize {
            continuation_token = buckets.last().and_then(|last| last.name.clone());
            break;
        }
        if let Some(first) = Bucket::new(name).first_key(store)? {
            let (name, creation_date) = (Some(name.to_owned()), Some(first.committed().into()));
            buckets.push(dto::Bucket { name, creation_date, ..Default::default() });
        }
    }
    let owner = dto::Owner { id: Some("duplet".into()), display_name: Some("duplet".into()) };
    reply(dto::ListBucketsOutput {
        buckets: Some(buckets),
        continuation_token,
        owner: Some(owner),
        prefix: input.prefix.clone(),
    })
}

pub fn head(
    context: &Context,
    request: S3Request<dto::HeadBucketInput>,
) -> Reply<dto::HeadBucketOutput> {
    Bucket::new(&request.input.bucket).require(&context.store)?;
    reply(Default::default())
}

/// A store has no region, and takes a signature for any. The empty location is S3's first region.
pub fn location(
    context: &Context,
    request: S3Request<dto::GetBucketLocationInput>,
) -> Reply<dto::GetBucketLocationOutput> {
    Bucket::new(&request.input.bucket).require(&context.store)?;
    reply(Default::default())
}

/// The empty reply says that versioning was never turned on.
pub fn versioning(
    context: &Context,
    request: S3Request<dto::GetBucketVersioningInput>,
) -> Reply<dto::GetBucketVersioningOutput> {
    Bucket::new(&request.input.bucket).require(&context.store)?;
    reply(Default::default())
}

/// Creating a bucket that exists succeeds and changes nothing, as in S3's first region.
pub fn create(
    context: &Context,
    request: S3Request<dto::CreateBucketInput>,
) -> Reply<dto::CreateBucketOutput> {
    let input = request.input;
    if input
        .create_bucket_configuration
        .is_some_and(|it| it.bucket.is_some() || it.location.is_some())
    {
        refuse!(NotImplemented, "directory buckets are not supported");
    }
    Bucket::new(&input.bucket).create(&context.store)?;
    reply(dto::CreateBucketOutput { location: Some(format!("/{}", input.bucket)) })
}

/// Unfinished uploads go with the bucket. An object that is committed just after the look for objects
/// is kept, and keeps the bucket in being.
pub fn delete(
    context: &Context,
    request: S3Request<dto::DeleteBucketInput>,
) -> Reply<dto::DeleteBucketOutput> {
    let (store, bucket) = (&context.store, Bucket::new(&request.input.bucket));
    transact(store, Vec::new(), |transaction| {
        bucket.require_in(transaction)?;
        if let Some(object) =
            store.list(bucket.folder(), Some(bucket.folder())).next().transpose()?
        {
            transaction.assume(object.key(), Condition::Present);
            refuse!(BucketNotEmpty, "the bucket {} still has objects", bucket.name());
        }
        for upload in Upload::list(store, &bucket) {
            upload?.delete(transaction)?;
        }
        transaction.batch.delete(bucket.folder(), Condition::Always);
        Ok(())
    })?;
    reply(Default::default())
}
