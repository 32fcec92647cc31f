//! The middle product from its definition, for checking the other paths and for tiny public inputs.

use super::{BitRange, middle_len};
use crate::bits::{Bits, SecretBits};

/// Adds up the matrix's columns where `short` has a one. It is not constant-time.
pub(super) fn middle_product(long: BitRange<'_>, short: BitRange<'_>) -> SecretBits {
    let rows = middle_len(long, short);
    let mut sum = vec![0; rows.div_ceil(64)];
    for column in (0..short.len()).filter(|&column| short.word_at(column) & 1 == 1) {
        long.part(short.len() - 1 - column, rows).add_to(&mut sum, 0);
    }
    Bits::from_words(sum, rows).into()
}
