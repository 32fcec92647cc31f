//! Both sides' input as the batches of one block.

use super::{Error, Input, Notes, Options, Watcher};
use crate::entropy::System;
use crate::events::{Mismatch, Raw};
use crate::input::{self, Reading};
use crate::protocol::{Plan, Reason, Report, Role};
use crate::secrecy::{Code, Finding};
use crate::timing::{self, Receiver, TimingError};

type Read = Result<([Raw; 2], Notes), Error>;

pub(super) fn read(inputs: [Input; 2], options: &Options, watcher: &mut dyn Watcher) -> Read {
    inputs.iter().try_for_each(Input::check)?;
    let settings = &options.settings;
    match [inputs[0].receiver(settings)?, inputs[1].receiver(settings)?] {
        [Some(_), None] => Err(Error::input(
            "only Alice's input has channels, but Bob's time tags need theirs too",
        )),
        [_, None] | [Some(_), _] if options.pulsed.is_some() => Err(Error::input(
            "with a pulsed source Alice lists her events, and only Bob has time tags and channels",
        )),
        [Some(alices), Some(bobs)] => {
            settings.check_entangled().map_err(Error::input)?;
            let paired = timing::distil_pairs(
                Input::open_both(&inputs)?,
                [&alices, &bobs],
                settings.window,
                &System,
            );
            let (events, summary, warnings) = paired.map_err(|error| options.explain(error))?;
            Ok((
                events.map(Raw::Events),
                Notes { clocks: Some((&summary).into()), ..Notes::of(warnings) },
            ))
        }
        [None, Some(bobs)] => pulsed(inputs, options, &bobs, watcher),
        [None, None] => bits_or_events(inputs, options, watcher),
    }
}

fn bits_or_events(inputs: [Input; 2], options: &Options, watcher: &mut dyn Watcher) -> Read {
    let sides = Role::BOTH.map(|role| options.settings.side(role));
    // Two files can be checked against each other in more ways.
    if let [Some(hers), Some(his)] = inputs.each_ref().map(Input::origin) {
        let readings =
            [0, 1].map(|place| Reading { side: sides[place], ..inputs[place].reading.clone() });
        let read = input::read_pair(hers.clone(), his.clone(), readings, &mut |read, total| {
            watcher.progress(read, total)
        });
        let (alice, bob) = read.map_err(Error::input)?;
        watcher.has_read(&hers.path, &alice);
        watcher.has_read(&his.path, &bob);
        return Ok(([alice.raw, bob.raw], Notes::of([alice.findings, bob.findings].concat())));
    }
    let [alice, bob] = inputs;
    let ((alices, hers), (bobs, his)) =
        (alice.read(sides[0], watcher)?, bob.read(sides[1], watcher)?);
    paired([alices, bobs], [hers.findings, his.findings].concat())
}

fn pulsed(
    [alice, bob]: [Input; 2],
    options: &Options,
    receiver: &Receiver,
    watcher: &mut dyn Watcher,
) -> Read {
    let source = options.pulsed_source()?.ok_or_else(|| {
        Error::input("--bob-channels needs --alice-channels for entangled pairs, or --pulse-rate for a pulsed source")
    })?;
    let tags = bob.open_tags()?;
    let (listed, notes) = alice.read(options.settings.side(Role::Alice), watcher)?;
    let alices = source.pattern.leave_out(&listed).map_err(Error::Input)?;
    let (bobs, warnings) = receiver
        .detections(tags, &source, alices.end(), &System)
        .map_err(|error| options.explain(error))?;
    let details = warnings.into_iter().map(|text| Code::InputNote.because(text)).collect();
    paired([alices, bobs].map(Raw::Events), [notes.findings, details].concat())
}

fn paired(batches: [Raw; 2], warnings: Vec<Finding>) -> Read {
    let of_events = || match &batches {
        [Raw::Events(alices), Raw::Events(bobs)] => Mismatch::of_events(alices, bobs),
        _ => None,
    };
    match Mismatch::of_shapes(batches[0].shape(), batches[1].shape()).or_else(of_events) {
        Some(mismatch) => Err(Error::input(mismatch)),
        None => Ok((batches, Notes::of(warnings))),
    }
}

impl Options {
    /// Tags whose clocks are not found give the report of a block that has no key.
    pub(crate) fn explain(&self, error: TimingError) -> Error {
        match error {
            TimingError::NoLock(_) | TimingError::NoPulses(_) => {
                let plan = Plan { has_events: true, ..Plan::alone(self.settings.clone(), 0, 0) };
                Error::NoKey(Box::new(
                    Report::opened(&plan).aborted(Reason::NoLock.because(error.to_string())),
                ))
            }
            TimingError::Entropy(error) => Error::of_entropy(error),
            _ => Error::input(error),
        }
    }
}
