//! Alice's steps P2 to P7. Each state is consumed by one message.

use std::sync::Arc;

use super::block::{Block, Wire, unexpected};
use super::health::{self, Recent, Unsifted};
use super::session::{Data, Hashed, State};
use super::sift::{self, Sifted};
use super::verify::{self, Verified};
use super::{Abort, sample};
use crate::bits::{Bits, SecretBits};
use crate::events::Events;
use crate::proto;
use crate::reconcile::Discloser;

pub(super) enum Alice {
    Sifting(Sifting),
    Testing(Testing),
    Reconciling(Reconciling),
    Verifying(Verifying),
}

pub(super) struct Sifting {
    batches: Vec<Events>,
    recent: Arc<Recent>,
}

pub(super) struct Testing {
    /// The source-health verdict, if it is no. It is given after the test, so that both reports have its counts.
    refusal: Option<Abort>,
    test: Bits,
    key: SecretBits,
}

pub(super) struct Reconciling {
    key: SecretBits,
    discloser: Discloser,
}

pub(super) struct Verifying(Reconciling);

impl Alice {
    /// Events wait for Bob's detections. For sifted bits she draws the test places, once.
    pub(super) fn start(
        block: &mut Block,
        data: Data,
        recent: Arc<Recent>,
    ) -> Result<State, Abort> {
        let bits = match data {
            Data::Events(batches) => {
                return Ok(State::Alice(Self::Sifting(Sifting { batches, recent })));
            }
            Data::Sifted(bits) => bits,
        };
        let mask = sample::draw_mask(bits.len(), block.plan.test_bits, &*block.entropy)?;
        let lengths = block.plan.batches.iter().map(|batch| batch.bits);
        let starts = lengths.scan(0, |end, bits| Some(std::mem::replace(end, *end + bits)));
        let sifted = Sifted { bits, mask, starts: starts.collect() };
        disclose_test(block, sifted, None, &recent)
    }

    pub(super) fn receive(self, block: &mut Block, message: Wire) -> Result<State, Abort> {
        match (self, message) {
            (Self::Sifting(state), Wire::Detections(detections)) => {
                let (sifted, unsifted) = sift::answer(block, state.batches, &detections)?;
                disclose_test(block, sifted, Some(unsifted), &state.recent)
            }
            (Self::Testing(state), Wire::SampleReply(reply)) => state.compare(block, &reply),
            (Self::Reconciling(state), Wire::Query(query)) => state.answer(block, &query),
            (Self::Reconciling(state), Wire::Corrected(_)) => state.send_hash(block),
            (Self::Verifying(state), Wire::Verdict(verdict)) => state.conclude(block, verdict),
            (_, message) => Err(unexpected(&message)),
        }
    }
}

/// P3: discloses her bits at the test places, unless they show that the block is an old one.
fn disclose_test(
    block: &mut Block,
    sifted: Sifted,
    unsifted: Option<Unsifted>,
    recent: &Recent,
) -> Result<State, Abort> {
    let _step = tracing::debug_span!("P3 test").entered();
    let refusal =
        health::verdict(&sifted.bits, &sifted.starts, unsifted.as_ref(), &*block.entropy)?;
    let gaps = if block.plan.has_events { Vec::new() } else { sample::to_gaps(&sifted.mask) };
    let (test, key) = block.split(sifted.bits, sifted.mask);
    let number = block.plan.block;
    let pulses = unsifted.map(|unsifted| unsifted.pulses);
    let places = &block.record.test_mask;
    if let Some(earlier) = recent.admit(number, places, &test, &sifted.starts, pulses.as_ref()) {
        drop(SecretBits::from(test));
        return refuse(block, health::replayed(earlier));
    }
    block.send(Wire::Sample(proto::Sample { gaps, bits: test.to_packed() }));
    // Whether she goes on after the test is the source-health verdict.
    block.charge(1);
    Ok(State::Alice(Alice::Testing(Testing { refusal, test, key })))
}

fn refuse(block: &mut Block, refusal: Abort) -> Result<State, Abort> {
    block.send(Wire::Unhealthy(proto::Unhealthy {}));
    Err(refusal)
}

impl Testing {
    fn compare(self, block: &mut Block, reply: &proto::SampleReply) -> Result<State, Abort> {
        let _step = tracing::debug_span!("P3 test").entered();
        let bobs = Bits::from_packed(&reply.bits, self.test.len())?;
        let setup = block.conclude_test(&self.test, &bobs)?;
        if let Some(refusal) = self.refusal {
            return refuse(block, refusal);
        }
        let discloser = Discloser::new(block.plan.settings.reconciler, &setup);
        Ok(State::Alice(Alice::Reconciling(Reconciling { key: self.key, discloser })))
    }
}

impl Reconciling {
    fn answer(mut self, block: &mut Block, query: &proto::Query) -> Result<State, Abort> {
        let _step = tracing::debug_span!("P4 reconcile").entered();
        let parities = self.discloser.answer(&query.query, self.key.expose())?;
        block.send(Wire::Parities(proto::Parities { bits: parities.to_packed() }));
        block.count_parities(parities.len())?;
        Ok(State::Alice(Alice::Reconciling(self)))
    }

    /// P5: the seed is drawn only now that Bob's correction is fixed.
    fn send_hash(self, block: &mut Block) -> Result<State, Abort> {
        let _step = tracing::debug_span!("P5 verify").entered();
        let seed: verify::Seed = [block.entropy.array()?, block.entropy.array()?];
        let hash = verify::hash(&self.key, &seed, block.verification_bits());
        let message = proto::Verify { seed: seed.concat(), hash: hash.expose().to_packed() };
        block.send(Wire::Verify(message));
        block.charge(hash.len());
        Ok(State::Alice(Alice::Verifying(Verifying(self))))
    }
}

impl Verifying {
    fn conclude(self, block: &mut Block, verdict: proto::Verdict) -> Result<State, Abort> {
        let verified = Verified::by_verdict(verdict.equal);
        block.count_verdict(verdict)?;
        let Some(verified) = verified else {
            return Ok(State::Alice(Alice::Reconciling(self.0)));
        };
        let Reconciling { key, discloser } = self.0;
        // The hash can then take its memory.
        drop(discloser);
        let seed_bits = block.fix_length()?;
        let seed = block.entropy.bits(seed_bits)?;
        let secret_bits = block.report.secret_bits;
        block.send(Wire::Amplify(proto::Amplify { seed: seed.to_packed(), secret_bits }));
        Ok(State::Signing(Hashed { secret: block.amplify(key, seed)?, verified }))
    }
}
