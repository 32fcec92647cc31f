//! Rows in one AVX-512 register, multiplied by VPCLMULQDQ and reduced by GFNI.

#![allow(unsafe_code)]

use std::arch::x86_64::*;
use std::mem::transmute;

use super::{Kernel, PACKED, Row};

/// Proof that the CPU has AVX-512 F and BW, VPCLMULQDQ and GFNI.
#[derive(Clone, Copy, Debug)]
pub struct Avx512(());

impl Avx512 {
    pub(crate) fn detect() -> Option<Self> {
        let present = is_x86_feature_detected!("avx512f")
            && is_x86_feature_detected!("avx512bw")
            && is_x86_feature_detected!("vpclmulqdq")
            && is_x86_feature_detected!("gfni");
        present.then_some(Self(()))
    }
}

impl Kernel for Avx512 {
    type Vector = __m512i;

    #[inline(always)]
    fn run(self, body: impl FnOnce()) {
        #[target_feature(enable = "avx512f,avx512bw,vpclmulqdq,gfni")]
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
                let this = windows[pair];
                let next = windows[pair + 1];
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
    ///
    /// Each byte of a high word, times that, stays partly in place and carries into the next byte.
    /// The top byte's carry is reduced again, and rotates round to the bottom.
    #[inline(always)]
    fn reduce(self, even: __m512i, odd: __m512i) -> __m512i {
        const TOP_BYTES: u64 = 0x8080_8080_8080_8080;
        // SAFETY: `self` proves the features.
        unsafe {
            let low = _mm512_unpacklo_epi64(even, odd);
            let high = _mm512_unpackhi_epi64(even, odd);
            let kept = _mm512_gf2p8affine_epi64_epi8::<0>(high, _mm512_set1_epi64(MATRICES[0]));
            let carry = _mm512_gf2p8affine_epi64_epi8::<0>(high, _mm512_set1_epi64(MATRICES[1]));
            let wrap = _mm512_set1_epi64(MATRICES[2]);
            let carry = _mm512_mask_gf2p8affine_epi64_epi8::<0>(carry, TOP_BYTES, high, wrap);
            self.add(self.add(low, kept), _mm512_rol_epi64::<8>(carry))
        }
    }
}

/// The maps from a byte to the part kept, the carry, and the carry reduced, as GFNI takes them.
const MATRICES: [i64; 3] = {
    const fn fold(a: i64) -> i64 {
        a ^ a << 1 ^ a << 3 ^ a << 4
    }
    let mut matrices = [0; 3];
    let mut entry = 0;
    while entry < 3 * 64 {
        let map = entry / 64;
        let to = entry / 8 % 8;
        let from = entry % 8;
        let folded = fold(1 << from);
        let image = [folded, folded >> 8, fold(folded >> 8)][map];
        matrices[map] |= (image >> to & 1) << (8 * (7 - to) + from);
        entry += 1;
    }
    matrices
};
