//! Rows in two AVX2 registers, multiplied an element at a time by PCLMULQDQ.

#![allow(unsafe_code)]

use std::arch::x86_64::*;
use std::mem::transmute;

use super::{Kernel, PACKED, Row};

/// Proof that the CPU has AVX2 and PCLMULQDQ.
#[derive(Clone, Copy, Debug)]
pub struct Avx2(());

impl Avx2 {
    pub(crate) fn detect() -> Option<Self> {
        let present = is_x86_feature_detected!("avx2") && is_x86_feature_detected!("pclmulqdq");
        present.then_some(Self(()))
    }
}

impl Kernel for Avx2 {
    type Vector = [__m256i; 2];

    #[inline(always)]
    fn run(self, body: impl FnOnce()) {
        #[target_feature(enable = "avx2,pclmulqdq")]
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
        // SAFETY: `self` proves the features, and both types are 32 bytes of plain integers.
        unsafe {
            let [low, high] = transmute::<[u64; PACKED], [__m128i; 2]>(*words);
            [_mm256_cvtepu32_epi64(low), _mm256_cvtepu32_epi64(high)]
        }
    }

    #[inline(always)]
    fn store(self, vector: Self::Vector) -> Row {
        // SAFETY: both types are 64 bytes, of which every pattern is valid.
        unsafe { transmute(vector) }
    }

    #[inline(always)]
    fn add(self, a: Self::Vector, b: Self::Vector) -> Self::Vector {
        // SAFETY: `self` proves the features.
        unsafe { [_mm256_xor_si256(a[0], b[0]), _mm256_xor_si256(a[1], b[1])] }
    }

    #[inline(always)]
    fn add_scaled(self, sum: Self::Vector, factor: u64, vector: Self::Vector) -> Self::Vector {
        let pairs = pairs(vector);
        // SAFETY: `self` proves the features.
        unsafe {
            let factor = _mm_set1_epi64x(factor as i64);
            let [mut even, mut odd] = [pairs; 2];
            for lane in 0..4 {
                even[lane] = _mm_clmulepi64_si128::<0x00>(pairs[lane], factor);
                odd[lane] = _mm_clmulepi64_si128::<0x01>(pairs[lane], factor);
            }
            self.add(sum, [self.reduce(&even[..2], &odd[..2]), self.reduce(&even[2..], &odd[2..])])
        }
    }

    #[inline(always)]
    fn correlate(self, [low, high]: [Self::Vector; 2], factors: &Row) -> Self::Vector {
        let terms = [pairs(low), pairs(high)];
        let factors = pairs(self.load(factors));
        let terms = terms.as_flattened();
        // SAFETY: `self` proves the features.
        unsafe {
            let [mut even, mut odd] = [[_mm_setzero_si128(); 4]; 2];
            for lane in 0..4 {
                for (pair, &two) in factors.iter().enumerate() {
                    let this = terms[lane + pair];
                    let next = terms[lane + pair + 1];
                    let even = &mut even[lane];
                    let odd = &mut odd[lane];
                    *even = _mm_xor_si128(*even, _mm_clmulepi64_si128::<0x00>(this, two));
                    *even = _mm_xor_si128(*even, _mm_clmulepi64_si128::<0x11>(this, two));
                    *odd = _mm_xor_si128(*odd, _mm_clmulepi64_si128::<0x01>(this, two));
                    *odd = _mm_xor_si128(*odd, _mm_clmulepi64_si128::<0x10>(next, two));
                }
            }
            [self.reduce(&even[..2], &odd[..2]), self.reduce(&even[2..], &odd[2..])]
        }
    }
}

impl Avx2 {
    /// Reduces the 127-bit products of two even and two odd lanes, by x^64 = x^4 + x^3 + x + 1.
    #[inline(always)]
    fn reduce(self, even: &[__m128i], odd: &[__m128i]) -> __m256i {
        // SAFETY: `self` proves the features.
        unsafe {
            self.reduce_lanes(_mm256_set_m128i(even[1], even[0]), _mm256_set_m128i(odd[1], odd[0]))
        }
    }

    /// Does as [`Self::reduce`], for products that are already in two registers.
    #[inline(always)]
    pub(super) fn reduce_lanes(self, even: __m256i, odd: __m256i) -> __m256i {
        // SAFETY: `self` proves the features.
        unsafe {
            let low = _mm256_unpacklo_epi64(even, odd);
            let high = _mm256_unpackhi_epi64(even, odd);
            let spill =
                _mm256_xor_si256(_mm256_srli_epi64::<60>(high), _mm256_srli_epi64::<61>(high));
            let high = _mm256_xor_si256(high, spill);
            let tripled = _mm256_xor_si256(high, _mm256_add_epi64(high, high));
            _mm256_xor_si256(_mm256_xor_si256(low, tripled), _mm256_slli_epi64::<3>(tripled))
        }
    }
}

#[inline(always)]
fn pairs(vector: [__m256i; 2]) -> [__m128i; 4] {
    // SAFETY: both types are 64 bytes, of which every pattern is valid.
    unsafe { transmute(vector) }
}
