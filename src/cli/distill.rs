//! `qdistill distill`: the daemons' protocol on two files, as one block.

use std::path::PathBuf;

use super::progress::Progress;
use super::settings::{Selection, SettingFlags};
use super::{Failure, Output, allocator, tags};
use qdistill_core::events::Basis;
use qdistill_core::protocol::settings::Setting;
use qdistill_formats::{BasisLabels, Columns, Format, Reading};
use qdistill_local::distill::{Destination, Error, Input, Options, distill_to};

#[derive(clap::Args)]
pub(super) struct Args {
    /// Alice's sifted bits, events or time tags
    alice_file: PathBuf,
    /// Bob's sifted bits, events or time tags
    bob_file: PathBuf,
    /// The folder for alice.key and bob.key
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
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
}

pub(super) fn run(args: &Args, output: Output) -> Result<(), Failure> {
    allocator::spare_address_space();
    let options = args.options();
    let destination =
        Destination { folder: Some(args.out.clone()), transcript: args.transcript.clone() };
    match distill_to(args.inputs()?, &options, &destination, &mut Progress::default()) {
        Ok(distilled) => output.print_report(&distilled.report),
        Err(Error::NoKey(report)) => output.print_report(&report),
        Err(error) => Err(error.into()),
    }
}

impl Args {
    fn options(&self) -> Options {
        let Self { invert_bob, invert_basis, test_bits, .. } = *self;
        let mut options =
            Options { invert_bob, invert_basis, test_bits, ..self.settings.options() };
        options.declared.window_ns = self.tags.window_ns;
        let has_no_pulses = options.declared.pulse_rate.is_none();
        if options.declared.sync_pulses.take_if(|_| has_no_pulses).is_some() {
            tracing::warn!(
                "--sync-pulses has no effect, since it is for a pulsed source and --pulse-rate"
            );
        }
        options
    }

    fn inputs(&self) -> Result<[Input; 2], Failure> {
        let mut inputs = [&self.alice_file, &self.bob_file].map(Input::file);
        self.tags.describe(&mut inputs)?;
        for (input, columns) in inputs.iter_mut().zip([&self.alice_columns, &self.bob_columns]) {
            input.reading = Reading {
                format: self.format,
                columns: columns.clone(),
                basis_labels: self.basis_labels.clone(),
                ..Reading::default()
            };
        }
        Ok(inputs)
    }
}

impl Selection for Args {
    /// The window's flag is among those for time tags, which `coincide` shares.
    fn takes(setting: &Setting) -> bool {
        setting.name != "window_ns"
    }

    fn adjust(setting: &Setting, flag: clap::Arg) -> clap::Arg {
        match setting.name {
            "timing_spread_ns" => flag.requires("bob_channels"),
            "pulse_rate" => flag.conflicts_with("alice_channels"),
            "sync_pulses" | "sync_every" => flag.requires("pulse_rate"),
            _ => flag,
        }
    }
}
