//! The portable path: count each sum over the integers by an FFT in `f64`, and keep its parity.
//!
//! A convolution of a and b by FFTs of N points errs by at most about 13 log2(N) 2^-53 |a| |b| in
//! Euclidean norms (Percival's bound for radix 2). Here |a| |b| is at most sqrt(2) N, and N at most
//! 2^22, so the error is under 2e-7, where 0.5 would flip a bit. rustfft's other radices change
//! only the constant, and every result is checked against [`TOLERANCE`] as well.

use rustfft::FftPlanner;
use rustfft::num_complex::Complex64;
use zeroize::Zeroize;

use super::{RoundingError, Window, middle_len};
use crate::bits::{Bits, SecretBits};

/// The longest transform. It bounds the rounding error, and the memory.
pub(super) const MAX_POINTS: usize = 1 << 22;

/// How far from a whole number a count may lie: 5,000 times the bound, and 1/512 of the limit.
const TOLERANCE: f64 = 1.0 / 1024.0;

/// Adding this rounds a count, and leaves its parity in the last bit of the mantissa.
const ROUNDER: f64 = (3u64 << 51) as f64;

#[inline(never)]
pub(super) fn middle_product(
    long: Window<'_>,
    short: Window<'_>,
) -> Result<SecretBits, RoundingError> {
    Multiplier::new(MAX_POINTS).product(long, short, middle_len(long, short))
}

/// Keeps plans and buffers from one piece of a product to the next.
pub(super) struct Multiplier {
    max_points: usize,
    planner: FftPlanner<f64>,
    buffer: Points,
}

impl Multiplier {
    pub(super) fn new(max_points: usize) -> Self {
        Self { max_points, planner: FftPlanner::new(), buffer: Points(Vec::new()) }
    }

    /// The first `rows` bits of the middle product, with zeros after the end of `long`.
    pub(super) fn product(
        &mut self,
        long: Window<'_>,
        short: Window<'_>,
        rows: usize,
    ) -> Result<SecretBits, RoundingError> {
        let columns = short.len();
        let (half_rows, half_columns) = (rows.div_ceil(2), columns.div_ceil(2));
        if columns + half_rows <= self.max_points {
            self.convolve(long, short, rows)
        } else if rows <= half_columns {
            let (left, right) = short.split_at(half_columns);
            let left = self.product(long.part(right.len(), long.len()), left, rows)?;
            let right = self.product(long, right, rows)?;
            Ok(sum(&[(left.expose().into(), 0), (right.expose().into(), 0)], rows))
        } else if columns <= half_rows {
            let top = self.product(long, short, half_rows)?;
            let bottom = self.product(long.part(half_rows, long.len()), short, rows - half_rows)?;
            Ok(Window::from(top.expose()).join(bottom.expose().into()))
        } else {
            self.karatsuba(long, short, rows)
        }
    }

    /// Three products of half the size: with square blocks, the matrix (B A; C B) takes (u, v) to
    /// (B (u+v) + (A+B) v, B (u+v) + (B+C) u).
    fn karatsuba(
        &mut self,
        long: Window<'_>,
        short: Window<'_>,
        rows: usize,
    ) -> Result<SecretBits, RoundingError> {
        let half = rows.max(short.len()).div_ceil(2);
        let (u, v) = short.split_at(half);
        // v may be short of `half` columns, and then A lacks as many leading diagonals.
        let missing = half - v.len();
        let span = 2 * half - 1;
        let a = long.part(0, span - missing);
        let (b, c) = (long.part(v.len(), span), long.part(short.len(), span));

        let shared = self.product(b, sum(&[(u, 0), (v, 0)], half).expose().into(), half)?;
        let a_b = sum(&[(a, 0), (b.part(missing, span), 0)], span);
        let top = self.product(a_b.expose().into(), v, half)?;
        let b_c = sum(&[(b, 0), (c, 0)], span);
        let bottom = self.product(b_c.expose().into(), u, rows - half)?;

        let [shared, top, bottom] = [&shared, &top, &bottom].map(|x| Window::from(x.expose()));
        Ok(sum(&[(shared, 0), (top, 0), (shared.part(0, rows - half), half), (bottom, half)], rows))
    }

