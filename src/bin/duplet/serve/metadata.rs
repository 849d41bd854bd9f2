//! What S3 knows of an object, and how that is kept in the object's attributes.
//!
//! Content headers and user metadata have the names that the `object_store` backend gives them, so each
//! front reads what the other wrote. The rest is under `duplet.s3.`.
//!
//! Invariant: a client cannot set an attribute that starts with `duplet.`, such as those from which
//! `get -r` takes a file's owner and mode.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use duplet::{Info, tree};
use hyper::header::{HeaderMap, HeaderName};
use s3s::dto::{self, ETag};

use super::checksum::{Algorithm, Checksum};
use super::error::{Result, refuse};
use super::headers::text;
use super::parts::PartTable;
use super::tags::Tags;

pub const CONTENT_HEADERS: [&str; 6] = [
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-type",
    "expires",
];
/// Goes before the name of user metadata that could be taken for something else.
const ESCAPE: &str = "metadata:";
const RESERVED: &str = "duplet.";

/// The object's size and its ETag. With another size, the bytes are not those that were described.
const ETAG: &str = "duplet.s3.etag";
const CHECKSUM: &str = "duplet.s3.checksum";
const PART_SIZES: &str = "duplet.s3.part-sizes";
const PART_CHECKSUMS: &str = "duplet.s3.part-checksums";
const UPLOAD: &str = "duplet.s3.upload";
const TAGS: &str = "duplet.s3.tags";
const MODIFIED: &str = "duplet.s3.modified";

const MAX_USER_BYTES: usize = 2 << 10;
/// The store's limit.
const MAX_ATTRIBUTE_BYTES: usize = 8 << 10;
/// What a request must leave free of that, for an ETag, a checksum, an upload's id and a time.
const HEADROOM_BYTES: usize = 400;

pub type Attributes = BTreeMap<String, String>;

#[derive(Clone, Default)]
pub struct Metadata {
    pub size: u64,
    /// Without quotes.
    pub etag: String,
    pub checksum: Option<Checksum>,
    /// The id and the parts of the multipart upload that made the object.
    pub upload: Option<(String, PartTable)>,
    pub tags: Tags,
    /// In seconds since 1970. Without it, a write takes the time of its commit.
    pub modified_seconds: Option<u32>,
    /// Content headers, user metadata, and what other fronts keep.
    pub others: Attributes,
}

impl Metadata {
    pub fn of(info: &Info) -> Self {
        let committed = info.committed().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
        let mut metadata = Self::from_attributes(info.attributes().clone(), info.size());
        metadata.modified_seconds.get_or_insert(committed.try_into().unwrap_or(u32::MAX));
        if let Some(file) = tree::Metadata::of(info)
            && let Ok(time) = file.modified().duration_since(UNIX_EPOCH)
        {
            // rclone and s3fs keep a file's time under this name, and sync by it.
            let time = format!("{}.{:09}", time.as_secs(), time.subsec_nanos());
            metadata.others.entry("mtime".to_owned()).or_insert(time);
        }
        if metadata.etag.is_empty() {
            // Clients take an ETag for an MD5 only if it has 32 digits and no dash.
            metadata.etag = format!("{}-1", info.version());
        }
        metadata
    }

    pub fn from_attributes(mut others: Attributes, size: u64) -> Self {
        let mut take = |name| others.remove(name).unwrap_or_default();
        let (etag, checksum, upload) = (take(ETAG), take(CHECKSUM), take(UPLOAD));
        let table = PartTable { sizes: take(PART_SIZES), checksums: take(PART_CHECKSUMS) };
        let (tags, modified) = (Tags::parse(&take(TAGS)).unwrap_or_default(), take(MODIFIED));
        let mut metadata = Self { size, tags, others, ..Self::default() };
        if let Some(etag) = etag.strip_prefix(&format!("{size} ")) {
            metadata.etag = etag.to_owned();
            metadata.checksum = checksum.split_once(' ').and_then(|(name, value)| {
                Some(Checksum { algorithm: Algorithm::parse(name).ok()?, value: value.to_owned() })
            });
            metadata.upload = (!upload.is_empty()).then_some((upload, table));
            metadata.modified_seconds = modified.parse().ok();
        }
        metadata
    }

