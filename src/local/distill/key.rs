//! A finished key, as the library's callers get it.

use std::fmt;

use subtle::ConstantTimeEq;

use super::Error;
use qdistill_core::bits::WipedBytes;
use qdistill_core::protocol::{DistilledKey, Report};

/// Secret bytes: wiped on drop, compared in constant time, never printed and never cloned.
pub struct Key(WipedBytes);

/// A block's key, and how it came about.
#[derive(Debug)]
#[non_exhaustive]
pub struct Distilled {
    /// It has passed verification and authentication.
    pub key: Key,
    /// Read its `secrecy` and `findings`, and its `assumptions` at least once.
    pub report: Report,
}

impl Key {
    #[doc(hidden)]
    pub fn from_wiped(bytes: WipedBytes) -> Self {
        Self(bytes)
    }

    /// Lends the bytes out. A copy made from them is the caller's to wipe.
    pub fn expose(&self) -> &[u8] {
        &self.0
    }
}

impl Distilled {
    pub(crate) fn new(key: Option<&DistilledKey>, report: Report) -> Result<Self, Error> {
        match key {
            Some(key) => Ok(Self { key: Key(key.expose_key().to_vec().into()), report }),
            None => Err(Error::NoKey(Box::new(report))),
        }
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        self.expose().ct_eq(other.expose()).into()
    }
}

impl Eq for Key {}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Key({} bytes hidden)", self.0.len())
    }
}
