//! The Toeplitz families, as middle products. The caller has checked the lengths.

use crate::bits::{Bits, Builder, SecretBits};
use crate::gf2::{BitRange, Path};

/// Computes the family `toeplitz`: T x, for a Toeplitz matrix T of `rows` rows.
pub(super) fn plain(path: Path, input: &Bits, seed: &Bits, rows: usize) -> SecretBits {
    product(path, input.into(), seed, rows)
}

/// Computes the family `modified-toeplitz`: (T | I) x, where the identity takes the last `rows`
/// bits of the input.
pub(super) fn modified(path: Path, input: &Bits, seed: &Bits, rows: usize) -> SecretBits {
    let (head, tail) = BitRange::from(input).split_at(input.len() - rows);
    let mut output = product(path, head, seed, rows);
    output.expose_mut().xor_assign(tail.to_secret().expose());
    output
}

/// Computes the family `modified-toeplitz-dual`: (I | T transposed) x. T is the matrix that the
/// same seed gives [`modified`] for n - `rows` outputs.
pub(super) fn dual(path: Path, input: &Bits, seed: &Bits, rows: usize) -> SecretBits {
    // Transposing negates the seed's indices: all of it but the first bit is reversed.
    let mut transposed = Builder::with_capacity(seed.len());
    transposed.push(seed.get(0));
    for start in (1..seed.len()).step_by(64).rev() {
        let count = (seed.len() - start).min(64);
        transposed.push_word(seed.word_at(start).reverse_bits() >> (64 - count), count);
    }
    let (head, tail) = BitRange::from(input).split_at(rows);
    head.added_to(product(path, tail, &transposed.finish(), rows))
}

/// Multiplies `vector` by the Toeplitz matrix of `seed`.
///
/// The seed holds the first column from the top, and then the rest of the first row from the right.
/// Swapping the two parts lists the diagonals from the top right corner to the bottom left.
fn product(path: Path, vector: BitRange<'_>, seed: &Bits, rows: usize) -> SecretBits {
    let (column, row) = BitRange::from(seed).split_at(rows);
    path.middle_product(row.join(column).expose().into(), vector)
}