    /// One cyclic convolution. Its real part gives the top half of the rows, and its imaginary
    /// part the bottom half.
    fn convolve(
        &mut self,
        long: Window<'_>,
        short: Window<'_>,
        rows: usize,
    ) -> Result<SecretBits, RoundingError> {
        let half = rows.div_ceil(2);
        let len = fast_len(short.len() + half - 1);
        let fft = self.planner.plan_fft_forward(len);
        let needed = 2 * len + fft.get_inplace_scratch_len();
        if self.buffer.0.len() < needed {
            self.buffer = Points(vec![Complex64::ZERO; needed]);
        }
        let (matrix, rest) = self.buffer.0.split_at_mut(len);
        let (vector, scratch) = rest.split_at_mut(len);

        spread(matrix, long, long.part(half, len));
        spread(vector, short, short.part(0, 0));
        fft.process_with_scratch(matrix, scratch);
        fft.process_with_scratch(vector, scratch);
        // Conjugating before and after a forward transform inverts it, and saves a second plan.
        let scale = 1.0 / len as f64;
        for (point, factor) in matrix.iter_mut().zip(vector) {
            *point = (*point * *factor).conj() * scale;
        }
        fft.process_with_scratch(matrix, scratch);

        let counts = &matrix[short.len() - 1..][..half];
        let top = counts.iter().map(|count| count.re);
        parities(top.chain(counts.iter().map(|count| -count.im)), rows)
    }
}

/// Complex numbers that are wiped on drop.
struct Points(Vec<Complex64>);

impl Drop for Points {
    fn drop(&mut self) {
        for point in &mut self.0 {
            point.re.zeroize();
            point.im.zeroize();
        }
    }
}

/// The `len` bits that are the sum of `terms`, each moved up by its offset.
fn sum(terms: &[(Window<'_>, usize)], len: usize) -> SecretBits {
    let mut words = vec![0; len.div_ceil(64)];
    terms.iter().for_each(|(term, offset)| term.add_to(&mut words, *offset));
    Bits::from_words(words, len).into()
}

/// The least length from `len` up that is a power of two times 1, 3, 5, 9 or 15.
fn fast_len(len: usize) -> usize {
    let lengths = [3, 5, 9, 15].map(|odd| odd * len.div_ceil(odd).next_power_of_two());
    lengths.into_iter().fold(len.next_power_of_two(), usize::min)
}

/// Gives each point one bit of `real` and one of `imaginary`.
fn spread(points: &mut [Complex64], real: Window<'_>, imaginary: Window<'_>) {
    for (index, chunk) in points.chunks_mut(64).enumerate() {
        let words = [real, imaginary].map(|bits| bits.word_at(64 * index));
        for (place, point) in chunk.iter_mut().enumerate() {
            // The barrier keeps the compiler from turning a choice of 0.0 or 1.0 into a branch.
            let mask = std::hint::black_box(1);
            let [re, im] = words.map(|word| f64::from((word >> place) as i32 & mask));
            *point = Complex64::new(re, im);
        }
    }
}

/// The parities of the first `len` counts, if all of them are nearly whole.
pub(super) fn parities(
    counts: impl Iterator<Item = f64>,
    len: usize,
) -> Result<SecretBits, RoundingError> {
    let mut words = vec![0; len.div_ceil(64)];
    let mut sound = true;
    for (index, count) in counts.take(len).enumerate() {
        let rounded = count + ROUNDER;
        sound &= (rounded - ROUNDER - count).abs() <= TOLERANCE;
        words[index / 64] |= (rounded.to_bits() & 1) << (index % 64);
    }
    let bits = SecretBits::from(Bits::from_words(words, len));
    if sound { Ok(bits) } else { Err(RoundingError) }
}
