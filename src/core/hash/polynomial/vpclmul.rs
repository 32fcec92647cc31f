//! POLYVAL of long messages with VPCLMULQDQ, which the `polyval` crate does not use. A fast link hashes
//! hundreds of megabytes for each block, and this is about three times as fast.

#![allow(unsafe_code)]

use std::arch::x86_64::*;
use std::mem::transmute;

use zeroize::zeroize_stack;

use super::Word;

/// The number of words that are multiplied before one reduction.
const GROUP_WORDS: usize = 16;
/// The bytes of such a group.
const GROUP_BYTES: usize = GROUP_WORDS * size_of::<Word>();

/// Proof that the CPU has AVX2 and VPCLMULQDQ.
#[derive(Clone, Copy)]
pub(super) struct Vpclmul(());

impl Vpclmul {
    pub(super) fn detect() -> Option<Self> {
        let present = is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("pclmulqdq")
            && is_x86_feature_detected!("vpclmulqdq");
        present.then_some(Self(()))
    }

    /// Returns the hash under `key` of a message whose hash so far is `sum`, and which goes on with `groups`.
    pub(super) fn absorb(self, key: &Word, sum: &Word, groups: &[[u8; GROUP_BYTES]]) -> Word {
        // SAFETY: `self` proves that the CPU has the function's features.
        let sum = unsafe { absorb(key, sum, groups) };
        // The function is never inlined, so the key's powers lie below this frame.
        zeroize_stack::<2048>();
        sum
    }
}

#[inline(never)]
#[target_feature(enable = "avx2,pclmulqdq,vpclmulqdq")]
fn absorb(key: &Word, sum: &Word, groups: &[[u8; GROUP_BYTES]]) -> Word {
    // SAFETY: both types are 16 bytes, of which every pattern is valid.
    let [key, mut sum] = unsafe { transmute::<[Word; 2], [__m128i; 2]>([*key, *sum]) };
    // The group's first word gets the highest power.
    let mut powers = [key; GROUP_WORDS];
    for position in (0..GROUP_WORDS - 1).rev() {
        powers[position] = multiply(powers[position + 1], key);
    }
    // SAFETY: both types are 256 bytes, of which every pattern is valid.
    let powers = unsafe { transmute::<[__m128i; GROUP_WORDS], [__m256i; GROUP_WORDS / 2]>(powers) };
    let mut folded_powers = powers;
    for power in &mut folded_powers {
        *power = fold_halves(*power);
    }

    for group in groups {
        // SAFETY: both types are 256 bytes, of which every pattern is valid.
        let mut words =
            unsafe { transmute::<[u8; GROUP_BYTES], [__m256i; GROUP_WORDS / 2]>(*group) };
        words[0] = _mm256_xor_si256(words[0], _mm256_zextsi128_si256(sum));
        // Karatsuba's three products. The word that waits for the previous group comes last.
        let [mut low, mut middle, mut high] = [_mm256_setzero_si256(); 3];
        for position in (0..GROUP_WORDS / 2).rev() {
            let word = words[position];
            let power = powers[position];
            let folded =
                _mm256_clmulepi64_epi128::<0x00>(fold_halves(word), folded_powers[position]);
            low = _mm256_xor_si256(low, _mm256_clmulepi64_epi128::<0x00>(word, power));
            high = _mm256_xor_si256(high, _mm256_clmulepi64_epi128::<0x11>(word, power));
            middle = _mm256_xor_si256(middle, folded);
        }
        middle = _mm256_xor_si256(middle, _mm256_xor_si256(low, high));
        sum = reduce(add_lanes(low), add_lanes(middle), add_lanes(high));
    }
    // SAFETY: both types are 16 bytes, of which every pattern is valid.
    unsafe { transmute(sum) }
}

/// Returns POLYVAL's product, which is a b / x^128.
#[inline]
#[target_feature(enable = "avx2,pclmulqdq")]
fn multiply(a: __m128i, b: __m128i) -> __m128i {
    let middle =
        _mm_xor_si128(_mm_clmulepi64_si128::<0x01>(a, b), _mm_clmulepi64_si128::<0x10>(a, b));
    reduce(_mm_clmulepi64_si128::<0x00>(a, b), middle, _mm_clmulepi64_si128::<0x11>(a, b))
}

/// Divides low + middle x^64 + high x^128 by x^128, modulo x^128 + x^127 + x^126 + x^121 + 1. Each of two
/// steps adds the multiple of that modulus which clears the lowest 64 bits.
#[inline]
#[target_feature(enable = "avx2,pclmulqdq")]
fn reduce(low: __m128i, middle: __m128i, high: __m128i) -> __m128i {
    let modulus = _mm_set1_epi64x(0xc2 << 56);
    let mut rest = low;
    for higher in [middle, high] {
        let multiple = _mm_clmulepi64_si128::<0x00>(rest, modulus);
        rest = _mm_xor_si128(_mm_xor_si128(higher, multiple), _mm_shuffle_epi32::<0x4e>(rest));
    }
    rest
}

/// Adds the two 64-bit halves of each word.
#[inline]
#[target_feature(enable = "avx2")]
fn fold_halves(words: __m256i) -> __m256i {
    _mm256_xor_si256(words, _mm256_shuffle_epi32::<0x4e>(words))
}

#[inline]
#[target_feature(enable = "avx2")]
fn add_lanes(words: __m256i) -> __m128i {
    _mm_xor_si128(_mm256_castsi256_si128(words), _mm256_extracti128_si256::<1>(words))
}
