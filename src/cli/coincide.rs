//! `qdistill coincide`: two files of time tags, as someone who aligns the experiment wants to see them.

use std::path::PathBuf;

use serde_json::json;

use super::output::{grouped, listed, percent, table};
use super::report::of_finding;
use super::{Failure, Output, tags};
use qdistill_chart::Chart;
use qdistill_core::entropy::System;
use qdistill_core::proto::{Clocks, Finding};
use qdistill_core::protocol::{Role, Settings, Tables};
use qdistill_core::secrecy::Code;
use qdistill_core::timing::{self, Alignment, DETECTORS, Seen, TimingError};
use qdistill_local::distill::Input;

const NOT_FOR_KEY: &str =
    "These figures come from the bits of every pair, so make no key from this recording.";
const MISSED_PEAKS: &str = "Unequal delays keep the pairs of some detectors out of the window. The errors and \
    the table shown here are therefore wrong, and a link with many errors can look perfect. Run this again with the delays \
    that it gives.";
const PEAK_BINS: usize = 80;

#[derive(clap::Args)]
pub(super) struct Args {
    /// Alice's time tags
    alice_file: PathBuf,
    /// Bob's time tags
    bob_file: PathBuf,
    #[command(flatten)]
    tags: tags::Args,
    /// Draw the peak and the drift as an SVG
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
}

pub(super) fn run(args: &Args, output: Output) -> Result<(), Failure> {
    run_on([&args.alice_file, &args.bob_file].map(Input::file), args, output)
}

pub(super) fn run_on(mut inputs: [Input; 2], args: &Args, output: Output) -> Result<(), Failure> {
    args.tags.describe(&mut inputs)?;
    Input::share_tagger(&mut inputs);
    let receiver = |role: Role| inputs[role.index()].receiver(role, &Settings::default());
    let [Some(alices), Some(bobs)] = [receiver(Role::Alice)?, receiver(Role::Bob)?] else {
        return Err(Failure::usage(
            "--alice-channels and --bob-channels are needed, as in 1=Z0,2=Z1,3=X0,4=X1",
        ));
    };
    let files = Input::open_both(&inputs)?;
    let formats = files.each_ref().map(|tags| tags.format.name());
    let found = match timing::align(
        files.map(|tags| tags.into_recording()),
        [&alices, &bobs],
        args.tags.window()?,
        &System,
    ) {
        Err(error @ TimingError::NoLock(_)) => {
            let document =
                json!({ "status": "aborted", "reason": "no-lock", "message": error.to_string() });
            return output
                .print(&document, || format!("no lock: {error}\n"))
                .and(Err(Failure::NoKey));
        }
        found => found.map_err(Failure::usage)?,
    };
    let clocks = Clocks::from(&found.summary);
    if let Some(path) = &args.plot {
        std::fs::write(path, plot(&found, clocks))
            .map_err(|error| Failure::cannot_write(path, error))?;
    }
    // Of each basis: the errors, and the sifted pairs.
    let [z, x] = [0, 2].map(|zero| {
        let errors = found.table[zero][zero + 1] + found.table[zero + 1][zero];
        (errors, errors + found.table[zero][zero] + found.table[zero + 1][zero + 1])
    });
    let side = |side: usize| json!({ "format": formats[side], "delays_ns": found.delays_ns[side], "seen": found.seen[side] });
    let basis = |(errors, sifted): (u64, u64)| json!({ "errors": errors, "sifted": sifted });
    let findings = findings(&found);
    let warnings: Vec<&str> = findings.iter().map(|finding| &*finding.message).collect();
    let document = json!({
        "status": "ok", "offset_ns": clocks.offset_ns, "drift_ppm": clocks.drift_ppm, "window_ns": clocks.window_ns,
        "coincidences": found.summary.pairs, "accidentals": clocks.accidentals, "locks": found.summary.locks,
        "table": found.table, "z": basis(z), "x": basis(x), "alice": side(0), "bob": side(1),
        "delays_ns": { "alice": found.delays_ns[0], "bob": found.delays_ns[1] }, "warning": NOT_FOR_KEY,
        "findings": findings, "warnings": warnings,
    });
    output.print(&document, || {
        let errors = |(errors, sifted)| {
            format!("{} of {} ({})", grouped(errors), grouped(sifted), percent(errors, sifted))
        };
        let mut rows = vec![
            ("Alice", describe(formats[0], &found.seen[0])),
            ("Bob", describe(formats[1], &found.seen[1])),
            ("offset", format!("{:.1} ns", clocks.offset_ns)),
            ("drift", format!("{:.4} ppm", clocks.drift_ppm)),
            ("window", format!("±{:.2} ns", clocks.window_ns)),
            (
                "coincidences",
                format!(
                    "{}, of which about {:.0} are accidental",
                    grouped(found.summary.pairs),
                    clocks.accidentals
                ),
            ),
            ("errors in Z", errors(z)),
            ("errors in X", errors(x)),
        ];
        rows.extend((found.summary.locks > 1).then(|| {
            ("locks", format!("{}: the line is that of the longest", found.summary.locks))
        }));
        rows.extend(findings.iter().map(of_finding));
        format!("{}\n{}\n{}\n{NOT_FOR_KEY}\n", table(&rows), by_detector(&found), delays(&found))
    })
}

