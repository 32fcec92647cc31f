//! A long run's blocks as a table, with a row for each.

use super::output::{grouped, table};
use super::report::{of_account, of_finding};
use qdistill_core::proto::Finding;
use qdistill_local::distill::{BlockOfRun, RunReport};

pub(super) fn text(run: &RunReport) -> String {
    let line = |cells: [&str; 6], result: &str| {
        let [block, start, locked, sifted, errors, secret] = cells;
        format!("{block:>6}{start:>11}{locked:>8}{sifted:>14}{errors:>9}{secret:>14}  {result}\n")
    };
    let mut text =
        line(["block", "from (s)", "locked", "sifted bits", "errors", "secret bits"], "result");
    let mut findings = Vec::new();
    let mut causes = Vec::new();
    for BlockOfRun { start_s, report } in &run.blocks {
        let locked = report
            .clocks
            .map_or(0.0, |clocks| 100.0 * clocks.locked_seconds / clocks.seconds.max(1e-12));
        let errors = report.error_rate.map_or("-".into(), |rate| format!("{:.2}%", 100.0 * rate));
        let [sifted, secret] = [report.sifted_bits, report.secret_bits].map(grouped);
        let cells = [
            &report.block.to_string(),
            &format!("{start_s:.3}"),
            &format!("{locked:.0}%"),
            &sifted,
            &errors,
            &secret,
        ];
        text +=
            &line(cells.map(String::as_str), report.reason.as_deref().unwrap_or(&report.secrecy));

        // The blocks of one run are alike, so the first of each kind speaks for the others.
        for finding in &report.findings {
            if !findings.iter().any(|known: &&Finding| known.code == finding.code) {
                findings.push(finding);
            }
        }
        if !report.is_ok() && !causes.iter().any(|(reason, _)| *reason == report.reason()) {
            causes.push((
                report.reason(),
                format!("in block {}: {}", report.block, report.message()),
            ));
        }
    }
    let mut rows = vec![
        ("secret bits", grouped(run.secret_bits)),
        ("secrecy", run.secrecy.into()),
        ("eps", format!("{:.3e} for all blocks together", run.eps_total)),
    ];
    rows.extend(run.inputs.iter().flat_map(of_account));
    rows.extend(causes.into_iter().map(|(_, cause)| ("no key", cause)));
    rows.extend(findings.into_iter().map(of_finding));
    let assumptions =
        run.blocks.iter().find(|block| block.report.is_ok()).map(|block| &block.report.assumptions);
    rows.extend(
        assumptions.into_iter().flatten().map(|assumption| ("assumed", assumption.clone())),
    );
    format!("{text}\n{}", table(&rows))
}
