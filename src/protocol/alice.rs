//! Alice's steps P3 to P7. Each state is consumed by one message.

use super::block::{Block, Wire, unexpected};
use super::session::{Hashed, State};
use super::verify::{self, Verified};
use super::{Abort, sample};
use crate::bits::{Bits, SecretBits};
use crate::proto;
use crate::reconcile::Discloser;

pub(super) enum Alice {
    Testing(Testing),
    Reconciling(Reconciling),
    Verifying(Verifying),
}

pub(super) struct Testing {
    test: Bits,
    key: SecretBits,
}

pub(super) struct Reconciling {
    key: SecretBits,
    discloser: Discloser,
}

pub(super) struct Verifying(Reconciling);

impl Alice {
    /// P3: draws the test places, once, and discloses her bits there.
    pub(super) fn start(block: &mut Block, sifted: SecretBits) -> Result<State, Abort> {
        let _step = tracing::debug_span!("P3 test").entered();
        let mask = sample::draw_mask(sifted.len(), block.plan.test_bits, &*block.entropy)?;
        let packed_mask = mask.to_packed();
        let (test, key) = block.split(sifted, mask);
        block.send(Wire::Sample(proto::Sample { mask: packed_mask, bits: test.to_packed() }));
        // That she goes on at all is the source-health verdict.
        block.charge(1);
        Ok(State::Alice(Self::Testing(Testing { test, key })))
    }

    pub(super) fn receive(self, block: &mut Block, message: Wire) -> Result<State, Abort> {
        match (self, message) {
            (Self::Testing(state), Wire::SampleReply(reply)) => state.compare(block, &reply),
            (Self::Reconciling(state), Wire::Query(query)) => state.answer(block, &query),
            (Self::Reconciling(state), Wire::Corrected(_)) => state.send_hash(block),
            (Self::Verifying(state), Wire::Verdict(verdict)) => state.conclude(block, verdict),
            (_, message) => Err(unexpected(&message)),
        }
    }
}

impl Testing {
    fn compare(self, block: &mut Block, reply: &proto::SampleReply) -> Result<State, Abort> {
        let _step = tracing::debug_span!("P3 test").entered();
        let bobs = Bits::from_packed(&reply.bits, self.test.len())?;
        let setup = block.conclude_test(&self.test, &bobs)?;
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
        if verdict.corrected_errors > block.report.key_bits {
            return Err(Abort::malformed("it claims more errors than there are bits"));
        }
        block.count_verdict(verdict.equal, verdict.corrected_errors)?;
        let Some(verified) = Verified::by_verdict(verdict.equal) else {
            return Ok(State::Alice(Alice::Reconciling(self.0)));
        };
        let seed_bits = block.fix_length()?;
        let seed = block.entropy.bits(seed_bits)?;
        let secret_bits = block.report.secret_bits;
        block.send(Wire::Amplify(proto::Amplify { seed: seed.to_packed(), secret_bits }));
        Ok(State::Signing(Hashed { secret: block.amplify(self.0.key, seed)?, verified }))
    }
}
