//! Intel's ISA-L, through its C interface.

use std::array;
use std::ffi::{CStr, c_char, c_int};

use crate::suite::coding::{Buffer, DATA, PARITY, PieceEncoder};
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
        data: *const *const u8,
        coded: *const *mut u8,
    );
}

/// The room that ISA-L asks for each factor's tables.
const TABLE_BYTES: usize = 32;

type MatrixRow = [u8; DATA];

pub fn version() -> String {
    // SAFETY: the library returns a static C string.
    unsafe { CStr::from_ptr(isal_get_version_str()) }.to_string_lossy().into_owned()
}

/// A matrix, in the form that ISA-L multiplies by.
struct Tables<const ROWS: usize>(Buffer);

impl<const ROWS: usize> Tables<ROWS> {
    fn new(rows: &[MatrixRow]) -> Self {
        assert_eq!(rows.len(), ROWS);
        let mut tables = Buffer::new(ROWS * DATA * TABLE_BYTES);
        // SAFETY: the matrix has `ROWS * DATA` factors, and there is room for the tables of each.
        unsafe { ec_init_tables(DATA as _, ROWS as _, rows.as_ptr().cast(), tables.as_mut_ptr()) };
        Self(tables)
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
            ec_encode_data(
                length,
                DATA as _,
                ROWS as _,
                self.0.as_ptr(),
                inputs.as_ptr(),
                outputs.as_ptr(),
            )
        };
    }
}

/// The identity, and then the rows of the parity.
fn generator() -> [MatrixRow; DATA + PARITY] {
    let mut matrix = [[0; DATA]; DATA + PARITY];
    // SAFETY: the matrix has the size that is passed.
    unsafe { gf_gen_cauchy1_matrix(matrix.as_mut_ptr().cast(), matrix.len() as _, DATA as _) };
    matrix
}

pub fn encoder(_piece_bytes: usize) -> PieceEncoder {
    let tables = Tables::<PARITY>::new(&generator()[DATA..]);
    Box::new(move |data, mut parity, hash| {
        tables.multiply(data, &mut parity);
        parity.iter().for_each(|piece| hash(piece));
    })
}

/// Rebuilds the first data cell from the next four cells, with the matrix inverted beforehand.
pub fn rebuild(cell_bytes: usize) -> Runner<'static> {
    let mut generator = generator();
    let mut cells: [Buffer; DATA + 1] = array::from_fn(|_| Buffer::new(cell_bytes));
    let [data @ .., parity] = &mut cells;
    Tables::new(&generator[DATA..=DATA])
        .multiply(data.each_ref().map(|cell| &**cell), &mut [parity]);

    let mut inverse: [MatrixRow; DATA] = Default::default();
    let at_hand = generator[1..=DATA].as_mut_ptr().cast();
    // SAFETY: both matrices are `DATA` by `DATA`.
    assert_eq!(unsafe { gf_invert_matrix(at_hand, inverse.as_mut_ptr().cast(), DATA as _) }, 0);
    let tables = Tables::new(&inverse[..1]);
    let [lost, at_hand @ ..] = cells;
    let rebuild =
        move |out: &mut [u8]| tables.multiply(at_hand.each_ref().map(|cell| &**cell), &mut [out]);

    let mut out = Buffer::new(cell_bytes);
    rebuild(&mut out);
    assert!(*out == *lost, "the rebuilt cell is wrong");
    Runner { bytes: cell_bytes, run: Box::new(move || rebuild(&mut out)) }
}
