//! Rows in plain Rust.
//!
//! Two secrets are multiplied as integers: with three zeros between the bits of each operand, no
//! carry reaches the next bit of the product.

use std::array::from_fn;

use super::{Kernel, PACKED, Row};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Portable;

const EVERY_FOURTH: u64 = 0x1111_1111_1111_1111;

/// A factor's bits, split by their position modulo 4. Sixteen terms could carry too far, so its
/// lowest four bits are kept apart.
#[derive(Clone, Copy)]
struct Split {
    high: [u64; 4],
    low: u64,
}

impl Kernel for Portable {
    type Vector = Row;

    #[inline(always)]
    fn run(self, body: impl FnOnce()) {
        body();
    }

    #[inline(always)]
    fn load(self, row: &Row) -> Row {
        *row
    }

    #[inline(always)]
    fn widen(self, words: &[u64; PACKED]) -> Row {
        from_fn(|lane| words[lane / 2] >> (lane % 2 * 32) & 0xffff_ffff)
    }

    #[inline(always)]
    fn store(self, vector: Row) -> Row {
        vector
    }

    #[inline(always)]
    fn add(self, a: Row, b: Row) -> Row {
        from_fn(|lane| a[lane] ^ b[lane])
    }

    /// The factor is public, so its digits may pick among the vector's multiples. All lanes do the
    /// same, which the compiler turns into vector instructions.
    #[inline(always)]
    fn add_scaled(self, sum: Row, factor: u64, vector: Row) -> Row {
        let mut multiples = [[0; 8]; 16];
        multiples[1] = vector;
        for half in 1..8 {
            multiples[2 * half] = from_fn(|lane| double(multiples[half][lane]));
            multiples[2 * half + 1] = self.add(multiples[2 * half], vector);
        }
        let mut low = multiples[factor as usize & 15];
        let mut high = [0; 8];
        for shift in (4..64).step_by(4) {
            let term = &multiples[(factor >> shift) as usize & 15];
            low = from_fn(|lane| low[lane] ^ term[lane] << shift);
            high = from_fn(|lane| high[lane] ^ term[lane] >> (64 - shift));
        }
        from_fn(|lane| sum[lane] ^ low[lane] ^ fold(high[lane]))
    }

    #[inline(always)]
    fn correlate(self, terms: [Row; 2], factors: &Row) -> Row {
        let terms = terms.as_flattened();
        let factors = factors.map(Split::of);
        let mut sums = [0; 8];
        for (factor, terms) in factors.iter().zip(terms.windows(8)) {
            for (sum, &term) in sums.iter_mut().zip(terms) {
                *sum ^= factor.times(term);
            }
        }
        sums.map(reduce)
    }
}

impl Split {
    #[inline(always)]
    fn of(factor: u64) -> Self {
        Self {
            high: from_fn(|position| factor & !0xf & EVERY_FOURTH << position),
            low: factor & 0xf,
        }
    }

    /// Returns the carry-less product of the factor and `element`.
    #[inline(always)]
    fn times(&self, element: u64) -> u128 {
        const POSITIONS: u128 = u128::MAX / 0xf;
        let wide = |a: u64, b: u64| u128::from(a) * u128::from(b);
        let parts = [0, 1, 2, 3].map(|position| element & EVERY_FOURTH << position);
        let mut product = 0;
        for position in 0..4 {
            let sum = (0..4)
                .fold(0, |sum, own| sum ^ wide(self.high[own], parts[(position + 4 - own) % 4]));
            // Four bits times every fourth one cannot carry at all.
            product ^= sum & POSITIONS << position ^ wide(self.low, parts[position]);
        }
        product
    }
}

#[inline(always)]
fn double(a: u64) -> u64 {
    a << 1 ^ (a >> 63).wrapping_neg() & 0b1_1011
}

#[inline(always)]
fn reduce(product: u128) -> u64 {
    let high = (product >> 64) as u64;
    product as u64 ^ fold(high ^ high >> 60 ^ high >> 61)
}

/// Returns the low word of `high` times x^64, which is x^4 + x^3 + x + 1.
#[inline(always)]
fn fold(high: u64) -> u64 {
    let tripled = high ^ high << 1;
    tripled ^ tripled << 3
}
