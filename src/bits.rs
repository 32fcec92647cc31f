//! Packed bit strings, and the secret kind that wipes itself.
//!
//! Outside the process (files, hex, the wire) the first bit is the top bit of the first byte.
//! Inside, bit `i` is bit `i % 64` of word `i / 64`, which is the order that the kernels want.

pub use qdistill_core::bits::{Bits, BitsError, SecretBits};
