//! The access keys, and what each may do.
//!
//! Invariant: no message quotes a value from the file or the environment, since any might be a secret
//! in the wrong place. A setting that is not understood is an error, as a misspelt limit would be no limit.

use std::collections::{BTreeSet, HashMap};
use std::fs::File;
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use s3s::auth::{S3Auth, SecretKey};
use s3s::path::check_bucket_name;
use s3s::{S3Result, s3_error};
use toml::{Table, Value};

use crate::console::Console;
use crate::encoding::decode_text;
use crate::failure::{Failure, Outcome};

const ACCESS_VARIABLE: &str = "DUPLET_ACCESS_KEY";
const SECRET_VARIABLE: &str = "DUPLET_SECRET_KEY";
const MIN_SECRET_BYTES: usize = 8;
const MAX_FILE_BYTES: u64 = 1 << 20;

/// By access key.
#[derive(Clone)]
pub struct Keys(Arc<HashMap<String, Arc<Key>>>);

pub struct Key {
    secret: SecretKey,
    /// `None` is all of them.
    buckets: Option<BTreeSet<String>>,
    pub is_read_only: bool,
}

impl Key {
    pub fn may_use(&self, bucket: &str) -> bool {
        self.buckets.as_ref().is_none_or(|buckets| buckets.contains(bucket))
    }

    /// One that may do anything.
    fn new(access_key: &str, secret: &str) -> Result<Self, String> {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
        if access_key.is_empty() || !access_key.bytes().all(is_plain) {
            return Err("an access key is made of letters, digits, '-', '_' and '.'".into());
        }
        if secret.len() < MIN_SECRET_BYTES || secret != secret.trim() {
            return Err(format!(
                "a secret key has at least {MIN_SECRET_BYTES} characters, and no blank at either \
                 end; `openssl rand -hex 20` makes a good one"
            ));
        }
        Ok(Self { secret: secret.into(), buckets: None, is_read_only: false })
    }
}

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
            Self::parse(&decode_text(&bytes))
        };
        let keys =
            keys.map_err(|why| Failure::usage(format!("cannot use the key file {path:?}: {why}")))?;
        if file.metadata().is_ok_and(|it| it.is_file() && it.mode() & 0o004 != 0) {
            console.warn(format_args!(
                "every user can read the secrets in {path:?}; run `chmod 600` on it"
            ));
        }
        Ok(keys)
    }

    pub fn get(&self, access_key: &str) -> Option<&Arc<Key>> {
        self.0.get(access_key)
    }

    fn parse(text: &str) -> Result<Self, String> {
        let mut file: Table = text.parse().map_err(|error: toml::de::Error| {
            let before = &text.as_bytes()[..error.span().map_or(0, |span| span.start)];
            let line = 1 + before.iter().filter(|&&byte| byte == b'\n').count();
            format!(
                "line {line} is not TOML; a value needs straight quotes, as in access_key = \"me\""
            )
        })?;
        let tables = match file.remove("key") {
            Some(Value::Array(tables)) if file.is_empty() && !tables.is_empty() => tables,
            _ => return Err("it must hold keys and nothing else, each under a line [[key]]".into()),
        };
        let mut keys = HashMap::new();
        for (number, table) in (1..).zip(tables) {
            let (access_key, key) =
                parse_key(table).map_err(|why| format!("key {number}: {why}"))?;
            if keys.insert(access_key, Arc::new(key)).is_some() {
                return Err(format!("key {number} has the access_key of an earlier one"));
            }
        }
        Ok(Self(Arc::new(keys)))
    }
}

fn parse_key(table: Value) -> Result<(String, Key), String> {
    let Value::Table(mut table) = table else { return Err("it is not a table".into()) };
    let mut text = |name| match table.remove(name) {
        Some(Value::String(text)) => Ok(text),
        _ => Err(format!("it needs a line {name} = \"...\"")),
    };
    let access_key = text("access_key")?;
    let mut key = Key::new(&access_key, &text("secret_key")?)?;
    if let Some(value) = table.remove("read_only") {
        key.is_read_only = value.as_bool().ok_or("read_only is true or false, without quotes")?;
    }
    if let Some(value) = table.remove("buckets") {
        let name = |it: &Value| it.as_str().filter(|it| check_bucket_name(it)).map(String::from);
        let names = value.as_array().and_then(|names| names.iter().map(name).collect());
        key.buckets = Some(names.ok_or(
            "buckets is a list such as [\"photos\"], of names with 3 to 63 small letters, digits, '-' and '.'",
        )?);
    }
    if !table.is_empty() {
        return Err(
            "it has a setting other than access_key, secret_key, buckets and read_only".into()
        );
    }
    Ok((access_key, key))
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

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: &str = "[[key]]\naccess_key = \"me\"\nsecret_key = \"73737373\"\n";

    #[test]
    fn an_empty_list_of_buckets_allows_none() {
        let allows =
            |more: &str| Keys::parse(&format!("{KEY}{more}")).unwrap().0["me"].may_use("one");
        assert!(allows("") && allows("buckets = ['one', 'two']"));
        assert!(!allows("buckets = []") && !allows("buckets = ['one.two']"));
    }

    #[test]
    fn mistakes_are_refused_without_quoting_the_file() {
        let cases = [
            (String::new(), "[[key]]"),
            (KEY.replace("[[key]]", "[key]"), "[[key]]"),
            (format!("read_only = true\n{KEY}"), "nothing else"),
            (format!("{KEY}readonly = true"), "other than"),
            (format!("{KEY}read_only = \"73737373\""), "true or false"),
            (format!("{KEY}buckets = \"one\""), "a list"),
            (format!("{KEY}buckets = [\"one/two\"]"), "a list"),
            (format!("{KEY}{KEY}"), "key 2 has the access_key"),
            (KEY.replace("\"73737373\"", "73737373"), "secret_key = "),
            (KEY.replace("\"73737373\"", "“73737373”"), "line 3"),
            (KEY.replace("73737373", "7373"), "at least 8"),
            (KEY.replace("me", "m/e"), "letters"),
        ];
        for (text, expected) in cases {
            let message = Keys::parse(&text).err().expect(&text);
            assert!(message.contains(expected) && !message.contains("7373"), "{message}");
        }
    }
}
