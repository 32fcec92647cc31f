//! The lane operations in plain Rust: the definition that the other paths must match.

use std::hint::black_box;

use super::kernel::{Lanes, Phi, Simd};

#[derive(Clone, Copy)]
pub(super) struct Portable;

type V = [u8; 64];

macro_rules! lanewise {
    ($($name:ident($($arg:ident),+) = $lane:expr;)+) => {$(
        #[inline(always)]
        fn $name(self, $($arg: V),+) -> V {
            let mut out = [0; 64];
            for (lane, out) in out.iter_mut().enumerate() {
                $(let $arg = $arg[lane];)+
                *out = $lane;
            }
            out
        }
    )+};
}

impl Simd for Portable {
    type V = V;

    lanewise! {
        xor(a, b) = a ^ b;
        and(a, b) = a & b;
        add(a, b) = a.wrapping_add(b);
        sub(a, b) = a.wrapping_sub(b);
        add_saturating(a, b) = a.saturating_add(b);
        min_signed(a, b) = (a as i8).min(b as i8) as u8;
        min(a, b) = a.min(b);
        max(a, b) = a.max(b);
        abs(v) = (v as i8).unsigned_abs();
        quarter(v) = v / 4;
        if_equal(a, b, then, otherwise) = otherwise ^ (then ^ otherwise) & u8::from(a == b).wrapping_neg();
        negate_where(sign, v) = (v ^ (sign as i8 >> 7) as u8).wrapping_add(sign >> 7);
    }

    #[inline(always)]
    fn load(self, lanes: &Lanes) -> V {
        lanes.0
    }

    #[inline(always)]
    fn store(self, v: V) -> Lanes {
        Lanes(v)
    }

    #[inline(always)]
    fn splat(self, byte: u8) -> V {
        [byte; 64]
    }

    #[inline(always)]
    fn rotate(self, v: V, by: u8) -> V {
        let mut out = [0; 64];
        out.copy_from_slice(&[v, v].as_flattened()[usize::from(by % 64)..][..64]);
        out
    }

    /// Eight lanes go through one integer register.
    #[inline(always)]
    fn lookup(self, table: &Lanes, mut index: V) -> V {
        for run in index.as_chunks_mut::<8>().0 {
            let indices = u64::from_le_bytes(*run);
            let entry =
                |lane: u32| u64::from(table.0[(indices >> (8 * lane)) as usize % 64]) << (8 * lane);
            *run = (0..8).fold(0, |word, lane| word | entry(lane)).to_le_bytes();
        }
        index
    }

    #[inline(always)]
    fn lookup_phi<const SHORT: bool>(self, table: &Phi, index: V) -> V {
        let mut positions = [0; 32];
        for (position, pair) in positions.iter_mut().zip(index.as_chunks().0) {
            let pair = u16::from_le_bytes(*pair);
            *position = pair & 63 | pair >> 2 & 0xfc0;
        }
        let mut out = [0; 64];
        // A length that the compiler cannot see keeps it from moving each entry through a vector.
        let positions: &[[u16; 8]] = black_box(positions.as_chunks().0);
        for (out, positions) in out.as_chunks_mut::<16>().0.iter_mut().zip(positions) {
            for (out, &position) in out.as_chunks_mut().0.iter_mut().zip(positions) {
                *out = table.pairs[usize::from(position) % table.pairs.len()].to_le_bytes();
            }
        }
        out
    }

    #[inline(always)]
    fn signs(self, v: V) -> u64 {
        let tops = |run: &[u8; 8]| {
            (u64::from_le_bytes(*run) & 0x8080_8080_8080_8080).wrapping_mul(0x0002_0408_1020_4081)
                >> 56
        };
        v.as_chunks().0.iter().rfold(0, |bits, run| bits << 8 | tops(run))
    }

    #[inline(always)]
    fn spread(self, bits: u64) -> V {
        let mut own = [0; 64];
        for (run, byte) in own.as_chunks_mut().0.iter_mut().zip(bits.to_le_bytes()) {
            *run =
                ((u64::from(byte) * 0x0101_0101_0101_0101) & 0x8040_2010_0804_0201).to_le_bytes();
        }
        self.if_equal(own, self.splat(0), self.splat(0), self.splat(255))
    }

    #[inline(always)]
    fn tally(self, mut totals: V, v: V) -> V {
        for (total, run) in totals.as_chunks_mut().0.iter_mut().zip(v.chunks(8)) {
            let sum: u64 = run.iter().copied().map(u64::from).sum();
            *total = (u64::from_le_bytes(*total) + sum).to_le_bytes();
        }
        totals
    }
}
