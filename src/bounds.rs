//! Key lengths: counts in, length out. `docs/internals/security.md` derives those that links use, and
//! `docs/internals/theory.md` gives the others.
//!
//! All functions come from `libm`, so that two machines get the same length from the same counts.

// Only public paths are here. The code that makes keys imports `length`, and so cannot reach `theory`.
pub use qdistill_core::length::{
    BasisCounts, BoundError, DEFAULT_EPS_SEC, DecoyLength, Intensities, QubitCounts, QubitLength,
};
pub use qdistill_lab::theory::{
    BennettBrassardRobert, PauliBounds, PublishedLength, decoding_error_bound, leftover_hash_bits,
    noisy_storage_entropy,
};
