//! How to reach an S3 service. Even a build that cannot reads the setting, to check it.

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
}
