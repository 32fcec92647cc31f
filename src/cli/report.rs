//! A block's report, for a person.

use super::output::{grouped, listed, percent, table};
use super::{Failure, Output};
use crate::proto::{Clocks, DecoyCounts, WholeCounts};
use crate::protocol::Report;

type Rows = Vec<(&'static str, String)>;

impl Output<'_> {
    /// Prints a block's report, and fails with exit 3 if the block was aborted.
    pub(super) fn print_report(self, report: &Report) -> Result<(), Failure> {
        self.print(report, || table(&rows(report)))?;
        if report.is_ok() { Ok(()) } else { Err(Failure::NoKey) }
    }
}

fn rows(report: &Report) -> Rows {
    let mut rows = vec![("status", report.status.clone())];
    rows.extend(
        (report.detections > 0 || report.key_basis.is_some())
            .then(|| ("detections", grouped(report.detections))),
    );
    rows.extend(
        report
            .key_basis
            .iter()
            .filter(|_| report.whole.is_none())
            .map(|basis| ("key basis", basis.clone())),
    );
    rows.extend(report.clocks.map(|clocks| {
        let Clocks { offset_ns, drift_ppm, window_ns, accidentals } = clocks;
        ("clocks", format!("offset {offset_ns:.1} ns, drift {drift_ppm:.4} ppm, window ±{window_ns:.2} ns, {accidentals:.0} accidentals"))
    }));
    rows.push(("sifted bits", grouped(report.sifted_bits)));
    if report.whole.is_none() {
        rows.push(("test bits", grouped(report.test_bits)));
        rows.push(("test errors", share(report.test_errors, report.test_bits)));
    } else if report.test_bits > 0 {
        rows.push(("set aside", grouped(report.test_bits)));
    }
    rows.extend(report.decoy.iter().flat_map(|decoy| of_decoy(report, decoy)));
    if report.round_trips > 0 {
        let efficiency = report.efficiency.map(|f| format!("efficiency {f:.3}, "));
        let (efficiency, trips) = (efficiency.unwrap_or_default(), report.round_trips);
        let leak = format!("{} ({efficiency}round trips {trips})", grouped(report.leak_bits));
        let is_known = report.whole.is_none() || report.is_ok() || report.corrected_errors > 0;
        rows.extend(
            is_known.then(|| ("corrected errors", share(report.corrected_errors, report.key_bits))),
        );
        rows.push(("leaked bits", leak));
    }
    rows.extend(
        (report.refund_bits > 0).then(|| ("of them refunded", grouped(report.refund_bits))),
    );
    rows.extend(report.whole.iter().flat_map(|whole| of_whole(report, whole)));
    rows.push(("secret bits", share(report.secret_bits, report.sifted_bits)));
    if report.auth_bits > 0 {
        rows.push(("of them for pads", grouped(report.auth_bits)));
    }
    let Report { source, reconciler, family, eps_sec, eps_cor, .. } = report;
    let settings = format!("{source}, {reconciler}, {family}");
    rows.push(("settings", format!("{settings}, eps_sec {eps_sec:e}, eps_cor {eps_cor:e}")));
    let rule = report.whole.as_ref().map(|whole| format!(", by the rule \"{}\"", whole.rule));
    rows.push(("estimate", format!("{}{}", report.estimate, rule.unwrap_or_default())));
    rows.extend(report.security.iter().map(|security| ("security", security.clone())));
    rows.extend(report.reason.iter().map(|reason| ("reason", reason.clone())));
    rows.extend(report.message.iter().map(|message| ("cause", message.clone())));
    rows.extend(report.warnings.iter().map(|warning| ("warning", warning.clone())));
    if report.is_ok() {
        rows.extend(report.assumptions.iter().map(|line| ("assumed", line.clone())));
    }
    rows
}

fn of_decoy(report: &Report, decoy: &DecoyCounts) -> Rows {
    let (means, probabilities) = (listed(&decoy.intensities), listed(&decoy.probabilities));
    let mut rows = vec![
        ("intensities", format!("{means} with probabilities {probabilities}")),
        ("key bits at each", with_errors(&decoy.key_detections, &decoy.key_errors)),
    ];
    let singles = share(decoy.singles_key as u64, report.key_bits);
    if report.whole.is_none() {
        let phase = 100.0 * decoy.phase_error_rate;
        rows.push(("test bits at each", with_errors(&decoy.test_detections, &decoy.test_errors)));
        rows.push((
            "single photons",
            format!("at least {singles}, phase errors at most {phase:.2}%"),
        ));
    } else if decoy.singles_key > 0.0 {
        rows.push(("single photons", format!("at least {singles}")));
    }
    rows
}

fn of_whole(report: &Report, whole: &WholeCounts) -> Rows {
    let mut rows = Rows::new();
    rows.extend(
        (!whole.x_bits.is_empty())
            .then(|| ("bits of basis X", with_errors(&whole.x_bits, &whole.x_errors))),
    );
    if let [alices, bobs] = whole.cross_clicks[..] {
        rows.push((
            "clicks in both arms",
            format!("{} at Alice, {} at Bob", grouped(alices), grouped(bobs)),
        ));
    }
    rows.extend(
        whole.dropped_pairs.map(|dropped| ("dropped pairs", share(dropped, report.key_bits / 2))),
    );
    if whole.trusted_bits > 0 {
        rows.push((
            "trusted bits",
            format!("at least {}", share(whole.trusted_bits, report.key_bits)),
        ));
        rows.push((
            "phase errors",
            format!("at most {}", share(whole.phase_errors, whole.trusted_bits)),
        ));
        let costs = whole.imperfections.iter();
        rows.extend(costs.map(|flaw| {
            ("imperfection", format!("{} cost {} bits", flaw.name, grouped(flaw.cost_bits)))
        }));
    }
    rows
}

fn share(part: u64, whole: u64) -> String {
    format!("{} ({})", grouped(part), percent(part, whole))
}

fn with_errors(bits: &[u64], errors: &[u64]) -> String {
    format!("{} with errors {}", listed(bits), listed(errors))
}
