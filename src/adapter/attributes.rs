//! Maps `object_store`'s attributes to the store's named strings, and back.
//!
//! Invariant: the mapping loses nothing. A standard attribute has the name of its HTTP header, and
//! user metadata keeps its own name, escaped only where it could be taken for something else.

use object_store::{Attribute, Attributes, Error, Result};

use crate::{Info, PutOptions};

const STANDARD: [(Attribute, &str); 6] = [
    (Attribute::CacheControl, "cache-control"),
    (Attribute::ContentDisposition, "content-disposition"),
    (Attribute::ContentEncoding, "content-encoding"),
    (Attribute::ContentLanguage, "content-language"),
    (Attribute::ContentType, "content-type"),
    (Attribute::StorageClass, "storage-class"),
];
const ESCAPE: &str = "metadata:";

fn standard(name: &str) -> Option<Attribute> {
    STANDARD.into_iter().find(|(_, known)| *known == name).map(|(attribute, _)| attribute)
}

fn needs_escape(name: &str) -> bool {
    standard(name.trim_start_matches(ESCAPE)).is_some()
}

fn name_of(attribute: &Attribute) -> Option<String> {
    match attribute {
        Attribute::Metadata(name) if needs_escape(name) => Some(format!("{ESCAPE}{name}")),
        Attribute::Metadata(name) => Some(name.to_string()),
        _ => {
            STANDARD.iter().find(|(known, _)| known == attribute).map(|(_, name)| name.to_string())
        }
    }
}

fn attribute_of(name: &str) -> Attribute {
    let unescaped = name.strip_prefix(ESCAPE).filter(|rest| needs_escape(rest)).unwrap_or(name);
    standard(name).unwrap_or_else(|| Attribute::Metadata(unescaped.to_owned().into()))
}

pub(super) fn to_options(attributes: &Attributes) -> Result<PutOptions> {
    attributes.iter().try_fold(PutOptions::new(), |options, (attribute, value)| {
        let name = name_of(attribute).ok_or_else(|| Error::NotSupported {
            source: format!("duplet does not know the attribute {attribute:?}").into(),
        })?;
        Ok(options.attribute(name, value.to_string()))
    })
}

pub(super) fn of(info: &Info) -> Attributes {
    info.attributes().iter().map(|(name, value)| (attribute_of(name), value.clone())).collect()
}
