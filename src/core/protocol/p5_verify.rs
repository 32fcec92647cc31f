//! P5 verify: Alice sends a fresh hash of her key bits, and Bob says whether his have the same.
//!
//! The hash is the polynomial one, multiplied by a second random element and cut to t bits. That
//! is linear over GF(2), and two different strings of L words collide with probability at most
//! L / 2^128 + 2^-t.

use super::block::Wire;
use super::p4_reconcile::{self, Correction};
use super::p6_length::Budget;
use super::party::Party;
use super::{Abort, Reason, health, p6_verdict};
use crate::bits::{Bits, SecretBits};
use crate::hash::polynomial::{Polynomial, Word};
use crate::proto;
use crate::reconcile::Located;

/// How often a block may be verified. The attempts share `eps_cor` equally.
pub(super) const ATTEMPTS: usize = 4;

pub(crate) type Seed = [Word; 2];

/// She has sent her hash, and waits for the verdict.
pub(super) struct Alice(p4_reconcile::Alice, Attempts);

/// He waits for her hash.
pub(super) struct Bob(pub(super) Correction, pub(super) Attempts);

/// Those that have failed.
#[derive(Default)]
pub(super) struct Attempts(usize);

/// On to P6, or back to a state of P4.
pub(super) enum Verdict<Reconciling> {
    Equal(EqualBits, Budget),
    Unequal(Reconciling, Attempts),
}

/// Key bits that both sides have.
pub(super) struct EqualBits {
    pub(super) key: SecretBits,
    pub(super) verified: Verified,
    pub(super) located: Option<Located>,
}

/// Proof that P5 has passed. Only this file can make one.
pub(super) struct Verified(());

impl Alice {
    /// The seed is drawn only now that Bob's correction is fixed.
    pub(super) fn send_hash(
        party: &mut Party,
        state: p4_reconcile::Alice,
        attempts: Attempts,
    ) -> Result<Self, Abort> {
        let _step = tracing::debug_span!("P5 verify").entered();
        let seed: Seed = [party.entropy.array()?, party.entropy.array()?];
        let hash = hash(state.key.expose(), &seed, disclosed_bits(party));
        let message = proto::Verify { seed: seed.concat(), hash: hash.expose().to_packed() };
        party.block.send(Wire::Verify(message));
        party.block.charge(hash.len());
        Ok(Self(state, attempts))
    }

    /// Her proof is Bob's word. It counts only beside the tag that covers his verdict.
    pub(super) fn conclude(
        self,
        party: &mut Party,
        verdict: proto::Verdict,
    ) -> Result<Verdict<p4_reconcile::Alice>, Abort> {
        let Self(state, attempts) = self;
        let equal = verdict.equal;
        p6_verdict::hear(party, &verdict.findings);
        count(party, verdict)?;
        if !equal {
            return Ok(Verdict::Unequal(state, attempts.fail()?));
        }
        let located = state.located();
        let key = state.key;
        Ok(Verdict::Equal(EqualBits { key, verified: Verified(()), located }, state.budget))
    }
}

impl Bob {
    /// His proof is that his own hash equals Alice's.
    pub(super) fn judge(
        self,
        party: &mut Party,
        verify: &proto::Verify,
    ) -> Result<Verdict<p4_reconcile::Bob>, Abort> {
        let _step = tracing::debug_span!("P5 verify").entered();
        let Self(state, attempts) = self;
        let (&[inner, outer], []) = verify.seed.as_chunks() else {
            return Err(Abort::malformed("its verification seed has the wrong length"));
        };
        let alices = Bits::from_packed(&verify.hash, disclosed_bits(party))?;
        party.block.charge(alices.len());

        let errors = state.errors();
        let corrected_errors = errors.expose().count_ones() as u64;
        let by_intensity = (party.plan.settings.source.intensities())
            .map_or(Vec::new(), |count| party.key_levels.count_ones(errors.expose(), count));
        let intensities = by_intensity.len().max(1);
        let x_errors = party.whole.x_errors(errors.expose(), &party.key_levels, intensities);
        let is_sifted = !party.plan.has_events && party.whole.counts.dropped_pairs.is_none();
        let layout = is_sifted.then(|| health::public_half(errors.expose())).flatten();
        let mut key = errors;
        key.expose_mut().xor_assign(state.key.expose());
        let equal = hash(key.expose(), &[inner, outer], alices.len()) == alices.into();
        party.report.note(layout.filter(|_| equal));
        let findings = p6_verdict::codes(party);
        let verdict = proto::Verdict { equal, corrected_errors, by_intensity, x_errors, findings };
        party.block.send(Wire::Verdict(verdict.clone()));
        count(party, verdict)?;
        if !equal {
            let attempts = attempts.fail()?;
            return Ok(Verdict::Unequal(state.reopen(party)?, attempts));
        }
        let located = state.located();
        Ok(Verdict::Equal(EqualBits { key, verified: Verified(()), located }, state.budget))
    }
}

