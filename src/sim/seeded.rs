//! Repeatable randomness for tests. It lives here so that the core has no source that is not secret.

use std::sync::{Arc, Mutex, PoisonError};

use qdistill_core::entropy::{Entropy, EntropyError};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// A stand-in for the system's entropy, which gives the same bytes for the same seed.
pub struct Seeded(Mutex<ChaCha8Rng>);

impl Seeded {
    /// Starts a stream that several threads may share.
    pub fn shared(seed: u64) -> Arc<dyn Entropy> {
        Arc::new(Self(Mutex::new(ChaCha8Rng::seed_from_u64(seed))))
    }
}

impl Entropy for Seeded {
    fn fill(&self, bytes: &mut [u8]) -> Result<(), EntropyError> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).fill_bytes(bytes);
        Ok(())
    }
}
