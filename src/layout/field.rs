//! Scalars of GF(2^8) modulo x^8 + x^4 + x^3 + x^2 + 1 (0x11D). Addition is XOR.

/// The powers of x, twice over so that a sum of two logarithms needs no reduction.
static POWERS: [u8; 510] = {
    let mut powers = [1u8; 510];
    let mut at = 1;
    while at < powers.len() {
        let last = powers[at - 1];
        powers[at] = (last << 1) ^ if last >= 0x80 { 0x1D } else { 0 };
        at += 1;
    }
    powers
};

static LOGARITHMS: [u8; 256] = {
    let mut logarithms = [0; 256];
    let mut at = 0;
    while at < 255 {
        logarithms[POWERS[at] as usize] = at as u8;
        at += 1;
    }
    logarithms
};

pub(crate) const fn mul(a: u8, b: u8) -> u8 {
    if a == 0 || b == 0 {
        return 0;
    }
    POWERS[LOGARITHMS[a as usize] as usize + LOGARITHMS[b as usize] as usize]
}

pub(crate) const fn inverse(a: u8) -> u8 {
    assert!(a != 0, "zero has no inverse");
    POWERS[255 - LOGARITHMS[a as usize] as usize]
}
