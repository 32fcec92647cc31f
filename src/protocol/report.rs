//! What a block tells its users: the report, and the record of what was public.

use super::{Abort, Disclosure, Plan, Source};
use crate::bits::Bits;
use crate::length::{BasisCounts, DecoyLength, Intensities};
use crate::proto::DecoyCounts;

/// The block report. The gRPC message and the JSON document are one type, so they cannot drift apart.
pub(crate) type Report = crate::proto::BlockReport;

/// All that anyone needs, beside Alice's input, to compute the key with another library.
#[derive(Debug, Default)]
pub(crate) struct PublicRecord {
    /// Seeds the reconciler's public choices. It depends on both nonces.
    pub(crate) public_seed: [u8; 32],
    pub(crate) test_mask: Bits,
    /// The family's whole seed, expanded if a short one was sent.
    pub(crate) hash_seed: Bits,
    /// The hash's output length, before the key is cut to whole bytes.
    pub(crate) hash_bits: usize,
    pub(crate) messages: Vec<Disclosure>,
}

const QUBIT_SOURCE: [&str; 2] = [
    "The source emits single photons or entangled pairs; a laser is not such a source.",
    "Prepared bits are uniform, and detection depends on neither basis nor bit value.",
];
const DECOY_SOURCE: [&str; 3] = [
    "The pulses are phase-randomised, and have exactly the stated intensities and probabilities.",
    "Bit, basis and intensity are random and independent for every pulse, vacuum included, and bits are uniform.",
    "Bob chooses his basis actively, and detection depends on neither basis nor bit value.",
];
const SIFTED_INPUT: [&str; 4] = [
    "No input was corrected, or selected by its errors, and each basis was chosen with probability 1/2.",
    "The devices did the sifting, and authenticated those messages themselves.",
    "The devices announced no basis before the block's last detection.",
    "No data was lost or left out after its bases were announced.",
];
const EVENT_INPUT: [&str; 2] = [
    "Bob's events hold every detection, double clicks included; none was corrected, or selected by its errors.",
    "Bases were chosen at random for each pulse, and the devices disclosed no basis, bit or intensity.",
];
const SHORT_SEED: &str = "The key's secrecy is only computational: ChaCha20 expanded the hash's seed from a short one, so eps_sec is not established.";
const NO_ERRORS: &str = "The block has no error at all, which a real channel hardly gives. If the two inputs are copies of one side, or were corrected already, the test saw nothing of Eve and the key is not secret.";

impl Report {
    /// The report of a block that has just been agreed on.
    pub(crate) fn opened(plan: &Plan) -> Self {
        let settings = &plan.settings;
        let (of_source, decoy) = match &settings.source {
            Source::Qubit => (&QUBIT_SOURCE[..], None),
            Source::Decoy(source) => {
                let zeros = vec![0; source.means().len()];
                let counts = DecoyCounts {
                    intensities: source.means().into(),
                    probabilities: source.probabilities().into(),
                    key_detections: zeros.clone(),
                    key_errors: zeros.clone(),
                    test_detections: zeros.clone(),
                    test_errors: zeros,
                    singles_key: 0.0,
                    phase_error_rate: 0.5,
                };
                (&DECOY_SOURCE[..], Some(counts))
            }
        };
        let (of_input, detections, sifted_bits) = match plan.has_events {
            true => (&EVENT_INPUT[..], plan.sifted_bits(), 0),
            false => (&SIFTED_INPUT[..], 0, plan.sifted_bits()),
        };
        let short_seed = settings.short_seed.then(|| SHORT_SEED.into());
        Self {
            status: "ok".into(),
            block: plan.block,
            batches: plan.batches.iter().map(|batch| batch.number).collect(),
            detections: detections as u64,
            key_basis: plan.has_events.then(|| settings.key_basis.name().into()),
            decoy,
            sifted_bits: sifted_bits as u64,
            key_bits: (sifted_bits - plan.test_bits) as u64,
            test_bits: plan.test_bits as u64,
            eps_sec: settings.eps_sec,
            eps_cor: settings.eps_cor,
            eps_total: settings.eps_sec + settings.eps_cor,
            source: settings.source.name().into(),
            reconciler: settings.reconciler.name().into(),
            family: settings.family.name().into(),
            security: settings.security(),
            warnings: short_seed.into_iter().chain(gap_warning(plan)).collect(),
            assumptions: of_source.iter().chain(of_input).map(|&line| line.into()).collect(),
            ..Self::default()
        }
    }

    /// Keeps the counts reached so far, but claims no key.
    pub(crate) fn aborted(self, abort: Abort) -> Self {
        Self {
            status: "aborted".into(),
            reason: Some(abort.reason.name().into()),
            message: Some(abort.message),
            secret_bits: 0,
            auth_bits: 0,
            ..self
        }
    }

    /// Adds those that it does not have yet.
    pub(crate) fn warn(&mut self, warnings: impl IntoIterator<Item = String>) {
        for warning in warnings {
            if !self.warnings.contains(&warning) {
                self.warnings.push(warning);
            }
        }
    }

    /// P5 has passed, so every error has been counted.
    pub(super) fn warn_if_flawless(&mut self) {
        self.warn((self.test_errors + self.corrected_errors == 0).then(|| NO_ERRORS.into()));
    }

    pub(crate) fn is_ok(&self) -> bool {
        self.reason.is_none()
    }

    pub(super) fn error_rate_of_test(&self) -> f64 {
        self.test_errors as f64 / self.test_bits.max(1) as f64
    }

    /// The best estimate of the channel's error rate.
    pub(crate) fn error_rate(&self) -> f64 {
        let key_bits = if self.corrected_errors > 0 || self.is_ok() { self.key_bits } else { 0 };
        (self.test_errors + self.corrected_errors) as f64
            / (self.test_bits + key_bits).max(1) as f64
    }
}

impl DecoyCounts {
    /// The length of a block with `times` these counts.
    pub(super) fn length(
        &self,
        source: &Intensities,
        times: u64,
        eps_sec: f64,
    ) -> Option<DecoyLength> {
        let lists =
            [&self.key_detections, &self.key_errors, &self.test_detections, &self.test_errors]
                .map(|list| list.iter().map(|count| count * times).collect::<Vec<_>>());
        let basis =
            |place: usize| BasisCounts { detections: &lists[place], errors: &lists[place + 1] };
        source.length(basis(0), basis(2), eps_sec).ok()
    }
}

/// Once the devices have announced their bases, Eve knows which stretches she would like to be lost.
fn gap_warning(plan: &Plan) -> Option<String> {
    let mut steps = plan.batches.windows(2).map(|pair| (pair[0].number, pair[1].number));
    let (before, after) =
        steps.find(|&(before, after)| !plan.has_events && after.abs_diff(before) > 1)?;
    Some(format!(
        "The block spans a gap in the batch numbers, between {before} and {after}. If sifted data \
         was lost there, Eve may have chosen which, and eps_sec is not established."
    ))
}
