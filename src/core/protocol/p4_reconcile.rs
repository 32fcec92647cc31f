//! P4 reconcile: Bob asks for parities of Alice's key bits until he has found his errors.
//!
//! [`crate::reconcile`] chooses the parities. Here each one is charged, on both sides.

use super::Abort;
use super::channel::Wire;
use super::p6_length::Budget;
use super::party::Party;
use crate::bits::{Bits, SecretBits};
use crate::proto;
use crate::reconcile::{Corrector, Discloser, Located, Setup};

/// Alice waits for a query, or for Bob to say that he has corrected his bits.
pub(super) struct Alice {
    pub(super) key: SecretBits,
    budget: Budget,
    discloser: Discloser,
}

/// Bob has sent a query, and waits for the parities.
pub(super) struct Bob(Correction);

/// Bob's guess at his errors, which P5 then verifies.
pub(super) struct Correction {
    /// His key bits as he received them, still with their errors.
    pub(super) key: SecretBits,
    budget: Budget,
    corrector: Box<Corrector>,
}

pub(super) enum Decoded {
    Partly(Bob),
    Wholly(Correction),
    /// The parities of a block with no sample have shown too many errors for a key. These are Bob's bits.
    Hopeless(SecretBits),
}

impl Alice {
    pub(super) fn new(party: &Party, key: SecretBits, setup: &Setup, budget: Budget) -> Self {
        Self { key, budget, discloser: Discloser::new(party.plan.settings.reconciler, setup) }
    }

    pub(super) fn answer(mut self, party: &mut Party, query: &proto::Query) -> Result<Self, Abort> {
        let _step = tracing::debug_span!("P4 reconcile").entered();
        let parities = self.discloser.answer(&query.query, self.key.expose())?;
        party.channel.send(Wire::Parities(proto::Parities { bits: parities.to_packed() }));
        charge(party, &parities, &self.budget)?;
        Ok(self)
    }

    pub(super) fn located(&self) -> Option<Located> {
        self.discloser.located()
    }
}

impl Bob {
    /// Sends the first query.
    pub(super) fn begin(party: &mut Party, key: SecretBits, setup: &Setup, budget: Budget) -> Self {
        let (corrector, query) = Corrector::new(party.plan.settings.reconciler, setup);
        Correction { key, budget, corrector: Box::new(corrector) }.ask(party, query)
    }

    pub(super) fn decode(
        self,
        party: &mut Party,
        parities: &proto::Parities,
    ) -> Result<Decoded, Abort> {
        let _step = tracing::debug_span!("P4 reconcile").entered();
        let Self(mut state) = self;
        let parities = Bits::from_packed(&parities.bits, state.corrector.answer_bits())?;
        charge(party, &parities, &state.budget)?;
        if let Some(query) = state.corrector.absorb(&parities, state.key.expose())? {
            let may_give_up = !party.scheme.steps().has_sample();
            if may_give_up && state.budget.is_hopeless(party, state.corrector.least_error_rate()) {
                return Ok(Decoded::Hopeless(state.key));
            }
            return Ok(Decoded::Partly(state.ask(party, query)));
        }
        party.channel.send(Wire::Corrected(proto::Corrected {}));
        Ok(Decoded::Wholly(state))
    }
}

impl Correction {
    /// Marks the key bits that he takes for wrong.
    pub(super) fn errors(&self) -> SecretBits {
        self.corrector.errors()
    }

    pub(super) fn located(&self) -> Option<Located> {
        self.corrector.located()
    }

    /// Asks for more parities, after P5 has failed.
    pub(super) fn reopen(mut self, party: &mut Party) -> Result<Bob, Abort> {
        let query = self.corrector.reopen()?;
        Ok(self.ask(party, query))
    }

    fn ask(self, party: &mut Party, query: Vec<u8>) -> Bob {
        party.channel.send(Wire::Query(proto::Query { query }));
        Bob(self)
    }
}

/// Counts one answer's leak, and stops a reconciliation that has used up the key. Without a sample that is
/// left to Bob, who alone can tell why.
fn charge(party: &mut Party, parities: &Bits, budget: &Budget) -> Result<(), Abort> {
    party.channel.charge(parities.len());
    party.counts.round_trips += 1;
    if party.scheme.steps().has_sample() { budget.check(party, 0) } else { Ok(()) }
}
