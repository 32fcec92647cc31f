//! Plain Rust loops, compiled once more for each wider instruction set, and the few single
//! instructions that they cannot express.

#![allow(unsafe_code)]

/// Runs `work` with the widest vectors that the CPU has. Only code that is inlined gains, so the
/// closure and what it calls should be `#[inline(always)]`.
#[inline(always)]
pub(crate) fn wide<T>(work: impl FnOnce() -> T) -> T {
    #[cfg(target_arch = "x86_64")]
    if let Some(level) = x86::Level::detect() {
        return level.run(work);
    }
    work()
}

/// Does what [`wide`] does, for work that counts ones. Some CPUs can count them in a whole vector
/// at once.
#[inline(always)]
pub(crate) fn wide_counting<T>(work: impl FnOnce() -> T) -> T {
    #[cfg(target_arch = "x86_64")]
    if let Some(popcount) = x86::VectorPopcount::detect() {
        return popcount.run(work);
    }
    wide(work)
}

/// Hints that `items[index]` will soon be used. The index need not be valid. The hint has an effect
/// only on x86-64.
#[inline(always)]
pub(crate) fn prefetch<T>(items: &[T], index: usize) {
    #[cfg(target_arch = "x86_64")]
    x86::prefetch(items.as_ptr().wrapping_add(index).cast());
    #[cfg(not(target_arch = "x86_64"))]
    let _ = (items, index);
}

/// Returns the bytes of `words` as they lie in memory, for a vector loop that takes bytes.
pub(crate) fn bytes_of(words: &[u64]) -> &[u8] {
    // SAFETY: the bytes are those of the slice, all are initialised, and they need no alignment.
    unsafe { std::slice::from_raw_parts(words.as_ptr().cast(), size_of_val(words)) }
}

#[cfg(target_arch = "x86_64")]
pub(crate) use x86::Pext;

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch, _pext_u64};
    use std::sync::LazyLock;

    /// An instruction set that the CPU is proven to have.
    #[derive(Clone, Copy)]
    pub(super) enum Level {
        /// The CPU has AVX2, BMI1, BMI2, LZCNT and POPCNT.
        Avx2,
        /// The CPU has all of [`Level::Avx2`], and AVX-512 F, BW and VL.
        Avx512,
    }

    /// Proof that the CPU has [`Level::Avx512`], and VPOPCNTDQ.
    #[derive(Clone, Copy)]
    pub(super) struct VectorPopcount(());

    /// Proof that the CPU has PEXT, and runs it in constant time.
    #[derive(Clone, Copy)]
    pub(crate) struct Pext(());

    impl Level {
        #[inline]
        pub(super) fn detect() -> Option<Self> {
            static LEVEL: LazyLock<Option<Level>> = LazyLock::new(|| {
                let has_avx2 = is_x86_feature_detected!("avx2")
                    && is_x86_feature_detected!("bmi1")
                    && is_x86_feature_detected!("bmi2")
                    && is_x86_feature_detected!("lzcnt")
                    && is_x86_feature_detected!("popcnt");
                let has_avx512 = is_x86_feature_detected!("avx512f")
                    && is_x86_feature_detected!("avx512bw")
                    && is_x86_feature_detected!("avx512vl");
                has_avx2.then_some(if has_avx512 { Level::Avx512 } else { Level::Avx2 })
            });
            *LEVEL
        }

        #[inline(always)]
        pub(super) fn run<T>(self, work: impl FnOnce() -> T) -> T {
            #[target_feature(enable = "avx2,bmi1,bmi2,lzcnt,popcnt,avx512f,avx512bw,avx512vl")]
            fn avx512<T>(work: impl FnOnce() -> T) -> T {
                work()
            }
            #[target_feature(enable = "avx2,bmi1,bmi2,lzcnt,popcnt")]
            fn avx2<T>(work: impl FnOnce() -> T) -> T {
                work()
            }
            // SAFETY: `self` proves that the CPU has the features of the function that is called.
            unsafe {
                match self {
                    Self::Avx512 => avx512(work),
                    Self::Avx2 => avx2(work),
                }
            }
        }
    }

    impl VectorPopcount {
        #[inline]
        pub(super) fn detect() -> Option<Self> {
            let has_avx512 = matches!(Level::detect(), Some(Level::Avx512));
            (has_avx512 && is_x86_feature_detected!("avx512vpopcntdq")).then_some(Self(()))
        }

        #[inline(always)]
        pub(super) fn run<T>(self, work: impl FnOnce() -> T) -> T {
            #[target_feature(enable = "avx2,bmi1,bmi2,lzcnt,popcnt,avx512f,avx512bw,avx512vl")]
            #[target_feature(enable = "avx512vpopcntdq")]
            fn vpopcnt<T>(work: impl FnOnce() -> T) -> T {
                work()
            }
            // SAFETY: `self` proves that the CPU has those features.
            unsafe { vpopcnt(work) }
        }
    }

    impl Pext {
        /// Looks for PEXT together with VPCLMULQDQ or AVX-512. AMD's CPUs before Zen 3 run PEXT as
        /// a loop in microcode, and none of them has either extension.
        pub(crate) fn detect() -> Option<Self> {
            let is_recent =
                is_x86_feature_detected!("vpclmulqdq") || is_x86_feature_detected!("avx512f");
            (is_recent && is_x86_feature_detected!("bmi2")).then_some(Self(()))
        }

        /// Returns the bits of `word` that `mask` marks, moved together at the low end.
        #[inline(always)]
        pub(crate) fn extract(self, word: u64, mask: u64) -> u64 {
            // SAFETY: `self` proves that the CPU has BMI2.
            unsafe { _pext_u64(word, mask) }
        }
    }

    #[inline(always)]
    pub(super) fn prefetch(address: *const i8) {
        // SAFETY: every x86-64 CPU has SSE, and a prefetch cannot fault.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(address) }
    }
}
