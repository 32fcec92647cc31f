//! The order of Bob's steps P2 to P7. Each state is consumed by one message.

use std::ops::ControlFlow::{self, Break, Continue};

use super::channel::{Wire, unexpected};
use super::data::Data;
use super::p4_reconcile::Decoded;
use super::p5_verify::{Attempts, Verdict};
use super::p6_length::{self, Budget};
use super::p7_amplify::Hashed;
use super::party::Party;
use super::scheme::Steps;
use super::{
    Abort, health, p2_delays, p2_sift, p2_times, p3_fingerprints, p3_sample, p4_advantage,
    p4_probe, p4_reconcile, p5_verify, p6_verdict, p7_amplify,
};
use crate::bits::{Bits, SecretBits};

pub(super) enum Bob {
    Timing(p2_times::Bob),
    Sifting(p2_sift::Bob),
    CheckingDelays(p2_sift::Sifted),
    Sampling(p3_sample::Bob),
    Fingerprinting(p3_fingerprints::Bob),
    Pairing(p4_advantage::Bob),
    Probing(p4_probe::Bob),
    Reconciling(p4_reconcile::Bob, Attempts),
    Verifying(p5_verify::Bob),
    Amplifying(p7_amplify::Bob),
}

impl Bob {
    /// Begins the block. With events he announces his detections, and with sifted bits he skips P2.
    pub(super) fn start(party: &mut Party, data: Data) -> Result<Self, Abort> {
        Ok(match data {
            Data::Events(batches) if party.plan.kind.has_times() => {
                Self::Timing(p2_times::Bob::announce(party, batches))
            }
            Data::Events(batches) => Self::Sifting(p2_sift::Bob::announce(party, batches)?),
            Data::Announced(announced) => {
                Self::Sifting(p2_sift::Bob::tell_bases(party, announced, Default::default())?)
            }
            Data::Thinned(_) => return Err(Data::of_the_other_side()),
            Data::Sifted(sifted) => Self::sifted(party, sifted, None),
        })
    }

    pub(super) fn receive(
        self,
        party: &mut Party,
        bytes: Vec<u8>,
    ) -> Result<ControlFlow<Hashed, Self>, Abort> {
        Ok(Continue(match (self, party.channel.receive(bytes)?) {
            (Self::Timing(state), Wire::Matches(matches)) => {
                let batches = state.keep(party, &matches)?;
                Self::Sifting(p2_sift::Bob::announce(party, batches)?)
            }
            (Self::Sifting(state), Wire::Bases(bases)) if party.plan.kind.has_times() => {
                Self::CheckingDelays(state.sift(party, &bases)?)
            }
            (Self::CheckingDelays(sifted), Wire::Delays(verdict)) => {
                p2_delays::note(party, verdict);
                Self::sifted(party, sifted.bits, Some(sifted.mask))
            }
            (Self::Sifting(state), Wire::Bases(bases)) => {
                let p2_sift::Sifted { bits, mask, .. } = state.sift(party, &bases)?;
                Self::sifted(party, bits, Some(mask))
            }
            (Self::Timing(_), Wire::Unhealthy(_)) => return Err(p2_times::refused_as_a_repeat()),
            (
                Self::Sampling(_) | Self::Fingerprinting(_) | Self::Reconciling(..),
                Wire::Unhealthy(_),
            ) => {
                return Err(health::refused_by_alice());
            }
            (Self::Sampling(state), Wire::Sample(sample)) => {
                Self::Reconciling(state.compare(party, &sample)?, Attempts::default())
            }
            (Self::Fingerprinting(state), Wire::Sample(sample)) => {
                let key = state.compare(party, &sample)?;
                if party.scheme.steps().distils_advantage() {
                    Self::Pairing(p4_advantage::Bob(key))
                } else {
                    Self::reconcile_untested(party, key)?
                }
            }
            (Self::Pairing(state), Wire::Pairs(pairs)) => {
                let key = state.keep(party, &pairs)?;
                Self::reconcile_untested(party, key)?
            }
            (Self::Probing(state), Wire::Parities(bits)) => state.compare(party, &bits)?.into(),
            (Self::Reconciling(state, attempts), Wire::Parities(parities)) => {
                match state.decode(party, &parities)? {
                    Decoded::Partly(state) => Self::Reconciling(state, attempts),
                    Decoded::Wholly(state) => Self::Verifying(p5_verify::Bob(state, attempts)),
                    Decoded::Hopeless(key) => Self::Probing(p4_probe::Bob::give_up(party, key)),
                }
            }
            (Self::Verifying(state), Wire::Verify(verify)) => match state.check(party, &verify)? {
                Verdict::Unequal(state, attempts) => Self::Reconciling(state, attempts),
                Verdict::Equal(equal) => {
                    let length = p6_length::fix(party, equal.located.as_ref())?;
                    Self::Amplifying(p7_amplify::Bob(equal, length))
                }
            },
            (Self::Amplifying(state), Wire::Amplify(amplify)) => {
                p6_verdict::follow(party, &amplify)?;
                return state.hash(party, &amplify).map(Break);
            }
            (_, message) => return Err(unexpected(&message)),
        }))
    }

    /// Enters P3. With events, `mask` is the one that sifting has left in [`p2_sift::Sifted`].
    fn sifted(party: &Party, sifted: SecretBits, mask: Option<Bits>) -> Self {
        match party.scheme.steps() {
            Steps::AfterCorrection { .. } => {
                Self::Fingerprinting(p3_fingerprints::Bob { sifted, bases: mask })
            }
            Steps::Sample { .. } => Self::Sampling(p3_sample::Bob { sifted, mask }),
        }
    }

    fn reconcile_untested(party: &mut Party, key: SecretBits) -> Result<Self, Abort> {
        let budget = Budget::unless_empty(party)?;
        Ok(p4_probe::Bob::begin(party, key, budget).into())
    }
}

impl From<p4_probe::Next> for Bob {
    fn from(next: p4_probe::Next) -> Self {
        match next {
            p4_probe::Next::Probing(state) => Self::Probing(state),
            p4_probe::Next::Reconciling(state) => Self::Reconciling(state, Attempts::default()),
        }
    }
}
