//! What all listings share: the size of a page, and the encoding of names.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use s3s::dto::{CommonPrefix, EncodingType};

use crate::serve::error::{Result, refuse};

const MAX_PAGE_ITEMS: usize = 1000;
const ESCAPED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'_').remove(b'.').remove(b'~');

/// How many items a page has, if the request asks for `wanted`.
pub fn page_size(wanted: Option<i32>) -> Result<usize> {
    match wanted.map(usize::try_from) {
        None => Ok(MAX_PAGE_ITEMS),
        Some(Ok(wanted)) => Ok(wanted.min(MAX_PAGE_ITEMS)),
        Some(Err(_)) => refuse!(InvalidArgument, "a page cannot have fewer than no items"),
    }
}

/// Up to `size` of the items, and whether there are more. An empty page is never truncated, as no
/// marker could lead past it.
pub fn take_page<T>(
    items: impl Iterator<Item = duplet::Result<T>>,
    size: usize,
) -> Result<(Vec<T>, bool)> {
    let mut page = items.take(size + 1).collect::<duplet::Result<Vec<T>>>()?;
    let is_truncated = size > 0 && page.len() > size;
    page.truncate(size);
    Ok((page, is_truncated))
}

/// XML cannot carry every character that a key may have, so clients can ask for names in URL encoding.
#[derive(Clone, Copy)]
pub enum Encoding {
    Plain,
    Url,
}

impl Encoding {
    pub fn of(requested: Option<&EncodingType>) -> Result<Self> {
        match requested.map(EncodingType::as_str) {
            None | Some("") => Ok(Self::Plain),
            Some(EncodingType::URL) => Ok(Self::Url),
            Some(_) => refuse!(InvalidArgument, "the only encoding-type is url"),
        }
    }

    pub fn apply(self, name: &str) -> String {
        match self {
            Self::Plain => name.to_owned(),
            Self::Url => utf8_percent_encode(name, ESCAPED).to_string(),
        }
    }

    /// A parameter of the request as the reply repeats it: empty if it was not given.
    pub fn echo(self, parameter: &Option<String>) -> Option<String> {
        Some(self.apply(parameter.as_deref().unwrap_or_default()))
    }

    /// Likewise, but left out if it was not given.
    pub fn echo_if_set(self, parameter: &Option<String>) -> Option<String> {
        self.echo(parameter).filter(|text| !text.is_empty())
    }

    pub fn folder(self, name: &str) -> CommonPrefix {
        CommonPrefix { prefix: Some(self.apply(name)) }
    }
}
