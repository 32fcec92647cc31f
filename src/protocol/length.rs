//! P3 and P6: what a block's counts leave for the key, and why, if that is nothing.

use super::{Abort, Plan, Reason, Report, Source};
use crate::bounds::{BasisCounts, DecoyLength, Intensities, QubitCounts, binary_entropy};
use crate::proto::DecoyCounts;

/// The key length before any leak. Impossible counts, such as an empty basis, give 0.
///
/// Until P5 the key basis's errors stand at 0, where the length is at its largest.
pub(super) fn before_leak(plan: &Plan, report: &mut Report) -> u64 {
    let eps_sec = plan.settings.eps_sec;
    let (Source::Decoy(source), Some(counts)) = (&plan.settings.source, &mut report.decoy) else {
        let counts = QubitCounts::new(report.key_bits, report.test_bits, report.test_errors);
        return counts.and_then(|counts| counts.length(eps_sec)).map_or(0, |l| l.secret_bits(0));
    };
    decoy_length(source, counts, 1, eps_sec).map_or(0, |length| {
        counts.singles_key = length.singles_key;
        counts.phase_error_rate = length.phase_error_rate;
        length.secret_bits(0)
    })
}

/// Why no key is left.
pub(super) fn no_key(plan: &Plan, report: &Report) -> Abort {
    let [sifted, tested, errors] =
        [report.sifted_bits, report.test_bits, report.test_errors].map(|count| count as usize);
    let by_test = Abort::no_key(sifted, tested, errors, plan.has_events);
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
    let (key_bits, rate) = (report.key_bits as f64, report.error_rate_of_test());
    let mut endless = 1.0 - binary_entropy(rate);
    if let (Source::Decoy(source), Some(counts)) = (&plan.settings.source, &report.decoy) {
        const LONGER: u64 = 1 << 13;
        let length = decoy_length(source, counts, LONGER, plan.settings.eps_sec);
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
    let spent = report.leak_bits as f64 / key_bits;
    if spent > 0.5 * endless && spent > 2.0 * binary_entropy(rate) + 0.1 {
        return Reason::ErrorRate.because(format!(
            "Correction used up the key: the key basis has many more errors than the test basis, \
             which has {:.2}%.",
            100.0 * rate
        ));
    }
    by_test
}

/// The length of a block with `times` these counts.
fn decoy_length(
    source: &Intensities,
    counts: &DecoyCounts,
    times: u64,
    eps_sec: f64,
) -> Option<DecoyLength> {
    let lists =
        [&counts.key_detections, &counts.key_errors, &counts.test_detections, &counts.test_errors]
            .map(|list| list.iter().map(|count| count * times).collect::<Vec<_>>());
    let basis = |place: usize| BasisCounts { detections: &lists[place], errors: &lists[place + 1] };
    source.length(basis(0), basis(2), eps_sec).ok()
}
