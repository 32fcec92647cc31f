//! The lane operations in a pair of AVX2 registers.

#![allow(unsafe_code)]

use std::arch::x86_64::*;
use std::mem::transmute;

use super::kernel::{Kernel, Lanes, Simd};

/// Proof that the CPU has AVX2 and POPCNT.
#[derive(Clone, Copy)]
pub(super) struct Avx2(());

impl Avx2 {
    pub(super) fn detect() -> Option<Self> {
        (is_x86_feature_detected!("avx2") && is_x86_feature_detected!("popcnt")).then_some(Self(()))
    }

    pub(super) fn run<K: Kernel>(self, kernel: K) -> K::Output {
        #[target_feature(enable = "avx2,popcnt")]
        fn compiled<K: Kernel>(token: Avx2, kernel: K) -> K::Output {
            kernel.run(token)
        }
        // SAFETY: `self` proves that the CPU has these features.
        unsafe { compiled(self, kernel) }
    }
}

type V = [__m256i; 2];

/// Operations that treat both registers alike.
macro_rules! halfwise {
    ($($name:ident($($arg:ident),+) = $half:expr;)+) => {$(
        #[inline(always)]
        fn $name(self, $($arg: V),+) -> V {
            // SAFETY: the token proves that the CPU has AVX2, and no instruction takes a pointer.
            unsafe { [{ $(let $arg = $arg[0];)+ $half }, { $(let $arg = $arg[1];)+ $half }] }
        }
    )+};
}

impl Simd for Avx2 {
    type V = V;

    halfwise! {
        xor(a, b) = _mm256_xor_si256(a, b);
        and(a, b) = _mm256_and_si256(a, b);
        add(a, b) = _mm256_add_epi8(a, b);
        sub(a, b) = _mm256_sub_epi8(a, b);
        add_saturating(a, b) = _mm256_adds_epu8(a, b);
        min_signed(a, b) = _mm256_min_epi8(a, b);
        min(a, b) = _mm256_min_epu8(a, b);
        max(a, b) = _mm256_max_epu8(a, b);
        abs(v) = _mm256_abs_epi8(v);
        quarter(v) = _mm256_and_si256(_mm256_srli_epi16::<2>(v), _mm256_set1_epi8(63));
        if_equal(a, b, then, otherwise) =
            _mm256_blendv_epi8(otherwise, then, _mm256_cmpeq_epi8(a, b));
        tally(totals, v) = _mm256_add_epi64(totals, _mm256_sad_epu8(v, _mm256_setzero_si256()));
        negate_where(sign, v) = _mm256_sign_epi8(v, _mm256_or_si256(sign, _mm256_set1_epi8(1)));
    }

    #[inline(always)]
    fn load(self, lanes: &Lanes) -> V {
        // SAFETY: any 64 bytes are valid as either type.
        unsafe { transmute::<Lanes, V>(*lanes) }
    }

    #[inline(always)]
    fn store(self, v: V) -> Lanes {
        // SAFETY: any 64 bytes are valid as either type.
        unsafe { transmute::<V, Lanes>(v) }
    }

    #[inline(always)]
    fn splat(self, byte: u8) -> V {
        self.load(&Lanes([byte; 64]))
    }

    /// Rotates within each run of 16, then moves each byte by 16 and by 32 as its source demands.
    #[inline(always)]
    fn rotate(self, [low, high]: V, by: u8) -> V {
        // SAFETY: the token proves that the CPU has AVX2, and no instruction takes a pointer.
        unsafe {
            let run = _mm_setr_epi8(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15);
            let source = _mm256_add_epi8(_mm256_set_m128i(run, run), _mm256_set1_epi8(by as i8));
            let low = _mm256_shuffle_epi8(low, source);
            let high = _mm256_shuffle_epi8(high, source);
            let by_16 = _mm256_slli_epi16::<3>(source);
            let by_32 = _mm256_slli_epi16::<2>(source);
            let (low, high) = (
                _mm256_blendv_epi8(low, _mm256_permute2x128_si256::<0x21>(low, high), by_16),
                _mm256_blendv_epi8(high, _mm256_permute2x128_si256::<0x21>(high, low), by_16),
            );
            [_mm256_blendv_epi8(low, high, by_32), _mm256_blendv_epi8(high, low, by_32)]
        }
    }

    /// A shuffle reads 16 entries, and gives 0 for a negative index. So each run of the table is
    /// added, as its difference from the run before, to the lanes whose index reaches it.
    #[inline(always)]
    fn lookup(self, table: &Lanes, index: V) -> V {
        // SAFETY: the token proves that the CPU has AVX2, no instruction takes a pointer, and any
        // 64 bytes are valid as four registers.
        unsafe {
            let mut out = self.splat(0);
            let mut before = _mm_setzero_si128();
            let mut index = index;
            for run in transmute::<Lanes, [__m128i; 4]>(*table) {
                let change = _mm256_broadcastsi128_si256(_mm_xor_si128(run, before));
                let found =
                    [_mm256_shuffle_epi8(change, index[0]), _mm256_shuffle_epi8(change, index[1])];
                out = self.xor(out, found);
                index = self.sub(index, self.splat(16));
                before = run;
            }
            out
        }
    }

    /// Works like `lookup`, but an index drops out when it passes a run's end, by turning negative.
    #[inline(always)]
    fn lookup_short(self, table: &Lanes, index: V) -> V {
        let [below_16, below_32] =
            [self.add(index, self.splat(112)), self.add(index, self.splat(96))];
        // SAFETY: as in `lookup`.
        unsafe {
            let [first, second, ..] = transmute::<Lanes, [__m128i; 4]>(*table);
            let first = _mm256_broadcastsi128_si256(_mm_xor_si128(first, second));
            let second = _mm256_broadcastsi128_si256(second);
            self.xor(
                [_mm256_shuffle_epi8(first, below_16[0]), _mm256_shuffle_epi8(first, below_16[1])],
                [
                    _mm256_shuffle_epi8(second, below_32[0]),
                    _mm256_shuffle_epi8(second, below_32[1]),
                ],
            )
        }
    }

    #[inline(always)]
    fn signs(self, [low, high]: V) -> u64 {
        // SAFETY: the token proves that the CPU has AVX2.
        let (low, high) = unsafe { (_mm256_movemask_epi8(low), _mm256_movemask_epi8(high)) };
        u64::from(low as u32) | u64::from(high as u32) << 32
    }

    #[inline(always)]
    fn spread(self, bits: u64) -> V {
        const EACH_BYTE: i64 = 0x0101_0101_0101_0101;
        // SAFETY: the token proves that the CPU has AVX2, and no instruction takes a pointer.
        unsafe {
            let bytes = _mm256_setr_epi64x(0, EACH_BYTE, 2 * EACH_BYTE, 3 * EACH_BYTE);
            let low = _mm256_shuffle_epi8(_mm256_set1_epi32(bits as i32), bytes);
            let high = _mm256_shuffle_epi8(_mm256_set1_epi32((bits >> 32) as i32), bytes);
            let own = [_mm256_set1_epi64x(0x8040_2010_0804_0201_u64 as i64); 2];
            self.if_equal(self.and([low, high], own), own, self.splat(255), self.splat(0))
        }
    }
}
