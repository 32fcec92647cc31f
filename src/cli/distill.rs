//! `qdistill distill`: the daemons' protocol on two files, as one block.

use std::path::PathBuf;

use super::output::{already_exists, create_folder};
use super::progress::Progress;
use super::{Failure, Output, tags};
use crate::cli::settings::{Selection, SettingFlags};
use qdistill_core::cores;
use qdistill_core::events::Basis;
use qdistill_core::protocol::Declared;
use qdistill_core::protocol::settings::Setting;
use qdistill_formats::{BasisLabels, Columns, Format, Reading};
use qdistill_local::distill::{
    Destination, DestinationError, Error, Input, Job, Key, Options, Watcher,
};

#[derive(clap::Args)]
pub(super) struct Args {
    /// Alice's sifted bits, events or time tags
    alice_file: PathBuf,
    /// Bob's sifted bits, events or time tags
    bob_file: PathBuf,
    /// The folder for alice.key and bob.key
    #[arg(long, value_name = "DIR", required = true)]
    out: Option<PathBuf>,
    /// Also write what was public, as JSON
    #[arg(long, value_name = "FILE")]
    transcript: Option<PathBuf>,
    /// The format of both files [default: detected for each]
    #[arg(long)]
    format: Option<Format>,
    /// Other headers for Alice's columns, or their numbers, as in index=id,bit=state,basis=3,intensity=level
    #[arg(long, value_name = "MAP")]
    alice_columns: Option<Columns>,
    /// The same for Bob's columns
    #[arg(long, value_name = "MAP")]
    bob_columns: Option<Columns>,
    /// The files' words for basis Z and for X, as in HV,RL
    #[arg(long, value_name = "KEY,OTHER", allow_hyphen_values = true)]
    basis_labels: Option<BasisLabels>,
    /// Flip Bob's bits, as anticorrelated pairs need
    #[arg(long)]
    invert_bob: bool,
    /// Flip Bob's bits in one basis alone
    #[arg(long, value_name = "B")]
    invert_basis: Option<Basis>,
    /// How many sifted bits to test [default: the best number for 3% errors]
    #[arg(long, value_name = "K")]
    test_bits: Option<usize>,
    #[command(flatten)]
    settings: SettingFlags<Args>,
    #[command(flatten, next_help_heading = tags::HEADING)]
    tags: tags::Args,
    /// For a pulsed source, whose events Alice lists: its pulses a second
    #[arg(long, value_name = "HZ", requires_all = ["sync_pulses", "bob_channels"], conflicts_with = "alice_channels")]
    pulse_rate: Option<f64>,
}

pub(super) fn run(args: &Args, output: Output) -> Result<(), Failure> {
    let inputs = [&args.alice_file, &args.bob_file].map(Input::file);
    run_on(inputs, args, &mut Progress::default(), output).map(drop)
}

/// The steps of [`qdistill_local::distill()`], with the files written between them.
pub(super) fn run_on(
    mut inputs: [Input; 2],
    args: &Args,
    watcher: &mut dyn Watcher,
    output: Output,
) -> Result<Key, Failure> {
    crate::cli::allocator::spare_address_space();
    let Args { invert_bob, invert_basis, test_bits, format, .. } = *args;
    let pulse_rate = args.pulse_rate;
    let mut declared =
        Declared { window_ns: args.tags.window_ns, ..args.settings.declared.clone() };
    if declared.sync_pulses.take_if(|_| pulse_rate.is_none()).is_some() {
        tracing::warn!(
            "--sync-pulses has no effect, since it is for a pulsed source and --pulse-rate"
        );
    }
    let options =
        Options { declared, invert_bob, invert_basis, test_bits, pulse_rate, fault: None };
    options.check()?;
    let destination = Destination::new(args.out.as_deref(), args.transcript.as_deref())?;
    args.tags.describe(&mut inputs)?;
    for (input, columns) in inputs.iter_mut().zip([&args.alice_columns, &args.bob_columns]) {
        let columns = columns.clone();
        let basis_labels = args.basis_labels.clone();
        input.reading = Reading { format, columns, basis_labels, ..Reading::default() };
    }

    let job = match Job::read(inputs, &options, watcher) {
        Err(Error::NoKey(report)) => return output.print_report(&report).and(Err(Failure::NoKey)),
        job => job?,
    };
    args.out.as_deref().map_or(Ok(()), create_folder)?;
    let finished = job.run()?;
    cores::checkpoint();
    destination.write(&finished)?;
    output.print_report(&finished.report)?;
    Ok(finished.into_key()?.key)
}

impl Selection for Args {
    /// The window's flag is among those for time tags, which `coincide` shares.
    fn takes(setting: &Setting) -> bool {
        setting.name != "window_ns"
    }

    fn adjust(setting: &Setting, flag: clap::Arg) -> clap::Arg {
        match setting.name {
            "timing_spread_ns" => flag.requires("bob_channels"),
            "sync_pulses" => flag.requires("pulse_rate"),
            _ => flag,
        }
    }
}

impl From<DestinationError> for Failure {
    fn from(error: DestinationError) -> Self {
        match error {
            DestinationError::KeyExists(path) => already_exists(&path),
            DestinationError::NotATranscript(path) => Self::Usage(format!(
                "--transcript would overwrite {}, which is not a transcript",
                path.display()
            )),
            DestinationError::CannotWrite(..) => Self::failed(error),
        }
    }
}
