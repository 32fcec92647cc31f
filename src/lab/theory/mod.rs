//! Tools for study and comparison. No key passes through them, and no key's length comes from them.
//!
//! They may use the parts that make keys, which never use them. Nothing here wipes what it holds.

pub mod audit;
pub mod codes;
mod extraction;
mod pauli;
mod published;

use qdistill_core::length::BoundError;

pub use extraction::{BennettBrassardRobert, leftover_hash_bits, noisy_storage_entropy};
pub use pauli::{PauliBounds, decoding_error_bound};
pub use published::PublishedLength;

fn check_up_to(name: &'static str, value: f64, most: f64) -> Result<(), BoundError> {
    let error = BoundError::Range { name, value, least: 0.0, most };
    (0.0..=most).contains(&value).then_some(()).ok_or(error)
}
