//! What a block's key length rests on, in the words of its report.

use super::{Plan, Source};
use crate::length::whole::{Devices, Passive, Share};

const QUBIT_SOURCE: [&str; 2] = [
    "The source emits single photons or entangled pairs; a laser is not such a source.",
    "Prepared bits are uniform, and detection depends on neither basis nor bit value.",
];
const DECOY_SOURCE: [&str; 3] = [
    "The pulses are phase-randomised, and have exactly the stated intensities and probabilities.",
    "Bit, basis and intensity are random and independent for every pulse, vacuum included, and bits are uniform.",
    "Bob chooses his basis actively, and detection depends on neither basis nor bit value.",
];
const SIFTED_INPUT: [&str; 4] = [
    "No input was corrected, or selected by its errors, and each basis was chosen with probability 1/2.",
    "The devices did the sifting, and authenticated those messages themselves.",
    "The devices announced no basis before the block's last detection.",
    "No data was lost or left out after its bases were announced.",
];
const EVENT_INPUT: [&str; 2] = [
    "Bob's events hold every detection, double clicks included; none was corrected, or selected by its errors.",
    "Bases were chosen at random for each pulse, and the devices disclosed no basis, bit or intensity.",
];

pub(super) const TIMES: &str = "Once its delay is taken off, an event's time tells nothing of which detector clicked, \
    and no detector is dead for longer than the set dead time.";

/// With time tags, [`TIMES`] stands for the absence of dead time.
pub(super) fn with_times(lines: &[String]) -> Vec<String> {
    let lines =
        lines.iter().map(|line| line.replace("no dead time or afterpulses", "no afterpulses"));
    lines.chain([TIMES.into()]).collect()
}

pub(super) fn of(plan: &Plan) -> Vec<String> {
    if plan.settings.is_whole() {
        return of_whole(plan);
    }
    let of_source =
        if plan.settings.source == Source::Qubit { &QUBIT_SOURCE[..] } else { &DECOY_SOURCE };
    let of_input = if plan.has_events { &EVENT_INPUT[..] } else { &SIFTED_INPUT };
    of_source.iter().chain(of_input).map(|&line| line.into()).collect()
}

/// The share that the rule of `whole` takes for such a block, if it takes one.
pub(super) fn share(plan: &Plan) -> Option<Share> {
    plan.settings.devices.share.or((!plan.has_events).then_some(Share::EVEN))
}

fn of_whole(plan: &Plan) -> Vec<String> {
    let (devices, is_laser) = (plan.settings.devices, plan.settings.source != Source::Qubit);
    let mut lines = match is_laser {
        true => vec![
            intensities(devices),
            "Bit, basis and intensity are random and independent for every pulse, vacuum included."
                .into(),
        ],
        false => vec![QUBIT_SOURCE[0].into()],
    };
    lines.push(match devices.bit_bias {
        0.0 => "Prepared bits are uniform. Key bits give no warning of a mild bias, so measure it on other data.".into(),
        bias => format!("Prepared bits are independent, and each is 0 with one chance within {bias} of 1/2, whatever its intensity."),
    });
    lines.push(receivers(devices, is_laser));
    lines.push("Detectors have no dead time or afterpulses and are not blinded, and a double click gets a secret random bit.".into());
    lines.push(match share(plan).map(Share::ends) {
        None => "Every sifted bit has one and the same chance of basis X.".into(),
        Some([low, high]) if low == high => format!("Each sifted bit is of basis X with probability {low}, whatever Eve does."),
        Some([low, high]) => format!("Each sifted bit is of basis X with a probability from {low} to {high}, whatever Eve does."),
    });
    let of_input = match plan.has_events {
        true => &[
            "Each receiver's events hold every detection; none was corrected, or selected by its basis or errors.",
            EVENT_INPUT[1],
        ][..],
        false => &[
            "No input was corrected, or selected by its basis, value or errors.",
            SIFTED_INPUT[1],
            "A device that lost data after announcing its bases ended the batch there, and skipped a number.",
        ],
    };
    lines.extend(of_input.iter().map(|&line| line.into()));
    lines
}

fn intensities(Devices { intensity_tolerance, vacuum_tolerance, .. }: Devices) -> String {
    if intensity_tolerance == 0.0 && vacuum_tolerance == 0.0 {
        return DECOY_SOURCE[0].into();
    }
    let vacuum = (vacuum_tolerance > 0.0)
        .then(|| format!(" (the last may be {vacuum_tolerance} brighter still)"));
    format!(
        "The pulses are phase-randomised, with the stated probabilities. Each intensity is off by at most \
         {intensity_tolerance} of itself{}, and its error depends on no pulse's random choices.",
        vacuum.unwrap_or_default()
    )
}

fn receivers(devices: Devices, is_laser: bool) -> String {
    let mismatch = devices.detector_mismatch;
    let (whose, detectors) = match (devices.receivers(is_laser), mismatch) {
        (_, 0.0) if devices.passive.is_none() => {
            return "Receivers choose their bases actively, and detection depends on neither basis nor bit value.".into();
        }
        (1, _) => ("Bob's receiver, the only one,", "Its"),
        _ => ("Each side's receiver", "Their"),
    };
    let choice = match devices.passive {
        None => "chooses its basis actively".into(),
        Some(Passive { splitter, dark_count }) => format!(
            "has a splitter that ignores the qubit and gives each arm at least {splitter}, has dark counts \
             of at most {dark_count:e}, and lists every click in both arms; the share of basis X \
             covers a fair choice too"
        ),
    };
    format!(
        "{whose} {choice}. {detectors} efficiencies and dark counts fall short of the largest by at most \
         {mismatch} of it, in every mode of light."
    )
}
