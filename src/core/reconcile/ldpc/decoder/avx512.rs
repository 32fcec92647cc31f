//! The lane operations in one AVX-512 register. VBMI makes a rotation or a lookup one instruction.

#![allow(unsafe_code)]

use std::arch::x86_64::*;
use std::mem::transmute;

use super::kernel::{Kernel, Lanes, Simd};

/// Proof that the CPU has AVX-512 F, BW and VBMI, and POPCNT.
#[derive(Clone, Copy)]
pub(super) struct Avx512(());

/// The permutation for each rotation.
static ROTATIONS: [Lanes; 64] = {
    let mut table = [Lanes([0; 64]); 64];
    let mut entry = 0;
    while entry < 64 * 64 {
        table[entry / 64].0[entry % 64] = ((entry / 64 + entry) % 64) as u8;
        entry += 1;
    }
    table
};

impl Avx512 {
    pub(super) fn detect() -> Option<Self> {
        let present = is_x86_feature_detected!("avx512f")
            && is_x86_feature_detected!("avx512bw")
            && is_x86_feature_detected!("avx512vbmi")
            && is_x86_feature_detected!("popcnt");
        present.then_some(Self(()))
    }

    pub(super) fn run<K: Kernel>(self, kernel: K) -> K::Output {
        #[target_feature(enable = "avx512f,avx512bw,avx512vbmi,popcnt")]
        fn compiled<K: Kernel>(token: Avx512, kernel: K) -> K::Output {
            kernel.run(token)
        }
        // SAFETY: `self` proves that the CPU has these features.
        unsafe { compiled(self, kernel) }
    }
}

type V = __m512i;

macro_rules! operations {
    ($($name:ident($this:ident $(, $arg:ident: $type:ty)+) -> $out:ty = $body:expr;)+) => {$(
        #[inline(always)]
        fn $name($this $(, $arg: $type)+) -> $out {
            // SAFETY: the token proves that the CPU has these instructions. None takes a
            // pointer. Any 64 bytes are valid as `Lanes` and as a register.
            unsafe { $body }
        }
    )+};
}

impl Simd for Avx512 {
    type V = V;

    operations! {
        load(self, lanes: &Lanes) -> V = transmute::<Lanes, V>(*lanes);
        store(self, v: V) -> Lanes = transmute::<V, Lanes>(v);
        splat(self, byte: u8) -> V = _mm512_set1_epi8(byte as i8);
        rotate(self, v: V, by: u8) -> V =
            _mm512_permutexvar_epi8(self.load(&ROTATIONS[usize::from(by % 64)]), v);
        lookup(self, table: &Lanes, index: V) -> V =
            _mm512_permutexvar_epi8(index, self.load(table));
        xor(self, a: V, b: V) -> V = _mm512_xor_si512(a, b);
        and(self, a: V, b: V) -> V = _mm512_and_si512(a, b);
        add(self, a: V, b: V) -> V = _mm512_add_epi8(a, b);
        sub(self, a: V, b: V) -> V = _mm512_sub_epi8(a, b);
        add_saturating(self, a: V, b: V) -> V = _mm512_adds_epu8(a, b);
        min_signed(self, a: V, b: V) -> V = _mm512_min_epi8(a, b);
        min(self, a: V, b: V) -> V = _mm512_min_epu8(a, b);
        max(self, a: V, b: V) -> V = _mm512_max_epu8(a, b);
        abs(self, v: V) -> V = _mm512_abs_epi8(v);
        quarter(self, v: V) -> V = self.and(_mm512_srli_epi16::<2>(v), self.splat(63));
        if_equal(self, a: V, b: V, then: V, otherwise: V) -> V =
            _mm512_mask_blend_epi8(_mm512_cmpeq_epi8_mask(a, b), otherwise, then);
        negate_where(self, sign: V, v: V) -> V =
            _mm512_mask_sub_epi8(v, self.signs(sign), self.splat(0), v);
        signs(self, v: V) -> u64 = _mm512_movepi8_mask(v);
        spread(self, bits: u64) -> V = _mm512_movm_epi8(bits);
        tally(self, totals: V, v: V) -> V =
            _mm512_add_epi64(totals, _mm512_sad_epu8(v, self.splat(0)));
    }
}
