//! Hash families, for privacy amplification.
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

pub use qdistill_core::hash::{
    Family, HashError, MAX_INPUT_BITS, OneBitExtractor, Trevisan, Universality, WeakDesign,
};
