//! The access keys that the server accepts, from the environment or from a file.
//!
//! Invariant: no message quotes a value from either, since any might be a secret in the wrong place.

use std::collections::HashMap;
use std::fs::File;
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use s3s::auth::{S3Auth, SecretKey};
use s3s::{S3Result, s3_error};

use super::key::{Key, parse_file};
use crate::console::Console;
use crate::encoding::decode_text;
use crate::failure::{Failure, Outcome};

const ACCESS_VARIABLE: &str = "DUPLET_ACCESS_KEY";
const SECRET_VARIABLE: &str = "DUPLET_SECRET_KEY";
const MAX_FILE_BYTES: u64 = 1 << 20;

/// By access key.
#[derive(Clone)]
pub struct Keys(Arc<HashMap<String, Arc<Key>>>);

impl Keys {
    pub fn from_environment() -> Outcome<Self> {
        let variable = |name| std::env::var(name).ok().filter(|value| !value.is_empty());
        let Some((access_key, secret)) = variable(ACCESS_VARIABLE).zip(variable(SECRET_VARIABLE))
        else {
            return Err(Failure::usage(format!(
                "there is no default key: set both {ACCESS_VARIABLE} and {SECRET_VARIABLE}, or give \
                 --keys FILE"
            )));
        };
        let key = Key::new(&access_key, &secret).map_err(|rule| {
            Failure::usage(format!("cannot use {ACCESS_VARIABLE} and {SECRET_VARIABLE}: {rule}"))
        })?;
        Ok(Self(Arc::new([(access_key, Arc::new(key))].into())))
    }

    pub fn from_file(path: &Path, console: &Console) -> Outcome<Self> {
        let cannot_read = |cause| Failure::io(format_args!("read the key file {path:?}"), cause);
        let (file, mut bytes) = (File::open(path).map_err(cannot_read)?, Vec::new());
        (&file).take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes).map_err(cannot_read)?;
        let keys = if bytes.len() as u64 > MAX_FILE_BYTES {
            Err("it is over the limit of 1 MiB".into())
        } else {
            parse_file(&decode_text(&bytes))
        };
        let keys =
            keys.map_err(|why| Failure::usage(format!("cannot use the key file {path:?}: {why}")))?;
        if file.metadata().is_ok_and(|it| it.is_file() && it.mode() & 0o004 != 0) {
            console.warn(format_args!(
                "every user can read the secrets in {path:?}; run `chmod 600` on it"
            ));
        }
        Ok(Self(Arc::new(keys)))
    }

    pub fn get(&self, access_key: &str) -> Option<&Arc<Key>> {
        self.0.get(access_key)
    }
}

#[async_trait::async_trait]
impl S3Auth for Keys {
    async fn get_secret_key(&self, access_key: &str) -> S3Result<SecretKey> {
        let key = self
            .get(access_key)
            .ok_or_else(|| s3_error!(InvalidAccessKeyId, "no such access key"))?;
        Ok(key.secret.clone())
    }
}
