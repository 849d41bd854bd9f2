//! Extended attributes. Each is the attribute `duplet.xattr.NAME`, with its name escaped as a file
//! name is, and its value in Base64.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use xattr::FileExt;

use super::{Attributes, is_root};
use crate::tree::names::{key_segment, unescape};

const PREFIX: &str = "duplet.xattr.";

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Xattrs(pub BTreeMap<OsString, Vec<u8>>);

impl Xattrs {
    /// A file system that has no extended attributes gives none.
    pub fn read(file: &File) -> io::Result<Self> {
        let names = match file.list_xattr() {
            Err(cause) if cause.kind() == io::ErrorKind::Unsupported => return Ok(Self::default()),
            names => names?,
        };
        let mut all = BTreeMap::new();
        for name in names {
            if let Some(value) = file.get_xattr(&name)? {
                all.insert(name, value);
            }
        }
        Ok(Self(all))
    }

    /// Sets those that this process may set. If one is refused, the others are still set.
    pub fn apply(&self, file: &File) -> io::Result<()> {
        // An access control list changes the mode, which may then forbid setting any more.
        let (lists, others): (Vec<_>, Vec<_>) = self.restorable().partition(|it| is_acl(it.0));
        let set = |(name, value): (&OsString, &Vec<u8>)| {
            let named =
                |cause: io::Error| io::Error::new(cause.kind(), format!("{name:?}: {cause}"));
            file.set_xattr(name, value).map_err(named)
        };
        let outcomes: Vec<_> = others.into_iter().chain(lists).map(set).collect();
        outcomes.into_iter().collect()
    }

    /// Those that a restore by this process sets.
    pub fn restorable(&self) -> impl Iterator<Item = (&OsString, &Vec<u8>)> {
        let needs_root =
            |name: &[u8]| name.starts_with(b"security.") || name.starts_with(b"trusted.");
        self.0.iter().filter(move |(name, _)| !needs_root(name.as_bytes()) || is_root())
    }

    pub fn parse(attributes: &Attributes) -> Self {
        let parse = |(name, value): (&String, &String)| {
            Some((unescape(name.strip_prefix(PREFIX)?), BASE64.decode(value).ok()?))
        };
        Self(attributes.iter().filter_map(parse).collect())
    }

    /// Adds as many as fit in `room_bytes`, and fails if that is not all.
    pub fn spell_into(&self, attributes: &mut Attributes, mut room_bytes: usize) -> io::Result<()> {
        let mut by_need: Vec<_> = self.0.iter().collect();
        // Without its access control list, a file's group would get the rights of the list's mask.
        by_need.sort_by_key(|(name, value)| (!is_acl(name), value.len()));
        let mut outcome = Ok(());
        for (name, value) in by_need {
            let (attribute, text) =
                (format!("{PREFIX}{}", key_segment(name)), BASE64.encode(value));
            if let Some(left_bytes) = room_bytes.checked_sub(attribute.len() + text.len()) {
                room_bytes = left_bytes;
                attributes.insert(attribute, text);
            } else {
                outcome = Err(io::Error::other(format!(
                    "{name:?} has {} bytes, and a file's extended attributes may total about 6,000",
                    value.len()
                )));
            }
        }
        outcome
    }
}

fn is_acl(name: &OsStr) -> bool {
    name.as_bytes().starts_with(b"system.")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn access_control_lists_and_then_the_smallest_get_the_room() {
        let all = [("system.acl", vec![0xff; 3]), ("user.a", vec![1; 3]), ("user.b", vec![])];
        let xattrs = Xattrs(all.map(|(name, value)| (name.into(), value)).into());
        let mut attributes = Attributes::new();
        let refusal = xattrs.spell_into(&mut attributes, 50).unwrap_err();
        assert!(refusal.to_string().contains("\"user.a\" has 3 bytes"), "{refusal}");
        let kept = [("duplet.xattr.system.acl", "////"), ("duplet.xattr.user.b", "")];
        assert_eq!(attributes, kept.map(|(name, text)| (name.into(), text.into())).into());
        xattrs.spell_into(&mut attributes, 100).unwrap();
        assert_eq!(Xattrs::parse(&attributes), xattrs);
    }
}
