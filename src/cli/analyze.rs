//! `qdistill analyze`: all that an experiment's data show, and no key.

use std::path::PathBuf;

use clap::parser::ValueSource;
use clap::{ArgMatches, Command};

use super::progress::Progress;
use super::{Failure, Output, experiment};
use qdistill_lab::analyze::{Error, Request, analyze_watched};
use qdistill_lab::coincide;

#[derive(clap::Args)]
pub(super) struct Args {
    // It comes first, since the other fields take their values out of the matches.
    #[command(flatten)]
    given: GivenFlags,
    /// The duration of a slice, for the figures against time [default: 10 to 100 slices]
    #[arg(long, value_name = "S", allow_hyphen_values = true)]
    slice_seconds: Option<f64>,
    /// Also write the analysis as one page with plots
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Write the lines for the setup file to a new file
    #[arg(long, value_name = "FILE")]
    write_setup: Option<PathBuf>,
    #[command(flatten)]
    experiment: experiment::Args,
}

/// Every flag that was given, by its key, with its value as text.
struct GivenFlags(Vec<(String, String)>);

pub(super) fn run(args: &Args, output: Output) -> Result<(), Failure> {
    let inputs = args.experiment.inputs()?;
    let mut request = Request::default();
    request.slice_seconds = args.slice_seconds;
    request.given.clone_from(&args.given.0);
    request.html.clone_from(&args.html);
    request.write_setup.clone_from(&args.write_setup);
    let mut progress = Progress::default();
    progress.makes_no_key = true;
    match analyze_watched(inputs, &args.experiment.options(), &request, &mut progress) {
        Ok(analysis) => output.print_result(&analysis, |_| analysis.to_string()),
        Err(Error::NoLock(cause)) => {
            output.print(&coincide::Error::no_lock_report(&cause), || {
                format!("no lock: {cause}\n")
            })?;
            Err(Failure::NoKey)
        }
        Err(error @ Error::CannotWrite { .. }) => Err(Failure::failed(error)),
        Err(error) => Err(Failure::usage(error)),
    }
}

impl clap::Args for GivenFlags {
    fn augment_args(command: Command) -> Command {
        command
    }

    fn augment_args_for_update(command: Command) -> Command {
        command
    }
}

impl clap::FromArgMatches for GivenFlags {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let text = |key: &str| {
            let values = matches.try_get_raw(key).ok()??.map(|value| value.to_string_lossy());
            let is_given = matches.value_source(key) == Some(ValueSource::CommandLine);
            is_given.then(|| (key.to_owned(), values.collect::<Vec<_>>().join(",")))
        };
        Ok(Self(qdistill_setup::known_keys().filter_map(text).collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|given| *self = given)
    }
}
