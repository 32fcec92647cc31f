//! The order of Bob's steps P2 to P7. Each state is consumed by one message.

use std::ops::ControlFlow::{self, Break, Continue};

use super::block::{Wire, unexpected};
use super::data::Data;
use super::p4_reconcile::Decoded;
use super::p5_verify::{Attempts, Verdict};
use super::p7_amplify::Hashed;
use super::party::Party;
use super::{Abort, health, p2_sift, p3_test, p4_reconcile, p5_verify, p7_amplify};

pub(super) enum Bob {
    Sifting(p2_sift::Bob),
    Testing(p3_test::Bob),
    Reconciling(p4_reconcile::Bob, Attempts),
    Verifying(p5_verify::Bob),
    Amplifying(p7_amplify::Bob),
}

impl Bob {
    /// Sifted bits skip P2.
    pub(super) fn start(party: &mut Party, data: Data) -> Result<Self, Abort> {
        Ok(match data {
            Data::Events(batches) => Self::Sifting(p2_sift::Bob::announce(party, batches)?),
            Data::Sifted(sifted) => Self::Testing(p3_test::Bob { sifted, mask: None }),
        })
    }

    pub(super) fn receive(
        self,
        party: &mut Party,
        bytes: &[u8],
    ) -> Result<ControlFlow<Hashed, Self>, Abort> {
        Ok(Continue(match (self, party.block.receive(bytes)?) {
            (Self::Sifting(state), Wire::Bases(bases)) => {
                let p2_sift::Sifted { bits, mask, .. } = state.sift(party, &bases)?;
                Self::Testing(p3_test::Bob { sifted: bits, mask: Some(mask) })
            }
            (Self::Testing(_) | Self::Reconciling(..), Wire::Unhealthy(_)) => {
                return Err(health::refused_by_alice());
            }
            (Self::Testing(state), Wire::Sample(sample)) => {
                Self::Reconciling(state.compare(party, &sample)?, Attempts::default())
            }
            (Self::Reconciling(state, attempts), Wire::Parities(parities)) => {
                match state.decode(party, &parities)? {
                    Decoded::Partly(state) => Self::Reconciling(state, attempts),
                    Decoded::Wholly(state) => Self::Verifying(p5_verify::Bob(state, attempts)),
                }
            }
            (Self::Verifying(state), Wire::Verify(verify)) => match state.judge(party, &verify)? {
                Verdict::Unequal(state, attempts) => Self::Reconciling(state, attempts),
                Verdict::Equal(equal, budget) => {
                    Self::Amplifying(p7_amplify::Bob(equal, budget.fix_length(party)?))
                }
            },
            (Self::Amplifying(state), Wire::Amplify(amplify)) => {
                return state.hash(party, &amplify).map(Break);
            }
            (_, message) => return Err(unexpected(&message)),
        }))
    }
}
