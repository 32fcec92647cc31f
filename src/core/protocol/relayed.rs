//! P8 for a relayed block. The two ends' confirmation tags hash the key itself, so they also do the work
//! of P5. Each tag's pad hides the hash, so nothing of the key leaks.

use prost::Message;

use super::{DistilledKey, HashKeys, Pad, Purpose, Refill, Role, Tag, Transcript};
use crate::bits::WipedBytes;
use crate::proto::ParcelHeader;
use crate::secrecy::Secrecy;

/// A relayed key that one end holds, and that the other end has yet to confirm.
pub struct Relayed {
    transcript: Transcript,
    key: WipedBytes,
    refill: Refill,
    eps: f64,
    secrecy: Secrecy,
}

impl Relayed {
    /// Begins the confirmation of a `key`. `eps` and `secrecy` come from the hop keys that carried it.
    pub fn new(
        keys: &HashKeys,
        header: &ParcelHeader,
        eps: f64,
        secrecy: Secrecy,
        key: WipedBytes,
    ) -> Self {
        let mut transcript = Transcript::new(Purpose::Relayed, keys);
        transcript.absorb(Role::Alice, &header.encode_to_vec());
        transcript.absorb(Role::Bob, &eps.to_le_bytes());
        transcript.absorb(Role::Alice, &key);
        // An older end knows no label, and so can confirm only established key.
        if secrecy != Secrecy::Established {
            transcript.absorb(Role::Bob, secrecy.name().as_bytes());
        }
        let eps = eps + transcript.forgery_probability();
        let refill = Refill([header.alice_pads, header.bob_pads]);
        Self { transcript, key, refill, eps, secrecy }
    }

    pub fn secrecy(&self) -> Secrecy {
        self.secrecy
    }

    /// The part of the key that the header sets aside as authentication key.
    pub fn refill(&self) -> Refill {
        self.refill
    }

    /// The key's failure probability: the hops' epsilon, plus the chance that a confirmation tag was forged.
    pub fn eps(&self) -> f64 {
        self.eps
    }

    pub fn forgery_probability(&self) -> f64 {
        self.transcript.forgery_probability()
    }

    pub fn sign(&self, sender: Role, pad: Pad) -> Tag {
        self.transcript.sign(sender, pad)
    }

    pub fn check(&self, sender: Role, tag: &Tag, pad: Pad) -> Option<DistilledKey> {
        let proof = self.transcript.check(sender, tag, pad)?;
        Some(DistilledKey::relayed(self.key.to_vec().into(), self.refill, self.secrecy, proof))
    }
}
