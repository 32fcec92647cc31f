//! The order of Alice's steps P2 to P7. Each state is consumed by one message.

use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::Arc;

use super::block::{Wire, unexpected};
use super::data::Data;
use super::p5_verify::{Attempts, Verdict};
use super::p7_amplify::Hashed;
use super::party::Party;
use super::{Abort, Recent, p2_sift, p3_test, p4_reconcile, p5_verify, p7_amplify};

pub(super) enum Alice {
    Sifting(p2_sift::Alice, Arc<Recent>),
    Testing(p3_test::Alice),
    Reconciling(p4_reconcile::Alice, Attempts),
    Verifying(p5_verify::Alice),
}

impl Alice {
    /// Events wait for Bob's detections. Sifted bits skip P2.
    pub(super) fn start(party: &mut Party, data: Data, recent: Arc<Recent>) -> Result<Self, Abort> {
        Ok(match data {
            Data::Events(batches) => Self::Sifting(p2_sift::Alice(batches), recent),
            Data::Sifted(bits) => {
                let sifted = p3_test::draw(party, bits)?;
                Self::Testing(p3_test::Alice::disclose(party, sifted, None, &recent)?)
            }
        })
    }

    pub(super) fn receive(
        self,
        party: &mut Party,
        bytes: &[u8],
    ) -> Result<ControlFlow<Hashed, Self>, Abort> {
        Ok(Continue(match (self, party.block.receive(bytes)?) {
            (Self::Sifting(state, recent), Wire::Detections(detections)) => {
                let (sifted, unsifted) = state.answer(party, &detections)?;
                Self::Testing(p3_test::Alice::disclose(party, sifted, Some(unsifted), &recent)?)
            }
            (Self::Testing(state), Wire::SampleReply(reply)) => {
                Self::Reconciling(state.compare(party, &reply)?, Attempts::default())
            }
            (Self::Reconciling(state, attempts), Wire::Query(query)) => {
                Self::Reconciling(state.answer(party, &query)?, attempts)
            }
            (Self::Reconciling(state, attempts), Wire::Corrected(_)) => {
                Self::Verifying(p5_verify::Alice::send_hash(party, state, attempts)?)
            }
            (Self::Verifying(state), Wire::Verdict(verdict)) => {
                match state.conclude(party, verdict)? {
                    Verdict::Unequal(state, attempts) => Self::Reconciling(state, attempts),
                    Verdict::Equal(equal, budget) => {
                        let length = budget.fix_length(party)?;
                        return p7_amplify::as_alice(party, equal, length).map(Break);
                    }
                }
            }
            (_, message) => return Err(unexpected(&message)),
        }))
    }
}
