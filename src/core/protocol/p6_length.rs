//! P6 length: each side works out the key's length from its own counts, and sends nothing.
//!
//! [`crate::length`] has the formulas. P3 and P4 ask here too, so as to stop once no key can be left.

use super::party::Party;
use super::{Abort, Source, no_key};
use crate::length::whole::Counts;
use crate::length::{QubitCounts, binary_entropy, delta_cost};
use crate::proto::Imperfection;
use crate::reconcile::{Located, Reconciler};
use crate::secrecy::Code;

/// No rule gives a key above this error rate, though the errors of one basis alone may be as many.
const HOPELESS_RATE: f64 = 0.2;

/// From so many key bits on, a passive receiver that never clicks in both arms is suspect.
const BITS_FOR_A_CROSS_CLICK: u64 = 100_000;
const NO_CROSS_CLICKS: &str = "A receiver's events hold no click in both arms. If its device drops them, \
    eps_sec is not established: list each with the basis `both`.";

/// The key's length before any leak, for a hash family with delta = 1.
pub(super) struct Budget {
    bits: u64,
    /// The part of `eps_sec` against which a larger delta is charged.
    distance: f64,
    /// Under `whole` and until P5, `bits` is only a hope: that the error rate is no higher than this.
    error_rate: f64,
}

/// The key's length, now that nothing more will be disclosed.
pub(super) struct Length {
    /// What the hash puts out.
    pub(super) hash_bits: usize,
    /// That, rounded down to whole bytes.
    pub(super) secret_bits: usize,
    /// The whole seed that the family needs for it.
    pub(super) seed_bits: usize,
}

impl Budget {
    /// Under `sample`. Impossible counts, such as an empty basis, give 0.
    ///
    /// Until P5 the key basis's errors stand at 0, where the length is at its largest.
    pub(super) fn of_counts(party: &mut Party) -> Self {
        let settings = &party.plan.settings;
        let report = &mut party.report;
        let bits = match (&settings.source, &mut report.decoy) {
            (Source::Decoy(source), Some(counts)) => {
                counts.length(source, 1, settings.eps_sec).map_or(0, |length| {
                    counts.singles_key = length.singles_key;
                    counts.phase_error_rate = length.phase_error_rate;
                    length.secret_bits(0)
                })
            }
            _ => QubitCounts::new(report.key_bits, report.test_bits, report.test_errors)
                .and_then(|counts| counts.length(settings.eps_sec))
                .map_or(0, |length| length.secret_bits(0)),
        };
        Self { bits, distance: settings.eps_sec, error_rate: 0.0 }
    }

    /// Under `whole`, before P4: aborts if even a block with no errors would give no key.
    pub(super) fn without_errors(party: &Party) -> Result<Self, Abort> {
        let budget = Self::hoped(party, 0.0);
        budget.check(party, 0).map(|()| budget)
    }

    /// Aborts if `more_leak`, on top of what has been disclosed, would leave no key.
    pub(super) fn check(&self, party: &Party, more_leak: usize) -> Result<(), Abort> {
        self.hash_bits_after(party, more_leak).map(drop)
    }

    /// Under `whole`: whether no key can be left if the errors are at least as many as `least_rate`.
    pub(super) fn is_hopeless(&mut self, party: &Party, least_rate: f64) -> bool {
        if !party.plan.settings.is_whole() {
            return false;
        }
        // Working the length out takes time, so it waits until the rate has moved.
        if !(self.error_rate..=1.02 * self.error_rate).contains(&least_rate) {
            *self = Self::hoped(party, least_rate);
        }
        let ideal = party.key_bits() as f64 * binary_entropy(self.error_rate);
        least_rate > HOPELESS_RATE || self.bits <= party.block.leak_bits().max(ideal as u64)
    }

