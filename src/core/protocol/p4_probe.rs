//! P4 for a block that has no sample: Bob asks for single key bits (a probe) where parities cannot tell
//! him what is wrong.
//!
//! Inverted bits have the right parity in every block of even length, so he first makes sure that
//! his are not. The same look finds unrelated bits, on which Cascade could spend hundreds of round
//! trips. And once a block is hopeless, he measures its error rate for the user. Every bit that he
//! sees is charged.

use super::channel::Wire;
use super::counts::Compared;
use super::p6_length::Budget;
use super::party::Party;
use super::{Abort, p4_reconcile};
use crate::bits::{Bits, SecretBits};
use crate::proto;

/// The size of the first probe. Even at a QBER of 12%, most of five bits differ only once in 70 blocks.
const GLANCE_BITS: usize = 5;
/// The size of the second probe. At such a QBER, three eighths of these bits hardly ever differ.
const LOOK_BITS: usize = 64;
/// The size of the last probe, which measures the QBER to within about half a percentage point.
const LAST_BITS: usize = 4096;
const MAX_PROBES: usize = 3;

/// Bob waits for the bits of a probe.
pub(super) struct Bob {
    key: SecretBits,
    /// The budget with which reconciliation will begin. It is `None` once he has given up.
    budget: Option<Budget>,
}

pub(super) enum Next {
    Probing(Bob),
    Reconciling(p4_reconcile::Bob),
}

/// Alice: discloses the bits of a probe.
pub(super) fn answer(
    party: &mut Party,
    key: &SecretBits,
    probe: &proto::Probe,
) -> Result<(), Abort> {
    let bits = probe.bits as usize;
    let is_allowed = !party.scheme.steps().has_sample() && party.probes.len() < MAX_PROBES;
    if !is_allowed || bits > key.len().min(LAST_BITS) {
        return Err(Abort::malformed("it asks for more single bits than it may"));
    }
    party.probes.push(bits);
    party.channel.send(Wire::Parities(proto::Parities {
        bits: probed(key.expose(), bits).expose().to_packed(),
    }));
    charge(party, bits);
    Ok(())
}

/// Says why the block ends, from Bob's errors in the last probe.
pub(super) fn conclude(party: &mut Party, hopeless: &proto::Hopeless) -> Abort {
    let bits = party.probes.last().copied().unwrap_or(0);
    let in_x = party
        .counts
        .labels
        .key_bases
        .as_ref()
        .map_or(0, |bases| probed(bases, bits).expose().count_ones());
    let z = Compared { errors: hopeless.z_errors.into(), bits: (bits - in_x) as u64 };
    let x = Compared { errors: hopeless.x_errors.into(), bits: in_x as u64 };
    if bits == 0 || z.errors > z.bits || x.errors > x.bits {
        return Abort::malformed("its errors do not fit its probe");
    }
    let rate = (z.errors + x.errors) as f64 / bits as f64;
    // After advantage distillation the dropped pairs have told the rate, unless the bits are inverted.
    let rate = party.counts.error_rate.filter(|_| rate < 0.6).unwrap_or(rate);
    party.counts.error_rate = Some(rate);
    party.scheme.explain_no_key(&party.counts, party.channel.leak_bits(), Some([z, x]))
}

impl Bob {
    /// Begins P4. If two thirds of the fingerprints' bits agree, he needs no probe and reconciles at once.
    pub(super) fn begin(party: &mut Party, key: SecretBits, budget: Budget) -> Next {
        let bits = party.counts.disclosed_bits as usize;
        let errors = party.counts.disclosed_errors as usize;
        let probe = match bits {
            ..GLANCE_BITS => GLANCE_BITS,
            _ if 3 * errors > bits => LOOK_BITS,
            _ => return reconcile(party, key, budget),
        };
        Next::Probing(Self { key, budget: Some(budget) }.ask(party, probe))
    }

    /// Measures the QBER for the user, once the parities have shown that no key can be left.
    pub(super) fn give_up(party: &mut Party, key: SecretBits) -> Self {
        Self { key, budget: None }.ask(party, LAST_BITS)
    }

    pub(super) fn compare(
        self,
        party: &mut Party,
        answer: &proto::Parities,
    ) -> Result<Next, Abort> {
        let bits = party.probes.last().copied().unwrap_or(0);
        let mut errors = Bits::from_packed(&answer.bits, bits)?;
        charge(party, bits);
        errors.xor_assign(probed(self.key.expose(), bits).expose());
        let Self { key, budget: Some(budget) } = self else {
            let in_x = |bases| errors.select(0, probed(bases, bits).expose()).count_ones() as u32;
            let x_errors = party.counts.labels.key_bases.as_ref().map_or(0, in_x);
            let hopeless =
                proto::Hopeless { z_errors: errors.count_ones() as u32 - x_errors, x_errors };
            party.channel.send(Wire::Hopeless(hopeless));
            return Err(conclude(party, &hopeless));
        };
        let most_errors = if bits == GLANCE_BITS { bits / 2 } else { bits * 3 / 8 };
        Ok(if errors.count_ones() <= most_errors {
            reconcile(party, key, budget)
        } else if bits == GLANCE_BITS && party.probes.len() == 1 {
            Next::Probing(Self { key, budget: Some(budget) }.ask(party, LOOK_BITS))
        } else {
            Next::Probing(Self::give_up(party, key))
        })
    }

    fn ask(self, party: &mut Party, bits: usize) -> Self {
        let bits = bits.min(self.key.len());
        party.probes.push(bits);
        party.channel.send(Wire::Probe(proto::Probe { bits: bits as u32 }));
        self
    }
}

/// Picks so many `bits` of a string, evenly spaced from its first.
pub(super) fn probed(string: &Bits, bits: usize) -> SecretBits {
    (0..bits).map(|count| string.get(count * (string.len() / bits))).collect::<Bits>().into()
}

fn reconcile(party: &mut Party, key: SecretBits, budget: Budget) -> Next {
    let setup = party.setup();
    Next::Reconciling(p4_reconcile::Bob::begin(party, key, &setup, budget))
}

fn charge(party: &mut Party, bits: usize) {
    party.channel.charge(bits);
    party.counts.round_trips += 1;
}
