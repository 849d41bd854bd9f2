//! Where `duplet serve` keeps its unfinished uploads, for `status` to count them too.
//!
//! An upload is an empty object at `FOLDER/BUCKET/ID`, and each part an object at
//! `FOLDER/BUCKET/ID/NUMBER`. They are hidden from listings.

use duplet::Store;

/// The prefix of all uploads' keys.
pub fn folder() -> String {
    format!("{}s3/uploads/", Store::HIDDEN_PREFIX)
}

#[derive(Clone, Copy, Default)]
pub struct Unfinished {
    pub uploads: u64,
    /// The sizes of their parts together.
    pub bytes: u64,
}

impl Unfinished {
    pub fn of(store: &Store) -> duplet::Result<Self> {
        let (folder, mut total) = (folder(), Self::default());
        for info in store.list(&folder, None) {
            let info = info?;
            let is_part = info.key()[folder.len()..].matches('/').count() > 1;
            total.uploads += u64::from(!is_part);
            total.bytes += info.size();
        }
        Ok(total)
    }
}
