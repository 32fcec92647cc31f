//! Advantage distillation (one B step), before P4 on a very noisy link. Both sides pair their bits at
//! random, drop the pairs whose parities differ,
//! and keep one bit of each other pair.
//!
//! The pair parities are not charged. The rule of P6 accounts for them, by giving up a bit of each pair.

use prost::encoding::{decode_varint, encode_varint};

use super::Abort;
use super::channel::Wire;
use super::party::Party;
use super::uniform::UniformNumbers;
use crate::bits::{Bits, SecretBits};
use crate::proto;

/// Alice has sent her pairs' parities, and waits to hear which differ from Bob's.
pub(super) struct Alice {
    key: SecretBits,
    pairs: Pairs,
}

/// Bob waits for Alice's pairs.
pub(super) struct Bob(pub(super) SecretBits);

/// The positions of the key bits, two by two. If their number is odd, the last is left out.
struct Pairs(Vec<u32>);

impl Alice {
    /// Every way to pair the bits is equally likely, and is drawn wholly from the entropy source.
    pub(super) fn pair(party: &mut Party, key: SecretBits) -> Result<Self, Abort> {
        let _step = tracing::debug_span!("B step").entered();
        let mut source = UniformNumbers::new(&*party.entropy, key.len() / 2);
        let mut draws = Vec::new();
        let pairs = Pairs::new(key.len(), |choices| {
            let draw = source.below(choices)?;
            encode_varint(draw.into(), &mut draws);
            Ok(draw)
        })?;
        let parities = pairs.parities(&key).expose().to_packed();
        party.channel.send(Wire::Pairs(proto::Pairs { draws, parities }));
        Ok(Self { key, pairs })
    }

    pub(super) fn keep(
        self,
        party: &mut Party,
        reply: &proto::PairsReply,
    ) -> Result<SecretBits, Abort> {
        let _step = tracing::debug_span!("B step").entered();
        let dropped = Bits::from_packed(&reply.dropped, self.key.len() / 2)?;
        Ok(self.pairs.keep(party, &self.key, &dropped))
    }
}

impl Bob {
    pub(super) fn keep(
        self,
        party: &mut Party,
        message: &proto::Pairs,
    ) -> Result<SecretBits, Abort> {
        let _step = tracing::debug_span!("B step").entered();
        let Self(key) = self;
        let mut draws = &message.draws[..];
        let malformed = || Abort::malformed("its pairs are not those of the block");
        let pairs = Pairs::new(key.len(), |choices| {
            let draw = decode_varint(&mut draws).ok().filter(|&draw| draw < choices.into());
            draw.map(|draw| draw as u32).ok_or_else(malformed)
        })?;
        if !draws.is_empty() {
            return Err(malformed());
        }
        let mut dropped = Bits::from_packed(&message.parities, key.len() / 2)?;
        dropped.xor_assign(pairs.parities(&key).expose());
        party.channel.send(Wire::PairsReply(proto::PairsReply { dropped: dropped.to_packed() }));
        Ok(pairs.keep(party, &key, &dropped))
    }
}

impl Pairs {
    /// Pairs so many `bits`. The first position that is left gets the partner that `draw` picks among the others.
    fn new(bits: usize, mut draw: impl FnMut(u32) -> Result<u32, Abort>) -> Result<Self, Abort> {
        let mut indices: Vec<u32> = (0..bits as u32 & !1).collect();
        for second in (1..indices.len()).step_by(2) {
            let partner = second + draw((indices.len() - second) as u32)? as usize;
            indices.swap(second, partner);
        }
        Ok(Self(indices))
    }

    fn parities(&self, key: &SecretBits) -> SecretBits {
        let bit = |position: u32| key.expose().get(position as usize);
        let pairs = self.0.as_chunks().0.iter();
        pairs.map(|&[first, second]| bit(first) ^ bit(second)).collect::<Bits>().into()
    }

    /// Keeps the first bit of each pair that is not `dropped`, in the order of their positions.
    fn keep(&self, party: &mut Party, key: &SecretBits, dropped: &Bits) -> SecretBits {
        let mut mask = Bits::zeros(key.len());
        let firsts = self.0.iter().step_by(2).zip(dropped.iter());
        firsts
            .filter(|(_, is_dropped)| !is_dropped)
            .for_each(|(&first, _)| mask.flip(first as usize));
        let kept = SecretBits::from(key.expose().select(0, &mask));

        let bits = self.0.len() as u64;
        let dropped = dropped.count_ones() as u64;
        party.counts.dropped_pairs = Some(dropped);
        party.counts.labels.key_bases = None;
        // A pair's parities differ with probability 2p(1 - p).
        let agreement = (1.0 - 4.0 * dropped as f64 / bits.max(1) as f64).max(0.0);
        party.counts.error_rate = (dropped > 0).then(|| (1.0 - agreement.sqrt()) / 2.0);
        party.counts.key_bits = bits;
        party.record.kept_mask = Some(mask);
        kept
    }
}
