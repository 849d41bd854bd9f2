//! The source of a copy. The policy has checked that the request's key may read it.

use s3s::dto::CopySource;

use crate::serve::bucket::Bucket;
use crate::serve::error::{Result, refuse};

/// Its bucket, and its key within that.
pub fn locate(source: &CopySource) -> Result<(Bucket, &str)> {
    match source {
        CopySource::Bucket { bucket, key, version_id }
            if version_id.as_deref().is_none_or(|id| id == "null") =>
        {
            Ok((Bucket::new(bucket), key))
        }
        _ => refuse!(NotImplemented, "versions are not supported; name the source as BUCKET/KEY"),
    }
}
