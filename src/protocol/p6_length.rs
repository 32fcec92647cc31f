//! P6 length: each side works out the key's length from its own counts, and sends nothing.
//!
//! [`crate::length`] has the formulas. P3 and P4 ask here too, so as to stop once no key can be left.

use super::party::Party;
use super::{Abort, Source, no_key};
use crate::length::{QubitCounts, delta_cost};

/// The key's length before any leak, for a hash family with delta = 1.
pub(super) struct Budget(u64);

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
    /// Impossible counts, such as an empty basis, give 0.
    ///
    /// Until P5 the key basis's errors stand at 0, where the length is at its largest.
    pub(super) fn of_counts(party: &mut Party) -> Self {
        let (settings, report) = (&party.plan.settings, &mut party.report);
        let (Source::Decoy(source), Some(counts)) = (&settings.source, &mut report.decoy) else {
            let counts = QubitCounts::new(report.key_bits, report.test_bits, report.test_errors);
            let length = counts.and_then(|counts| counts.length(settings.eps_sec));
            return Self(length.map_or(0, |length| length.secret_bits(0)));
        };
        Self(counts.length(source, 1, settings.eps_sec).map_or(0, |length| {
            counts.singles_key = length.singles_key;
            counts.phase_error_rate = length.phase_error_rate;
            length.secret_bits(0)
        }))
    }

    /// Aborts if `more_leak`, on top of what has been disclosed, would leave no key.
    pub(super) fn check(&self, party: &Party, more_leak: usize) -> Result<(), Abort> {
        self.hash_bits_after(party, more_leak).map(drop)
    }

    /// P5 has passed, and has given the key basis's errors, on which a decoy length depends.
    pub(super) fn fix_length(self, party: &mut Party) -> Result<Length, Abort> {
        let budget = if party.report.decoy.is_some() { Self::of_counts(party) } else { self };
        let hash_bits = budget.hash_bits_after(party, 0)?;
        let secret_bits = hash_bits / 8 * 8;
        party.record.hash_bits = hash_bits;
        party.report.secret_bits = secret_bits as u64;
        let seed_bits = party.plan.settings.family.seed_bits(party.key_bits(), hash_bits)?;
        Ok(Length { hash_bits, secret_bits, seed_bits })
    }

    fn hash_bits_after(&self, party: &Party, more_leak: usize) -> Result<usize, Abort> {
        let (settings, leak_bits) = (&party.plan.settings, party.block.leak_bits());
        let left = self.0.saturating_sub(leak_bits + more_leak as u64);
        let allowed = |delta| left.saturating_sub(delta_cost(settings.eps_sec, delta)) as usize;
        let bits = settings.family.longest_output(party.key_bits(), allowed);
        if bits < party.plan.refill.least_key_bits() {
            return Err(no_key::explain(&party.plan, &party.report, leak_bits));
        }
        Ok(bits)
    }
}
