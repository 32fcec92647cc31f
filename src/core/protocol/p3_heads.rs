//! P3 under `whole`: there is no test. Alice checks her source, and both disclose the heads by which
//! she will know a replay. Heads are picked by place alone, and are left out of every count.

use super::block::Wire;
use super::health::{self, BatchStarts, MAX_PREFIXES, PREFIX_BITS, Unsifted};
use super::p2_sift::Sifted;
use super::p3_test::{refuse, split};
use super::party::Party;
use super::{Abort, Recent, device_tests, sample};
use crate::bits::{Bits, SecretBits};
use crate::proto;

/// A block gets one more head for so many bits, so that heads cost it about 0.2% at most.
const BITS_FOR_A_HEAD: usize = 1 << 16;

/// She has disclosed her heads, and waits for Bob's.
pub(super) struct Alice {
    heads: Bits,
    key: SecretBits,
}

/// He waits for Alice's heads.
pub(super) struct Bob {
    pub(super) sifted: SecretBits,
    /// With events.
    pub(super) bases: Option<Bits>,
}

/// How many bits a link may set aside in a block of so many sifted `bits` or detections.
///
/// The number of heads follows from the setting `block_bits`, and not from the block's own length.
/// Where the devices sift, Eve chooses that length with hindsight.
pub fn plan_head_bits(block_bits: usize, bits: usize) -> usize {
    let heads = (1 + block_bits / BITS_FOR_A_HEAD).min(MAX_PREFIXES);
    // A block has no room for more in any case.
    PREFIX_BITS * heads.min(bits / PREFIX_BITS)
}

/// Alice: finds the heads of bits that the devices sifted.
pub(super) fn locate(party: &Party, bits: SecretBits) -> Sifted {
    let lengths: Vec<_> = party.plan.batches.iter().map(|batch| batch.bits).collect();
    let in_prefixes = health::in_prefixes(&lengths, party.plan.test_bits);
    Sifted { bits, mask: Bits::default(), starts: party.plan.starts(), in_prefixes }
}

impl Alice {
    /// Discloses her heads, unless her source is unhealthy or the block is an old one.
    pub(super) fn disclose(
        party: &mut Party,
        sifted: Sifted,
        unsifted: Option<Unsifted>,
        recent: &Recent,
    ) -> Result<Self, Abort> {
        let _step = tracing::debug_span!("P3 test").entered();
        let Sifted { bits, mask: bases, starts, in_prefixes } = sifted;
        let refusal = health::verdict(
            &bits,
            &starts,
            unsifted.as_ref(),
            party.plan.settings.most_bias(),
            &*party.entropy,
        )?;
        let pulses = unsifted.as_ref().map(|unsifted| unsifted.pulses.batches());
        let own = BatchStarts { bits: bits.expose(), positions: &starts, pulses };
        let earlier = recent.admit_prefixes(party.plan.block, &own, party.plan.test_bits);
        if let Some(refusal) = refusal.or(earlier.map(health::replayed)) {
            return Err(refuse(party, refusal));
        }
        let mut mask = Bits::zeros(bits.len());
        let places =
            starts.iter().zip(in_prefixes).flat_map(|(&start, count)| start..start + count);
        places.for_each(|place| mask.flip(place));
        let gaps = sample::to_gaps(&mask);
        let (heads, key) =
            set_aside(party, bits, mask, party.plan.kind.has_events().then_some(bases));
        party.block.send(Wire::Sample(proto::Sample { gaps, bits: heads.to_packed() }));
        // That she goes on is the source-health verdict.
        party.block.charge(1);
        Ok(Self { heads, key })
    }

    /// Gives her key bits.
    pub(super) fn compare(
        self,
        party: &mut Party,
        reply: &proto::SampleReply,
    ) -> Result<SecretBits, Abort> {
        conclude(party, &self.heads, &Bits::from_packed(&reply.bits, self.heads.len())?)?;
        Ok(self.key)
    }
}

impl Bob {
    /// Gives his key bits.
    pub(super) fn compare(
        self,
        party: &mut Party,
        sample: &proto::Sample,
    ) -> Result<SecretBits, Abort> {
        let _step = tracing::debug_span!("P3 test").entered();
        // That Alice goes on is the source-health verdict.
        party.block.charge(1);
        let mask = sample::from_gaps(&sample.gaps, self.sifted.len())?;
        if mask.count_ones() > party.plan.test_bits {
            return Err(Abort::malformed("it sets more bits aside than was agreed"));
        }
        let alices = Bits::from_packed(&sample.bits, mask.count_ones())?;
        let (heads, key) = set_aside(party, self.sifted, mask, self.bases);
        let spare = device_tests::take_spare(party);
        party.block.send(Wire::SampleReply(proto::SampleReply { bits: heads.to_packed(), spare }));
        conclude(party, &alices, &heads)?;
        Ok(key)
    }
}

/// Gives the heads, which become public, and the key bits, which it counts by basis and intensity.
fn set_aside(
    party: &mut Party,
    sifted: SecretBits,
    mask: Bits,
    bases: Option<Bits>,
) -> (Bits, SecretBits) {
    party.counts.labels.key_bases = bases.map(|bases| bases.without(&mask));
    party.counts.labels.key_intensities = party.counts.labels.key_intensities.without(&mask);
    let (heads, key) = split(party, sifted, mask);
    party.counts.disclosed_bits = heads.len() as u64;
    party.counts.key_bits = key.len() as u64;
    party.scheme.count_bits(&party.counts);
    (heads, key)
}

fn conclude(party: &mut Party, alices: &Bits, bobs: &Bits) -> Result<(), Abort> {
    let mut errors = bobs.clone();
    errors.xor_assign(alices);
    party.counts.disclosed_errors = errors.count_ones() as u64;
    party.scheme.count_disclosed_errors(&party.counts, &errors)
}
