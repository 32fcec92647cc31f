//! Privacy amplification by itself, as the `hash` command and Python's `hash` offer it.

use std::str::FromStr;

use qdistill_core::bits::{Bits, SecretBits};
use qdistill_core::cores;
use qdistill_core::hash::{
    Family, HashError, OneBitExtractor, SHORT_SEED_BITS, WeakDesign, expand_seed,
};
use qdistill_core::wording::SettingName;

/// What a user is told of every hash with a short seed.
pub const SHORT_SEED_WARNING: &str =
    "the seed is expanded by ChaCha20: the output's secrecy is computational";

/// A hash family with the lengths of its input and output.
#[derive(Debug, Clone, Copy)]
pub struct Hasher {
    family: Family,
    output_bits: usize,
    /// The length of the seed that the family takes.
    full_seed_bits: usize,
    has_short_seed: bool,
}

/// The parts of Trevisan's extractor that a user has chosen. The others keep their defaults.
#[derive(Debug, Clone, Copy, Default)]
pub struct TrevisanParts {
    pub weak_design: Option<Named<WeakDesign>>,
    pub one_bit_extractor: Option<Named<OneBitExtractor>>,
    pub one_bit_seed_bits: Option<usize>,
}

/// A part of Trevisan's extractor, which parses from its name.
#[derive(Debug, Clone, Copy)]
pub struct Named<T>(T);

/// Why the parts of an extractor were refused.
#[derive(Debug, thiserror::Error)]
pub enum PartsError {
    #[error(
        "{} and the {} {}s need {} trevisan",
        SettingName("weak_design"),
        SettingName("one_bit"),
        SettingName::noun(),
        SettingName("family")
    )]
    NotTrevisan,
    #[error("the weak designs are finite-field and block")]
    UnknownDesign,
    #[error("the one-bit extractors are polynomial and xor")]
    UnknownExtractor,
}

impl Hasher {
    /// With `has_short_seed`, the seed has 256 bits, which ChaCha20 expands.
    pub fn new(
        family: Family,
        input_bits: usize,
        output_bits: usize,
        has_short_seed: bool,
    ) -> Result<Self, HashError> {
        let full_seed_bits = family.seed_bits(input_bits, output_bits)?;
        Ok(Self { family, output_bits, full_seed_bits, has_short_seed })
    }

    /// Returns the length of the seed that the caller must give.
    pub fn seed_bits(&self) -> usize {
        if self.has_short_seed { SHORT_SEED_BITS } else { self.full_seed_bits }
    }

    /// Hashes `input` on all the idle cores.
    pub fn hash(&self, input: &Bits, seed: &Bits) -> Result<SecretBits, HashError> {
        if seed.len() != self.seed_bits() {
            let expected = self.seed_bits();
            return Err(HashError::SeedLength {
                family: self.family,
                expected,
                actual: seed.len(),
            });
        }
        let expanded =
            self.has_short_seed.then(|| SecretBits::from(expand_seed(seed, self.full_seed_bits)));
        let seed = expanded.as_ref().map_or(seed, SecretBits::expose);
        cores::sharing(|| self.family.hash(input, seed, self.output_bits))
    }
}

impl TrevisanParts {
    /// Returns `family` with these parts. Any other family than Trevisan's can have none.
    pub fn apply(self, family: Family) -> Result<Family, PartsError> {
        let Family::Trevisan(mut parts) = family else {
            return self.refuse_any().map(|()| family);
        };
        parts.design = self.weak_design.map_or(parts.design, |design| design.0);
        parts.one_bit = self.one_bit_extractor.map_or(parts.one_bit, |extractor| extractor.0);
        parts.one_bit_seed_bits = self.one_bit_seed_bits.unwrap_or(parts.one_bit_seed_bits);
        Ok(Family::Trevisan(parts))
    }

    /// Succeeds only if no part has been chosen.
    pub fn refuse_any(self) -> Result<(), PartsError> {
        match self {
            Self { weak_design: None, one_bit_extractor: None, one_bit_seed_bits: None } => Ok(()),
            _ => Err(PartsError::NotTrevisan),
        }
    }
}

impl FromStr for Named<WeakDesign> {
    type Err = PartsError;

    fn from_str(name: &str) -> Result<Self, PartsError> {
        match name {
            "finite-field" => Ok(Self(WeakDesign::FiniteField)),
            "block" => Ok(Self(WeakDesign::Block)),
            _ => Err(PartsError::UnknownDesign),
        }
    }
}

impl FromStr for Named<OneBitExtractor> {
    type Err = PartsError;

    fn from_str(name: &str) -> Result<Self, PartsError> {
        match name {
            "polynomial" => Ok(Self(OneBitExtractor::Polynomial)),
            "xor" => Ok(Self(OneBitExtractor::Xor)),
            _ => Err(PartsError::UnknownExtractor),
        }
    }
}
