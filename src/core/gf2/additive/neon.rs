//! Rows in four NEON registers, multiplied an element at a time by PMULL.

#![allow(unsafe_code)]

use std::arch::aarch64::*;
use std::arch::is_aarch64_feature_detected;
use std::array::from_fn;
use std::mem::transmute;

use super::{Kernel, PACKED, Portable, Row};

/// Proof that the CPU has NEON and PMULL.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Neon(());

type Pair = uint64x2_t;

impl Neon {
    pub(crate) fn detect() -> Option<Self> {
        // Rust counts PMULL as a part of `aes`.
        (is_aarch64_feature_detected!("neon") && is_aarch64_feature_detected!("aes"))
            .then_some(Self(()))
    }
}

impl Kernel for Neon {
    type Vector = [Pair; 4];

    #[inline(always)]
    fn run(self, body: impl FnOnce()) {
        #[target_feature(enable = "neon,aes")]
        fn enabled(body: impl FnOnce()) {
            body();
        }
        // SAFETY: `self` proves that the CPU has these features.
        unsafe { enabled(body) }
    }

    #[inline(always)]
    fn load(self, row: &Row) -> Self::Vector {
        // SAFETY: both types are 64 bytes, of which every pattern is valid.
        unsafe { transmute(*row) }
    }

    #[inline(always)]
    fn widen(self, words: &[u64; PACKED]) -> Self::Vector {
        self.load(&Portable.widen(words))
    }

    #[inline(always)]
    fn store(self, vector: Self::Vector) -> Row {
        // SAFETY: both types are 64 bytes, of which every pattern is valid.
        unsafe { transmute(vector) }
    }

    #[inline(always)]
    fn add(self, a: Self::Vector, b: Self::Vector) -> Self::Vector {
        from_fn(|pair| self.xor(a[pair], b[pair]))
    }

    #[inline(always)]
    fn add_scaled(self, mut sum: Self::Vector, factor: u64, vector: Self::Vector) -> Self::Vector {
        for (sum, pair) in sum.iter_mut().zip(vector) {
            // SAFETY: `self` proves the features.
            let [even, odd] = self.products(pair, unsafe { vdupq_n_u64(factor) });
            *sum = self.xor(*sum, self.reduce(even, odd));
        }
        sum
    }

    #[inline(always)]
    fn correlate(self, terms: [Self::Vector; 2], factors: &Row) -> Self::Vector {
        let terms = terms.as_flattened();
        let factors = self.load(factors);
        let mut out = self.load(&[0; 8]);
        for (lane, out) in out.iter_mut().enumerate() {
            let [mut even, mut odd] = [*out; 2];
            for (pair, &two) in factors.iter().enumerate() {
                let this = terms[lane + pair];
                // SAFETY: `self` proves the features.
                let shifted = unsafe { vextq_u64::<1>(this, terms[lane + pair + 1]) };
                let [a, b] = self.products(this, two);
                let [c, d] = self.products(shifted, two);
                even = self.xor(even, self.xor(a, b));
                odd = self.xor(odd, self.xor(c, d));
            }
            *out = self.reduce(even, odd);
        }
        out
    }
}

impl Neon {
    #[inline(always)]
    fn xor(self, a: Pair, b: Pair) -> Pair {
        // SAFETY: `self` proves the features.
        unsafe { veorq_u64(a, b) }
    }

    /// Returns the carry-less product of the low lanes, and that of the high lanes.
    #[inline(always)]
    fn products(self, a: Pair, b: Pair) -> [Pair; 2] {
        // SAFETY: `self` proves the features.
        unsafe {
            let low = vmull_p64(vgetq_lane_u64::<0>(a), vgetq_lane_u64::<0>(b));
            let high = vmull_high_p64(vreinterpretq_p64_u64(a), vreinterpretq_p64_u64(b));
            [vreinterpretq_u64_p128(low), vreinterpretq_u64_p128(high)]
        }
    }

    /// Reduces the 127-bit products of an even and an odd lane, by x^64 = x^4 + x^3 + x + 1.
    #[inline(always)]
    fn reduce(self, even: Pair, odd: Pair) -> Pair {
        // SAFETY: `self` proves the features.
        unsafe {
            let low = vzip1q_u64(even, odd);
            let high = vzip2q_u64(even, odd);
            let high = self.xor(high, self.xor(vshrq_n_u64::<60>(high), vshrq_n_u64::<61>(high)));
            let tripled = self.xor(high, vaddq_u64(high, high));
            self.xor(self.xor(low, tripled), vshlq_n_u64::<3>(tripled))
        }
    }
}
