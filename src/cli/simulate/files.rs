//! Writing what was simulated to files.

use std::fs::File;
use std::path::Path;

use serde_json::json;

use super::{Args, Failure, Output};
use crate::cli::output::{create_folder, grouped, listed, percent, table};
use crate::cli::settings;
use qdistill_core::length::whole::{Devices, Passive, Share};
use qdistill_core::protocol::{Estimate, Role, Settings, Source};
use qdistill_formats as formats;
use qdistill_sim::{Optics, Simulation, Truth, write_tables};

pub(super) fn write_sifted(
    args: &Args,
    folder: &Path,
    seed: u64,
    output: Output,
) -> Result<(), Failure> {
    let sides =
        args.sifted(seed)?.ok_or_else(|| Failure::usage("jam needs batches, and so --feed"))?;
    let bits = sides[0].len() as u64;
    create_folder(folder)?;
    let paths = Role::BOTH.map(|role| folder.join(format!("{}.bin", role.name())));
    for (path, bits) in paths.iter().zip(&sides) {
        std::fs::write(path, bits.to_packed())
            .map_err(|error| Failure::cannot_write(path, error))?;
    }
    let errors = sides[0].distance(&sides[1]) as u64;
    let [alice, bob] = paths.map(|path| path.display().to_string());
    let document =
        json!({ "alice": alice, "bob": bob, "bits": bits, "errors": errors, "seed": seed });
    output.print(&document, || {
        table(&[
            ("alice", alice.clone()),
            ("bob", bob.clone()),
            ("bits", grouped(bits)),
            ("errors", format!("{} ({})", grouped(errors), percent(errors, bits))),
            ("seed", seed.to_string()),
        ])
    })
}

pub(super) fn write_events(
    args: &Args,
    folder: &Path,
    seed: u64,
    output: Output,
) -> Result<(), Failure> {
    let (optics, eve) = args.link(None)?;
    let pulses = args.pulses(&optics)?;
    create_folder(folder)?;
    let mut simulation = Simulation::new(optics.clone(), eve, seed);
    let names = if args.packed { ["alice.events", "bob.events"] } else { ["alice.csv", "bob.csv"] };
    let paths = names.map(|name| folder.join(name));
    if args.packed {
        for (path, events) in paths.iter().zip(simulation.batch(pulses).map_err(Failure::usage)?) {
            let written = File::create(path).and_then(|file| formats::write_events(&events, file));
            written.map_err(|error| Failure::cannot_write(path, error))?;
        }
    } else {
        let pulses = (0..pulses).map(|_| simulation.pulse());
        write_tables(folder, pulses, optics.source != Source::Qubit, eve.is_some())
            .map_err(|error| Failure::cannot_write(folder, error))?;
    }

    let [alice, bob] = paths.map(|path| path.display().to_string());
    let eves =
        (eve.is_some() && !args.packed).then(|| folder.join("eve.csv").display().to_string());
    let truth = simulation.truth();
    let rates = optics.expected_rates();
    let document = json!({
        "alice": alice, "bob": bob, "eve": eves, "seed": seed, "source": optics.source.name(),
        "distill_with": distill_options(&optics), "truth": truth, "x_share": optics.x_share().map(Share::ends),
        "expected_gains": rates.iter().map(|rates| rates.gain).collect::<Vec<_>>(),
        "expected_error_rates": rates.iter().map(|rates| rates.error_rate).collect::<Vec<_>>(),
    });
    output.print(&document, || {
        let mut rows = vec![("alice", alice.clone()), ("bob", bob.clone())];
        rows.extend(eves.clone().map(|path| ("eve", path)));
        rows.extend(truth_rows(truth, eve.is_some()));
        rows.extend([("seed", seed.to_string()), ("distill with", distill_options(&optics))]);
        table(&rows)
    })
}

pub(super) fn truth_rows(truth: &Truth, has_eve: bool) -> Vec<(&'static str, String)> {
    let sum = |counts: &[u64]| counts.iter().sum::<u64>();
    let doubles = grouped(truth.double_clicks);
    let mut rows = vec![
        ("pulses", grouped(truth.pulses)),
        ("detections", format!("{} ({doubles} double clicks)", grouped(truth.detections))),
    ];
    rows.extend(
        (truth.cross_clicks > 0).then(|| ("clicks in both arms", grouped(truth.cross_clicks))),
    );
    for (name, basis) in [("key basis", &truth.key), ("test basis", &truth.test)] {
        let bits = sum(&basis.detections);
        let errors = percent(sum(&basis.errors), bits);
        let singles = percent(basis.singles, bits);
        rows.push((
            name,
            format!("{} bits, {errors} errors, {singles} single photons", grouped(bits)),
        ));
    }
    if has_eve {
        let [measured, right, certain] = [truth.eve_measured, truth.eve_right, truth.eve_certain]
            .map(|count| percent(count, sum(&truth.key.detections)));
        rows.push((
            "Eve's share of the key basis",
            format!("{measured} measured, {right} right, {certain} for sure"),
        ));
    }
    rows
}

/// Those that declare the devices as they are.
pub(super) fn distill_options(optics: &Optics) -> String {
    let mut options =
        format!("--key-basis {} --source {}", optics.key_basis.name(), optics.source.name());
    if let Source::Decoy(source) = &optics.source {
        let means = listed(source.means());
        let probabilities = listed(source.probabilities());
        options += &format!(" --intensities {means} --probabilities {probabilities}");
    }
    let flaws = optics.flaws;
    let is_qubit = optics.source == Source::Qubit;
    let passive = |x: f64| Passive { splitter: x.min(1.0 - x), dark_count: optics.dark_count };
    let mut devices = Devices {
        share: optics.x_share(),
        intensity_tolerance: flaws.intensity_error,
        bit_bias: flaws.bit_bias,
        detector_mismatch: flaws.detector_mismatch,
        passive: flaws.x_arm.map(passive),
        ..Devices::default()
    };
    devices.entangled = (is_qubit && devices.is_flawed()).then_some(false);
    options
        + &settings::flags(&Settings { estimate: Estimate::Whole, devices, ..Settings::default() })
}
