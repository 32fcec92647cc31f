//! What a block tells its users: the report, and the record of what was public.

use serde::Serialize;

use super::{Abort, Plan, Role};
use crate::bits::Bits;

/// The block report. The gRPC message and the JSON document are one type, so they cannot drift apart.
pub(crate) type Report = crate::proto::BlockReport;

/// All that anyone needs, beside Alice's input, to compute the key with another library.
#[derive(Debug, Default)]
pub(crate) struct PublicRecord {
    /// Seeds the reconciler's public choices. It depends on both nonces.
    pub(crate) public_seed: [u8; 32],
    pub(crate) test_mask: Bits,
    pub(crate) hash_seed: Bits,
    pub(crate) messages: Vec<Disclosure>,
}

/// One message, and what it was charged.
#[derive(Debug, Serialize)]
pub(crate) struct Disclosure {
    pub(crate) from: Role,
    pub(crate) kind: &'static str,
    pub(crate) leak_bits: usize,
}

const ASSUMPTIONS: [&str; 4] = [
    "The source emits single photons or entangled pairs; a laser is not such a source.",
    "Prepared bits are uniform, and detection depends on neither basis nor bit value.",
    "No input was corrected, or selected by its errors, and each basis was chosen with probability 1/2.",
    "The devices did the sifting, and authenticated those messages themselves.",
];

impl Report {
    /// The report of a block that has just been agreed on.
    pub(crate) fn opened(plan: &Plan) -> Self {
        let settings = &plan.settings;
        Self {
            status: "ok".into(),
            block: plan.block,
            batches: plan.batches.iter().map(|batch| batch.number).collect(),
            sifted_bits: plan.sifted_bits() as u64,
            key_bits: (plan.sifted_bits() - plan.test_bits) as u64,
            test_bits: plan.test_bits as u64,
            eps_sec: settings.eps_sec,
            eps_cor: settings.eps_cor,
            eps_total: settings.eps_sec + settings.eps_cor,
            source: settings.source.name().into(),
            reconciler: settings.reconciler.name().into(),
            family: settings.family.name().into(),
            assumptions: ASSUMPTIONS.map(String::from).into(),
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

    pub(crate) fn is_ok(&self) -> bool {
        self.reason.is_none()
    }

    /// The best estimate of the channel's error rate.
    pub(crate) fn error_rate(&self) -> f64 {
        let key_bits = if self.corrected_errors > 0 || self.is_ok() { self.key_bits } else { 0 };
        (self.test_errors + self.corrected_errors) as f64
            / (self.test_bits + key_bits).max(1) as f64
    }
}
