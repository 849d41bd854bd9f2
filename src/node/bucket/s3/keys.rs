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

use super::{is_plain, read_named_file, run_blocking};
use crate::node::Remote;
use crate::node::bucket::failure::Explained;

/// Temporary keys expire, so a process that runs for long must notice new ones.
const REREAD_AFTER: Duration = Duration::from_secs(1);
const FILE_FIELDS: [&str; 3] = ["aws_access_key_id", "aws_secret_access_key", "aws_session_token"];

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
            parse(&text).map(Arc::new).map_err(|problem| {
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

/// Reads one profile of an AWS credentials file, or the same names as a shell would set them. An
/// error completes "the key file ...".
fn parse(text: &str) -> Result<AwsCredential, String> {
    let mut values = [None, None, None];
    for (name, value) in text.lines().filter_map(|line| line.split_once('=')) {
        let name = name.trim().trim_start_matches("export ").trim_start();
        let Some(index) = FILE_FIELDS.iter().position(|it| it.eq_ignore_ascii_case(name)) else {
            continue;
        };
        let (field, value) = (FILE_FIELDS[index], value.trim().trim_matches(['"', '\'']));
        if value.chars().any(char::is_control) {
            return Err(format!("has a control character in `{field}`; remove it"));
        }
        if values[index].replace(value).is_some() {
            return Err(format!("gives `{field}` twice; keep one profile in it"));
        }
    }
    let [access, secret, token] = values.map(|it| it.filter(|it| !it.is_empty()).map(String::from));
    let lacks = |field: &str| format!("needs a line `{field} = KEY`");
    Ok(AwsCredential {
        key_id: access.ok_or_else(|| lacks(FILE_FIELDS[0]))?,
        secret_key: secret.ok_or_else(|| lacks(FILE_FIELDS[1]))?,
        token,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_file_is_a_profile_or_a_list_of_variables() {
        let texts = [
            "[default]\n# aws_access_key_id = old\nregion = x\naws_access_key_id = id\n\
             aws_secret_access_key = a/b=\naws_session_token = token==",
            "export AWS_ACCESS_KEY_ID=id\nAWS_SECRET_ACCESS_KEY='a/b='\nAWS_SESSION_TOKEN=\"token==\"",
        ];
        for text in texts {
            let keys = parse(text).unwrap();
            assert_eq!((&*keys.key_id, &*keys.secret_key), ("id", "a/b="));
            assert_eq!(keys.token.as_deref(), Some("token=="));
        }
    }

    #[test]
    fn a_wrong_key_file_is_explained_without_its_text() {
        let cases = [
            ("hunter2", "needs a line `aws_access_key_id = KEY`"),
            ("aws_access_key_id=hunter2\naws_secret_access_key=", "`aws_secret_access_key = KEY`"),
            ("aws_access_key_id=hunter2\naws_access_key_id=hunter2", "twice"),
            ("aws_session_token=hunter2\u{7}", "control character"),
        ];
        for (text, wanted) in cases {
            let problem = parse(text).unwrap_err();
            assert!(problem.contains(wanted) && !problem.contains("hunter2"), "{problem}");
        }
    }
}
