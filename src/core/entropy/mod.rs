//! The entropy source: every random choice that the security argument counts on comes from here.

mod cycles;
mod device;
mod health;
mod reader;
mod supply;
#[cfg(test)]
mod tests;

use std::io::{self, ErrorKind};
use std::sync::Arc;

use crate::bits::{Bits, WipedBytes};
use crate::cores;
pub use device::Device;
use health::OutputFault;

/// A source of secret, uniformly random bytes.
pub trait Entropy: Send + Sync {
    /// Fills `bytes` with random bytes. It may wait for a slow device, so a link's own thread must
    /// not call it.
    fn fill(&self, bytes: &mut [u8]) -> Result<(), EntropyError>;

    /// Draws a nonce, and never waits. `None` means that the source is healthy but has no bytes
    /// ready, so the caller should ask again shortly.
    fn nonce(&self) -> Result<Option<[u8; 16]>, EntropyError> {
        let mut nonce = [0; 16];
        self.fill(&mut nonce).map(|()| Some(nonce))
    }

    /// Returns the reason why the source gives nothing now, if it is at fault. It never waits.
    fn fault(&self) -> Option<String> {
        None
    }
}

/// The reason why the entropy source gives no bytes.
#[derive(Debug, Clone, thiserror::Error)]
pub enum EntropyError {
    #[error("the entropy source cannot be read: {0}")]
    Read(Arc<io::Error>),
    #[error("the entropy source has stalled: it gives nothing")]
    Stalled,
    #[error("the entropy source is too slow: it gives less than 150 bytes a second")]
    TooSlow,
    #[error("the entropy source is stuck: it repeats its output")]
    Stuck,
    #[error("the entropy source {0}")]
    Unhealthy(OutputFault),
    #[error("the entropy source must be a character device or a pipe: a file would repeat itself")]
    NotADevice,
}

impl EntropyError {
    /// Returns whether the device is missing or gives nothing for now, which waiting may mend. A
    /// wrong setting or bad output needs an operator instead.
    pub fn is_absent(&self) -> bool {
        use ErrorKind::{InvalidFilename, InvalidInput, NotADirectory, PermissionDenied};
        match self {
            Self::Read(error) => !matches!(
                error.kind(),
                PermissionDenied | NotADirectory | InvalidFilename | InvalidInput
            ),
            Self::Stalled | Self::TooSlow => true,
            Self::Stuck | Self::Unhealthy(_) | Self::NotADevice => false,
        }
    }
}

impl From<io::Error> for EntropyError {
    fn from(error: io::Error) -> Self {
        Self::Read(Arc::new(error))
    }
}

impl dyn Entropy + '_ {
    /// Draws `N` random bytes.
    pub fn array<const N: usize>(&self) -> Result<[u8; N], EntropyError> {
        let mut bytes = [0; N];
        self.fill(&mut bytes)?;
        Ok(bytes)
    }

    /// Draws `len` random bits.
    pub fn bits(&self, len: usize) -> Result<Bits, EntropyError> {
        let mut bytes = WipedBytes::zeros(len.div_ceil(8));
        self.fill(&mut bytes)?;
        Ok(Bits::from_packed_prefix(&bytes, len))
    }
}

/// The operating system's generator, which is itself only computationally secure.
pub struct System;

impl Entropy for System {
    fn fill(&self, bytes: &mut [u8]) -> Result<(), EntropyError> {
        /// Drawing this many bytes is worth a thread.
        const THREAD_BYTES: usize = 1 << 18;
        let each = bytes.len().div_ceil(cores::parts(bytes.len(), THREAD_BYTES)).max(1);
        let filled: Result<(), _> =
            cores::map(bytes.chunks_mut(each), getrandom::fill).into_iter().collect();
        filled.map_err(|error| io::Error::other(error.to_string()).into())
    }
}
