//! Both sides' files as the batches of one block.

use std::path::Path;

use super::{Args, Failure};
use crate::cli::progress;
use crate::entropy::Entropy;
use crate::events::{Mismatch, Raw};
use crate::input::{self, Reading};
use crate::proto::Clocks;
use crate::protocol::{Plan, Reason, Report, Role, Settings};
use crate::timing::{self, Pattern, Pulsed, Receiver, TimingError};

/// What the reading adds to the report.
#[derive(Default)]
pub(super) struct Notes {
    warnings: Vec<String>,
    clocks: Option<Clocks>,
}

type Read = ([Raw; 2], Notes);

/// Tags whose clocks are not found give the report of a block that has no key.
pub(super) fn read(
    args: &Args,
    settings: &Settings,
    entropy: &dyn Entropy,
) -> Result<Result<Read, Box<Report>>, Failure> {
    let files: [&Path; 2] = [&args.alice_file, &args.bob_file];
    let read = match args.tags.receivers(settings.devices.passive.is_some())? {
        [Some(alices), Some(bobs)] => {
            settings.check_entangled().map_err(Failure::usage)?;
            let paired = timing::distil_pairs(
                args.tags.open_both(files)?,
                [&alices, &bobs],
                args.tags.window()?,
                entropy,
            );
            paired.map(|(events, summary, warnings)| {
                (events.map(Raw::Events), Notes { warnings, clocks: Some((&summary).into()) })
            })
        }
        [None, Some(bobs)] => pulsed(args, settings, &bobs, entropy)?,
        _ => return bits_or_events(args, settings, files).map(Ok),
    };
    match read {
        Err(error @ (TimingError::NoLock(_) | TimingError::NoPulses(_))) => {
            let plan = Plan { has_events: true, ..Plan::alone(settings.clone(), 0, 0) };
            Ok(Err(Box::new(
                Report::opened(&plan).aborted(Reason::NoLock.because(error.to_string())),
            )))
        }
        read => read.map(Ok).map_err(Failure::usage),
    }
}

fn bits_or_events(args: &Args, settings: &Settings, files: [&Path; 2]) -> Result<Read, Failure> {
    let readings = Role::BOTH.map(|role| reading(args, settings, role));
    let (alice, bob) = input::read_pair(files[0], files[1], readings, &mut progress::reading())
        .map_err(Failure::usage)?;
    for (file, input) in files.into_iter().zip([&alice, &bob]) {
        progress::announce(file, input);
    }
    Ok((
        [alice.raw, bob.raw],
        Notes { warnings: [alice.warnings, bob.warnings].concat(), ..Notes::default() },
    ))
}

fn pulsed(
    args: &Args,
    settings: &Settings,
    receiver: &Receiver,
    entropy: &dyn Entropy,
) -> Result<Result<Read, TimingError>, Failure> {
    let (Some(hertz), Some(pulses)) = (args.pulse_rate, args.sync_pulses) else {
        return Err(Failure::usage(
            "--bob-channels needs --alice-channels for entangled pairs, or --pulse-rate for a pulsed source",
        ));
    };
    let window = args.tags.window()?;
    let source = Pattern::new(pulses)
        .and_then(|pattern| Pulsed::new(hertz, pattern, window))
        .map_err(Failure::Usage)?;
    let tags = args.tags.files.open(&args.bob_file)?;
    let mut alice = input::read(
        &args.alice_file,
        &reading(args, settings, Role::Alice),
        &mut progress::reading(),
    )
    .map_err(Failure::usage)?;
    progress::announce(&args.alice_file, &alice);
    let alices = source.pattern.leave_out(&alice.raw).map_err(Failure::Usage)?;
    let (bobs, warnings) = match receiver.detections(tags, &source, alices.end(), entropy) {
        Ok(detected) => detected,
        Err(error) => return Ok(Err(error)),
    };
    if let Some(mismatch) = Mismatch::of_events(&alices, &bobs) {
        return Err(Failure::usage(mismatch));
    }
    alice.warnings.extend(warnings);
    Ok(Ok(([alices, bobs].map(Raw::Events), Notes { warnings: alice.warnings, clocks: None })))
}

fn reading(args: &Args, settings: &Settings, role: Role) -> Reading {
    let columns = [&args.alice_columns, &args.bob_columns][role.index()].clone();
    Reading {
        format: args.format,
        columns,
        basis_labels: args.basis_labels.clone(),
        side: settings.side(role),
    }
}

impl Notes {
    pub(super) fn add_to(self, report: &mut Report) {
        report.warn(self.warnings);
        report.clocks = self.clocks;
    }
}
