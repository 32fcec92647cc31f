//! What Alice and Bob do alike: keep the transcript, count the leak, and work out the key length.

use std::sync::Arc;

use prost::Message;
use sha2::{Digest, Sha256};

use super::health::{self, Tally};
use super::{
    Abort, Agreed, Disclosure, HashKeys, Output, Plan, PublicRecord, Purpose, Reason, Report, Role,
    Transcript, length, verify,
};
use crate::bits::{Bits, SecretBits};
use crate::bounds::{binary_entropy, delta_cost};
use crate::entropy::Entropy;
use crate::hash::{SHORT_SEED_BITS, expand_seed};
pub(super) use crate::proto::block_message::Step as Wire;
use crate::proto::{self, BlockMessage};
use crate::reconcile::Setup;

pub(super) struct Block {
    pub(super) role: Role,
    pub(super) plan: Plan,
    pub(super) span: tracing::Span,
    pub(super) entropy: Arc<dyn Entropy>,
    pub(super) transcript: Transcript,
    pub(super) report: Report,
    pub(super) record: PublicRecord,
    pub(super) outbox: Vec<Output>,
    /// The key length before any leak, known from P3 on.
    length: u64,
    /// With a decoy source, the marks of intensities 1 and 2 among the test bits and the key bits.
    test_levels: Option<[Bits; 2]>,
    key_levels: Option<[Bits; 2]>,
    failed_verifications: usize,
}

impl Block {
    pub(super) fn new(agreed: Agreed, keys: &HashKeys, entropy: Arc<dyn Entropy>) -> Self {
        let Agreed { role, plan, messages } = agreed;
        let public_seed = Sha256::digest(messages.concat()).into();
        let mut block = Self {
            role,
            span: tracing::info_span!("block", number = plan.block),
            entropy,
            transcript: Transcript::new(Purpose::Block, keys),
            report: Report::opened(&plan),
            record: PublicRecord { public_seed, ..PublicRecord::default() },
            outbox: Vec::new(),
            length: 0,
            test_levels: None,
            key_levels: None,
            failed_verifications: 0,
            plan,
        };
        for (sender, message) in Role::BOTH.into_iter().zip(&messages) {
            block.transcript.absorb(sender, message);
            block.note(sender, "open");
        }
        block
    }

    pub(super) fn key_bits(&self) -> usize {
        self.report.key_bits as usize
    }

    pub(super) fn send(&mut self, message: Wire) {
        self.note(self.role, kind(&message));
        let bytes = BlockMessage { step: Some(message) }.encode_to_vec();
        self.transcript.absorb(self.role, &bytes);
        self.outbox.push(Output::Message(bytes));
    }

    pub(super) fn receive(&mut self, bytes: &[u8]) -> Result<Wire, Abort> {
        self.transcript.absorb(self.role.peer(), bytes);
        let message = BlockMessage::decode(bytes).ok().and_then(|message| message.step);
        let message = message.ok_or_else(|| Abort::malformed("a message cannot be read"))?;
        self.note(self.role.peer(), kind(&message));
        Ok(message)
    }

    pub(super) fn note(&mut self, from: Role, kind: &'static str) {
        self.record.messages.push(Disclosure { from, kind, leak_bits: 0 });
    }

    /// Charges the latest message for what it tells of the key bits.
    pub(super) fn charge(&mut self, bits: usize) {
        self.report.leak_bits += bits as u64;
        if let Some(latest) = self.record.messages.last_mut() {
            latest.leak_bits += bits;
        }
    }

    /// P2: counts the sifted bits of each basis by intensity.
    pub(super) fn sort_intensities(&mut self, levels: [&Bits; 2], mask: &Bits) {
        let [(test_one, key_one), (test_two, key_two)] = levels.map(|level| level.partition(mask));
        let (test, key) = ([test_one, test_two], [key_one, key_two]);
        if let Some(counts) = &mut self.report.decoy {
            for (list, levels) in
                [(&mut counts.test_detections, &test), (&mut counts.key_detections, &key)]
            {
                let [one, two] = levels.each_ref().map(|level| level.count_ones() as u64);
                fill(list, [levels[0].len() as u64 - one - two, one, two]);
            }
        }
        (self.test_levels, self.key_levels) = (Some(test), Some(key));
    }

