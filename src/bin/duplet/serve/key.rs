//! One access key, what it may do, and how a key file spells that.
//!
//! Invariant: no message quotes a value, since any might be a secret in the wrong place. A setting that
//! is not understood is an error, as a misspelt limit would be no limit.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use s3s::auth::SecretKey;
use s3s::path::check_bucket_name;
use toml_edit::{DocumentMut, Item, Table, Value};

const MIN_SECRET_BYTES: usize = 8;

pub struct Key {
    pub secret: SecretKey,
    /// `None` is all of them.
    buckets: Option<BTreeSet<String>>,
    pub is_read_only: bool,
}

impl Key {
    pub fn may_use(&self, bucket: &str) -> bool {
        self.buckets.as_ref().is_none_or(|buckets| buckets.contains(bucket))
    }

    /// One that may do anything.
    pub fn new(access_key: &str, secret: &str) -> Result<Self, String> {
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

/// The keys of a key file, by access key.
pub fn parse_file(text: &str) -> Result<HashMap<String, Arc<Key>>, String> {
    let mut file: DocumentMut = text.parse().map_err(|error: toml_edit::TomlError| {
        let before = &text.as_bytes()[..error.span().map_or(0, |span| span.start)];
        let line = 1 + before.iter().filter(|&&byte| byte == b'\n').count();
        format!("line {line} is not TOML; a value needs straight quotes, as in access_key = \"me\"")
    })?;
    let tables = match file.remove("key").map(Item::into_array_of_tables) {
        Some(Ok(tables)) if file.is_empty() && !tables.is_empty() => tables,
        _ => return Err("it must hold keys and nothing else, each under a line [[key]]".into()),
    };
    let mut keys = HashMap::new();
    for (number, table) in (1..).zip(tables) {
        let (access_key, key) = parse_key(table).map_err(|why| format!("key {number}: {why}"))?;
        if keys.insert(access_key, Arc::new(key)).is_some() {
            return Err(format!("key {number} has the access_key of an earlier one"));
        }
    }
    Ok(keys)
}

fn parse_key(mut table: Table) -> Result<(String, Key), String> {
    let mut text = |name| match table.remove(name) {
        Some(Item::Value(Value::String(text))) => Ok(text.into_value()),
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

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: &str = "[[key]]\naccess_key = \"me\"\nsecret_key = \"73737373\"\n";

    #[test]
    fn an_empty_list_of_buckets_allows_none() {
        let allows = |more: &str| parse_file(&format!("{KEY}{more}")).unwrap()["me"].may_use("one");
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
            let message = parse_file(&text).err().expect(&text);
            assert!(message.contains(expected) && !message.contains("7373"), "{message}");
        }
    }
}
