//! The keys that sign a node's requests: from the environment, or from a file.
//!
//! Invariant: without keys no request is made, and the node is away. No message repeats a value
//! that could be a secret, nor a line of the key file.

use std::fmt;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use object_store::CredentialProvider;
use object_store::aws::AwsCredential;
use parking_lot::Mutex;

use super::key_file::{self, Profile};
use super::{is_plain, read_named_file, run_blocking};
use crate::node::Remote;
use crate::node::bucket::failure::Explained;

/// Temporary keys expire, so a process that runs for long must notice new ones.
const REREAD_AFTER: Duration = Duration::from_secs(1);

/// Looks a name up in the environment.
pub(in crate::node::bucket) type Variables<'a> = &'a dyn Fn(&str) -> Option<String>;

#[derive(Clone)]
pub(super) enum Keys {
    /// The keys, or why there are none.
    Environment(Result<Arc<AwsCredential>, String>),
    File(Arc<KeyFile>),
}

pub(super) struct KeyFile {
    path: PathBuf,
    /// The last good keys, and when the file was last looked at.
    known: Mutex<Option<(Arc<AwsCredential>, Instant)>>,
}

impl Keys {
    /// Fails only if the settings do not say where the keys are.
    pub fn new(
        remote: &Remote,
        directory: &Path,
        variables: Variables<'_>,
    ) -> Result<Self, String> {
        let names = [&remote.access_key_env, &remote.secret_key_env, &remote.session_token_env];
        let missing = |setting: &str| {
            format!(
                "`{setting}` is missing; set it to the name of the environment variable that holds \
                 the key, or give a `key_file`"
            )
        };
        match (&remote.key_file, names) {
            (Some(path), [None, None, None]) => {
                let file = KeyFile { path: directory.join(path), known: Mutex::default() };
                Ok(Self::File(Arc::new(file)))
            }
            (Some(_), _) => Err("`key_file` and a setting that ends in `_env` both give keys; \
                                 keep one"
                .into()),
            (None, [None, ..]) => Err(missing("access_key_env")),
            (None, [_, None, _]) => Err(missing("secret_key_env")),
            (None, [Some(access), Some(secret), token]) => {
                let read = || {
                    let token =
                        token.as_ref().map(|it| variable("session_token_env", it, variables));
                    Ok(Arc::new(AwsCredential {
                        key_id: variable("access_key_env", access, variables)?,
                        secret_key: variable("secret_key_env", secret, variables)?,
                        token: token.transpose()?,
                    }))
                };
                Ok(Self::Environment(read()))
            }
        }
    }

    /// May read the key file.
    pub fn load(&self) -> io::Result<Arc<AwsCredential>> {
        match self {
            Self::Environment(keys) => {
                keys.clone().map_err(|why| io::Error::new(ErrorKind::NotConnected, why))
            }
            Self::File(file) => file.remember(file.read()),
        }
    }
}

impl KeyFile {
    fn recent(&self) -> Option<Arc<AwsCredential>> {
        let (keys, looked) = self.known.lock().clone()?;
        (looked.elapsed() < REREAD_AFTER).then_some(keys)
    }

    fn read(&self) -> io::Result<Arc<AwsCredential>> {
        read_named_file(&self.path, "key file").and_then(|text| {
            key_file::parse(&text).map(|it| Arc::new(it.into())).map_err(|problem| {
                let message = format!("the key file {:?} {problem}", self.path);
                io::Error::new(ErrorKind::NotConnected, message)
            })
        })
    }

    /// Gives the last good keys. A file that is being rewritten must fail no request that they can sign.
    fn remember(&self, read: io::Result<Arc<AwsCredential>>) -> io::Result<Arc<AwsCredential>> {
        let mut known = self.known.lock();
        let keys = read.or_else(|error| known.take().map(|(keys, _)| keys).ok_or(error))?;
        *known = Some((keys.clone(), Instant::now()));
        Ok(keys)
    }
}

#[async_trait]
impl CredentialProvider for Keys {
    type Credential = AwsCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<AwsCredential>> {
        let keys = match self {
            Self::Environment(_) => self.load(),
            Self::File(file) => match (file.recent(), file.clone()) {
                (Some(keys), _) => Ok(keys),
                (None, reader) => file.remember(run_blocking(move || reader.read()).await),
            },
        };
        keys.map_err(|error| object_store::Error::Generic {
            store: "S3",
            source: Box::new(Explained(error)),
        })
    }
}

impl fmt::Debug for Keys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Keys")
    }
}

fn variable(setting: &str, name: &str, variables: Variables<'_>) -> Result<String, String> {
    // The likeliest mistake is to write the key itself where its variable's name belongs.
    let is_name = is_plain(name, "_") && name.contains('_') && name == name.to_uppercase();
    let shown = match is_name {
        true => format!("the environment variable {name}"),
        false => format!("the environment variable that `{setting}` names"),
    };
    match variables(name).filter(|value| !value.is_empty()) {
        None => Err(format!("{shown} is not set; export the key in it")),
        Some(value) if value.chars().any(char::is_control) => {
            Err(format!("{shown} holds a line break or another control character; remove it"))
        }
        Some(value) => Ok(value),
    }
}

impl From<Profile> for AwsCredential {
    fn from(Profile { key_id, secret_key, token }: Profile) -> Self {
        Self { key_id, secret_key, token }
    }
}
