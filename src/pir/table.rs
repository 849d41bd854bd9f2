//! Lookup by key: a hash table with one bucket a record.
//!
//! A key lives in bucket `hash(salt, key) % buckets`. A bucket is its entries, each a `postcard`
//! pair of key and value, and then zeros, which read as an empty key.
//!
//! Invariant: no bucket overflows, so a lookup reads one record whether it hits or misses.

use std::collections::BTreeMap;
use std::fmt;
use std::io::Write;
use std::ops::Range;
use std::path::Path;

use super::wire::{TableHeader, short_hash};
use super::{fill_from_system, lines};
use crate::text::read_text;
use crate::{Batch, Condition, Error, Info, PutOptions, Result, Store};

/// The attribute that marks an object as a table: `BUCKET_BYTES:SALT`, the salt in hexadecimal.
/// Another form of bucket or another hash would take another name.
const ATTRIBUTE: &str = "duplet.pir-table-1";

const MAX_FILE_BYTES: u64 = 1 << 30;

/// The most that a key and its value may total. Every lookup fetches a bucket that could hold it.
const MAX_ENTRY_BYTES: usize = 16 << 10;

/// With this many entries to a full bucket, a table is about half full when none overflows.
const ENTRIES_PER_BUCKET: u64 = 16;

/// A smaller bucket would save less traffic than the headers around it cost.
const MIN_BUCKET_BYTES: u64 = 256;

/// Keys and values laid out for [`Client::lookup`](super::Client::lookup).
///
/// It is built in memory, and takes two to three times the bytes of its entries. It is not secret:
/// a client sees the other entries of the bucket that it fetches.
#[derive(Clone)]
pub struct Table {
    pub(super) header: TableHeader,
    pub(super) bytes: Vec<u8>,
    entries: usize,
}

impl Table {
    /// Builds a table of keys and their values. An entry that is repeated whole counts once.
    ///
    /// # Errors
    /// `InvalidInput` for an empty key, a key with two values, or a key and value that total more
    /// than 16 KiB.
    pub fn new<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        entries: impl IntoIterator<Item = (K, V)>,
    ) -> Result<Self> {
        let entries: Vec<(K, V)> = entries.into_iter().collect();
        let pairs = entries.iter().map(|(key, value)| (key.as_ref(), value.as_ref()));
        Self::build("entry", (1..).zip(pairs))
    }

    /// Builds a table from lines that each have a key, then a tab and a value. A line without a
    /// tab is a key with an empty value, and empty lines are passed over. Lines that look like
    /// those of a CSV file raise a `tracing` warning; [`from_csv`](Self::from_csv) reads such files.
    ///
    /// ```
    /// let table = duplet::pir::Table::from_lines("ash\tFraxinus\nelm\tUlmus\nyew\n")?;
    /// assert_eq!(table.entries(), 3);
    /// # Ok::<(), duplet::Error>(())
    /// ```
    ///
    /// # Errors
    /// Those of [`new`](Self::new), with the number of the line.
    pub fn from_lines(text: &str) -> Result<Self> {
        let entries = || lines::split_at_tabs(text);
        lines::warn_of_misreading(entries(), None);
        Self::build("line", entries().map(as_bytes))
    }

    /// Like [`from_lines`](Self::from_lines), for a file in UTF-8, UTF-16 or Windows-1252, with
    /// any line ends. Keys and values become UTF-8.
    ///
    /// # Errors
    /// `Io` if the file cannot be read, and `InvalidInput` if it is over 1 GiB or a line is wrong.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let text = read_text(path, MAX_FILE_BYTES, "table file")?;
        Self::from_lines(&text).map_err(|error| error.within(format_args!("{path:?}")))
    }

    /// Like [`from_file`](Self::from_file), for a file as a spreadsheet saves it: fields parted by
    /// `separator`, which may be in double quotes. The first field of a row is the key, and the
    /// others are its value, joined by `separator`. Spaces around a field, empty fields at the end
    /// of a row, and empty rows are dropped. A heading is a row like any other.
    ///
    /// # Errors
    /// Those of `from_file`, and `InvalidInput` for a quote that is never closed, or a separator
    /// that is not a tab, a space or ASCII punctuation.
    pub fn from_csv(path: impl AsRef<Path>, separator: char) -> Result<Self> {
        let (path, separator) = (path.as_ref(), lines::check_separator(separator)?);
        let text = read_text(path, MAX_FILE_BYTES, "table file")?;
        let in_file = |error: Error| error.within(format_args!("{path:?}"));
        let rows = lines::split_as_csv(&text, separator).map_err(in_file)?;
        let entries = || rows.iter().map(|(line, key, value)| (*line, &**key, &**value));
        lines::warn_of_misreading(entries(), Some(separator));
        Self::build("line", entries().map(as_bytes)).map_err(in_file)
    }

    /// Stores the table as a pinned object, in place of any other of that key. `options` can
    /// choose its layout and add attributes.
    ///
    /// # Errors
    /// Those of [`Store::put`].
    pub fn publish(&self, store: &Store, key: &str, options: PutOptions) -> Result<Info> {
        let TableHeader { salt, bucket_bytes } = self.header;
        let header = format!("{bucket_bytes}:{:032x}", u128::from_be_bytes(salt));
        let mut writer = store.writer(options.pinned(true).attribute(ATTRIBUTE, header))?;
        writer.write_all(&self.bytes)?;
        let mut batch = Batch::new();
        batch.put(key, writer.finish()?, Condition::Always);
        Ok(store.commit(batch)?.remove(0))
    }

    /// The number of keys.
    pub fn entries(&self) -> usize {
        self.entries
    }

    /// The size of the record that one lookup fetches.
    pub fn bucket_bytes(&self) -> usize {
        self.header.bucket_bytes as usize
    }

    /// `unit` is what the numbers of `numbered` count, for errors.
    fn build<'a>(unit: &str, numbered: impl Iterator<Item = (u64, Entry<'a>)>) -> Result<Self> {
        // The salt is random so that nobody can have chosen keys that crowd one bucket.
        let mut salt = [0; 16];
        fill_from_system(&mut salt)?;
        let entries: Vec<(u64, Vec<u8>)> = (distinct(unit, numbered)?.into_iter())
            .map(|entry| {
                let encoded = postcard::to_stdvec(&entry).expect("bytes always encode");
                (hash(salt, entry.0), encoded)
            })
            .collect();

        let sizes = || entries.iter().map(|(_, encoded)| encoded.len() as u64);
        let total: u64 = sizes().sum();
        // The mean is weighted by size, since it is the large entries that overflow a bucket.
        let typical = sizes().map(|size| size * size).sum::<u64>() / total.max(1);
        let bucket_bytes = (ENTRIES_PER_BUCKET * typical)
            .min(total)
            .max(sizes().max().unwrap_or(0))
            .max(MIN_BUCKET_BYTES)
            .next_power_of_two() as usize;

        // Each count of buckets deals the keys afresh.
        let mut buckets = (total as usize).div_ceil(bucket_bytes).max(1);
        while !fits(&entries, buckets, bucket_bytes) {
            buckets += buckets.div_ceil(32);
        }
        let mut bytes = vec![0; buckets * bucket_bytes];
        let mut ends: Vec<usize> = (0..buckets).map(|bucket| bucket * bucket_bytes).collect();
        for (hash, encoded) in &entries {
            let end = &mut ends[(hash % buckets as u64) as usize];
            bytes[*end..][..encoded.len()].copy_from_slice(encoded);
            *end += encoded.len();
        }
        let header = TableHeader { salt, bucket_bytes: bucket_bytes as u32 };
        Ok(Self { header, bytes, entries: entries.len() })
    }
}

