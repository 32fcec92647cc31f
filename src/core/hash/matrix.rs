//! The family of all matrices. The caller has checked the lengths.

use crate::bits::{Bits, SecretBits};

/// Returns the product M x, where the seed lists the matrix M row by row.
pub(super) fn product(input: &Bits, seed: &Bits, rows: usize) -> SecretBits {
    let row_times_input = |row: usize| {
        let words = input.words().iter().zip((row * input.len()..).step_by(64));
        words.fold(0, |sum, (word, start)| sum ^ (word & seed.word_at(start))).count_ones() % 2 == 1
    };
    (0..rows).map(row_times_input).collect::<Bits>().into()
}
