//! P3 test: both disclose their bits at the test places, and count the errors there.
//!
//! With events the test is a whole basis. For sifted bits Alice draws the places, once.

use super::block::Wire;
use super::health::{self, BatchStarts, Unsifted};
use super::p2_sift::Sifted;
use super::p6_length::Budget;
use super::party::Party;
use super::{Abort, Reason, Recent, device_tests, p4_reconcile, p5_verify, sample};
use crate::bits::{Bits, SecretBits};
use crate::length::binary_entropy;
use crate::proto;
use crate::reconcile::Setup;

/// She has disclosed her test bits, and waits for Bob's.
pub(super) struct Alice {
    /// The source-health verdict, if it is no. It is given after the test, so that both reports have its counts.
    refusal: Option<Abort>,
    test: Bits,
    key: SecretBits,
}

/// He waits for Alice's test bits.
pub(super) struct Bob {
    pub(super) sifted: SecretBits,
    /// With events, the bases have fixed it.
    pub(super) mask: Option<Bits>,
}

/// Alice: picks the test places of bits that the devices sifted.
pub(super) fn draw(party: &Party, bits: SecretBits) -> Result<Sifted, Abort> {
    let mask = sample::draw_mask(bits.len(), party.plan.test_bits, &*party.entropy)?;
    Ok(Sifted { bits, mask, starts: party.plan.starts(), in_prefixes: Vec::new() })
}

impl Alice {
    /// Discloses her bits at the test places, unless they show that the block is an old one.
    pub(super) fn disclose(
        party: &mut Party,
        sifted: Sifted,
        unsifted: Option<Unsifted>,
        recent: &Recent,
    ) -> Result<Self, Abort> {
        let _step = tracing::debug_span!("P3 test").entered();
        let Sifted { bits, mask, starts, .. } = sifted;
        let refusal = health::verdict(
            &bits,
            &starts,
            unsifted.as_ref(),
            party.plan.settings.most_bias(),
            &*party.entropy,
        )?;
        let pulses = unsifted.map(|unsifted| unsifted.pulses);
        let batches = pulses.as_ref().map(|pulses| pulses.batches());
        let earlier = recent.repeated_prefix(&BatchStarts {
            bits: bits.expose(),
            positions: &starts,
            pulses: batches,
        });
        let gaps = if party.plan.kind.has_events() { Vec::new() } else { sample::to_gaps(&mask) };
        let (test, key) = split(party, bits, mask);
        let number = party.plan.block;
        let places = &party.record.test_mask;
        if let Some(earlier) =
            earlier.or_else(|| recent.admit(number, places, &test, &starts, pulses.as_ref()))
        {
            drop(SecretBits::from(test));
            return Err(refuse(party, health::replayed(earlier)));
        }
        party.block.send(Wire::Sample(proto::Sample { gaps, bits: test.to_packed() }));
        // Whether she goes on after the test is the source-health verdict.
        party.block.charge(1);
        Ok(Self { refusal, test, key })
    }

    pub(super) fn compare(
        self,
        party: &mut Party,
        reply: &proto::SampleReply,
    ) -> Result<p4_reconcile::Alice, Abort> {
        let _step = tracing::debug_span!("P3 test").entered();
        let bobs = Bits::from_packed(&reply.bits, self.test.len())?;
        let (setup, budget) = conclude(party, &self.test, &bobs)?;
        if let Some(refusal) = self.refusal {
            return Err(refuse(party, refusal));
        }
        Ok(p4_reconcile::Alice::new(party, self.key, &setup, budget))
    }
}

impl Bob {
    pub(super) fn compare(
        self,
        party: &mut Party,
        sample: &proto::Sample,
    ) -> Result<p4_reconcile::Bob, Abort> {
        let _step = tracing::debug_span!("P3 test").entered();
        // Whether Alice goes on after the test is the source-health verdict.
        party.block.charge(1);
        let drawn = || sample::from_gaps(&sample.gaps, self.sifted.len());
        let mask = self.mask.map_or_else(drawn, Ok)?;
        let test_bits = party.counts.disclosed_bits as usize;
        if mask.count_ones() != test_bits {
            return Err(Abort::malformed("its test is not of the agreed size"));
        }
        let alices = Bits::from_packed(&sample.bits, test_bits)?;
        let (test, key) = split(party, self.sifted, mask);
        let spare = device_tests::take_spare(party);
        party.block.send(Wire::SampleReply(proto::SampleReply { bits: test.to_packed(), spare }));
        let (setup, budget) = conclude(party, &alices, &test)?;
        Ok(p4_reconcile::Bob::begin(party, key, &setup, budget))
    }
}

/// Gives the test bits, which become public, and the key bits.
pub(super) fn split(party: &mut Party, sifted: SecretBits, mask: Bits) -> (Bits, SecretBits) {
    let (test, key) = sifted.expose().partition(&mask);
    party.record.test_mask = mask;
    (test, key.into())
}

/// Checks the disclosed bits, bounds the phase errors, and aborts if even ideal correction would
/// leave no key.
fn conclude(party: &mut Party, alices: &Bits, bobs: &Bits) -> Result<(Setup, Budget), Abort> {
    let key_bits = party.key_bits();
    let test_bits = alices.len();
    let mut errors = bobs.clone();
    errors.xor_assign(alices);
    let test_errors = errors.count_ones();
    party.counts.disclosed_errors = test_errors as u64;
    party.counts.error_rate = (test_errors > 0).then(|| party.counts.disclosed_error_rate());
    party.scheme.count_disclosed_errors(&party.counts, &errors)?;
    let budget = Budget::new(party);
    // A test of the other basis says nothing of the key's own errors: there may be none.
    let rate = if party.plan.kind.has_events() { 0.0 } else { party.counts.disclosed_error_rate() };
    let ideal = key_bits as f64 * binary_entropy(rate);
    let left = budget.check(party, ideal as usize + p5_verify::disclosed_bits(party));

    let tally = party.counts.labels.test_intensities.tally(alices);
    let too_noisy = left.as_ref().err().filter(|abort| abort.reason == Reason::ErrorRate);
    health::check_test(&tally, party.plan.kind.has_events()).map_err(|mut abort| {
        if let Some(other) = too_noisy {
            abort.message = format!("{} {}", abort.message, other.message);
        }
        abort
    })?;
    if too_noisy.is_none() {
        party.findings.note(health::mild_bias(&tally, alices, &errors));
    }
    left?;
    Ok((Setup { test_bits, test_errors, ..party.setup() }, budget))
}

/// Tells Bob that she refuses, but not why.
pub(super) fn refuse(party: &mut Party, refusal: Abort) -> Abort {
    party.block.send(Wire::Unhealthy(proto::Unhealthy {}));
    refusal
}
