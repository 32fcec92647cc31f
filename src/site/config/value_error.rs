//! What can be wrong with the value of a single key.

use std::error::Error;
use std::ops::RangeInclusive;

/// The value of one key is not among those that it may have.
#[derive(Debug, thiserror::Error)]
pub enum ValueError {
    #[error("{key} is {address:?}, but must be HOST:PORT")]
    Address { key: &'static str, address: String },
    #[error("{key} is {value}, but must be from {} to {}", range.start(), range.end())]
    OutOfRange { key: &'static str, value: u64, range: RangeInclusive<u64> },
    #[error("{key}: {error}")]
    Unreadable { key: &'static str, error: Box<dyn Error + Send + Sync> },
}