/// What would void the secrecy of a key from such a recording, or is worth knowing of it.
fn findings(found: &Alignment) -> Vec<Finding> {
    let of_side = |role: Role| found.seen[role.index()].findings(role.title());
    let mut findings = Role::BOTH.map(of_side).concat();
    findings.extend(found.misses_a_peak.then(|| Code::UnequalDelays.because(MISSED_PEAKS)));
    findings.extend(Tables::findings_of_pairs(&found.table));
    findings.into_iter().map(Into::into).collect()
}

fn describe(format: &str, seen: &Seen) -> String {
    let mut parts = vec![format!("{} tags, read as {format}", grouped(seen.tags))];
    parts.extend(
        (seen.unmapped > 0).then(|| format!("{} on other channels", grouped(seen.unmapped))),
    );
    parts.extend(
        (seen.in_dead_time > 0)
            .then(|| format!("{} events in the dead time", grouped(seen.in_dead_time))),
    );
    parts.extend(seen.beacon_hz.map(|hertz| {
        format!("{} events in the slots of a {hertz:.1} Hz beacon", grouped(seen.in_beacon))
    }));
    parts.extend((seen.gaps > 0).then(|| format!("{} gaps", grouped(seen.gaps))));
    parts.join("; ")
}

fn by_detector(found: &Alignment) -> String {
    let row = |name: &str, cells: [String; 4]| {
        format!("{name:12}{}\n", cells.map(|cell| format!("{cell:>11}")).concat())
    };
    let rows = DETECTORS
        .iter()
        .zip(found.table)
        .map(|(name, counts)| row(&format!("Alice {name}"), counts.map(grouped)));
    row("", DETECTORS.map(|name| format!("Bob {name}"))) + &rows.collect::<String>()
}

fn delays(found: &Alignment) -> String {
    let [alices, bobs] = found.delays_ns.map(|delays| listed(&delays));
    format!(
        "The detectors' delays, for distill: --alice-delays-ns={alices} --bob-delays-ns={bobs}\n\
         For Alice's [[link]]: delays_ns = [{alices}]\nFor Bob's [[link]]:   delays_ns = [{bobs}]\n"
    )
}

fn plot(found: &Alignment, clocks: Clocks) -> String {
    let reach = round_up(2.0 * clocks.window_ns).min(found.summary.reach() as f64 / 1e3);
    let mut peak = found.peak((reach * 1e3) as i64, PEAK_BINS);
    let percent = 100.0 / found.summary.pairs.max(1) as f64;
    peak.iter_mut().for_each(|point| point.1 *= percent);
    let top = round_up(peak.iter().map(|point| point.1).fold(1.0, f64::max));
    let edge = clocks.window_ns;
    let chance = percent * clocks.accidentals / (2.0 * clocks.window_ns);
    let wander = found.summary.wander();
    let most = round_up(wander.iter().map(|point| point.1.abs()).fold(0.01, f64::max));
    let last = wander.last().map_or(0.0, |last| last.0);
    let charts = [
        Chart {
            caption: [
                format!("{} coincidences within ±{edge:.2} ns.", grouped(found.summary.pairs)),
                String::new(),
            ],
            x_label: "Bob's time less that which the clocks predict (ns)",
            x_is_logarithmic: false,
            y_label: "Share of the coincidences (% a ns)",
            y_range: Some(0.0..=top),
            lines: vec![
                ("Pairs".into(), peak),
                ("Window".into(), vec![(-edge, 0.0), (-edge, top), (edge, top), (edge, 0.0)]),
                ("Accidentals".into(), vec![(-reach, chance), (reach, chance)]),
            ],
            marked: None,
        },
        Chart {
            caption: [
                format!(
                    "The line has an offset of {:.1} ns and a drift of {:.4} ppm.",
                    clocks.offset_ns, clocks.drift_ppm
                ),
                String::new(),
            ],
            x_label: "Time since the lock began (s)",
            x_is_logarithmic: false,
            y_label: "Offset less its straight line (ns)",
            y_range: Some(-most..=most),
            lines: vec![
                ("Measured".into(), wander),
                ("Straight line".into(), vec![(0.0, 0.0), (last.max(1e-3), 0.0)]),
            ],
            marked: None,
        },
    ];
    Chart::stacked(&charts)
}

/// To 1, 2 or 4 times a power of ten.
fn round_up(value: f64) -> f64 {
    let unit = 10f64.powf(value.log10().floor());
    [1.0, 2.0, 4.0]
        .into_iter()
        .map(|digit| digit * unit)
        .find(|&round| round >= value)
        .unwrap_or(10.0 * unit)
}
