//! P9: the finished key, and the part of it that refills the authentication pool.

use super::auth::{Authenticated, PAD_BYTES};
use super::verify::Verified;
use crate::bits::{SecretBits, WipedBytes};

/// How many pads a block gives to each side's tags, Alice's first.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Refill(pub(crate) [u32; 2]);

/// A key that has passed P5 and P8. There is no other way to make one, and the store takes no other.
pub(crate) struct DistilledKey {
    bytes: WipedBytes,
    refill: Refill,
}

impl Refill {
    pub(crate) fn bytes(self) -> usize {
        self.0.iter().map(|&pads| pads as usize * PAD_BYTES).sum()
    }

    /// The shortest key worth finishing: one byte more than the two tags cost a pool.
    pub(super) fn least_key_bits(self) -> usize {
        8 * (1 + self.bytes().min(2 * PAD_BYTES))
    }

    /// As much of it as a key of `bytes` can pay for, shared evenly.
    fn within(self, bytes: usize) -> Self {
        let pads = u32::try_from(bytes / PAD_BYTES).unwrap_or(u32::MAX);
        let [alice, bob] = self.0;
        let alice = alice.min((pads / 2).max(pads.saturating_sub(bob)));
        Self([alice, bob.min(pads - alice)])
    }
}

impl DistilledKey {
    pub(super) fn new(bits: &SecretBits, refill: Refill, _: Verified, _: Authenticated) -> Self {
        let bytes = bits.to_packed();
        Self { refill: refill.within(bytes.len()), bytes }
    }

    pub(crate) fn refill(&self) -> Refill {
        self.refill
    }

    /// Alice's pads and then Bob's.
    pub(crate) fn expose_pads(&self) -> &[u8] {
        &self.bytes[..self.refill.bytes()]
    }

    /// What is left for applications.
    pub(crate) fn expose_key(&self) -> &[u8] {
        &self.bytes[self.refill.bytes()..]
    }
}
