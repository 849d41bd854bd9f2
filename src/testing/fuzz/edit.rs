//! Reads a fuzzer's input as edits to files that a store wrote.
//!
//! Invariant: each edit takes its own five bytes, so a mutation of the input changes one edit,
//! and the empty input changes nothing. No seed corpus is needed.

const MAX_EDITS: usize = 24;

#[derive(Clone, Copy)]
pub(super) struct Edit {
    /// Chooses what is edited.
    pub piece: usize,
    pub position: usize,
    /// Whether checksums are made to agree with the edit, so that it reaches what lies past them.
    pub is_sealed: bool,
    how: u8,
    value: u8,
}

impl Edit {
    pub fn all_in(input: &[u8]) -> impl Iterator<Item = Self> + Clone {
        input.as_chunks().0.iter().take(MAX_EDITS).map(|&[piece, high, low, how, value]| Self {
            piece: piece.into(),
            position: u16::from_be_bytes([high, low]).into(),
            is_sealed: how < 0xC0,
            how,
            value,
        })
    }

    /// Edits within the first `reach` bytes.
    pub fn apply(self, bytes: &mut Vec<u8>, reach: usize) {
        if bytes.is_empty() {
            return bytes.push(self.value);
        }
        let at = self.position % bytes.len().min(reach);
        let some = at..bytes.len().min(at + usize::from(self.value));
        match self.how % 8 {
            0 => bytes[at] = self.value,
            1 => self.flip(&mut bytes[at]),
            2 => bytes.insert(at, self.value),
            3 => drop(bytes.drain(some)),
            4 => drop(bytes.splice(at..at, bytes[some].to_vec())),
            5 => bytes.truncate(at),
            _ => {
                // Stored numbers vary in length, so no change of single bytes makes one huge.
                let length = bytes[at..].iter().position(|&byte| byte < 0x80).map_or(1, |n| n + 1);
                let power = 1u64.checked_shl((self.value % 65).into()).unwrap_or(0);
                let number = power.wrapping_sub((self.value / 65).into());
                bytes.splice(at..at + length, stored_form(&number));
            }
        }
    }

    pub fn flip(self, byte: &mut u8) {
        *byte ^= 1 << (self.value % 8);
    }
}

pub(super) fn stored_form(numbers: &impl serde::Serialize) -> Vec<u8> {
    postcard::to_stdvec(numbers).expect("numbers always encode")
}
