//! Rows in two AVX2 registers, multiplied two elements at a time by VPCLMULQDQ. AMD's Zen 3 and Intel's
//! recent desktop CPUs have that instruction, but not AVX-512.

#![allow(unsafe_code)]

use std::arch::x86_64::*;

use super::{Avx2, Kernel, PACKED, Row};

/// Proof that the CPU has AVX2 and VPCLMULQDQ.
#[derive(Clone, Copy, Debug)]
pub struct Vpclmul(Avx2);

impl Vpclmul {
    pub(crate) fn detect() -> Option<Self> {
        Avx2::detect().filter(|_| is_x86_feature_detected!("vpclmulqdq")).map(Self)
    }
}

impl Kernel for Vpclmul {
    type Vector = [__m256i; 2];

    #[inline(always)]
    fn run(self, body: impl FnOnce()) {
        #[target_feature(enable = "avx2,pclmulqdq,vpclmulqdq")]
        fn enabled(body: impl FnOnce()) {
            body();
        }
        // SAFETY: `self` proves that the CPU has these features.
        unsafe { enabled(body) }
    }

    #[inline(always)]
    fn load(self, row: &Row) -> Self::Vector {
        self.0.load(row)
    }

    #[inline(always)]
    fn widen(self, words: &[u64; PACKED]) -> Self::Vector {
        self.0.widen(words)
    }

    #[inline(always)]
    fn store(self, vector: Self::Vector) -> Row {
        self.0.store(vector)
    }

    #[inline(always)]
    fn add(self, a: Self::Vector, b: Self::Vector) -> Self::Vector {
        self.0.add(a, b)
    }

    #[inline(always)]
    fn add_scaled(self, sum: Self::Vector, factor: u64, mut vector: Self::Vector) -> Self::Vector {
        // SAFETY: `self` proves the features.
        unsafe {
            let factor = _mm256_set1_epi64x(factor as i64);
            for half in &mut vector {
                let even = _mm256_clmulepi64_epi128::<0x00>(*half, factor);
                let odd = _mm256_clmulepi64_epi128::<0x01>(*half, factor);
                *half = self.0.reduce_lanes(even, odd);
            }
        }
        self.add(sum, vector)
    }

    #[inline(always)]
    fn correlate(self, [low, high]: [Self::Vector; 2], factors: &Row) -> Self::Vector {
        // SAFETY: `self` proves the features.
        unsafe {
            // Entry k holds the four terms from 2k on.
            let terms = [
                low[0],
                _mm256_permute2x128_si256::<0x21>(low[0], low[1]),
                low[1],
                _mm256_permute2x128_si256::<0x21>(low[1], high[0]),
                high[0],
                _mm256_permute2x128_si256::<0x21>(high[0], high[1]),
                high[1],
            ];
            let [mut even, mut odd] = [[_mm256_setzero_si256(); 2]; 2];
            for (pair, &[first, second]) in factors.as_chunks().0.iter().enumerate() {
                let two = _mm256_broadcastsi128_si256(_mm_set_epi64x(second as i64, first as i64));
                for half in 0..2 {
                    let this = terms[2 * half + pair];
                    let next = terms[2 * half + pair + 1];
                    let even = &mut even[half];
                    let odd = &mut odd[half];
                    *even = _mm256_xor_si256(*even, _mm256_clmulepi64_epi128::<0x00>(this, two));
                    *even = _mm256_xor_si256(*even, _mm256_clmulepi64_epi128::<0x11>(this, two));
                    *odd = _mm256_xor_si256(*odd, _mm256_clmulepi64_epi128::<0x01>(this, two));
                    *odd = _mm256_xor_si256(*odd, _mm256_clmulepi64_epi128::<0x10>(next, two));
                }
            }
            [self.0.reduce_lanes(even[0], odd[0]), self.0.reduce_lanes(even[1], odd[1])]
        }
    }
}
