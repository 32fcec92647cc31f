//! Changes between the powers of y and the novel basis, whose element i is the product of s(j)
//! over the bits j of i, where s(j) vanishes on the first 2^j points.
//!
//! When j is a power of two, s(j) = y^(2^j) + y. So the change is a Taylor expansion in that
//! binomial, then smaller changes within and across its terms, and takes only additions. It is
//! triangular, so it works on any number of coefficients. Each has `unit` words.

use super::{Kernel, PACKED, THREAD_ROWS};
use crate::cores;

/// The change of a polynomial's coefficients to the novel basis.
const COEFFICIENTS: u8 = 0;
/// The change of moments to the novel basis. It is the inverse transpose of [`COEFFICIENTS`], so it
/// makes the same additions, each in the other direction.
const MOMENTS: u8 = 1;
/// The change of moments back from the novel basis. It is the inverse of [`MOMENTS`], so it makes
/// the same additions in the opposite order.
const MOMENTS_BACK: u8 = 2;

/// The words that are added at once.
type Cell = [u64; PACKED];

pub(super) fn coefficients_to_novel<K: Kernel>(kernel: K, words: &mut [u64], unit: usize) {
    convert::<K, COEFFICIENTS>(kernel, words.as_chunks_mut().0, unit / PACKED);
}

pub(super) fn moments_to_novel<K: Kernel>(kernel: K, words: &mut [u64], unit: usize) {
    convert::<K, MOMENTS>(kernel, words.as_chunks_mut().0, unit / PACKED);
}

pub(super) fn moments_from_novel<K: Kernel>(kernel: K, words: &mut [u64], unit: usize) {
    convert::<K, MOMENTS_BACK>(kernel, words.as_chunks_mut().0, unit / PACKED);
}

fn convert<K: Kernel, const WAY: u8>(kernel: K, cells: &mut [Cell], unit: usize) {
    if cells.len() <= 2 * unit {
        return;
    }
    if cells.len() == 16 * unit {
        return kernel.run(
            #[inline(always)]
            || convert_sixteen::<WAY>(cells, unit),
        );
    }
    let log_len = cells.len().div_ceil(unit).next_power_of_two().ilog2();
    let log_degree = log_len.next_power_of_two() / 2;
    let term = unit << log_degree;
    if WAY == MOMENTS_BACK {
        convert::<K, WAY>(kernel, cells, term);
    }
    expand::<K, WAY>(kernel, cells, unit, log_degree);
    if WAY != MOMENTS_BACK {
        convert::<K, WAY>(kernel, cells, term);
    }
}

/// Makes the Taylor expansion in y^(2^`log_degree`) + y, and the change of basis within each of its
/// terms.
fn expand<K: Kernel, const WAY: u8>(kernel: K, cells: &mut [Cell], unit: usize, log_degree: u32) {
    if cells.len() <= unit << log_degree {
        return convert::<K, WAY>(kernel, cells, unit);
    }
    let half = cells.len().next_power_of_two() / 2;
    if WAY != MOMENTS_BACK {
        kernel.run(
            #[inline(always)]
            || divide::<WAY>(cells, half, half >> log_degree),
        );
    }
    let (low, high) = cells.split_at_mut(half);
    let is_long = high.len() >= 8 * THREAD_ROWS;
    let part = |cells| expand::<K, WAY>(kernel, cells, unit, log_degree);
    cores::join(is_long, || part(low), || part(high));
    if WAY == MOMENTS_BACK {
        kernel.run(
            #[inline(always)]
            || divide::<WAY>(cells, half, half >> log_degree),
        );
    }
}

/// Divides by y^`half` + y^`shift`, leaving the remainder below the quotient.
#[inline(always)]
fn divide<const WAY: u8>(cells: &mut [Cell], half: usize, shift: usize) {
    let (low, high) = cells.split_at_mut(half);
    let (body, top) = high.split_at_mut(high.len().min(half - shift));
    if WAY != MOMENTS_BACK {
        add::<WAY>(body, top);
    }
    add::<WAY>(&mut low[shift..], body);
    if WAY == MOMENTS_BACK {
        add::<WAY>(body, top);
    }
}

#[inline(always)]
fn add<const WAY: u8>(lower: &mut [Cell], upper: &mut [Cell]) {
    let (sums, terms) = if WAY == COEFFICIENTS { (lower, upper) } else { (upper, lower) };
    for (sum, term) in sums.iter_mut().zip(terms) {
        *sum = [sum[0] ^ term[0], sum[1] ^ term[1], sum[2] ^ term[2], sum[3] ^ term[3]];
    }
}

/// Does what [`convert`] does for 16 coefficients, unrolled so that they stay in registers.
#[inline(always)]
fn convert_sixteen<const WAY: u8>(cells: &mut [Cell], unit: usize) {
    for column in 0..unit {
        let mut held = [[0; PACKED]; 16];
        for (index, cell) in held.iter_mut().enumerate() {
            *cell = cells[index * unit + column];
        }
        macro_rules! levels {
            ($(($half:literal, $shift:literal)),*) => {{$(
                for block in held.as_chunks_mut::<{ 2 * $half }>().0 {
                    divide::<WAY>(block, $half, $shift);
                }
            )*}};
        }
        if WAY == MOMENTS_BACK {
            levels!((8, 4), (2, 1), (4, 1), (8, 2));
        } else {
            levels!((8, 2), (4, 1), (2, 1), (8, 4));
        }
        for (index, cell) in held.iter().enumerate() {
            cells[index * unit + column] = *cell;
        }
    }
}
