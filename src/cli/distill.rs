//! `qdistill distill`: the daemons' protocol on two files, as one block or as several.

use std::path::PathBuf;

use super::progress::Progress;
use super::{Failure, Output, allocator, blocks, experiment};
use qdistill_local::distill::{Destination, Error, distill_in_blocks, distill_to};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The folder for alice.key and bob.key
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// Also write what was public, as JSON
    #[arg(long, value_name = "FILE")]
    transcript: Option<PathBuf>,
    /// Cut a long run of time tags into blocks of this duration [default: one block]
    #[arg(long, value_name = "S", allow_hyphen_values = true, conflicts_with = "transcript")]
    block_seconds: Option<f64>,
    #[command(flatten)]
    experiment: experiment::Args,
}

pub(super) fn run(args: &Args, output: Output) -> Result<(), Failure> {
    allocator::spare_address_space();
    let options = args.experiment.options();
    let inputs = args.experiment.inputs()?;
    options.review(&inputs)?;
    if let Some(seconds) = args.block_seconds {
        let run =
            distill_in_blocks(inputs, &options, seconds, &args.out, &mut Progress::default())?;
        output.print(&run, || blocks::text(&run))?;
        return if run.secret_bits > 0 { Ok(()) } else { Err(Failure::NoKey) };
    }
    let destination =
        Destination { folder: Some(args.out.clone()), transcript: args.transcript.clone() };
    match distill_to(inputs, &options, &destination, &mut Progress::default()) {
        Ok(distilled) => output.print_report(&distilled.report),
        Err(Error::NoKey(report)) => output.print_report(&report),
        Err(error) => Err(error.into()),
    }
}
