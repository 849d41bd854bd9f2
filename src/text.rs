//! Text files that people write: the same text comes back however an editor saved it.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use crate::encoding::decode_text;
use crate::{Error, Result};

/// Reads at most `limit_bytes`, so that a wrong path (a disk image, a device) is refused quickly.
/// `what` names the kind of file in messages, as in "layout file".
pub(crate) fn read_text(path: &Path, limit_bytes: u64, what: &str) -> Result<String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(limit_bytes.saturating_add(1)).read_to_end(&mut bytes))
        .map_err(|cause| Error::io(format_args!("read the {what} {path:?}"), cause))?;
    if bytes.len() as u64 > limit_bytes {
        let limit = match limit_bytes % (1 << 20) {
            0 => format!("{} MiB", limit_bytes >> 20),
            _ => format!("{limit_bytes} bytes"),
        };
        return Err(Error::invalid(format!(
            "the {what} {path:?} is over the limit of {limit}; check that it is the right file"
        )));
    }
    Ok(decode_text(&bytes))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_over_the_limit_is_refused() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "12345").unwrap();
        assert_eq!(read_text(file.path(), 5, "note").unwrap(), "12345");
        let error = read_text(file.path(), 4, "note").unwrap_err();
        assert!(error.to_string().contains("over the limit of 4 bytes"), "{error}");
    }
}
