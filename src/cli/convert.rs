//! `qdistill convert`: writes the events that time tags give.

use std::path::PathBuf;

use super::output::{grouped, table};
use super::progress::Progress;
use super::report::{described, of_finding};
use super::{Failure, Output, experiment};
use qdistill_local::convert::{Converted, Encoding, convert};
use qdistill_local::distill::Error;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The folder for alice.csv and bob.csv
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// Write packed events, as alice.events and bob.events
    #[arg(long)]
    packed: bool,
    #[command(flatten)]
    experiment: experiment::Args,
}

pub(super) fn run(args: &Args, output: Output) -> Result<(), Failure> {
    let encoding = if args.packed { Encoding::Packed } else { Encoding::Table };
    let options = args.experiment.options();
    let inputs = args.experiment.inputs()?;
    options.review(&inputs)?;
    match convert(inputs, &options, &args.out, encoding, &mut Progress::default()) {
        Ok(converted) => output.print(&converted, || text(&converted)),
        Err(Error::NoKey(report)) => output.print_report(&report),
        Err(error) => Err(error.into()),
    }
}

fn text(converted: &Converted) -> String {
    let mut rows = vec![
        ("Alice's events", converted.alice.display().to_string()),
        ("Bob's events", converted.bob.display().to_string()),
        ("events in each", grouped(converted.events)),
    ];
    for (name, account) in ["Alice's input", "Bob's input"].into_iter().zip(&converted.inputs) {
        rows.extend(account.tallies.iter().map(|tally| (name, described(tally))));
    }
    rows.extend(converted.findings.iter().map(of_finding));
    table(&rows)
}
