//! The entropy source: every random choice that the security argument counts on comes from here.

use std::fs::File;
use std::io::ErrorKind::{Interrupted, WouldBlock};
use std::io::{self, Read};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use rustix::fs::OFlags;
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use crate::bits::{Bits, WipedBytes};

pub(crate) trait Entropy: Send + Sync {
    fn fill(&self, bytes: &mut [u8]) -> Result<(), EntropyError>;
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum EntropyError {
    #[error("the entropy source cannot be read: {0}")]
    Read(#[from] io::Error),
    #[error("the entropy source is stuck: it repeats its output")]
    Stuck,
    #[error("the entropy source must be a character device or a pipe: a file would repeat itself")]
    NotADevice,
}

impl dyn Entropy + '_ {
    pub(crate) fn array<const N: usize>(&self) -> Result<[u8; N], EntropyError> {
        let mut bytes = [0; N];
        self.fill(&mut bytes)?;
        Ok(bytes)
    }

    pub(crate) fn bits(&self, len: usize) -> Result<Bits, EntropyError> {
        let mut bytes = WipedBytes::zeros(len.div_ceil(8));
        self.fill(&mut bytes)?;
        Ok(Bits::from_packed_prefix(&bytes, len))
    }
}

/// The operating system's generator, which is itself computational.
pub(crate) struct System;

impl Entropy for System {
    fn fill(&self, bytes: &mut [u8]) -> Result<(), EntropyError> {
        getrandom::fill(bytes).map_err(|error| io::Error::other(error.to_string()).into())
    }
}

/// A hardware generator that the configuration names.
pub(crate) struct Device(Mutex<DeviceState>);

const PIECE_BYTES: usize = 4096;
const PIECE_TIME: Duration = Duration::from_secs(3);

struct DeviceState {
    file: File,
    previous: Zeroizing<[u8; 16]>,
}

impl Device {
    pub(crate) fn open(path: &Path) -> Result<Self, EntropyError> {
        let kind = path.metadata()?.file_type();
        if !kind.is_char_device() && !kind.is_fifo() {
            return Err(EntropyError::NotADevice);
        }
        // Without blocking, so that a stalled generator fails a block instead of hanging the link.
        let file =
            File::options().read(true).custom_flags(OFlags::NONBLOCK.bits() as i32).open(path)?;
        let state = DeviceState { file, previous: Zeroizing::default() };
        let device = Self(Mutex::new(state));
        device.fill(&mut [0; 32])?;
        Ok(device)
    }
}

impl Entropy for Device {
    /// The lock is taken for a piece at a time, so that a long seed holds up no nonce.
    fn fill(&self, bytes: &mut [u8]) -> Result<(), EntropyError> {
        bytes.chunks_mut(PIECE_BYTES).try_for_each(|piece| {
            let state = self.0.lock().map_err(|_| io::Error::other("an earlier read failed"));
            let filled = state?.fill(piece);
            std::thread::yield_now();
            filled
        })
    }
}

impl DeviceState {
    /// Refuses two equal 128-bit words in a row, which is how a dead generator usually looks.
    fn fill(&mut self, piece: &mut [u8]) -> Result<(), EntropyError> {
        let mut words = Zeroizing::new(vec![[0u8; 16]; piece.len().div_ceil(16)]);
        self.read(words.as_flattened_mut())?;
        for word in words.iter() {
            if bool::from(word.ct_eq(&*self.previous)) {
                return Err(EntropyError::Stuck);
            }
            *self.previous = *word;
        }
        piece.copy_from_slice(&words.as_flattened()[..piece.len()]);
        Ok(())
    }

    fn read(&mut self, mut bytes: &mut [u8]) -> io::Result<()> {
        let deadline = Instant::now() + PIECE_TIME;
        while !bytes.is_empty() {
            match self.file.read(bytes) {
                Ok(count @ 1..) => bytes = &mut bytes[count..],
                Err(error) if !matches!(error.kind(), WouldBlock | Interrupted) => {
                    return Err(error);
                }
                _ if Instant::now() > deadline => return Err(io::Error::other("it gives nothing")),
                _ => std::thread::sleep(Duration::from_millis(1)),
            }
        }
        Ok(())
    }
}

/// A repeatable stand-in for tests.
#[cfg(any(test, fuzzing))]
pub(crate) struct Seeded(Mutex<rand_chacha::ChaCha8Rng>);

#[cfg(any(test, fuzzing))]
impl Seeded {
    pub(crate) fn shared(seed: u64) -> std::sync::Arc<dyn Entropy> {
        std::sync::Arc::new(Self(Mutex::new(rand::SeedableRng::seed_from_u64(seed))))
    }
}

#[cfg(any(test, fuzzing))]
impl Entropy for Seeded {
    fn fill(&self, bytes: &mut [u8]) -> Result<(), EntropyError> {
        rand::Rng::fill_bytes(&mut *self.0.lock().unwrap(), bytes);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_device_must_be_live_and_no_file() {
        let device = Device::open(Path::new("/dev/urandom")).unwrap();
        let source: &dyn Entropy = &device;
        assert_ne!(source.array::<21>().unwrap(), source.array::<21>().unwrap());
        assert!(matches!(Device::open(Path::new("/dev/zero")), Err(EntropyError::Stuck)));
        assert!(matches!(Device::open(Path::new("/dev/null")), Err(EntropyError::Read(_))));
        let file = tempfile::NamedTempFile::new().unwrap();
        assert!(matches!(Device::open(file.path()), Err(EntropyError::NotADevice)));
    }
}
