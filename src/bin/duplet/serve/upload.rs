//! Unfinished multipart uploads, as they are kept in the store.
//!
//! An upload has a *record*: an empty object, with the attributes that the finished object will get.
//! Its parts are objects in a folder of the same name.
//!
//! Invariant: a part is committed only while the record exists, and a record that was deleted never
//! comes back. So parts without a record belong to nobody, and may be deleted at any time.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use duplet::{Batch, Condition, ErrorKind, Info, Listed, Store};

use super::bucket::Bucket;
use super::checksum::{Algorithm, Scope};
use super::error::{Result, refuse};
use super::metadata::{Attributes, Metadata, check_room};
use super::parts::MAX_PARTS;
use super::transaction::{Transaction, find};
use crate::store::uploads::folder;

/// The key of the finished object, within its bucket.
const OBJECT: &str = "duplet.s3.object";
/// The algorithm and the scope of its checksum.
const CHECKSUM_KIND: &str = "duplet.s3.checksum-kind";
const ID_DIGITS: usize = 32;

pub struct Upload {
    /// The key of its record.
    key: String,
    pub object: String,
    pub checksum: Option<(Algorithm, Scope)>,
    pub metadata: Metadata,
    pub initiated: SystemTime,
}

pub struct StoredPart {
    pub number: i32,
    pub info: Info,
    pub metadata: Metadata,
}

impl Upload {
    pub fn new(
        bucket: &Bucket,
        object: String,
        checksum: Option<(Algorithm, Scope)>,
        metadata: Metadata,
    ) -> Self {
        // The time comes first, so that the uploads of one object are listed oldest first.
        let initiated = SystemTime::now();
        let nanos = initiated.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos() as u64;
        let key = format!("{}{nanos:016x}{:016x}", folder_of(bucket), fastrand::u64(..));
        Self { key, object, checksum, metadata, initiated }
    }

    /// The upload as the handle sees it now.
    pub fn find(store: &Store, bucket: &Bucket, object: &str, id: &str) -> Result<Self> {
        Self::of(find(store, &record_key(bucket, id)?)?, object)
    }

    /// The transaction commits only if the upload is still unfinished.
    pub fn read(
        transaction: &mut Transaction<'_>,
        bucket: &Bucket,
        object: &str,
        id: &str,
    ) -> Result<Self> {
        Self::of(transaction.read(&record_key(bucket, id)?)?, object)
    }

    /// The uploads of a bucket, in no useful order.
    pub fn list(
        store: &Store,
        bucket: &Bucket,
    ) -> impl Iterator<Item = duplet::Result<Self>> + use<> {
        store.list_folder(&folder_of(bucket), None).filter_map(|listed| match listed {
            Ok(Listed::Object(record)) => Some(Ok(Self::from_record(&record))),
            Ok(Listed::Folder(_)) => None,
            Err(error) => Some(Err(error)),
        })
    }

    fn of(record: Option<Info>, object: &str) -> Result<Self> {
        match record.as_ref().map(Self::from_record) {
            Some(upload) if upload.object == object => Ok(upload),
            _ => refuse!(
                NoSuchUpload,
                "there is no such upload; it may have been completed, aborted, or have expired"
            ),
        }
    }

    fn from_record(record: &Info) -> Self {
        let mut attributes = record.attributes().clone();
        let object = attributes.remove(OBJECT).unwrap_or_default();
        let checksum = attributes.remove(CHECKSUM_KIND).and_then(|kind| {
            let (algorithm, scope) = kind.split_once(' ')?;
            let algorithm = Algorithm::parse(algorithm).ok()?;
            Some((algorithm, Scope::choose(Some(scope), algorithm).ok()?))
        });
        let metadata = Metadata::from_attributes(attributes, 0);
        Self {
            key: record.key().to_owned(),
            object,
            checksum,
            metadata,
            initiated: record.committed(),
        }
    }

    pub fn record_attributes(&self) -> Result<Attributes> {
        let mut attributes = self.metadata.to_attributes()?;
        attributes.insert(OBJECT.to_owned(), self.object.clone());
        if let Some((algorithm, scope)) = self.checksum {
            attributes.insert(CHECKSUM_KIND.to_owned(), format!("{algorithm} {}", scope.name()));
        }
        check_room(&attributes, 0)?;
        Ok(attributes)
    }

    pub fn record_key(&self) -> &str {
        &self.key
    }

    pub fn id(&self) -> &str {
        self.key.rsplit('/').next().unwrap_or_default()
    }

    pub fn part_key(&self, number: i32) -> Result<String> {
        if !(1..=MAX_PARTS as i32).contains(&number) {
            refuse!(InvalidArgument, "a part's number is from 1 to {MAX_PARTS}");
        }
        Ok(format!("{}/{number:05}", self.key))
    }

    /// Its parts with a number above `after`, in order.
    pub fn parts(
        &self,
        store: &Store,
        after: i32,
    ) -> impl Iterator<Item = duplet::Result<StoredPart>> + use<> {
        let folder = format!("{}/", self.key);
        let after = format!("{folder}{:05}", after.clamp(0, MAX_PARTS as i32));
        store.list(&folder, Some(&after)).map(move |info| {
            let info = info?;
            let number = info.key()[folder.len()..].parse().unwrap_or_default();
            Ok(StoredPart { number, metadata: Metadata::of(&info), info })
        })
    }

    /// Deletes the record, and the parts that there are now. [`expire`] finds any that come just before the commit.
    pub fn delete(&self, transaction: &mut Transaction<'_>) -> Result<()> {
        for part in self.parts(transaction.store, 0) {
            transaction.batch.delete(part?.info.key(), Condition::Always);
        }
        transaction.batch.delete(&self.key, Condition::Always);
        Ok(())
    }
}

fn folder_of(bucket: &Bucket) -> String {
    folder() + bucket.folder()
}

/// An id that the server never gave leads to a key that no record has, and never to another bucket's.
fn record_key(bucket: &Bucket, id: &str) -> Result<String> {
    if id.len() != ID_DIGITS || !id.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        refuse!(NoSuchUpload, "this server gave no such upload id");
    }
    Ok(folder_of(bucket) + id)
}

/// Deletes each upload that has had no new part for `lifetime` or whose bucket has gone, and all parts
/// that have no record. Returns how many uploads that were.
pub fn expire(store: &Store, lifetime: Duration) -> duplet::Result<u64> {
    let (folder, mut expired) = (folder(), 0);
    // A view, so that a part is never seen without a record that was there at the time.
    let mut keys = store.view().list(&folder, None).peekable();
    while let Some(first) = keys.next().transpose()? {
        let mut names = first.key()[folder.len()..].split('/');
        let bucket = Bucket::new(names.next().unwrap_or_default());
        let record = folder_of(&bucket) + names.next().unwrap_or_default();
        let has_record = first.key() == record;
        let mut objects = vec![first];
        while let Some(part) =
            keys.next_if(|it| it.as_ref().is_ok_and(|it| it.key().starts_with(&record)))
        {
            objects.push(part?);
        }
        let is_recent = |it: &Info| it.committed().elapsed().unwrap_or_default() < lifetime;
        if has_record && objects.iter().any(is_recent) && bucket.first_key(store)?.is_some() {
            continue;
        }
        let mut batch = Batch::new();
        for object in &objects {
            batch.delete(object.key(), Condition::Is(object.version()));
        }
        match store.commit(batch) {
            Ok(_) => expired += u64::from(has_record),
            // Its client has just come back to it.
            Err(error) if error.kind() == ErrorKind::Conflict => {}
            Err(error) => return Err(error),
        }
    }
    Ok(expired)
}