    /// P3: splits the sifted bits into test bits, which become public, and key bits.
    pub(super) fn split(&mut self, sifted: SecretBits, mask: Bits) -> (Bits, SecretBits) {
        let (test, key) = sifted.expose().partition(&mask);
        self.record.test_mask = mask;
        (test, key.into())
    }

    /// P3: checks the disclosed bits, bounds the phase errors, and aborts if even ideal correction
    /// would leave no key.
    pub(super) fn conclude_test(&mut self, alices: &Bits, bobs: &Bits) -> Result<Setup, Abort> {
        let (key_bits, test_bits) = (self.key_bits(), alices.len());
        let mut errors = bobs.clone();
        errors.xor_assign(alices);
        let test_errors = errors.count_ones();
        self.report.test_errors = test_errors as u64;
        if let Some(counts) = &mut self.report.decoy {
            fill(&mut counts.test_errors, ones_by_level(&errors, &self.test_levels));
        }
        self.length = length::before_leak(&self.plan, &mut self.report);
        // A test of the other basis says nothing of the key's own errors: there may be none.
        let rate = if self.plan.has_events { 0.0 } else { self.report.error_rate_of_test() };
        let ideal = key_bits as f64 * binary_entropy(rate);
        let left = self.hash_bits_after(ideal as usize + self.verification_bits());

        let tally = Tally::by_level(alices, self.test_levels.as_ref());
        let too_noisy = left.as_ref().err().filter(|abort| abort.reason == Reason::ErrorRate);
        health::check_test(&tally, self.plan.has_events).map_err(|mut abort| {
            if let Some(other) = too_noisy {
                abort.message = format!("{} {}", abort.message, other.message);
            }
            abort
        })?;
        if too_noisy.is_none() {
            self.report.warnings.extend(health::warnings(&tally, alices, &errors));
        }
        left?;
        Ok(Setup {
            key_bits,
            test_bits,
            test_errors,
            seed: self.record.public_seed,
            haste: self.plan.haste,
        })
    }

    /// P4: counts one answer, and stops a reconciliation that has used up the key.
    pub(super) fn count_parities(&mut self, bits: usize) -> Result<(), Abort> {
        self.charge(bits);
        self.report.round_trips += 1;
        self.hash_bits_after(0).map(drop)
    }

    pub(super) fn verification_bits(&self) -> usize {
        verify::hash_bits(self.key_bits(), self.plan.settings.eps_cor)
    }

    /// P5: Bob's counts of the key bits that he flipped.
    pub(super) fn count_errors(&self, errors: &Bits) -> proto::Verdict {
        let by_intensity =
            self.plan.settings.source.intensities().map_or(Vec::new(), |count| {
                ones_by_level(errors, &self.key_levels)[..count].into()
            });
        proto::Verdict { equal: false, corrected_errors: errors.count_ones() as u64, by_intensity }
    }

    /// P5: counts Bob's verdict, and aborts if it was the last attempt that failed.
    pub(super) fn count_verdict(&mut self, verdict: proto::Verdict) -> Result<(), Abort> {
        let proto::Verdict { equal, corrected_errors, by_intensity } = verdict;
        let possible = self.report.decoy.as_ref().is_none_or(|counts| {
            by_intensity.len() == counts.key_detections.len()
                && by_intensity.iter().zip(&counts.key_detections).all(|(m, n)| m <= n)
                && by_intensity.iter().sum::<u64>() == corrected_errors
        });
        if !possible || corrected_errors > self.report.key_bits {
            return Err(Abort::malformed("its counts of errors do not fit the key bits"));
        }
        self.charge(1);
        self.report.corrected_errors = corrected_errors;
        if equal {
            self.report.warn_if_flawless();
        }
        if let (true, Some(counts)) = (equal, &mut self.report.decoy) {
            counts.key_errors = by_intensity;
            self.length = length::before_leak(&self.plan, &mut self.report);
        }
        self.failed_verifications += usize::from(!equal);
        if self.failed_verifications == verify::ATTEMPTS {
            return Err(Reason::Verification
                .because("The two sides' bits still differ after every attempt to mend them."));
        }
        Ok(())
    }

