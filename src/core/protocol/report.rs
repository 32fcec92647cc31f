//! What a block tells its users: the report, and the record of what was public.

use super::{Abort, Disclosure, Plan, Source, assumptions};
use crate::bits::Bits;
use crate::length::{BasisCounts, DecoyLength, Intensities};
use crate::proto::{Clocks, DecoyCounts, Imperfection, WholeCounts};
use crate::secrecy::{Code, Finding, Secrecy};
use crate::timing::pairing::Summary;

/// The block report. The gRPC message and the JSON document are one type, so they cannot drift apart.
pub type Report = crate::proto::BlockReport;

/// All that anyone needs, beside Alice's input, to compute the key with another library.
#[derive(Debug, Default)]
pub struct PublicRecord {
    /// Seeds the reconciler's public choices. It depends on both nonces.
    pub public_seed: [u8; 32],
    /// Marks the sifted bits that were disclosed.
    pub test_mask: Bits,
    /// After a B step, marks those of the others that were kept.
    pub kept_mask: Option<Bits>,
    /// The family's whole seed, expanded if a short one was sent.
    pub hash_seed: Bits,
    /// The hash's output length, before the key is cut to whole bytes.
    pub hash_bits: usize,
    pub messages: Vec<Disclosure>,
}

const SHORT_SEED: &str = "The key's secrecy is only computational: ChaCha20 expanded the hash's seed from a short one, so eps_sec is not established.";
const NO_ERRORS: &str = "The block has no error at all, which a real channel hardly gives. If the two inputs are copies of one side, or were corrected already, the test saw nothing of Eve and the key is not secret.";

impl Report {
    /// The report of a block that has just been agreed on.
    #[doc(hidden)]
    pub fn opened(plan: &Plan) -> Self {
        let settings = &plan.settings;
        let decoy = match &settings.source {
            Source::Qubit => None,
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
                Some(counts)
            }
        };
        let (detections, sifted_bits) =
            if plan.has_events { (plan.sifted_bits(), 0) } else { (0, plan.sifted_bits()) };
        let test_bits = if settings.is_whole() { 0 } else { plan.test_bits };
        let mut report = Self {
            status: "ok".into(),
            block: plan.block,
            batches: plan.batches.iter().map(|batch| batch.number).collect(),
            detections: detections as u64,
            key_basis: plan.has_events.then(|| settings.key_basis.name().into()),
            decoy,
            sifted_bits: sifted_bits as u64,
            key_bits: (sifted_bits - test_bits) as u64,
            test_bits: test_bits as u64,
            estimate: settings.estimate.name().into(),
            whole: settings.is_whole().then(|| WholeCounts::opened(plan)),
            eps_sec: settings.eps_sec,
            eps_cor: settings.eps_cor,
            eps_total: plan.epsilon(),
            source: settings.source.name().into(),
            reconciler: settings.reconciler.name().into(),
            family: settings.family.name().into(),
            secrecy: Secrecy::Established.name().into(),
            assumptions: assumptions::of(plan, assumptions::Detectors::Memoryless),
            ..Self::default()
        };
        report.note(settings.short_seed.then(|| Code::ShortSeed.because(SHORT_SEED)));
        report.note(gap_finding(plan));
        report
    }

    /// Keeps the counts reached so far, but claims no key.
    #[doc(hidden)]
    pub fn aborted(self, abort: Abort) -> Self {
        Self {
            status: "aborted".into(),
            reason: Some(abort.reason.name().into()),
            message: Some(abort.message),
            secret_bits: 0,
            auth_bits: 0,
            secrecy: Secrecy::NotEstablished.name().into(),
            security: None,
            ..self
        }
    }

    /// Adds the findings that it does not have yet, and lowers its verdict by them.
    #[doc(hidden)]
    pub fn note(&mut self, findings: impl IntoIterator<Item = Finding>) {
        for finding in findings {
            let secrecy = self.secrecy().max(finding.code.secrecy());
            self.secrecy = secrecy.name().into();
            if secrecy != Secrecy::Established && self.is_ok() {
                self.security = Some(secrecy.name().into());
            }
            let finding = crate::proto::Finding::from(finding);
            if !self.findings.contains(&finding) {
                self.warnings.push(finding.message.clone());
                self.findings.push(finding);
            }
        }
    }

    /// P5 has passed, so every error has been counted.
    pub(super) fn note_if_flawless(&mut self) {
        let is_flawless = self.test_errors + self.corrected_errors == 0;
        self.note(is_flawless.then(|| Code::NoErrors.because(NO_ERRORS)));
    }

    /// The verdict on the key. A report of a released daemon that has none counts as not established.
    pub fn secrecy(&self) -> Secrecy {
        Secrecy::named(&self.secrecy)
    }

    /// Whether the block gave a key.
    pub fn is_ok(&self) -> bool {
        self.reason.is_none()
    }

    pub(super) fn error_rate_of_test(&self) -> f64 {
        self.test_errors as f64 / self.test_bits.max(1) as f64
    }
}

impl From<&Summary> for Clocks {
    fn from(summary: &Summary) -> Self {
        let (offset_ns, drift_ppm) = summary.line();
        let window = summary.window();
        Self {
            offset_ns,
            drift_ppm,
            window_ns: window as f64 / 1e3,
            accidentals: summary.accidentals(window),
        }
    }
}

impl WholeCounts {
    fn opened(plan: &Plan) -> Self {
        let settings = &plan.settings;
        let devices = plan.settings.devices;
        let rule = settings.rule().map_or("", |rule| rule.name(plan.has_events, settings.b_step));
        let free =
            devices.flaws().map(|flaw| Imperfection { name: flaw.name().into(), cost_bits: 0 });
        Self {
            rule: rule.into(),
            x_share: assumptions::share(plan).map_or(Vec::new(), |share| share.ends().into()),
            cross_clicks: devices.passive.map_or(Vec::new(), |_| vec![0; 2]),
            imperfections: free.collect(),
            ..Self::default()
        }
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
fn gap_finding(plan: &Plan) -> Option<Finding> {
    let mut steps = plan.batches.windows(2).map(|pair| (pair[0].number, pair[1].number));
    let (before, after) =
        steps.find(|&(before, after)| !plan.has_events && after.abs_diff(before) > 1)?;
    Some(Code::Gap.because(format!(
        "The block spans a gap in the batch numbers, between {before} and {after}. If sifted data \
         was lost there, Eve may have chosen which, and eps_sec is not established."
    )))
}
