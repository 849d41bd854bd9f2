//! The checksums that S3 clients send with their bytes, and get back with them.
//!
//! These guard the way between client and server. The store verifies what it reads by its own.

use std::fmt;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use crc_fast::CrcAlgorithm;
use hyper::header::HeaderMap;
use s3s::checksum::ChecksumHasher;
use s3s::dto::{self, ChecksumType};

use super::error::{Result, refuse};
use super::headers::text;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    Crc32,
    Crc32c,
    Crc64Nvme,
    Sha1,
    Sha256,
}

/// How the checksum of a multipart object follows from those of its parts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// It is the checksum of all the object's bytes. Only CRCs can be combined so.
    FullObject,
    /// It is the checksum of the parts' checksums.
    Composite,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Checksum {
    pub algorithm: Algorithm,
    /// In Base64. A composite one ends in `-` and the number of parts.
    pub value: String,
}

impl Algorithm {
    const ALL: [Self; 5] = [Self::Crc32, Self::Crc32c, Self::Crc64Nvme, Self::Sha1, Self::Sha256];

    pub fn header(self) -> &'static str {
        match self {
            Self::Crc32 => "x-amz-checksum-crc32",
            Self::Crc32c => "x-amz-checksum-crc32c",
            Self::Crc64Nvme => "x-amz-checksum-crc64nvme",
            Self::Sha1 => "x-amz-checksum-sha1",
            Self::Sha256 => "x-amz-checksum-sha256",
        }
    }

    /// Reads a name such as `CRC32`, or that of its header.
    pub fn parse(name: &str) -> Result<Self> {
        let wanted = name.to_ascii_lowercase();
        let wanted = format!("x-amz-checksum-{}", wanted.trim_start_matches("x-amz-checksum-"));
        match Self::ALL.into_iter().find(|it| it.header() == wanted) {
            Some(algorithm) => Ok(algorithm),
            None => refuse!(
                NotImplemented,
                "the checksum {name:?} is not supported; use CRC32, CRC32C, CRC64NVME, SHA1 or SHA256"
            ),
        }
    }

    pub fn named_by(headers: &HeaderMap, header: &str) -> Result<Option<Self>> {
        text(headers, header)?.map(Self::parse).transpose()
    }

    pub fn hasher(self) -> ChecksumHasher {
        ChecksumHasher {
            crc32: (self == Self::Crc32).then(Default::default),
            crc32c: (self == Self::Crc32c).then(Default::default),
            crc64nvme: (self == Self::Crc64Nvme).then(Default::default),
            sha1: (self == Self::Sha1).then(Default::default),
            sha256: (self == Self::Sha256).then(Default::default),
        }
    }

    /// The CRC that it is, and its length in bytes.
    fn crc(self) -> Option<(CrcAlgorithm, usize)> {
        match self {
            Self::Crc32 => Some((CrcAlgorithm::Crc32IsoHdlc, 4)),
            Self::Crc32c => Some((CrcAlgorithm::Crc32Iscsi, 4)),
            Self::Crc64Nvme => Some((CrcAlgorithm::Crc64Nvme, 8)),
            Self::Sha1 | Self::Sha256 => None,
        }
    }
}

impl fmt::Display for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.header()["x-amz-checksum-".len()..].to_ascii_uppercase())
    }
}

impl Scope {
    /// The scope that `name` asks for, or without one that which S3 takes for `algorithm`.
    pub fn choose(name: Option<&str>, algorithm: Algorithm) -> Result<Self> {
        match (name, algorithm) {
            (None, Algorithm::Crc64Nvme) => Ok(Self::FullObject),
            (None | Some(ChecksumType::COMPOSITE), _) => Ok(Self::Composite),
            (Some(ChecksumType::FULL_OBJECT), _) if algorithm.crc().is_some() => {
                Ok(Self::FullObject)
            }
            (Some(name), _) => {
                refuse!(InvalidRequest, "a {algorithm} checksum cannot have the type {name:?}")
            }
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::FullObject => ChecksumType::FULL_OBJECT,
            Self::Composite => ChecksumType::COMPOSITE,
        }
    }
}

impl From<Scope> for ChecksumType {
    fn from(scope: Scope) -> Self {
        Self::from_static(scope.name())
    }
}

impl Checksum {
    /// The one in a request's headers or trailers, if there is one.
    pub fn in_headers(headers: &HeaderMap) -> Result<Option<Self>> {
        let mut found = None;
        for algorithm in Algorithm::ALL {
            if let Some(value) = text(headers, algorithm.header())?
                && found.replace(Self { algorithm, value: value.to_owned() }).is_some()
            {
                refuse!(InvalidRequest, "a request may have one x-amz-checksum header");
            }
        }
        Ok(found)
    }

