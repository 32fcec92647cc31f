//! The Toeplitz families, as middle products. The caller has checked the lengths.

use crate::bits::{Bits, SecretBits};
use crate::gf2::{Path, RoundingError, Window};

/// T x, for a Toeplitz matrix T of `rows` rows.
pub(super) fn plain(
    path: Path,
    input: &Bits,
    seed: &Bits,
    rows: usize,
) -> Result<SecretBits, RoundingError> {
    product(path, input.into(), seed, rows)
}

/// (T | I) x, where the identity takes the last `rows` bits of the input.
pub(super) fn modified(
    path: Path,
    input: &Bits,
    seed: &Bits,
    rows: usize,
) -> Result<SecretBits, RoundingError> {
    let (head, tail) = Window::from(input).split_at(input.len() - rows);
    if head.len() == 0 {
        return Ok(input.clone().into());
    }
    let mut output = product(path, head, seed, rows)?;
    output.expose_mut().xor_assign(tail.to_secret().expose());
    Ok(output)
}

/// The seed holds the first column from the top, then the rest of the first row from the right.
/// Swapping the two parts lists the diagonals from the top right corner to the bottom left.
fn product(
    path: Path,
    vector: Window<'_>,
    seed: &Bits,
    rows: usize,
) -> Result<SecretBits, RoundingError> {
    let (column, row) = Window::from(seed).split_at(rows);
    path.middle_product(row.join(column).expose().into(), vector)
}
