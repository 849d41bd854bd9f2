//! The parsers of files that people and other programs write. Each is given every input.
#![no_main]

#[path = "../../src/node/bucket/s3/key_file.rs"]
mod key_file;
#[expect(dead_code, reason = "only its parser is called")]
#[path = "../../src/node/directory/mounts.rs"]
mod mounts;

use std::path::Path;
use std::sync::LazyLock;

use duplet::pir::Table;
use duplet::tree::Exclude;
use duplet::{Error, ErrorKind};
use tempfile::NamedTempFile;

static FILE: LazyLock<NamedTempFile> = LazyLock::new(|| NamedTempFile::new().unwrap());

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    duplet::_internals::tree(input);

    if let Ok(keys) = key_file::parse(&String::from_utf8_lossy(input)) {
        let mut values = [keys.key_id, keys.secret_key].into_iter().chain(keys.token);
        assert!(values.all(|value| !value.is_empty() && !value.contains(char::is_control)));
    }
    if let Some(mount) = mounts::Mount::parse(input) {
        let _ = (mount.inner_path(Path::new("/a")), mount.fuse_source(), mount.pool_or_server());
    }

    overwrite_file(input);
    Table::from_file(FILE.path()).map_or_else(check_refusal, drop);
    Table::from_csv(FILE.path(), ',').map_or_else(check_refusal, drop);
    match Exclude::new().file(FILE.path()) {
        Ok(exclude) => assert!(!exclude.covers("a/") || exclude.covers("a/b")),
        Err(error) => check_refusal(error),
    }
});

/// Emptying the file first would make ext4 flush it each time.
fn overwrite_file(bytes: &[u8]) {
    std::os::unix::fs::FileExt::write_all_at(FILE.as_file(), bytes, 0).unwrap();
    FILE.as_file().set_len(bytes.len() as u64).unwrap();
}

fn check_refusal(error: Error) {
    assert_eq!(error.kind(), ErrorKind::InvalidInput, "{error}");
    assert!(!error.to_string().contains(char::is_control), "{:?}", error.to_string());
}
