//! The body of the fuzz target `tree`. Not part of the API.
//!
//! Invariant: any program may write any attributes, so none may make a restore panic or leave its folder.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::metadata::{Attributes, Metadata};
use super::names::{key_segment, unescape};

/// The size of the object that the attributes describe.
const SIZE: u64 = 1000;

/// Reads the input as a file's name, and as an object's attributes: a `NAME=VALUE` a line, with
/// `duplet.` left off each name. Returns whether those are a tree's metadata.
pub fn tree(input: &[u8]) -> bool {
    let name = OsStr::from_bytes(input);
    assert_eq!(unescape(&key_segment(name)), name);

    let text = String::from_utf8_lossy(input);
    let count = |bytes: &[u8]| bytes.iter().filter(|byte| b"/.\0".contains(byte)).count();
    assert_eq!(count(unescape(&text).as_bytes()), count(text.as_bytes()));

    let pairs = text.lines().filter_map(|line| line.split_once('='));
    let attributes = pairs.map(|(name, value)| (format!("duplet.{name}"), value.to_owned()));
    let Some(metadata) = Metadata::parse(&attributes.collect(), SIZE) else { return false };
    let _ = metadata.modified();
    let data_bytes: u64 = metadata.holes.data(SIZE).map(|range| range.end - range.start).sum();
    assert!(data_bytes + metadata.holes.total_bytes >= SIZE && data_bytes <= SIZE);

    // Holes that have no length at all are not written again.
    let has_only_empty_holes =
        metadata.holes.total_bytes == 0 && !metadata.holes.largest.is_empty();
    let mut respelt = Attributes::new();
    if metadata.spell(&mut respelt).is_ok() && !has_only_empty_holes {
        assert_eq!(Metadata::parse(&respelt, SIZE), Some(metadata));
    }
    true
}
