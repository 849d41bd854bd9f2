//! How to reach an S3 service. Even a build that cannot reads the setting, to check it.

use std::path::{Path, PathBuf};
use std::time::Duration;

/// A `[remote.ALIAS]` table of the settings file.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Remote {
    pub alias: String,
    pub endpoint: Option<String>,
    pub region: Option<String>,
    pub allow_http: bool,
    pub capacity: Option<u64>,
    pub access_key_env: Option<String>,
    pub secret_key_env: Option<String>,
    pub session_token_env: Option<String>,
    pub key_file: Option<PathBuf>,
    pub ca_file: Option<PathBuf>,
    pub virtual_host: bool,
    pub part_size: Option<u64>,
}

/// What opening a node of a [`Remote`] needs besides the table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Opening<'a> {
    /// Where the table's relative paths start.
    pub directory: &'a Path,
    pub io_timeout: Duration,
    /// Whether a node without its keys or certificates is only away. If not, that is an error.
    pub may_be_away: bool,
}
