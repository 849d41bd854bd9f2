//! Intel's ISA-L, through its C interface.

use std::ffi::{CStr, c_char, c_int};
use std::{array, mem};

use crate::suite::coding::{Buffer, PARITY, PieceEncoder};
use crate::suite::timing::Runner;

#[link(name = "isal")]
unsafe extern "C" {
    safe fn isal_get_version_str() -> *const c_char;
    fn gf_gen_cauchy1_matrix(matrix: *mut u8, rows: c_int, columns: c_int);
    fn gf_invert_matrix(matrix: *mut u8, inverse: *mut u8, size: c_int) -> c_int;
    fn ec_init_tables(inputs: c_int, outputs: c_int, matrix: *const u8, tables: *mut u8);
    fn ec_encode_data(
        length: c_int,
        inputs: c_int,
        outputs: c_int,
        tables: *const u8,
        data: Inputs,
        coded: Outputs,
    );
    fn crc32_gzip_refl(crc: u32, bytes: *const u8, length: u64) -> u32;
}

type Inputs = *const *const u8;
type Outputs = *const *mut u8;

/// A way to multiply, and the way to make its tables.
#[derive(Clone, Copy)]
struct Kernel {
    init_tables: unsafe extern "C" fn(c_int, c_int, *const u8, *mut u8),
    encode: unsafe extern "C" fn(c_int, c_int, c_int, *const u8, Inputs, Outputs),
}

/// The library's own choice for this processor.
const BEST: Kernel = Kernel { init_tables: ec_init_tables, encode: ec_encode_data };

/// The functions for AVX2, whatever else the processor has.
#[cfg(target_arch = "x86_64")]
pub mod avx2 {
    use super::*;

    #[link(name = "isal")]
    unsafe extern "C" {
        fn ec_init_tables_base(inputs: c_int, outputs: c_int, matrix: *const u8, tables: *mut u8);
        fn ec_encode_data_avx2(
            length: c_int,
            inputs: c_int,
            outputs: c_int,
            tables: *const u8,
            data: Inputs,
            coded: Outputs,
        );
        fn crc32_gzip_refl_by8(crc: u32, bytes: *const u8, length: u64) -> u32;
        fn crc32_gzip_refl_avx2(crc: u32, bytes: *const u8, length: u64) -> u32;
    }

    pub fn encoder(_piece_bytes: usize) -> PieceEncoder {
        assert!(is_x86_feature_detected!("avx2"));
        encoder_on(Kernel { init_tables: ec_init_tables_base, encode: ec_encode_data_avx2 })
    }

    pub fn narrow_crc(bytes: &[u8]) -> u32 {
        assert!(is_x86_feature_detected!("pclmulqdq"));
        // SAFETY: the instruction was just detected, and the length is the slice's.
        unsafe { crc32_gzip_refl_by8(0, bytes.as_ptr(), bytes.len() as u64) }
    }

    pub fn wide_crc(bytes: &[u8]) -> u32 {
        assert!(is_x86_feature_detected!("avx2") && is_x86_feature_detected!("vpclmulqdq"));
        // SAFETY: the instructions were just detected, and the length is the slice's.
        unsafe { crc32_gzip_refl_avx2(0, bytes.as_ptr(), bytes.len() as u64) }
    }
}

pub fn crc(bytes: &[u8]) -> u32 {
    // SAFETY: the length is the slice's.
    unsafe { crc32_gzip_refl(0, bytes.as_ptr(), bytes.len() as u64) }
}

/// ISA-L leaves the upper halves of the vector registers in use. On Intel's processors that makes
/// the SSE code of a checksum several times slower, which would be unfair to it.
fn clear_upper_halves() {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx") {
        // SAFETY: the instruction was just detected.
        unsafe { std::arch::x86_64::_mm256_zeroupper() }
    }
}

/// The room that ISA-L asks for each factor's tables.
const TABLE_BYTES: usize = 32;

pub fn version() -> String {
    // SAFETY: the library returns a static C string.
    unsafe { CStr::from_ptr(isal_get_version_str()) }.to_string_lossy().into_owned()
}

