//! `qdistill distill`: the daemons' protocol on two files, as one block.

use std::path::PathBuf;

use super::output::{already_exists, create_folder};
use super::progress::Progress;
use super::{Failure, Output, estimate, tags};
use crate::bounds::DEFAULT_EPS_SEC;
use qdistill_core::cores;
use qdistill_core::events::Basis;
use qdistill_core::hash::Family;
use qdistill_core::protocol::{DEFAULT_EPS_COR, Settings, Source};
use qdistill_core::reconcile::Reconciler;
use qdistill_core::timing;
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
    /// With --estimate sample, the basis of the events that makes the key; the other is the test
    #[arg(long, value_name = "B", default_value = "Z")]
    key_basis: Basis,
    /// Flip Bob's bits, as anticorrelated pairs need
    #[arg(long)]
    invert_bob: bool,
    /// Flip Bob's bits in one basis alone
    #[arg(long, value_name = "B")]
    invert_basis: Option<Basis>,
    /// How errors are corrected: ldpc, or cascade, which leaks less and which --b-step implies
    #[arg(long, default_value = "ldpc", default_value_if("b_step", "true", "cascade"))]
    reconciler: Reconciler,
    /// The privacy-amplification hash: toeplitz, modified-toeplitz, modified-toeplitz-dual,
    /// finite-field or dual-polynomial
    #[arg(long, default_value_t, value_name = "NAME")]
    family: Family,
    /// Expand the hash's seed from 256 bits by ChaCha20. The key is then only computationally secret
    #[arg(long)]
    short_seed: bool,
    /// How many sifted bits to test [default: the best number for 3% errors]
    #[arg(long, value_name = "K")]
    test_bits: Option<usize>,
    /// Secrecy: the key's distance from an ideal one [default: 1e-10]
    #[arg(long, value_name = "E", allow_hyphen_values = true)]
    eps_sec: Option<f64>,
    /// Correctness: the chance that the two keys differ [default: 1e-15]
    #[arg(long, value_name = "E", allow_hyphen_values = true)]
    eps_cor: Option<f64>,
    /// The light source: qubit for single photons or entangled pairs, decoy for a laser [default: qubit]
    #[arg(long)]
    source: Option<String>,
    /// Give no key, and exit with 3, unless its secrecy is established
    #[arg(long)]
    strict: bool,
    /// A decoy source's two or three mean photon numbers, from high to low
    #[arg(long, value_name = "U,..", value_delimiter = ',', allow_hyphen_values = true)]
    intensities: Vec<f64>,
    /// How often each intensity is sent
    #[arg(long, value_name = "P,..", value_delimiter = ',', allow_hyphen_values = true)]
    probabilities: Vec<f64>,
    #[command(flatten, next_help_heading = estimate::HEADING)]
    estimate: estimate::Args,
    /// With --passive-splitter: the most chance of a dark count, for each detector and pulse
    #[arg(long, value_name = "D", allow_hyphen_values = true)]
    dark_count: Option<f64>,
    #[command(flatten, next_help_heading = tags::HEADING)]
    tags: tags::Args,
    /// The whole range of the detectors' latency, once their delays are off [default: 10]
    #[arg(long, value_name = "NS", allow_hyphen_values = true, requires = "bob_channels")]
    timing_spread_ns: Option<f64>,
    /// The most chance that a click causes another [default: 0]
    #[arg(long, value_name = "A", allow_hyphen_values = true)]
    afterpulse: Option<f64>,
    /// The part of that chance which comes later than --dead-time-ns [default: all of it]
    #[arg(long, value_name = "A", allow_hyphen_values = true)]
    late_afterpulse: Option<f64>,
    /// For a pulsed source, whose events Alice lists: its pulses a second
    #[arg(long, value_name = "HZ", requires_all = ["sync_pulses", "bob_channels"], conflicts_with = "alice_channels")]
    pulse_rate: Option<f64>,
    /// How many of its first pulses are the public pattern
    #[arg(long, value_name = "N", requires = "pulse_rate")]
    sync_pulses: Option<u64>,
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
    let settings = args.settings()?;
    let pulsed = args.pulse_rate.zip(args.sync_pulses);
    if args.sync_pulses.is_some() && pulsed.is_none() {
        tracing::warn!(
            "--sync-pulses has no effect, since it is for a pulsed source and --pulse-rate"
        );
    }
    let options = Options { settings, invert_bob, invert_basis, test_bits, pulsed, fault: None };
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

impl Args {
    fn settings(&self) -> Result<Settings, Failure> {
        let settings = Settings {
            source: Source::new(
                self.source.as_deref().unwrap_or("qubit"),
                &self.intensities,
                &self.probabilities,
            )
            .map_err(Failure::Usage)?,
            key_basis: self.key_basis,
            family: self.family,
            short_seed: self.short_seed,
            reconciler: self.reconciler,
            eps_sec: self.eps_sec.unwrap_or(DEFAULT_EPS_SEC),
            eps_cor: self.eps_cor.unwrap_or(DEFAULT_EPS_COR),
            window: self.tags.window()?,
            timing_spread: timing::spread_of(self.timing_spread_ns).map_err(Failure::Usage)?,
            names_source: self.source.is_some(),
            strict: self.strict,
            ..Settings::default()
        };
        let mut settings = self.estimate.apply(settings, self.dark_count)?;
        settings.devices.afterpulse = self.afterpulse.unwrap_or(0.0);
        settings.devices.late_afterpulse = self.late_afterpulse;
        settings.checked().map_err(Failure::usage)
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
