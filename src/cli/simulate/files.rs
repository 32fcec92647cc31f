//! Writing what was simulated to files.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;

use serde_json::json;

use super::{Args, Failure, Output};
use crate::cli::output::{create_folder, grouped, listed, percent, table};
use crate::protocol::{Role, Source};
use crate::sim::{Optics, Pulse, Simulation, Truth};

pub(super) fn write_sifted(
    args: &Args,
    folder: &Path,
    seed: u64,
    output: Output,
) -> Result<(), Failure> {
    let (channel, bits) = args.sifted()?;
    let (sides, bits) = (channel.transmit(bits, seed), bits as u64);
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
    let pulses = (0..pulses).map(|_| simulation.pulse());
    write_tables(folder, pulses, optics.source != Source::Qubit, eve.is_some())
        .map_err(|error| Failure::cannot_write(folder, error))?;

    let [alice, bob, eves] =
        ["alice.csv", "bob.csv", "eve.csv"].map(|name| folder.join(name).display().to_string());
    let (truth, eves) = (simulation.truth(), eve.map(|_| eves));
    let rates = optics.expected_rates();
    let document = json!({
        "alice": alice, "bob": bob, "eve": eves, "seed": seed, "source": optics.source.name(),
        "truth": truth,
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
    for (name, basis) in [("key basis", &truth.key), ("test basis", &truth.test)] {
        let bits = sum(&basis.detections);
        let (errors, singles) = (percent(sum(&basis.errors), bits), percent(basis.singles, bits));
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

/// Alice lists every pulse, Bob his detections, and Eve what she measured of the sifted bits.
fn write_tables(
    folder: &Path,
    pulses: impl Iterator<Item = Pulse>,
    is_laser: bool,
    has_eve: bool,
) -> io::Result<()> {
    let create = |name: &str, header: &str| {
        let mut file = BufWriter::with_capacity(1 << 16, File::create(folder.join(name))?);
        writeln!(file, "{header}").map(|()| file)
    };
    let header = if is_laser { "index,bit,basis,intensity" } else { "index,bit,basis" };
    let (mut alices, mut bobs) =
        (create("alice.csv", header)?, create("bob.csv", "index,bit,basis")?);
    let mut eves = has_eve.then(|| create("eve.csv", "index,bit,certain")).transpose()?;
    let digit = |value: u8| ["0", "1", "2"][usize::from(value)];
    for pulse in pulses {
        let sent = [digit(pulse.bit.into()), pulse.basis.name(), digit(pulse.intensity)];
        write_row(&mut alices, pulse.index, &sent[..2 + usize::from(is_laser)])?;
        let bit = match pulse.clicks {
            [false, false] => continue,
            [true, true] => "both",
            [_, one] => digit(one.into()),
        };
        write_row(&mut bobs, pulse.index, &[bit, pulse.bobs_basis.name()])?;
        if let (Some(file), Some(guess), true) =
            (&mut eves, pulse.eves, pulse.basis == pulse.bobs_basis)
        {
            write_row(
                file,
                pulse.index,
                &[digit(guess.bit.into()), digit(guess.is_certain.into())],
            )?;
        }
    }
    [alices, bobs].into_iter().chain(eves).try_for_each(|mut file| file.flush())
}

fn write_row(file: &mut impl Write, index: u64, cells: &[&str]) -> io::Result<()> {
    write!(file, "{index}")?;
    for cell in cells {
        file.write_all(b",")?;
        file.write_all(cell.as_bytes())?;
    }
    file.write_all(b"\n")
}

fn distill_options(optics: &Optics) -> String {
    let options =
        format!("--key-basis {} --source {}", optics.key_basis.name(), optics.source.name());
    let Source::Decoy(source) = &optics.source else { return options };
    let (means, probabilities) = (listed(source.means()), listed(source.probabilities()));
    format!("{options} --intensities {means} --probabilities {probabilities}")
}
