//! Universal hash families, for privacy amplification.
//!
//! ```
//! use qdistill::bits::Bits;
//! use qdistill::hash::Family;
//!
//! let input: Bits = "10110".parse()?;
//! let seed: Bits = "0110".parse()?;
//! let family: Family = "modified-toeplitz".parse()?;
//! assert_eq!(family.seed_bits(input.len(), 2)?, seed.len());
//!
//! let key = family.hash(&input, &seed, 2)?;
//! assert_eq!(key.expose().to_string(), "01");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

pub(crate) mod polynomial;
#[cfg(test)]
mod tests;
mod toeplitz;

use std::fmt;
use std::str::FromStr;

use crate::bits::{Bits, SecretBits};
use crate::gf2::{Path, RoundingError};

/// The longest input that any family takes.
pub const MAX_INPUT_BITS: usize = 1 << 30;

/// A family of linear maps from n bits `x` to m bits `y`, of which the seed `s` picks one.
///
/// Indices start at 0, and sums are modulo 2.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Family {
    /// `y[i]` is the sum over j < n of `s[(i-j) mod (n+m-1)] x[j]`. The seed has n+m-1 bits.
    Toeplitz,
    /// `y[i]` is `x[n-m+i]` plus the sum over j < n-m of `s[(i-j) mod (n-1)] x[j]`. The seed has
    /// n-1 bits, or none if m = n.
    #[default]
    ModifiedToeplitz,
}

/// Why there is no hash.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum HashError {
    /// No family has this name.
    #[error("unknown hash family {name:?}: choose one of {}", family_names())]
    UnknownFamily {
        /// The name given.
        name: String,
    },
    /// The input is empty or too long.
    #[error("the input must have 1 to {MAX_INPUT_BITS} bits, not {input_bits}")]
    InputLength {
        /// The input's length.
        input_bits: usize,
    },
    /// The output would be empty, or longer than the input.
    #[error("the output must have 1 to {input_bits} bits (the input's length), not {output_bits}")]
    OutputLength {
        /// The input's length.
        input_bits: usize,
        /// The length asked for.
        output_bits: usize,
    },
    /// The seed's length is not that of [`Family::seed_bits`].
    #[error("{family} needs a seed of {expected} bits at these lengths, not {actual}")]
    SeedLength {
        /// The family.
        family: Family,
        /// The length needed.
        expected: usize,
        /// The length given.
        actual: usize,
    },
    /// The portable path's self-check failed, so its result was discarded.
    #[error("the floating-point FFT exceeded its error bound: this machine's arithmetic is faulty")]
    Rounding,
}

impl Family {
    /// Every family.
    pub const ALL: &'static [Family] = &[Self::Toeplitz, Self::ModifiedToeplitz];

    /// The name used on the command line, in configuration and in reports.
    pub fn name(self) -> &'static str {
        match self {
            Self::Toeplitz => "toeplitz",
            Self::ModifiedToeplitz => "modified-toeplitz",
        }
    }

    /// The length of the seed for hashing `input_bits` down to `output_bits`.
    ///
    /// # Errors
    ///
    /// Unless 1 <= `output_bits` <= `input_bits` <= [`MAX_INPUT_BITS`].
    pub fn seed_bits(self, input_bits: usize, output_bits: usize) -> Result<usize, HashError> {
        if !(1..=MAX_INPUT_BITS).contains(&input_bits) {
            return Err(HashError::InputLength { input_bits });
        }
        if !(1..=input_bits).contains(&output_bits) {
            return Err(HashError::OutputLength { input_bits, output_bits });
        }
        Ok(match self {
            Self::Toeplitz => input_bits + output_bits - 1,
            Self::ModifiedToeplitz if output_bits == input_bits => 0,
            Self::ModifiedToeplitz => input_bits - 1,
        })
    }

    /// Hashes `input` down to `output_bits`, on one thread, by the fastest path this CPU has.
    ///
    /// The seed may be public, but must be uniform and independent of the input. No branch or
    /// address depends on the input's bits, and working memory is wiped.
    ///
    /// # Errors
    ///
    /// If [`Family::seed_bits`] refuses the lengths, or the seed has another length than it gives.
    pub fn hash(
        self,
        input: &Bits,
        seed: &Bits,
        output_bits: usize,
    ) -> Result<SecretBits, HashError> {
        self.hash_by(Path::fastest(), input, seed, output_bits)
    }

    pub(crate) fn hash_by(
        self,
        path: Path,
        input: &Bits,
        seed: &Bits,
        output_bits: usize,
    ) -> Result<SecretBits, HashError> {
        let expected = self.seed_bits(input.len(), output_bits)?;
        if seed.len() != expected {
            return Err(HashError::SeedLength { family: self, expected, actual: seed.len() });
        }
        match self {
            Self::Toeplitz => toeplitz::plain(path, input, seed, output_bits),
            Self::ModifiedToeplitz => toeplitz::modified(path, input, seed, output_bits),
        }
        .map_err(|RoundingError| HashError::Rounding)
    }
}

impl fmt::Display for Family {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Family {
    type Err = HashError;

    fn from_str(name: &str) -> Result<Self, HashError> {
        let known = Self::ALL.iter().copied().find(|family| family.name() == name);
        known.ok_or_else(|| HashError::UnknownFamily { name: name.to_owned() })
    }
}

fn family_names() -> String {
    Family::ALL.iter().map(|family| family.name()).collect::<Vec<_>>().join(", ")
}
