//! The frame around every marker, shard header, checkpoint, record and piece of a run.
//!
//! Invariant: the head has a checksum of its own, so damage is never mistaken for a later
//! format, and a length is never believed unchecked. That checksum is mixed with the frame's
//! offset, so a frame stored inside an object cannot pass for one of the file's own.

use crate::{Error, ErrorKind, Layout};

/// Magic (4), version (2), required features (2), body length (4), body CRC (4), head CRC (4).
pub(crate) const HEAD_BYTES: usize = 20;

const KNOWN_FEATURES: u16 = 0;

/// A version of the stored format. A store's format is that of its journal's frames. The only
/// other frame of format 2 is the index of a run's sections.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Format {
    /// Every checkpoint lists all packs.
    #[default]
    One = 1,
    /// Packs, and an index from packs to objects, are rows of the catalog's tree.
    Two = 2,
}

impl Format {
    /// The losses that writers reckon with in `layout`. The roster's k is one more, and a new pack
    /// may lack shards by this measure.
    ///
    /// Format 1 keeps to what release 1 knows a layout to survive. Its writers would lower a
    /// higher k again, and its users would find that writes need more nodes than they did.
    pub fn planned_losses(self, layout: &Layout) -> usize {
        match self {
            Self::One => layout.survives_by_sets(),
            Self::Two => layout.survives(),
        }
    }
}

/// What a frame holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Marker,
    Shard,
    Checkpoint,
    Record,
    RunBlock,
    RunIndex,
}

impl Kind {
    pub fn magic(self) -> &'static [u8; 4] {
        match self {
            Kind::Marker => b"DupM",
            Kind::Shard => b"DupS",
            Kind::Checkpoint => b"DupC",
            Kind::Record => b"DupR",
            Kind::RunBlock => b"DupB",
            Kind::RunIndex => b"DupI",
        }
    }
}

/// A frame that passed its checks.
pub(crate) struct Frame<'a> {
    pub format: Format,
    pub body: &'a [u8],
    pub body_crc: u32,
}

impl Frame<'_> {
    pub fn bytes(&self) -> usize {
        HEAD_BYTES + self.body.len()
    }
}

/// Why some bytes are not a frame.
#[derive(Debug)]
pub(crate) enum Flaw {
    Head,
    /// The head is good, and gives the frame this length. The body is cut short or wrong.
    Body {
        frame_bytes: usize,
    },
    /// A later release wrote it.
    Unsupported(Error),
}

/// Frames `body`, which must be under 4 GiB, for a place `offset` bytes into its file.
pub(crate) fn seal(kind: Kind, offset: u64, body: &[u8]) -> Vec<u8> {
    seal_as(Format::One, kind, offset, &[body])
}

/// Like [`seal`], in any format, for a body that is `pieces` end to end.
pub(crate) fn seal_as(format: Format, kind: Kind, offset: u64, pieces: &[&[u8]]) -> Vec<u8> {
    let body_bytes: usize = pieces.iter().map(|piece| piece.len()).sum();
    let mut body_crc = crc32fast::Hasher::new();
    pieces.iter().for_each(|piece| body_crc.update(piece));
    let mut frame = Vec::with_capacity(HEAD_BYTES + body_bytes);
    frame.extend(kind.magic());
    frame.extend((format as u16).to_le_bytes());
    frame.extend(KNOWN_FEATURES.to_le_bytes());
    frame.extend(u32::try_from(body_bytes).expect("callers bound their bodies").to_le_bytes());
    frame.extend(body_crc.finalize().to_le_bytes());
    frame.extend((crc32fast::hash(&frame) ^ offset as u32).to_le_bytes());
    pieces.iter().for_each(|piece| frame.extend_from_slice(piece));
    frame
}

/// The checksum of the body of a frame that [`seal`] made.
pub(crate) fn body_crc(sealed: &[u8]) -> u32 {
    u32::from_le_bytes([sealed[12], sealed[13], sealed[14], sealed[15]])
}

/// Checks the frame at the start of `bytes`, which were read `offset` bytes into their file.
pub(crate) fn open(kind: Kind, offset: u64, bytes: &[u8]) -> Result<Frame<'_>, Flaw> {
    let (head, rest) = bytes.split_first_chunk::<HEAD_BYTES>().ok_or(Flaw::Head)?;
    let half = |at: usize| u16::from_le_bytes([head[at], head[at + 1]]);
    let word = |at: usize| u32::from(half(at)) | u32::from(half(at + 2)) << 16;
    if !head.starts_with(kind.magic()) || crc32fast::hash(&head[..16]) ^ offset as u32 != word(16) {
        return Err(Flaw::Head);
    }
    let format = match half(4) {
        1 => Format::One,
        2 => Format::Two,
        version => return Err(unsupported(format_args!("format version {version}"))),
    };
    let unknown_features = half(6) & !KNOWN_FEATURES;
    if unknown_features != 0 {
        return Err(unsupported(format_args!("feature bit {}", unknown_features.trailing_zeros())));
    }
    let (body_bytes, body_crc) = (word(8) as usize, word(12));
    match rest.get(..body_bytes) {
        Some(body) if crc32fast::hash(body) == body_crc => Ok(Frame { format, body, body_crc }),
        _ => Err(Flaw::Body { frame_bytes: HEAD_BYTES.saturating_add(body_bytes) }),
    }
}

fn unsupported(what: std::fmt::Arguments<'_>) -> Flaw {
    let message = format!(
        "the store uses {what}, which this release of duplet does not know; use a later release"
    );
    Flaw::Unsupported(Error::new(ErrorKind::Unsupported, message))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_flipped_bit_is_damage_and_never_a_later_format() {
        let frame = seal(Kind::Record, 77, b"body");
        assert_eq!(open(Kind::Record, 77, &frame).unwrap().body, b"body");
        for bit in 0..frame.len() * 8 {
            let mut damaged = frame.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            let opened = open(Kind::Record, 77, &damaged);
            assert!(matches!(opened, Err(Flaw::Head | Flaw::Body { .. })), "bit {bit}");
        }
    }

    #[test]
    fn a_frame_is_good_only_at_its_own_offset_and_as_its_own_kind() {
        let frame = seal(Kind::Record, 77, b"body");
        assert!(matches!(open(Kind::Record, 78, &frame), Err(Flaw::Head)));
        assert!(matches!(open(Kind::Checkpoint, 77, &frame), Err(Flaw::Head)));
    }

    #[test]
    fn unknown_versions_and_features_are_refused_by_name() {
        for (at, value, name) in [(4, 3, "format version 3"), (6, 8, "feature bit 3")] {
            let mut frame = seal(Kind::Marker, 0, b"");
            frame[at] = value;
            let head_crc = crc32fast::hash(&frame[..16]);
            frame[16..20].copy_from_slice(&head_crc.to_le_bytes());
            let Err(Flaw::Unsupported(error)) = open(Kind::Marker, 0, &frame) else { panic!() };
            assert!(error.to_string().contains(name), "{error}");
        }
    }
}
