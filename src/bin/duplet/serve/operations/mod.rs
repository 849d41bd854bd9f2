//! The S3 operations. Each is a function that may block, and starts on a freshly refreshed store.

pub mod buckets;
pub mod complete;
pub mod delete;
pub mod list;
pub mod multipart;
mod paging;
pub mod read;
mod source;
pub mod tagging;
pub mod upload_lists;
pub mod write;

use duplet::Store;

use super::download::Downloads;
use super::intake::Intake;

/// What all requests share.
pub struct Context {
    pub store: Store,
    intake: Intake,
    downloads: Downloads,
}

impl Context {
    pub fn new(store: Store) -> Self {
        Self { store, intake: Intake::new(), downloads: Downloads::new() }
    }
}

type Reply<O> = super::error::Result<s3s::S3Response<O>>;

fn reply<O>(output: O) -> Reply<O> {
    Ok(s3s::S3Response::new(output))
}
