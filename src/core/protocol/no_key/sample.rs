//! Why a block with a test gave no key.

use super::causes::slip;
use crate::length::binary_entropy;
use crate::protocol::{Abort, Plan, Reason, Report, Source};

pub(in crate::protocol) fn explain(plan: &Plan, report: &Report, leak_bits: u64) -> Abort {
    let [sifted, tested, errors] =
        [report.sifted_bits, report.test_bits, report.test_errors].map(|count| count as usize);
    let by_test = by_test(sifted, tested, errors, plan.has_events);
    if !plan.has_events || by_test.reason == Reason::ErrorRate {
        return by_test;
    }
    if report.key_bits == 0 || tested == 0 {
        return Reason::TooShort.because(format!(
            "Of {} detections, {} match in the key basis and {tested} in the test basis. A key \
             needs many in both.",
            report.detections, report.key_bits
        ));
    }
    // Too few bits say nothing about what a longer block would give.
    if report.key_bits.min(report.test_bits) < 1000 {
        return by_test;
    }
    let key_bits = report.key_bits as f64;
    let rate = report.error_rate_of_test();
    let mut endless = 1.0 - binary_entropy(rate);
    if let (Source::Decoy(source), Some(counts)) = (&plan.settings.source, &report.decoy) {
        const LONGER: u64 = 1 << 13;
        let length = counts.length(source, LONGER, plan.settings.eps_sec);
        endless = length.map_or(0.0, |l| l.entropy_bits as f64 / LONGER as f64 / key_bits);
        if endless <= 1.1 * binary_entropy(rate) {
            return Reason::ErrorRate.because(format!(
                "The decoy counts leave too few single photons, or too many errors among them, \
                 when {:.2}% of the test bits differ. Eve may be splitting photon numbers, or the \
                 intensities and probabilities are not those of the source.",
                100.0 * rate
            ));
        }
    }
    // Correction that is cut short has cost at least this much.
    let spent = leak_bits as f64 / key_bits;
    if spent > 0.5 * endless && spent > 2.0 * binary_entropy(rate) + 0.1 {
        return Reason::ErrorRate.because(format!(
            "Correction used up the key: the key basis has many more errors than the test basis, \
             which has {:.2}%. If only the key basis is anticorrelated, try --invert-basis.",
            100.0 * rate
        ));
    }
    by_test
}

/// Says whether the errors or the block's length are to blame.
fn by_test(sifted_bits: usize, test_bits: usize, test_errors: usize, has_events: bool) -> Abort {
    let rate = test_errors as f64 / test_bits.max(1) as f64;
    let seen = format!("{test_errors} of {test_bits} test bits differ ({:.2}%)", 100.0 * rate);
    // Phase errors cost h and reconciliation about 1.1 h, however long the block.
    let hopeless = 2.1 * binary_entropy(rate) >= 1.0;
    // Below this, a few unlucky test bits say nothing about the channel.
    let telling = test_errors >= 16;
    if !(hopeless && telling) {
        let test = if has_events { "share of the test basis" } else { "test size" };
        return Reason::TooShort.because(format!(
            "{sifted_bits} sifted bits are too few for a key when {seen}. Use a longer block, \
                 or a better {test}."
        ));
    }
    let cause = match rate {
        0.4..0.6 if has_events => {
            "The two sides look unrelated in the test basis: check for misalignment (an offset \
                 between the indices, or swapped names of the bases). Or Eve measures the key basis."
        }
        _ => slip(rate).unwrap_or(
            "No key is left above about 10%: the channel is too noisy, or Eve is listening.",
        ),
    };
    Reason::ErrorRate.because(format!("The error rate is too high: {seen}. {cause}"))
}