    /// P6: the key length from this side's own counts, and the length of the seed that P7 needs.
    pub(super) fn fix_length(&mut self) -> Result<usize, Abort> {
        let (hash_bits, settings) = (self.hash_bits_after(0)?, &self.plan.settings);
        self.record.hash_bits = hash_bits;
        self.report.secret_bits = (hash_bits / 8 * 8) as u64;
        let whole_seed = settings.family.seed_bits(self.key_bits(), hash_bits)?;
        Ok(if settings.short_seed { SHORT_SEED_BITS } else { whole_seed })
    }

    /// P7: one hash over the whole block, cut to whole bytes.
    pub(super) fn amplify(&mut self, key: SecretBits, mut seed: Bits) -> Result<SecretBits, Abort> {
        let _step = tracing::debug_span!("P7 amplify").entered();
        let (family, hash_bits) = (self.plan.settings.family, self.record.hash_bits);
        if self.plan.settings.short_seed {
            seed = expand_seed(&seed, family.seed_bits(key.len(), hash_bits)?);
        }
        let secret = family.hash(key.expose(), &seed, hash_bits)?;
        self.record.hash_seed = seed;
        Ok(match self.report.secret_bits as usize {
            whole if whole == hash_bits => secret,
            cut => secret.expose().slice(0..cut).into(),
        })
    }

    /// The report with the figures that follow from its counts.
    pub(super) fn final_report(&self) -> Report {
        let mut report = self.report.clone();
        let key_bits = report.key_bits as f64;
        let ideal = key_bits * binary_entropy(report.corrected_errors as f64 / key_bits);
        report.efficiency = (ideal > 0.0).then(|| report.leak_bits as f64 / ideal);
        report.eps_total += self.transcript.forgery_probability();
        report
    }

    /// The hash's output length if `more_leak` were disclosed on top of what has been.
    fn hash_bits_after(&self, more_leak: usize) -> Result<usize, Abort> {
        let leak = self.report.leak_bits + more_leak as u64;
        let (left, settings) = (self.length.saturating_sub(leak), &self.plan.settings);
        let allowed = |delta| left.saturating_sub(delta_cost(settings.eps_sec, delta)) as usize;
        let bits = settings.family.longest_output(self.key_bits(), allowed);
        if bits < self.plan.refill.least_key_bits() {
            return Err(length::no_key(&self.plan, &self.report));
        }
        Ok(bits)
    }
}

pub(super) fn unexpected(message: &Wire) -> Abort {
    Abort::malformed(format_args!("its {} message came out of turn", kind(message)))
}

fn ones_by_level(bits: &Bits, levels: &Option<[Bits; 2]>) -> [u64; 3] {
    Tally::by_level(bits, levels.as_ref()).levels().map(|[_, ones]| ones)
}

/// Fills a list that has a count for each of the source's intensities.
fn fill(list: &mut [u64], counts: [u64; 3]) {
    list.copy_from_slice(&counts[..list.len()]);
}

fn kind(message: &Wire) -> &'static str {
    match message {
        Wire::Open(_) => "open",
        Wire::Detections(_) => "detections",
        Wire::Bases(_) => "bases",
        Wire::Unhealthy(_) => "unhealthy",
        Wire::Sample(_) => "sample",
        Wire::SampleReply(_) => "sample-reply",
        Wire::Query(_) => "query",
        Wire::Parities(_) => "parities",
        Wire::Corrected(_) => "corrected",
        Wire::Verify(_) => "verify",
        Wire::Verdict(_) => "verdict",
        Wire::Amplify(_) => "amplify",
    }
}
