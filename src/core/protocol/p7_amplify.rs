//! P7 amplify: Alice draws a seed, and both hash the whole block with it.

use super::channel::Wire;
use super::p5_verify::{EqualBits, Verified};
use super::p6_length::Length;
use super::party::Party;
use super::{Abort, p6_verdict};
use crate::bits::{Bits, SecretBits};
use crate::hash::{SHORT_SEED_BITS, expand_seed};
use crate::proto;

/// Bob waits for Alice's seed.
pub(super) struct Bob(pub(super) EqualBits, pub(super) Length);

/// The output of privacy amplification. It becomes a key only once P8 has authenticated the block.
pub(super) struct Hashed {
    pub(super) secret: SecretBits,
    pub(super) verified: Verified,
}

/// Alice: draws a fresh seed from the entropy source, sends it, and hashes her bits.
pub(super) fn as_alice(
    party: &mut Party,
    bits: EqualBits,
    length: Length,
) -> Result<Hashed, Abort> {
    let seed = party.entropy.bits(sent_seed_bits(party, &length))?;
    let secret_bits = length.secret_bits as u64;
    let findings = p6_verdict::codes(party);
    let amplify =
        proto::Amplify { seed: seed.to_packed(), secret_bits, findings, refusal: String::new() };
    party.channel.send(Wire::Amplify(amplify));
    hash(party, bits, seed, &length)
}

impl Bob {
    /// Hashes his bits with Alice's seed. He only compares her key length with his own, and never adopts it.
    pub(super) fn hash(self, party: &mut Party, amplify: &proto::Amplify) -> Result<Hashed, Abort> {
        let Self(bits, length) = self;
        if amplify.secret_bits != length.secret_bits as u64 {
            return Err(Abort::malformed("its key length is not the one that the counts give"));
        }
        let seed = Bits::from_packed(&amplify.seed, sent_seed_bits(party, &length))?;
        hash(party, bits, seed, &length)
    }
}

fn sent_seed_bits(party: &Party, length: &Length) -> usize {
    if party.plan.settings.short_seed { SHORT_SEED_BITS } else { length.seed_bits }
}

fn hash(
    party: &mut Party,
    bits: EqualBits,
    mut seed: Bits,
    length: &Length,
) -> Result<Hashed, Abort> {
    let _step = tracing::debug_span!("P7 amplify").entered();
    let settings = &party.plan.settings;
    let EqualBits { key, verified, .. } = bits;
    if settings.short_seed {
        seed = expand_seed(&seed, length.seed_bits);
    }
    let mut secret = settings.family.hash(key.expose(), &seed, length.hash_bits)?;
    party.record.hash_seed = seed;
    if length.secret_bits < length.hash_bits {
        secret = secret.expose().slice(0..length.secret_bits).into();
    }
    Ok(Hashed { secret, verified })
}
