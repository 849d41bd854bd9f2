//! The work that a fused kernel is given.

use crate::codec::checksum::BLOCK_BYTES;

/// A kernel. It needs the instructions of its family, and checks the lengths itself.
pub(super) type Function = unsafe fn(Product);

/// A matrix to multiply some inputs by, and room for checksums. All slices hold equally many whole
/// blocks.
pub(in crate::codec) struct Product<'a> {
    pub inputs: Vec<&'a [u8]>,
    pub outputs: Vec<&'a mut [u8]>,
    /// A row for each output, with a factor for each input.
    pub factors: &'a [u8],
    /// For the blocks of each input, and then of each output or of none.
    pub crcs: Vec<&'a mut [u32]>,
}

impl Product<'_> {
    /// The number of blocks in each slice. Panics unless the slices and the factors fit each other.
    pub(super) fn blocks(&self) -> usize {
        let length = self.inputs[0].len();
        assert_eq!(self.factors.len(), self.inputs.len() * self.outputs.len());
        assert!(length.is_multiple_of(BLOCK_BYTES), "{length} bytes are not whole blocks");
        assert!(self.inputs.iter().all(|input| input.len() == length), "unequal lengths");
        assert!(self.outputs.iter().all(|output| output.len() == length), "unequal lengths");
        length / BLOCK_BYTES
    }
}
