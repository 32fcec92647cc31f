//! A truncated, transposed additive FFT over GF(2^64).
//!
//! Each 32 bits of an operand become one field element, so that no product is reduced, and eight
//! elements make a [`Row`]: an operand is a polynomial in y = z^256 whose coefficients are rows.
//! The transforms treat the eight lanes alike, and only the pointwise product mixes them.
//!
//! The middle product is the transpose of a product. The rows of `long` are read as *moments*,
//! the sums of w(p) p^i over N points p, and solved for the *weights* w. Each weight is multiplied
//! by the value at its point of `short` reversed, and the first moments of the new weights are the
//! result. So N is the length of `long`, where a whole product would add that of `short`.
//!
//! Every branch and address follows from the lengths alone.

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
mod basis;
mod field;
mod grid;
#[cfg(target_arch = "aarch64")]
mod neon;
mod portable;
mod transform;
#[cfg(target_arch = "x86_64")]
mod vpclmul;

use super::{BitRange, middle_len};
use crate::bits::{Bits, SecretBits, wipe_words, zeroed_words};
use crate::cores;
use grid::Grid;
use transform::{EVALUATE, MEASURE, Subtransform, WEIGH};

#[cfg(target_arch = "x86_64")]
pub(crate) use avx2::Avx2;
#[cfg(target_arch = "x86_64")]
pub(crate) use avx512::Avx512;
#[cfg(target_arch = "aarch64")]
pub(crate) use neon::Neon;
pub(crate) use portable::Portable;
#[cfg(target_arch = "x86_64")]
pub(crate) use vpclmul::Vpclmul;

/// Eight field elements.
type Row = [u64; 8];

/// The number of an operand's bits in one row.
const ROW_BITS: usize = 256;

/// The number of words that one row's bits take before they are spread over the row.
const PACKED: usize = ROW_BITS / 64;

/// One stage of the work on this many rows is worth a thread.
const THREAD_ROWS: usize = 1 << 13;

/// Arithmetic on rows. A value of the type proves that the CPU has its instructions.
pub(super) trait Kernel: Copy + Send + Sync {
    /// A row in registers.
    type Vector: Copy;

    /// Compiles `body`, which must be inlined, with the kernel's instructions.
    fn run(self, body: impl FnOnce());

    fn load(self, row: &Row) -> Self::Vector;

    /// Spreads the words over a row, with one lane for each half of each word.
    fn widen(self, words: &[u64; PACKED]) -> Self::Vector;

    fn store(self, vector: Self::Vector) -> Row;

    fn add(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;

    /// Returns `sum + factor * vector`. The factor must be public.
    fn add_scaled(self, sum: Self::Vector, factor: u64, vector: Self::Vector) -> Self::Vector;

    /// Returns the row whose lane r is the sum over s of `terms[r + s] * factors[s]`, with the two
    /// `terms` laid end to end.
    fn correlate(self, terms: [Self::Vector; 2], factors: &Row) -> Self::Vector;
}

/// Computes the middle product of `long` and `short` with the arithmetic of `kernel`.
#[inline(never)]
pub(super) fn middle_product<K: Kernel>(
    kernel: K,
    long: BitRange<'_>,
    short: BitRange<'_>,
) -> SecretBits {
    let len = middle_len(long, short);
    let short_rows = short.len().div_ceil(ROW_BITS);
    // An element of the result spills into the next 32 bits, so one more element is needed.
    let result_rows = (len + 32).div_ceil(ROW_BITS);
    let grid = Grid::new(short_rows + result_rows);
    let mut memory = RowBuffer::new(2 * grid.rows());
    let (weights, values) = memory.rows().split_at_mut(grid.rows());
    let mut packed = RowBuffer::new(short_rows.div_ceil(2));
    let moments = &mut values.as_flattened_mut()[..PACKED * grid.rows()];
    let reversed = &mut packed.rows().as_flattened_mut()[..PACKED * short_rows];

    let take_long = || {
        // The offset puts the first bit of the result at the start of an element.
        long.add_to(moments, ROW_BITS * short_rows + 1 - short.len());
        basis::moments_to_novel(kernel, moments, PACKED);
    };
    let take_short = || {
        short.add_to(reversed, 0);
        kernel.run(
            #[inline(always)]
            || {
                reversed.reverse();
                reversed.iter_mut().for_each(|word| *word = word.rotate_left(32));
            },
        );
        basis::coefficients_to_novel(kernel, reversed, PACKED);
    };
    cores::join(short_rows >= 2 * THREAD_ROWS, take_long, take_short);
    grid.weigh_columns(kernel, moments, weights);
    grid.evaluate_columns(kernel, reversed, values);

    let lines = (grid.rows() / grid.width).div_ceil(cores::parts(grid.rows(), THREAD_ROWS));
    let parts = weights.chunks_mut(lines * grid.width).zip(values.chunks_mut(lines * grid.width));
    cores::map(parts.enumerate(), |(part, (weights, values))| {
        let own = weights.chunks_exact_mut(grid.width).zip(values.chunks_exact_mut(grid.width));
        for (index, (weights, values)) in (part * lines..).zip(own) {
            multiply_line(kernel, weights, values, index);
        }
    });

    grid.measure_columns(kernel, weights, result_rows);
    let elements = weights[..result_rows].as_flattened_mut();
    basis::moments_from_novel(kernel, elements, 2 * PACKED);
    overlap(kernel, elements, len)
}

/// Finishes both transforms on one line of the grid, multiplies, and starts the way back.
fn multiply_line<K: Kernel>(kernel: K, weights: &mut [Row], values: &mut [Row], index: usize) {
    Subtransform::new(kernel, weights, index, 1).whole::<WEIGH>();
    Subtransform::new(kernel, values, index, 1).whole::<EVALUATE>();
    let first = index * weights.len();
    kernel.run(
        #[inline(always)]
        || {
            let zero = kernel.load(&[0; 8]);
            for (offset, (weight, value)) in weights.iter_mut().zip(&*values).enumerate() {
                // Lanes past the eighth belong to the next row, which is this one times y.
                let low = kernel.load(weight);
                let high = kernel.add_scaled(zero, field::point(first + offset), low);
                *weight = kernel.store(kernel.correlate([low, high], value));
            }
        },
    );
    Subtransform::new(kernel, weights, index, 1).whole::<MEASURE>();
}

/// Adds up elements that lie 32 bits apart, and keeps `len` bits from the start of the second.
fn overlap<K: Kernel>(kernel: K, elements: &[u64], len: usize) -> SecretBits {
    let mut words = zeroed_words(len.div_ceil(64));
    let pairs = elements.as_chunks::<2>().0;
    kernel.run(
        #[inline(always)]
        || {
            for (word, pair) in words.iter_mut().zip(pairs) {
                *word = (pair[0] >> 32) ^ pair[1];
            }
            for (word, next) in words.iter_mut().zip(&pairs[1..]) {
                *word ^= next[0] << 32;
            }
        },
    );
    Bits::from_words(words, len).into()
}

/// A buffer of zeroed rows, each in one cache line, that is wiped on drop.
struct RowBuffer(Vec<u64>);

impl RowBuffer {
    fn new(rows: usize) -> Self {
        Self(zeroed_words(8 * rows + 7))
    }

    fn rows(&mut self) -> &mut [Row] {
        let misalignment = self.0.as_ptr().addr().wrapping_neg() % size_of::<Row>();
        self.0[misalignment / 8..].as_chunks_mut().0
    }
}

impl Drop for RowBuffer {
    fn drop(&mut self) {
        wipe_words(std::mem::take(&mut self.0));
    }
}
