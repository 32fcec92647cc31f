//! The lane operations in four NEON registers. A rotation or a lookup is one instruction for each.

#![allow(unsafe_code)]

use std::arch::aarch64::*;
use std::arch::is_aarch64_feature_detected;
use std::array::from_fn;
use std::mem::transmute;

use super::kernel::{Kernel, Lanes, Simd};

/// Proof that the CPU has NEON.
#[derive(Clone, Copy)]
pub(super) struct Neon(());

impl Neon {
    pub(super) fn detect() -> Option<Self> {
        is_aarch64_feature_detected!("neon").then_some(Self(()))
    }

    pub(super) fn run<K: Kernel>(self, kernel: K) -> K::Output {
        kernel.run(self)
    }
}

type V = [uint8x16_t; 4];

/// Operations that treat all four registers alike.
macro_rules! quarterwise {
    ($($name:ident($($arg:ident),+) = $quarter:expr;)+) => {$(
        #[inline(always)]
        fn $name(self, $($arg: V),+) -> V {
            from_fn(|quarter| {
                $(let $arg = $arg[quarter];)+
                // SAFETY: the token proves that the CPU has NEON, and no instruction takes a
                // pointer.
                unsafe { $quarter }
            })
        }
    )+};
}

impl Simd for Neon {
    type V = V;

    quarterwise! {
        xor(a, b) = veorq_u8(a, b);
        and(a, b) = vandq_u8(a, b);
        add(a, b) = vaddq_u8(a, b);
        sub(a, b) = vsubq_u8(a, b);
        add_saturating(a, b) = vqaddq_u8(a, b);
        min_signed(a, b) =
            vreinterpretq_u8_s8(vminq_s8(vreinterpretq_s8_u8(a), vreinterpretq_s8_u8(b)));
        min(a, b) = vminq_u8(a, b);
        max(a, b) = vmaxq_u8(a, b);
        abs(v) = vreinterpretq_u8_s8(vabsq_s8(vreinterpretq_s8_u8(v)));
        quarter(v) = vshrq_n_u8::<2>(v);
        if_equal(a, b, then, otherwise) = vbslq_u8(vceqq_u8(a, b), then, otherwise);
        negate_where(sign, v) =
            vbslq_u8(vcltzq_s8(vreinterpretq_s8_u8(sign)), vsubq_u8(vdupq_n_u8(0), v), v);
        tally(totals, v) = vreinterpretq_u8_u64(
            vpadalq_u32(vreinterpretq_u64_u8(totals), vpaddlq_u16(vpaddlq_u8(v)))
        );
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

    #[inline(always)]
    fn rotate(self, v: V, by: u8) -> V {
        let sources = self.add(self.load(&Lanes(from_fn(|lane| lane as u8))), self.splat(by));
        self.lookup(&self.store(v), self.and(sources, self.splat(63)))
    }

    #[inline(always)]
    fn lookup(self, table: &Lanes, index: V) -> V {
        let [a, b, c, d] = self.load(table);
        // SAFETY: the token proves that the CPU has NEON.
        from_fn(|quarter| unsafe { vqtbl4q_u8(uint8x16x4_t(a, b, c, d), index[quarter]) })
    }

    /// An index beyond a table gives 0.
    #[inline(always)]
    fn lookup_short(self, table: &Lanes, index: V) -> V {
        let [a, b, ..] = self.load(table);
        // SAFETY: the token proves that the CPU has NEON.
        from_fn(|quarter| unsafe { vqtbl2q_u8(uint8x16x2_t(a, b), index[quarter]) })
    }

    /// Each lane keeps its own bit of a byte, and three pairwise sums gather eight lanes.
    #[inline(always)]
    fn signs(self, v: V) -> u64 {
        let top = self.splat(128);
        let [a, b, c, d] = self.if_equal(self.and(v, top), top, self.own_bits(), self.splat(0));
        // SAFETY: the token proves that the CPU has NEON.
        unsafe {
            let fours = vpaddq_u8(vpaddq_u8(a, b), vpaddq_u8(c, d));
            vgetq_lane_u64::<0>(vreinterpretq_u64_u8(vpaddq_u8(fours, fours)))
        }
    }

    #[inline(always)]
    fn spread(self, bits: u64) -> V {
        let bytes = self.load(&Lanes(from_fn(|lane| lane as u8 / 8)));
        let own = self.own_bits();
        // SAFETY: the token proves that the CPU has NEON.
        unsafe {
            let bits = vreinterpretq_u8_u64(vdupq_n_u64(bits));
            from_fn(|quarter| vtstq_u8(vqtbl1q_u8(bits, bytes[quarter]), own[quarter]))
        }
    }
}

impl Neon {
    #[inline(always)]
    fn own_bits(self) -> V {
        self.load(&Lanes(from_fn(|lane| 1 << (lane % 8))))
    }
}