impl Attempts {
    fn fail(self) -> Result<Self, Abort> {
        if self.0 + 1 == ATTEMPTS {
            return Err(Reason::Verification
                .because("The two sides' bits still differ after every attempt to mend them."));
        }
        Ok(Self(self.0 + 1))
    }
}

/// What one attempt's hash costs this block.
pub(super) fn disclosed_bits(party: &Party) -> usize {
    hash_bits(party.key_bits(), party.plan.settings.eps_cor)
}

/// t, the length of one attempt's hash.
pub fn hash_bits(key_bits: usize, eps_cor: f64) -> usize {
    let polynomial_share = libm::ldexp(key_bits.div_ceil(128) as f64, -128);
    libm::ceil(-libm::log2(eps_cor / ATTEMPTS as f64 - polynomial_share)) as usize
}

pub fn hash(key: &Bits, seed: &Seed, bits: usize) -> SecretBits {
    let mut inner = Polynomial::new(&seed[0]);
    key.pack(&mut |bytes| inner.absorb(bytes));
    let inner = inner.hash_with(&[]);
    let outer = Polynomial::new(&seed[1]).hash_with(&*inner);
    Bits::from_packed_prefix(&*outer, bits).into()
}

/// Charges Bob's verdict, and takes in his counts of the key bits that he flipped.
fn count(party: &mut Party, verdict: proto::Verdict) -> Result<(), Abort> {
    if party.plan.settings.is_whole() {
        return count_whole(party, &verdict);
    }
    let proto::Verdict { equal, corrected_errors, by_intensity, .. } = verdict;
    let report = &mut party.report;
    let possible = report.decoy.as_ref().is_none_or(|counts| {
        by_intensity.len() == counts.key_detections.len()
            && by_intensity.iter().zip(&counts.key_detections).all(|(m, n)| m <= n)
            && by_intensity.iter().sum::<u64>() == corrected_errors
    });
    if !possible || corrected_errors > report.key_bits {
        return Err(Abort::malformed("its counts of errors do not fit the key bits"));
    }
    party.block.charge(1);
    report.corrected_errors = corrected_errors;
    if equal || corrected_errors > 0 {
        let bits = (report.test_bits + report.key_bits).max(1);
        report.error_rate = Some((report.test_errors + corrected_errors) as f64 / bits as f64);
    }
    if equal {
        report.note_if_flawless();
        if let Some(counts) = &mut report.decoy {
            counts.key_errors = by_intensity;
        }
    }
    Ok(())
}

/// The key's length rests on these counts. If P5 has wrongly passed they are false, but `eps_cor`
/// has paid for that.
fn count_whole(party: &mut Party, verdict: &proto::Verdict) -> Result<(), Abort> {
    party.block.charge(1);
    if verdict.equal {
        party.whole.count_errors(verdict, party.plan.settings.source.intensities().unwrap_or(1))?;
        let report = &mut party.report;
        let counts = &party.whole.counts;
        report.corrected_errors = counts.all_errors();
        report.error_rate = Some(counts.all_errors() as f64 / counts.all_bits().max(1) as f64);
        report.note_if_flawless();
    }
    Ok(())
}
