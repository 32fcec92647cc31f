//! `qdistill coincide`: two files of time tags, as someone who aligns the experiment wants to see them.

use std::path::PathBuf;

use super::output::{grouped, listed, percent, table, write_plot};
use super::report::{locked, of_finding};
use super::{Failure, Output, tags};
use qdistill_core::timing::DETECTORS;
use qdistill_lab::coincide::{BasisCounts, Coincidences, Delays, Error, Request, Side, coincide};
use qdistill_local::distill::Input;

#[derive(clap::Args)]
pub(super) struct Args {
    /// Alice's time tags
    alice_file: PathBuf,
    /// Bob's time tags
    bob_file: PathBuf,
    #[command(flatten)]
    tags: tags::Args,
    /// A hint for the clocks: about how far Bob's is ahead of Alice's
    #[arg(long, value_name = "NS", allow_hyphen_values = true)]
    offset_ns: Option<f64>,
    /// A hint for the clocks: about how much faster Bob's runs than Alice's
    #[arg(long, value_name = "PPM", allow_hyphen_values = true)]
    drift_ppm: Option<f64>,
    /// Draw the peak and the drift as an SVG
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
}

pub(super) fn run(args: &Args, output: Output) -> Result<(), Failure> {
    let mut inputs = [&args.alice_file, &args.bob_file].map(Input::file);
    args.tags.describe(&mut inputs)?;
    let [alice, bob] = inputs;
    let mut request = Request::default();
    request.window_ns = args.tags.window_ns;
    request.offset_ns = args.offset_ns;
    request.drift_ppm = args.drift_ppm;
    let found = match coincide(alice, bob, &request) {
        Err(Error::NoLock(cause)) => {
            output.print(&Error::no_lock_report(&cause), || format!("no lock: {cause}\n"))?;
            return Err(Failure::NoKey);
        }
        found => found.map_err(Failure::usage)?,
    };
    if let Some(path) = &args.plot {
        write_plot(path, &found.plot())?;
    }
    output.print_result(&found, |_| text(&found))
}

fn text(found: &Coincidences) -> String {
    let errors = |BasisCounts { errors, sifted, .. }| {
        format!("{} of {} ({})", grouped(errors), grouped(sifted), percent(errors, sifted))
    };
    let pairs = grouped(found.coincidences);
    let mut rows = vec![
        ("Alice", describe(&found.alice)),
        ("Bob", describe(&found.bob)),
        ("offset", format!("{:.1} ns", found.offset_ns)),
        ("drift", format!("{:.4} ppm", found.drift_ppm)),
        ("locked", locked(found.locked_seconds, found.seconds)),
        ("window", format!("±{:.2} ns", found.window_ns)),
        (
            "coincidences",
            format!("{pairs}, of which about {:.0} are accidental", found.accidentals),
        ),
        ("errors in Z", errors(found.z)),
        ("errors in X", errors(found.x)),
    ];
    if found.locks > 1 {
        rows.push(("locks", format!("{}: the line is that of the longest", found.locks)));
    }
    rows.extend(found.findings.iter().map(of_finding));
    let parts = [table(&rows), by_detector(found), delays(&found.delays_ns)];
    format!("{}\n{}\n", parts.join("\n"), found.warning)
}

fn describe(Side { format, seen, .. }: &Side) -> String {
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

fn by_detector(found: &Coincidences) -> String {
    let row = |name: &str, cells: [String; 4]| {
        format!("{name:12}{}\n", cells.map(|cell| format!("{cell:>11}")).concat())
    };
    let rows = DETECTORS
        .iter()
        .zip(found.table)
        .map(|(name, counts)| row(&format!("Alice {name}"), counts.map(grouped)));
    row("", DETECTORS.map(|name| format!("Bob {name}"))) + &rows.collect::<String>()
}

fn delays(delays: &Delays) -> String {
    let alices = listed(&delays.alice);
    let bobs = listed(&delays.bob);
    format!(
        "The detectors' delays, for distill: --alice-delays-ns={alices} --bob-delays-ns={bobs}\n\
         For Alice's [[link]]: delays_ns = [{alices}]\nFor Bob's [[link]]:   delays_ns = [{bobs}]\n"
    )
}
