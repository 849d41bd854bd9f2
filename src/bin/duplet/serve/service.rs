//! Hands each operation that `s3s` has parsed to its function, on a thread that may block.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use duplet::Store;
use s3s::{S3, S3Request, S3Response, S3Result, dto, s3_error};

use super::error::{Error, Result};
use super::operations::{
    Context, buckets, complete, delete, list, multipart, read, tagging, upload_lists, write,
};
use super::trace::Trace;

pub struct Service(Arc<Context>);

impl Service {
    pub fn new(store: Store) -> Self {
        Self(Arc::new(Context::new(store)))
    }

    /// If the client hangs up meanwhile, the operation still runs to its end.
    async fn run<I: Send + 'static, O: Send + 'static>(
        &self,
        request: S3Request<I>,
        operation: fn(&Context, S3Request<I>) -> Result<S3Response<O>>,
    ) -> S3Result<S3Response<O>> {
        let (context, trace) = (self.0.clone(), Trace::of(&request.extensions));
        trace.has_started.store(true, Relaxed);
        let outcome = tokio::task::spawn_blocking(move || {
            // Each request sees all that was committed before it, by any process.
            context.store.refresh()?;
            operation(&context, request)
        });
        let died = |_| Err(Error::from(s3_error!(InternalError, "the request's thread died")));
        outcome.await.unwrap_or_else(died).map_err(|error| error.report(&trace.id))
    }
}

macro_rules! operations {
    ($($name:ident($input:ident) -> $output:ident = $function:path;)*) => {
        #[async_trait::async_trait]
        impl S3 for Service {$(
            async fn $name(&self, request: S3Request<dto::$input>) -> S3Result<S3Response<dto::$output>> {
                self.run(request, $function).await
            }
        )*}
    };
}

operations! {
    list_buckets(ListBucketsInput) -> ListBucketsOutput = buckets::list;
    head_bucket(HeadBucketInput) -> HeadBucketOutput = buckets::head;
    get_bucket_location(GetBucketLocationInput) -> GetBucketLocationOutput = buckets::location;
    get_bucket_versioning(GetBucketVersioningInput) -> GetBucketVersioningOutput = buckets::versioning;
    create_bucket(CreateBucketInput) -> CreateBucketOutput = buckets::create;
    delete_bucket(DeleteBucketInput) -> DeleteBucketOutput = buckets::delete;
    list_objects(ListObjectsInput) -> ListObjectsOutput = list::objects;
    list_objects_v2(ListObjectsV2Input) -> ListObjectsV2Output = list::objects_v2;
    list_object_versions(ListObjectVersionsInput) -> ListObjectVersionsOutput = list::versions;
    get_object(GetObjectInput) -> GetObjectOutput = read::get;
    head_object(HeadObjectInput) -> HeadObjectOutput = read::head;
    get_object_attributes(GetObjectAttributesInput) -> GetObjectAttributesOutput = read::attributes;
    put_object(PutObjectInput) -> PutObjectOutput = write::put;
    copy_object(CopyObjectInput) -> CopyObjectOutput = write::copy;
    delete_object(DeleteObjectInput) -> DeleteObjectOutput = delete::one;
    delete_objects(DeleteObjectsInput) -> DeleteObjectsOutput = delete::several;
    get_object_tagging(GetObjectTaggingInput) -> GetObjectTaggingOutput = tagging::get;
    put_object_tagging(PutObjectTaggingInput) -> PutObjectTaggingOutput = tagging::put;
    delete_object_tagging(DeleteObjectTaggingInput) -> DeleteObjectTaggingOutput = tagging::delete;
    create_multipart_upload(CreateMultipartUploadInput) -> CreateMultipartUploadOutput = multipart::create;
    upload_part(UploadPartInput) -> UploadPartOutput = multipart::put_part;
    upload_part_copy(UploadPartCopyInput) -> UploadPartCopyOutput = multipart::copy_part;
    complete_multipart_upload(CompleteMultipartUploadInput) -> CompleteMultipartUploadOutput = complete::complete;
    abort_multipart_upload(AbortMultipartUploadInput) -> AbortMultipartUploadOutput = multipart::abort;
    list_parts(ListPartsInput) -> ListPartsOutput = upload_lists::parts;
    list_multipart_uploads(ListMultipartUploadsInput) -> ListMultipartUploadsOutput = upload_lists::uploads;
}
