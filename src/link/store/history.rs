//! What a store knows of its past, by which it tells its peer from a stranger with the same
//! pre-shared key.

use std::num::NonZeroU64;

use sha2::{Digest, Sha256};

use super::{Result, Store};

/// Tells a block from any other of its number. It is public, and follows from no key.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Identity(NonZeroU64);

impl Identity {
    /// Derives it from `origin`, which is public, and is known to both sides of this block and of
    /// no other.
    pub(crate) fn of(origin: &[u8]) -> Self {
        let digest = Sha256::new().chain_update(b"block identity").chain_update(origin).finalize();
        Self(
            NonZeroU64::new(u64::from_le_bytes(digest.as_chunks().0[0])).unwrap_or(NonZeroU64::MIN),
        )
    }

    /// Reads a stored or received identity. The number 0 stands for a block that has none.
    pub(crate) fn from_number(number: u64) -> Option<Self> {
        NonZeroU64::new(number).map(Self)
    }

    pub(crate) fn number(self) -> u64 {
        self.0.get()
    }
}

impl Store {
    /// Names the pair that this store is one of, by the pre-shared key under which the two first
    /// met. A refill keeps it and a recovery ends it.
    ///
    /// Earlier formats did not record it. It is then known only if the store has had a single
    /// pre-shared key.
    pub(crate) fn lineage(&self) -> Result<Option<[u8; 16]>> {
        let is_implied = self.state.peer_serial > 0 && !self.was_refilled()?;
        Ok(self.state.lineage.or(self.state.preshared_id.filter(|_| is_implied)))
    }

    /// Says whether it has had more than one pre-shared key, and so perhaps more than one peer.
    pub(crate) fn was_refilled(&self) -> Result<bool> {
        Ok(self.ledger.count("SELECT count(*) FROM pools", ())? > 1)
    }
}
