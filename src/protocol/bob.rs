//! Bob's steps P2 to P7. Each state is consumed by one message.

use super::block::{Block, Wire, unexpected};
use super::sample::from_gaps;
use super::session::{Data, Hashed, State};
use super::sift::{self, Announced};
use super::verify::{self, Verified};
use super::{Abort, health};
use crate::bits::{Bits, SecretBits};
use crate::proto;
use crate::reconcile::Corrector;

pub(super) enum Bob {
    Sifting(Announced),
    Testing(Testing),
    Reconciling(Reconciling),
    Verifying(Verifying),
    Amplifying(Amplifying),
}

pub(super) struct Testing {
    sifted: SecretBits,
    /// With events, the bases have fixed it.
    mask: Option<Bits>,
}

pub(super) struct Reconciling {
    /// Uncorrected until P5 has passed.
    key: SecretBits,
    corrector: Box<Corrector>,
}

pub(super) struct Verifying(Reconciling);

pub(super) struct Amplifying {
    key: SecretBits,
    verified: Verified,
}

impl Bob {
    pub(super) fn start(block: &mut Block, data: Data) -> Result<State, Abort> {
        Ok(State::Bob(match data {
            Data::Sifted(sifted) => Self::Testing(Testing { sifted, mask: None }),
            Data::Events(batches) => Self::Sifting(sift::announce(block, batches)?),
        }))
    }

    pub(super) fn receive(self, block: &mut Block, message: Wire) -> Result<State, Abort> {
        match (self, message) {
            (Self::Sifting(state), Wire::Bases(bases)) => {
                let sift::Sifted { bits, mask, .. } = state.sift(block, &bases)?;
                Ok(State::Bob(Self::Testing(Testing { sifted: bits, mask: Some(mask) })))
            }
            (Self::Testing(_) | Self::Reconciling(_), Wire::Unhealthy(_)) => {
                Err(health::refused_by_alice())
            }
            (Self::Testing(state), Wire::Sample(sample)) => state.compare(block, &sample),
            (Self::Reconciling(state), Wire::Parities(parities)) => state.decode(block, &parities),
            (Self::Verifying(state), Wire::Verify(verify)) => state.judge(block, &verify),
            (Self::Amplifying(state), Wire::Amplify(amplify)) => state.hash(block, &amplify),
            (_, message) => Err(unexpected(&message)),
        }
    }
}

impl Testing {
    fn compare(self, block: &mut Block, sample: &proto::Sample) -> Result<State, Abort> {
        let _step = tracing::debug_span!("P3 test").entered();
        // Whether Alice goes on after the test is the source-health verdict.
        block.charge(1);
        let drawn = || from_gaps(&sample.gaps, self.sifted.len());
        let (mask, test_bits) =
            (self.mask.map_or_else(drawn, Ok)?, block.report.test_bits as usize);
        if mask.count_ones() != test_bits {
            return Err(Abort::malformed("its test is not of the agreed size"));
        }
        let alices = Bits::from_packed(&sample.bits, test_bits)?;
        let (test, key) = block.split(self.sifted, mask);
        block.send(Wire::SampleReply(proto::SampleReply { bits: test.to_packed() }));
        let setup = block.conclude_test(&alices, &test)?;
        let (corrector, query) = Corrector::new(block.plan.settings.reconciler, &setup);
        Ok(Reconciling { key, corrector: Box::new(corrector) }.ask(block, query))
    }
}

impl Reconciling {
    fn ask(self, block: &mut Block, query: Vec<u8>) -> State {
        block.send(Wire::Query(proto::Query { query }));
        State::Bob(Bob::Reconciling(self))
    }

    fn decode(mut self, block: &mut Block, parities: &proto::Parities) -> Result<State, Abort> {
        let _step = tracing::debug_span!("P4 reconcile").entered();
        let parities = Bits::from_packed(&parities.bits, self.corrector.answer_bits())?;
        block.count_parities(parities.len())?;
        if let Some(query) = self.corrector.absorb(&parities, self.key.expose())? {
            return Ok(self.ask(block, query));
        }
        block.send(Wire::Corrected(proto::Corrected {}));
        Ok(State::Bob(Bob::Verifying(Verifying(self))))
    }
}

impl Verifying {
    fn judge(self, block: &mut Block, verify: &proto::Verify) -> Result<State, Abort> {
        let _step = tracing::debug_span!("P5 verify").entered();
        let Self(mut state) = self;
        let (&[inner, outer], []) = verify.seed.as_chunks() else {
            return Err(Abort::malformed("its verification seed has the wrong length"));
        };
        let alices = Bits::from_packed(&verify.hash, block.verification_bits())?;
        block.charge(alices.len());

        let mut key = state.corrector.errors();
        let counts = block.count_errors(key.expose());
        key.expose_mut().xor_assign(state.key.expose());
        let verified = Verified::by_hash(verify::hash(&key, &[inner, outer], alices.len()), alices);
        let verdict = proto::Verdict { equal: verified.is_some(), ..counts };
        block.send(Wire::Verdict(verdict.clone()));
        block.count_verdict(verdict)?;

        let Some(verified) = verified else {
            let query = state.corrector.reopen()?;
            return Ok(state.ask(block, query));
        };
        block.fix_length()?;
        Ok(State::Bob(Bob::Amplifying(Amplifying { key, verified })))
    }
}

impl Amplifying {
    fn hash(self, block: &mut Block, amplify: &proto::Amplify) -> Result<State, Abort> {
        let seed_bits = block.fix_length()?;
        if amplify.secret_bits != block.report.secret_bits {
            return Err(Abort::malformed("its key length is not the one that the counts give"));
        }
        let secret = block.amplify(self.key, Bits::from_packed(&amplify.seed, seed_bits)?)?;
        Ok(State::Checking(Hashed { secret, verified: self.verified }))
    }
}
