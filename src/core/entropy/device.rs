//! A hardware generator that the configuration names.

use std::path::Path;
use std::sync::Arc;

use super::reader::Reader;
use super::supply::Supply;
use super::{Entropy, EntropyError, System};

/// A hardware generator, whose bytes are tested and then XORed with the operating system's. Only a
/// thread of its own touches the device, so a driver that hangs holds up nobody else.
pub struct Device(Arc<Supply>);

impl Device {
    /// Opens the device at `path`, and waits until it has passed the start-up test.
    pub fn open(path: &Path) -> Result<Self, EntropyError> {
        let device = Self(Arc::default());
        let reader = Reader::new(path, device.0.clone())?;
        std::thread::Builder::new().name("entropy".into()).spawn(move || reader.run())?;
        device.0.await_first_piece()?;
        Ok(device)
    }
}

// The system's bytes are drawn only at the call, so that no result exists before it is asked for.
impl Entropy for Device {
    fn fill(&self, bytes: &mut [u8]) -> Result<(), EntropyError> {
        System.fill(bytes)?;
        self.0.add_to(bytes)
    }

    fn nonce(&self) -> Result<Option<[u8; 16]>, EntropyError> {
        let mut nonce = [0; 16];
        System.fill(&mut nonce)?;
        Ok(self.0.add_to_nonce(&mut nonce)?.then_some(nonce))
    }

    fn fault(&self) -> Option<String> {
        self.0.fault().map(|fault| fault.to_string())
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        self.0.close();
    }
}