impl fmt::Debug for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Table").field("entries", &self.entries).finish_non_exhaustive()
    }
}

/// A key and its value.
type Entry<'a> = (&'a [u8], &'a [u8]);

fn as_bytes((line, key, value): lines::Row<&str>) -> (u64, Entry<'_>) {
    (line, (key.as_bytes(), value.as_bytes()))
}

fn distinct<'a>(
    unit: &str,
    numbered: impl Iterator<Item = (u64, Entry<'a>)>,
) -> Result<Vec<Entry<'a>>> {
    let mut seen: BTreeMap<&[u8], (u64, &[u8])> = BTreeMap::new();
    for (number, (key, value)) in numbered {
        let bytes = key.len() + value.len();
        let (first, first_value) = *seen.entry(key).or_insert((number, value));
        let fault = if key.is_empty() {
            "has an empty key".to_owned()
        } else if bytes > MAX_ENTRY_BYTES {
            format!("has {bytes} bytes, and a key and its value may total {MAX_ENTRY_BYTES}")
        } else if value != first_value {
            format!("gives {:?} another value than {unit} {first}", String::from_utf8_lossy(key))
        } else {
            continue;
        };
        return Err(Error::invalid(format!("{unit} {number} {fault}")));
    }
    Ok(seen.into_iter().map(|(key, (_, value))| (key, value)).collect())
}

fn fits(entries: &[(u64, Vec<u8>)], buckets: usize, bucket_bytes: usize) -> bool {
    let mut used = vec![0; buckets];
    entries.iter().all(|(hash, encoded)| {
        let used = &mut used[(hash % buckets as u64) as usize];
        *used += encoded.len();
        *used <= bucket_bytes
    })
}

fn hash(salt: [u8; 16], key: &[u8]) -> u64 {
    u64::from_le_bytes(short_hash(&[&salt, key]))
}

impl TableHeader {
    /// The header that [`Table::publish`] gave the object, if it is a table.
    pub fn of(info: &Info) -> Option<Self> {
        let (bucket_bytes, salt) = info.attributes().get(ATTRIBUTE)?.split_once(':')?;
        let salt = u128::from_str_radix(salt, 16).ok()?.to_be_bytes();
        Some(Self { salt, bucket_bytes: bucket_bytes.parse().ok()? })
    }

    /// The bytes of `key`'s bucket in a table of `table_bytes`, unless it has no bucket at all.
    pub fn bucket_of(self, key: &[u8], table_bytes: u64) -> Option<Range<u64>> {
        let bucket_bytes = u64::from(self.bucket_bytes);
        let bucket = hash(self.salt, key).checked_rem(table_bytes.checked_div(bucket_bytes)?)?;
        Some(bucket * bucket_bytes..(bucket + 1) * bucket_bytes)
    }
}

/// The value of `key` in `bucket`.
pub(super) fn find(mut bucket: &[u8], key: &[u8]) -> Result<Option<Vec<u8>>> {
    while bucket.first().is_some_and(|&key_length| key_length != 0) {
        let (entry, rest): (Entry, _) = postcard::take_from_bytes(bucket).map_err(|_| {
            Error::corrupt("the table's bucket is malformed; a server may have answered wrongly")
        })?;
        if entry.0 == key {
            return Ok(Some(entry.1.to_vec()));
        }
        bucket = rest;
    }
    Ok(None)
}
