//! File names as segments of keys.
//!
//! Invariant: `unescape(key_segment(name)) == name` for any bytes, and UTF-8 names are left alone. A
//! byte that is not UTF-8 becomes U+FFFD and two hex digits; the one exception is a name that
//! already looks so, whose U+FFFD is escaped in turn. Escapes stand only for bytes from 0x80 up,
//! so none can hide a slash, a dot or a NUL.

use std::borrow::Cow;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

const MARK: &str = "\u{fffd}";

/// A file's name as a segment of its key. A name in UTF-8 stays as it is, unless it looks like the
/// escape for other bytes: U+FFFD and two hex digits.
pub fn key_segment(name: &OsStr) -> Cow<'_, str> {
    if let Some(text) = name.to_str().filter(|text| !text.contains(MARK)) {
        return text.into();
    }
    let spell =
        |bytes: &[u8]| -> String { bytes.iter().map(|b| format!("{MARK}{b:02X}")).collect() };
    let mut text = String::new();
    for chunk in name.as_bytes().utf8_chunks() {
        let mut pieces = chunk.valid().split(MARK);
        text.extend(pieces.next());
        for piece in pieces {
            match escaped_byte(piece) {
                Some(_) => text += &spell(MARK.as_bytes()),
                None => text += MARK,
            }
            text += piece;
        }
        text += &spell(chunk.invalid());
    }
    text.into()
}

/// The name of the file that a segment of a key stands for. It is `None` for "", "." and "..", and
/// a restore leaves out a key with such a segment.
#[cfg(all(feature = "mount", target_os = "linux"))]
pub fn file_name(segment: &str) -> Option<OsString> {
    is_plain(segment).then(|| unescape(segment))
}

pub(super) fn unescape(segment: &str) -> OsString {
    let mut pieces = segment.split(MARK);
    let mut name = Vec::from(pieces.next().unwrap_or_default());
    for piece in pieces {
        match escaped_byte(piece) {
            Some(byte) => name.extend([&[byte], &piece.as_bytes()[2..]].concat()),
            None => name.extend([MARK, piece].concat().bytes()),
        }
    }
    OsString::from_vec(name)
}

/// Whether a segment names an entry of its own folder, and nothing else.
pub(super) fn is_plain(segment: &str) -> bool {
    !matches!(segment, "" | "." | "..")
}

fn escaped_byte(after_mark: &str) -> Option<u8> {
    match after_mark.as_bytes() {
        [b'8' | b'9' | b'A'..=b'F', b'0'..=b'9' | b'A'..=b'F', ..] => {
            u8::from_str_radix(&after_mark[..2], 16).ok()
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_bytes_that_are_not_utf8_are_escaped() {
        for name in ["100%E9", "a\\xe9", "caf\u{e9}\n", "\u{fffd}", "\u{fffd}2F"] {
            assert_eq!(key_segment(name.as_ref()), name);
            assert_eq!(unescape(name), name);
        }
        assert_eq!(key_segment(OsStr::from_bytes(b"caf\xe9.txt")), "caf\u{fffd}E9.txt");
    }

    #[test]
    fn every_short_name_of_tricky_pieces_comes_back() {
        let pieces: [&[u8]; 7] = [b"", b"E", b"9", b"\xe9", MARK.as_bytes(), b"\xef\xbf", b"\xbd"];
        for number in 0..7usize.pow(5) {
            let name = (0..5).map(|place| pieces[number / 7usize.pow(place) % 7]);
            let name = OsString::from_vec(name.collect::<Vec<_>>().concat());
            assert_eq!(unescape(&key_segment(&name)), name);
        }
    }
}