    /// The content headers, user metadata and tags that a request brings.
    pub fn of_request(headers: &HeaderMap, user: Option<dto::Metadata>) -> Result<Self> {
        let user = user.unwrap_or_default();
        if user.iter().map(|(name, value)| name.len() + value.len()).sum::<usize>() > MAX_USER_BYTES
        {
            refuse!(MetadataTooLarge, "the names and values of x-amz-meta headers may total 2 KiB");
        }
        let escape = |name: String| if is_taken(&name) { format!("{ESCAPE}{name}") } else { name };
        let mut others: Attributes =
            user.into_iter().map(|(name, it)| (escape(name), it)).collect();
        for name in CONTENT_HEADERS {
            let mut value = text(headers, name)?.unwrap_or_default().to_owned();
            if name == "content-encoding" {
                // That coding is of the request, and not of the object.
                let codings = value.split(',').filter(|coding| coding.trim() != "aws-chunked");
                value = codings.collect::<Vec<_>>().join(",").trim().to_owned();
            }
            if !value.is_empty() {
                others.insert(name.to_owned(), value);
            }
        }
        let tags = Tags::parse(text(headers, "x-amz-tagging")?.unwrap_or_default())?;
        let metadata = Self { tags, others, ..Self::default() };
        check_room(&metadata.to_attributes()?, HEADROOM_BYTES)?;
        Ok(metadata)
    }

    /// Takes the content headers and user metadata of `new`, and keeps what other fronts have reserved.
    pub fn replace_headers(&mut self, new: &Self) {
        self.others.retain(|name, _| name.starts_with(RESERVED));
        self.others.extend(new.others.clone());
    }

    /// The table of parts gives way if there is no room for it.
    pub fn to_attributes(&self) -> Result<Attributes> {
        let (upload, table) = self.upload.clone().unwrap_or_default();
        let checksum = self.checksum.as_ref().map(|it| format!("{} {}", it.algorithm, it.value));
        let own = [
            (
                ETAG,
                if self.etag.is_empty() {
                    String::new()
                } else {
                    format!("{} {}", self.size, self.etag)
                },
            ),
            (CHECKSUM, checksum.unwrap_or_default()),
            (UPLOAD, upload),
            (TAGS, self.tags.to_query()),
            (MODIFIED, self.modified_seconds.map(|it| it.to_string()).unwrap_or_default()),
        ];
        let mut attributes = self.others.clone();
        let is_set = |(_, value): &(&str, String)| !value.is_empty();
        attributes.extend(own.into_iter().filter(is_set).map(|(name, it)| (name.to_owned(), it)));
        check_room(&attributes, 0)?;
        let table = [(PART_SIZES, table.sizes), (PART_CHECKSUMS, table.checksums)];
        for (name, value) in table.into_iter().filter(is_set) {
            if check_room(&attributes, name.len() + value.len()).is_ok() {
                attributes.insert(name.to_owned(), value);
            }
        }
        Ok(attributes)
    }

    pub fn modified(&self) -> SystemTime {
        UNIX_EPOCH + Duration::from_secs(self.modified_seconds.unwrap_or_default().into())
    }

    pub fn strong_etag(&self) -> ETag {
        ETag::Strong(self.etag.clone())
    }

    /// The user metadata, and how much of it has a name that no header can have.
    pub fn user(&self) -> (dto::Metadata, usize) {
        let (mut user, mut missing) = (dto::Metadata::default(), 0);
        for (name, value) in self.others.iter().filter(|(name, _)| !is_taken(name)) {
            let name = name.strip_prefix(ESCAPE).filter(|rest| is_taken(rest)).unwrap_or(name);
            if HeaderName::try_from(name).is_ok() {
                user.insert(name.to_owned(), value.clone());
            } else {
                missing += 1;
            }
        }
        (user, missing)
    }
}

/// Whether an attribute of this name is something other than user metadata.
fn is_taken(name: &str) -> bool {
    name.starts_with(RESERVED) || CONTENT_HEADERS.contains(&name) || name == "storage-class"
}

/// Refuses the request unless `more_bytes` would fit beside the attributes.
pub fn check_room(attributes: &Attributes, more_bytes: usize) -> Result<()> {
    let bytes: usize = attributes.iter().map(|(name, value)| name.len() + value.len()).sum();
    if bytes + more_bytes > MAX_ATTRIBUTE_BYTES {
        refuse!(MetadataTooLarge, "an object's headers, metadata and tags may total about 7 KiB");
    }
    Ok(())
}
