//! The evaluation points in GF(2^64) = GF(2)\[x\] / (x^64 + x^4 + x^3 + x + 1). All are public.
//!
//! They are spanned by a Cantor basis: b(0) = 1 and b(i)^2 + b(i) = b(i-1).

/// For each byte of an index, the sums of the basis elements that its bits select.
static SUMS: [[u64; 256]; 3] = sums();

/// Returns the evaluation point number `index`, which must be under 2^24. It is the sum of b(i)
/// over the bits i of `index`.
#[inline(always)]
pub(super) fn point(index: usize) -> u64 {
    SUMS[0][index & 255] ^ SUMS[1][index >> 8 & 255] ^ SUMS[2][index >> 16]
}

const fn sums() -> [[u64; 256]; 3] {
    // Applying a^2 + a 63 times gives the trace, and that of x^61 is 1.
    let mut basis = [1 << 61; 64];
    let mut i = 63;
    while i > 0 {
        basis[i - 1] = square(basis[i]) ^ basis[i];
        i -= 1;
    }
    assert!(basis[0] == 1);

    let mut sums = [[0; 256]; 3];
    while i < 3 * 256 {
        let position = i / 256;
        let byte = i % 256;
        if byte > 0 {
            let lowest = basis[8 * position + byte.trailing_zeros() as usize];
            sums[position][byte] = sums[position][byte & (byte - 1)] ^ lowest;
        }
        i += 1;
    }
    sums
}

const fn square(a: u64) -> u64 {
    let mut product = 0u64;
    let mut bit = 64;
    while bit > 0 {
        bit -= 1;
        product = (product << 1) ^ ((product >> 63) * 0b1_1011) ^ ((a >> bit & 1) * a);
    }
    product
}
