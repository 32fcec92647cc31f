//! Middle products of polynomials over GF(2), which are Toeplitz matrices times vectors, and
//! the finite fields that are built on them.

mod additive;
mod bit_range;
mod field;
mod reference;
#[cfg(test)]
mod tests;

use zeroize::zeroize_stack;

use crate::bits::SecretBits;

pub(crate) use bit_range::BitRange;
pub(crate) use field::{Element, Field, MAX_SPARSE_DEGREE, Sparse, prime_factors};

/// A way to compute the product. All give the same bits.
#[derive(Clone, Copy, Debug)]
pub enum Path {
    /// The product is computed from its definition, in quadratic time. This is not for secrets,
    /// since it branches on the bits.
    Reference,
    /// The additive FFT, for any CPU.
    Portable,
    /// The additive FFT, with AVX2 and PCLMULQDQ.
    #[cfg(target_arch = "x86_64")]
    Avx2(additive::Avx2),
    /// The additive FFT, with AVX2 and VPCLMULQDQ.
    #[cfg(target_arch = "x86_64")]
    Vpclmul(additive::Vpclmul),
    /// The additive FFT, with AVX-512, VPCLMULQDQ and GFNI.
    #[cfg(target_arch = "x86_64")]
    Avx512(additive::Avx512),
    /// The additive FFT, with NEON and PMULL.
    #[cfg(target_arch = "aarch64")]
    Neon(additive::Neon),
}

impl Path {
    pub(crate) fn fastest() -> Self {
        let available = Self::detect().into_iter().find_map(|(_, path)| path);
        available.unwrap_or(Self::Portable)
    }

    /// Returns each path's name, fastest first, with the path itself if this CPU has it.
    pub fn detect() -> Vec<(&'static str, Option<Self>)> {
        vec![
            #[cfg(target_arch = "x86_64")]
            ("avx512", additive::Avx512::detect().map(Self::Avx512)),
            #[cfg(target_arch = "x86_64")]
            ("vpclmul", additive::Vpclmul::detect().map(Self::Vpclmul)),
            #[cfg(target_arch = "x86_64")]
            ("avx2", additive::Avx2::detect().map(Self::Avx2)),
            #[cfg(target_arch = "aarch64")]
            ("neon", additive::Neon::detect().map(Self::Neon)),
            ("portable", Some(Self::Portable)),
        ]
    }

    /// Returns the paths that this CPU has. The others are named on standard error, past the test
    /// capture.
    #[cfg(test)]
    pub(crate) fn testable() -> Vec<Self> {
        use std::io::{Write, stderr};

        let paths = Self::detect();
        for (name, _) in paths.iter().filter(|(_, path)| path.is_none()) {
            writeln!(stderr(), "NOT TESTED: this CPU lacks the {name} hash path").unwrap();
        }
        paths.into_iter().filter_map(|(_, path)| path).collect()
    }

    /// Returns the middle product: those coefficients of `long` times `short` to which every bit of
    /// `short` contributes.
    ///
    /// With k bits in `short` and k+m-1 in `long`, bit i < m of the result is the sum over j of
    /// `long[k-1+i-j] short[j]`. Both k and m must be at least 1.
    pub(crate) fn middle_product(self, long: BitRange<'_>, short: BitRange<'_>) -> SecretBits {
        assert!((1..=long.len()).contains(&short.len()), "the product has no middle");
        let product = match self {
            Self::Reference => reference::middle_product(long, short),
            Self::Portable => additive::middle_product(additive::Portable, long, short),
            #[cfg(target_arch = "aarch64")]
            Self::Neon(kernel) => additive::middle_product(kernel, long, short),
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(kernel) => additive::middle_product(kernel, long, short),
            #[cfg(target_arch = "x86_64")]
            Self::Vpclmul(kernel) => additive::middle_product(kernel, long, short),
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(kernel) => additive::middle_product(kernel, long, short),
        };
        // The paths are never inlined, so the registers that they spilled lie below this frame.
        zeroize_stack::<{ 32 << 10 }>();
        product
    }
}

/// Returns the number of bits in the middle product.
fn middle_len(long: BitRange<'_>, short: BitRange<'_>) -> usize {
    long.len() - short.len() + 1
}