    /// The first of `values`, which are in the order CRC32, CRC32C, CRC64NVME, SHA1, SHA256.
    pub fn in_fields(values: [&Option<String>; 5]) -> Option<Self> {
        let mut fields = Algorithm::ALL.into_iter().zip(values);
        fields.find_map(|(algorithm, value)| Some(Self { algorithm, value: value.clone()? }))
    }

    pub fn finish(hasher: ChecksumHasher) -> Option<Self> {
        checksum_in!(hasher.finalize())
    }

    pub fn scope(&self) -> Scope {
        if self.value.contains('-') { Scope::Composite } else { Scope::FullObject }
    }

    /// The checksum of an object, from the checksum and the size of each part. `None` if a value is
    /// not Base64, or `scope` does not suit the algorithm.
    pub fn combine(algorithm: Algorithm, scope: Scope, parts: &[(&str, u64)]) -> Option<Self> {
        let (mut hasher, mut total) = (algorithm.hasher(), 0);
        for &(value, part_bytes) in parts {
            let digest = BASE64.decode(value).ok()?;
            match scope {
                Scope::Composite => hasher.update(&digest),
                Scope::FullObject => {
                    let crc = digest.iter().fold(0, |crc, &byte| crc << 8 | u64::from(byte));
                    total = crc_fast::checksum_combine(algorithm.crc()?.0, total, crc, part_bytes);
                }
            }
        }
        let value = match scope {
            Scope::Composite => format!("{}-{}", Self::finish(hasher)?.value, parts.len()),
            Scope::FullObject => BASE64.encode(&total.to_be_bytes()[8 - algorithm.crc()?.1..]),
        };
        Some(Self { algorithm, value })
    }

    /// Refuses the request unless the checksum that it `claimed` is this one. Some clients leave the
    /// number of parts off.
    pub fn verify(&self, claimed: &Self) -> Result<()> {
        let digest = self.value.split('-').next().unwrap_or_default();
        if claimed.algorithm != self.algorithm || ![digest, &self.value].contains(&&*claimed.value)
        {
            refuse!(BadDigest, "the {} checksum does not match the bytes", claimed.algorithm);
        }
        Ok(())
    }

    /// An `s3s` structure in which only the field for this algorithm is set.
    pub fn fields(checksum: Option<&Self>) -> dto::Checksum {
        let value =
            |wanted| checksum.filter(|it| it.algorithm == wanted).map(|it| it.value.clone());
        dto::Checksum {
            checksum_crc32: value(Algorithm::Crc32),
            checksum_crc32c: value(Algorithm::Crc32c),
            checksum_crc64nvme: value(Algorithm::Crc64Nvme),
            checksum_sha1: value(Algorithm::Sha1),
            checksum_sha256: value(Algorithm::Sha256),
            checksum_type: checksum.map(|it| it.scope().into()),
        }
    }
}

/// The checksum in an `s3s` structure, which has a field for each algorithm.
macro_rules! checksum_in {
    ($input:expr) => {{
        let input = &$input;
        $crate::serve::checksum::Checksum::in_fields([
            &input.checksum_crc32,
            &input.checksum_crc32c,
            &input.checksum_crc64nvme,
            &input.checksum_sha1,
            &input.checksum_sha256,
        ])
    }};
}
pub(super) use checksum_in;

/// The default of such a structure, with an `Option<&Checksum>` in its field.
macro_rules! with_checksum {
    ($checksum:expr, $output:ident) => {{
        let fields = $crate::serve::checksum::Checksum::fields($checksum);
        s3s::dto::$output {
            checksum_crc32: fields.checksum_crc32,
            checksum_crc32c: fields.checksum_crc32c,
            checksum_crc64nvme: fields.checksum_crc64nvme,
            checksum_sha1: fields.checksum_sha1,
            checksum_sha256: fields.checksum_sha256,
            ..Default::default()
        }
    }};
}
pub(super) use with_checksum;

#[cfg(test)]
mod tests {
    use super::*;

    fn checksum(algorithm: Algorithm, bytes: &[u8]) -> String {
        let mut hasher = algorithm.hasher();
        hasher.update(bytes);
        Checksum::finish(hasher).unwrap().value
    }

    #[test]
    fn the_crcs_of_parts_combine_into_that_of_the_whole() {
        let whole = b"123456789";
        for algorithm in [Algorithm::Crc32, Algorithm::Crc32c, Algorithm::Crc64Nvme] {
            for cut in 0..=whole.len() {
                let [start, end] = [&whole[..cut], &whole[cut..]].map(|it| checksum(algorithm, it));
                let parts = [(&*start, cut as u64), (&*end, (whole.len() - cut) as u64)];
                let combined = Checksum::combine(algorithm, Scope::FullObject, &parts).unwrap();
                assert_eq!(combined.value, checksum(algorithm, whole), "{algorithm} at {cut}");
            }
        }
    }
}
