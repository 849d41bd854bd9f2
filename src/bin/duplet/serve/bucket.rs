//! Buckets are the store's top-level folders.
//!
//! Invariant: a bucket exists while any key starts with `NAME/`. That key itself, the folder's marker,
//! keeps an empty bucket in being, and S3 clients can neither see nor write it as an object.

use duplet::{Condition, ErrorKind, Info, PutOptions, Store};

use super::error::{Error, Result, refuse};
use super::transaction::{Transaction, find};

const MAX_KEY_BYTES: usize = 1024;

pub struct Bucket {
    /// The name and a slash.
    folder: String,
}

impl Bucket {
    /// `s3s` has checked that `name` is one that S3 allows.
    pub fn new(name: &str) -> Self {
        Self { folder: format!("{name}/") }
    }

    pub fn name(&self) -> &str {
        &self.folder[..self.folder.len() - 1]
    }

    /// The start of all its keys in the store, and the key of its marker.
    pub fn folder(&self) -> &str {
        &self.folder
    }

    /// The key in the store of one of its objects.
    pub fn key(&self, object: &str) -> Result<String> {
        let most = MAX_KEY_BYTES - self.folder.len();
        if object.len() > most {
            refuse!(KeyTooLongError, "a key in this bucket has at most {most} bytes");
        }
        if object.is_empty() || object.contains('\0') {
            refuse!(InvalidArgument, "a key cannot be empty, or have a NUL character");
        }
        Ok(format!("{}{object}", self.folder))
    }

    /// Its marker, or failing that its first object.
    pub fn first_key(&self, store: &Store) -> duplet::Result<Option<Info>> {
        store.list(&self.folder, None).next().transpose()
    }

    /// For a request that only reads.
    pub fn require(&self, store: &Store) -> Result<()> {
        if find(store, &self.folder)?.is_none() && self.first_key(store)?.is_none() {
            refuse!(NoSuchBucket, "there is no bucket {}", self.name());
        }
        Ok(())
    }

    /// For a request that writes. A bucket that was filled by another way gets its marker now, so that
    /// deleting its last object does not delete the bucket.
    pub fn require_in(&self, transaction: &mut Transaction<'_>) -> Result<()> {
        if find(transaction.store, &self.folder)?.is_none() {
            if let Err(error) = self.require(transaction.store) {
                transaction.assume(&self.folder, Condition::Absent);
                return Err(error);
            }
            self.create(transaction.store)?;
        }
        transaction.assume(&self.folder, Condition::Present);
        Ok(())
    }

    /// Does nothing if the marker is there.
    pub fn create(&self, store: &Store) -> Result<()> {
        match store.put_with(&self.folder, b"", Condition::Absent, PutOptions::new()) {
            Err(error) if error.kind() != ErrorKind::Conflict => Err(error.into()),
            _ => Ok(()),
        }
    }

    /// The error for an object that is not there.
    pub fn no_such_key(&self, store: &Store) -> Error {
        let no_such_key = || s3s::s3_error!(NoSuchKey, "no object has this key").into();
        self.require(store).err().unwrap_or_else(no_such_key)
    }
}
