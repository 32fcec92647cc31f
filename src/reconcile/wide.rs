//! Plain Rust loops, compiled once more for each wider instruction set.

#![allow(unsafe_code)]

/// Runs `work` with the widest vectors that the CPU has. Only code that is inlined gains, so the
/// closure and what it calls should be `#[inline(always)]`.
#[inline(always)]
pub(super) fn wide<T>(work: impl FnOnce() -> T) -> T {
    #[cfg(target_arch = "x86_64")]
    if let Some(token) = x86::Token::detect() {
        return token.run(work);
    }
    work()
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    /// Proof that the CPU has AVX2, BMI1, BMI2, LZCNT and POPCNT, and perhaps AVX-512 F, BW and VL.
    pub(super) struct Token {
        has_avx512: bool,
    }

    impl Token {
        #[inline]
        pub(super) fn detect() -> Option<Self> {
            let has_avx2 = is_x86_feature_detected!("avx2")
                && is_x86_feature_detected!("bmi1")
                && is_x86_feature_detected!("bmi2")
                && is_x86_feature_detected!("lzcnt")
                && is_x86_feature_detected!("popcnt");
            let has_avx512 = is_x86_feature_detected!("avx512f")
                && is_x86_feature_detected!("avx512bw")
                && is_x86_feature_detected!("avx512vl");
            has_avx2.then_some(Self { has_avx512 })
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
            unsafe { if self.has_avx512 { avx512(work) } else { avx2(work) } }
        }
    }
}
