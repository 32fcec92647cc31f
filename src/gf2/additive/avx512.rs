//! Rows in one AVX-512 register, multiplied by VPCLMULQDQ.

#![allow(unsafe_code)]

use std::arch::x86_64::*;
use std::mem::transmute;

use super::{Kernel, PACKED, Row};

/// Proof that the CPU has AVX-512F and VPCLMULQDQ.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Avx512(());

impl Avx512 {
    pub(crate) fn detect() -> Option<Self> {
        let present = is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("vpclmulqdq");
        present.then_some(Self(()))
    }
}

impl Kernel for Avx512 {
    type Vector = __m512i;

    #[inline(always)]
    fn run(self, body: impl FnOnce()) {
        #[target_feature(enable = "avx512f,vpclmulqdq")]
        fn enabled(body: impl FnOnce()) {
            body();
        }
        // SAFETY: `self` proves that the CPU has these features.
        unsafe { enabled(body) }
    }

    #[inline(always)]
    fn load(self, row: &Row) -> __m512i {
        // SAFETY: both types are 64 bytes, of which every pattern is valid.
        unsafe { transmute(*row) }
    }

    #[inline(always)]
    fn widen(self, words: &[u64; PACKED]) -> __m512i {
        // SAFETY: `self` proves the features, and the load reads the 32 bytes of `words`.
        unsafe { _mm512_cvtepu32_epi64(_mm256_loadu_si256(words.as_ptr().cast())) }
    }

    #[inline(always)]
    fn store(self, vector: __m512i) -> Row {
        // SAFETY: both types are 64 bytes, of which every pattern is valid.
        unsafe { transmute(vector) }
    }

    #[inline(always)]
    fn add(self, a: __m512i, b: __m512i) -> __m512i {
        // SAFETY: `self` proves the features.
        unsafe { _mm512_xor_si512(a, b) }
    }

    #[inline(always)]
    fn add_scaled(self, sum: __m512i, factor: u64, vector: __m512i) -> __m512i {
        // SAFETY: `self` proves the features.
        unsafe {
            let factor = _mm512_set1_epi64(factor as i64);
            let even = _mm512_clmulepi64_epi128::<0x00>(vector, factor);
            let odd = _mm512_clmulepi64_epi128::<0x01>(vector, factor);
            self.add(sum, self.reduce(even, odd))
        }
    }

    #[inline(always)]
    fn correlate(self, [low, high]: [__m512i; 2], factors: &Row) -> __m512i {
        // SAFETY: `self` proves the features.
        unsafe {
            let windows = [
                low,
                _mm512_alignr_epi64::<2>(high, low),
                _mm512_alignr_epi64::<4>(high, low),
                _mm512_alignr_epi64::<6>(high, low),
                high,
            ];
            let [mut even, mut odd] = [_mm512_setzero_si512(); 2];
            for pair in 0..4 {
                let (this, next) = (windows[pair], windows[pair + 1]);
                let two = _mm_set_epi64x(factors[2 * pair + 1] as i64, factors[2 * pair] as i64);
                let two = _mm512_broadcast_i32x4(two);
                even = self.add(even, _mm512_clmulepi64_epi128::<0x00>(this, two));
                even = self.add(even, _mm512_clmulepi64_epi128::<0x11>(this, two));
                odd = self.add(odd, _mm512_clmulepi64_epi128::<0x01>(this, two));
                odd = self.add(odd, _mm512_clmulepi64_epi128::<0x10>(next, two));
            }
            self.reduce(even, odd)
        }
    }
}

impl Avx512 {
    /// Reduces the 127-bit products of the even and the odd lanes, by x^64 = x^4 + x^3 + x + 1.
    #[inline(always)]
    fn reduce(self, even: __m512i, odd: __m512i) -> __m512i {
        const XOR: i32 = 0x96;
        // SAFETY: `self` proves the features.
        unsafe {
            let (low, high) = (_mm512_unpacklo_epi64(even, odd), _mm512_unpackhi_epi64(even, odd));
            let spill = [_mm512_srli_epi64::<60>(high), _mm512_srli_epi64::<61>(high)];
            let high = _mm512_ternarylogic_epi64::<XOR>(high, spill[0], spill[1]);
            let tripled = self.add(high, _mm512_add_epi64(high, high));
            _mm512_ternarylogic_epi64::<XOR>(low, tripled, _mm512_slli_epi64::<3>(tripled))
        }
    }
}