/// A matrix, in the form that ISA-L multiplies by.
struct Tables<const DATA: usize, const ROWS: usize>(Kernel, Buffer);

impl<const DATA: usize, const ROWS: usize> Tables<DATA, ROWS> {
    fn new(kernel: Kernel, rows: &[[u8; DATA]]) -> Self {
        assert_eq!(rows.len(), ROWS);
        let mut tables = Buffer::new(ROWS * DATA * TABLE_BYTES);
        // SAFETY: the matrix has `ROWS * DATA` factors, and there is room for the tables of each.
        unsafe {
            (kernel.init_tables)(DATA as _, ROWS as _, rows.as_ptr().cast(), tables.as_mut_ptr())
        };
        Self(kernel, tables)
    }

    fn multiply(&self, inputs: [&[u8]; DATA], outputs: &mut [&mut [u8]; ROWS]) {
        let length = inputs[0].len();
        assert!(inputs.iter().all(|input| input.len() == length));
        assert!(outputs.iter().all(|output| output.len() == length));
        let (inputs, outputs) =
            (inputs.map(<[u8]>::as_ptr), outputs.each_mut().map(|output| output.as_mut_ptr()));
        let length = length.try_into().unwrap();
        // SAFETY: the tables were made for these counts, and every slice is `length` long.
        unsafe {
            (self.0.encode)(
                length,
                DATA as _,
                ROWS as _,
                self.1.as_ptr(),
                inputs.as_ptr(),
                outputs.as_ptr(),
            )
        };
        clear_upper_halves();
    }
}

/// The identity, and then the rows of the parity.
fn generator<const DATA: usize>() -> Vec<[u8; DATA]> {
    let mut matrix = vec![[0; DATA]; DATA + PARITY];
    // SAFETY: the matrix has the size that is passed.
    unsafe { gf_gen_cauchy1_matrix(matrix.as_mut_ptr().cast(), matrix.len() as _, DATA as _) };
    matrix
}

pub fn encoder<const DATA: usize>(_piece_bytes: usize) -> PieceEncoder<DATA> {
    encoder_on(BEST)
}

fn encoder_on<const DATA: usize>(kernel: Kernel) -> PieceEncoder<DATA> {
    let tables = Tables::<DATA, PARITY>::new(kernel, &generator()[DATA..]);
    Box::new(move |data, mut parity, hash| {
        tables.multiply(data, &mut parity);
        parity.iter().for_each(|piece| hash(piece));
    })
}

/// Rebuilds the first data cell from the next `DATA` cells, with the matrix inverted beforehand.
pub fn rebuild<const DATA: usize>(cell_bytes: usize) -> Runner<'static> {
    let mut generator = generator::<DATA>();
    let data: [Buffer; DATA] = array::from_fn(|_| Buffer::new(cell_bytes));
    let mut parity = Buffer::new(cell_bytes);
    Tables::new(BEST, &generator[DATA..=DATA])
        .multiply(data.each_ref().map(|cell| &**cell), &mut [&mut parity]);

    let mut inverse = [[0; DATA]; DATA];
    let at_hand = generator[1..=DATA].as_mut_ptr().cast();
    // SAFETY: both matrices are `DATA` by `DATA`.
    assert_eq!(unsafe { gf_invert_matrix(at_hand, inverse.as_mut_ptr().cast(), DATA as _) }, 0);
    let tables = Tables::new(BEST, &inverse[..1]);
    let mut at_hand = data;
    let lost = mem::replace(&mut at_hand[0], parity);
    at_hand.rotate_left(1);
    let rebuild =
        move |out: &mut [u8]| tables.multiply(at_hand.each_ref().map(|cell| &**cell), &mut [out]);

    let mut out = Buffer::new(cell_bytes);
    rebuild(&mut out);
    assert!(*out == *lost, "the rebuilt cell is wrong");
    Runner { bytes: cell_bytes, run: Box::new(move || rebuild(&mut out)) }
}