    /// P5 has passed, and has given the errors, on which all but a qubit source's sample depends.
    pub(super) fn fix_length(
        self,
        party: &mut Party,
        located: Option<&Located>,
    ) -> Result<Length, Abort> {
        let budget = match party.report.decoy {
            _ if party.plan.settings.is_whole() => Self::of_errors(party, located)?,
            Some(_) => Self::of_counts(party),
            None => self,
        };
        let hash_bits = budget.hash_bits_after(party, 0)?;
        let secret_bits = hash_bits / 8 * 8;
        party.record.hash_bits = hash_bits;
        party.report.secret_bits = secret_bits as u64;
        let seed_bits = party.plan.settings.family.seed_bits(party.key_bits(), hash_bits)?;
        Ok(Length { hash_bits, secret_bits, seed_bits })
    }

    /// The length of `whole`. Only `located` earns the refund, and a B step has no rule without it.
    fn of_errors(party: &mut Party, located: Option<&Located>) -> Result<Self, Abort> {
        party.whole.counts.located = located.is_some();
        let counts = &party.whole.counts;
        let leak_bits = party.block.leak_bits();
        if counts.refund_bits() > leak_bits || (counts.dropped_pairs.is_some() && !counts.located) {
            return Err(Abort::malformed("it has corrected more bits than the parities locate"));
        }
        let has_tags = party.has_tags();
        let rule = party.plan.settings.rule()?;
        let report = &mut party.report;
        let length = rule.length(counts)?;
        report.refund_bits = length.refund_bits;
        let is_entangled = party.plan.settings.devices.entangled == Some(true);
        let has_none = counts.cross_clicks[usize::from(!is_entangled)..].contains(&0)
            && counts.all_bits() >= BITS_FOR_A_CROSS_CLICK;
        report.note(
            (party.plan.settings.devices.passive.is_some() && has_none && !has_tags)
                .then(|| Code::NoCrossClicks.because(NO_CROSS_CLICKS)),
        );
        if let Some(whole) = &mut report.whole {
            whole.trusted_bits = length.trusted_bits;
            whole.phase_errors = length.phase_errors;
            let costs = rule.costs(counts, leak_bits).into_iter();
            whole.imperfections = costs
                .map(|(flaw, cost_bits)| Imperfection { name: flaw.name().into(), cost_bits })
                .collect();
        }
        if let Some(decoy) = &mut report.decoy {
            decoy.singles_key = length.singles as f64;
            decoy.phase_error_rate =
                (length.phase_errors as f64 / length.trusted_bits as f64).min(0.5);
        }
        Ok(Self { bits: length.before_leak(), distance: length.distance, error_rate: 0.0 })
    }

    /// About the most that `whole` can give at this error rate. It only ever ends a block.
    fn hoped(party: &Party, error_rate: f64) -> Self {
        let settings = &party.plan.settings;
        let located = settings.reconciler == Reconciler::Cascade;
        // A laser's errors may lie anywhere, and where they lie decides much.
        let rate = if settings.source == Source::Qubit { error_rate } else { 0.0 };
        let counts = Counts { located, ..party.whole.counts }.with_kindest_errors(rate);
        let length = settings.rule().and_then(|rule| rule.length(&counts)).unwrap_or_default();
        Self { bits: length.before_leak(), distance: settings.eps_sec, error_rate }
    }

    fn hash_bits_after(&self, party: &Party, more_leak: usize) -> Result<usize, Abort> {
        let settings = &party.plan.settings;
        let leak_bits = party.block.leak_bits();
        let left = self.bits.saturating_sub(leak_bits + more_leak as u64);
        let allowed = |delta| left.saturating_sub(delta_cost(self.distance, delta)) as usize;
        let bits = settings.family.longest_output(party.key_bits(), allowed);
        match bits < party.plan.refill.least_key_bits() {
            false => Ok(bits),
            true if settings.is_whole() => Err(no_key::explain_whole(party, None)),
            true => Err(no_key::explain(&party.plan, &party.report, leak_bits)),
        }
    }
}
