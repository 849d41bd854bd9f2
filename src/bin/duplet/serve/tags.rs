//! An object's tags, within S3's limits.

use std::collections::BTreeMap;

use s3s::dto::Tag;

use super::error::{Result, refuse};

const MAX_TAGS: usize = 10;
const MAX_NAME_CHARACTERS: usize = 128;
const MAX_VALUE_CHARACTERS: usize = 256;

#[derive(Clone, Default)]
pub struct Tags(BTreeMap<String, String>);

impl Tags {
    fn new(pairs: impl Iterator<Item = (String, String)>) -> Result<Self> {
        let mut tags = BTreeMap::new();
        for (name, value) in pairs {
            if !(1..=MAX_NAME_CHARACTERS).contains(&name.chars().count())
                || value.chars().count() > MAX_VALUE_CHARACTERS
            {
                refuse!(
                    InvalidTag,
                    "a tag's key has 1 to {MAX_NAME_CHARACTERS} characters, and its value at most {MAX_VALUE_CHARACTERS}"
                );
            }
            if tags.insert(name, value).is_some() || tags.len() > MAX_TAGS {
                refuse!(InvalidTag, "an object has at most {MAX_TAGS} tags, with different keys");
            }
        }
        Ok(Self(tags))
    }

    /// Reads the form of a URL's query, which both the header and the stored attribute have.
    pub fn parse(query: &str) -> Result<Self> {
        Self::new(form_urlencoded::parse(query.as_bytes()).into_owned())
    }

    pub fn to_query(&self) -> String {
        form_urlencoded::Serializer::new(String::new()).extend_pairs(&self.0).finish()
    }

    pub fn from_set(set: Vec<Tag>) -> Result<Self> {
        Self::new(
            set.into_iter().map(|it| (it.key.unwrap_or_default(), it.value.unwrap_or_default())),
        )
    }

    pub fn into_set(self) -> Vec<Tag> {
        self.0.into_iter().map(|(key, value)| Tag { key: Some(key), value: Some(value) }).collect()
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }
}
