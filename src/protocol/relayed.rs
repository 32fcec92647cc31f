//! P8 for a relayed block. The tags hash the key too, so they also do the work of P5. Their pads hide the hash.

use prost::Message;

use super::{DistilledKey, HashKeys, Pad, Purpose, Refill, Role, Tag, Transcript};
use crate::bits::WipedBytes;
use crate::proto::ParcelHeader;
use crate::secrecy::Secrecy;

/// A key that one end has, and that the other has yet to vouch for.
pub(crate) struct Relayed {
    transcript: Transcript,
    key: WipedBytes,
    refill: Refill,
    eps: f64,
}

impl Relayed {
    /// `eps` is that of the hops.
    pub(crate) fn new(keys: &HashKeys, header: &ParcelHeader, eps: f64, key: WipedBytes) -> Self {
        let mut transcript = Transcript::new(Purpose::Relayed, keys);
        transcript.absorb(Role::Alice, &header.encode_to_vec());
        transcript.absorb(Role::Bob, &eps.to_le_bytes());
        transcript.absorb(Role::Alice, &key);
        let eps = eps + transcript.forgery_probability();
        Self { transcript, key, refill: Refill([header.alice_pads, header.bob_pads]), eps }
    }

    /// With these tags'.
    pub(crate) fn eps(&self) -> f64 {
        self.eps
    }

    pub(crate) fn forgery_probability(&self) -> f64 {
        self.transcript.forgery_probability()
    }

    pub(crate) fn sign(&self, sender: Role, pad: Pad) -> Tag {
        self.transcript.sign(sender, pad)
    }

    pub(crate) fn check(&self, sender: Role, tag: &Tag, pad: Pad) -> Option<DistilledKey> {
        let proof = self.transcript.check(sender, tag, pad)?;
        Some(DistilledKey::relayed(
            self.key.to_vec().into(),
            self.refill,
            Secrecy::Established,
            proof,
        ))
    }
}
