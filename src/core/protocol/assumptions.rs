//! What a block's key length rests on, in the words of its report.

use super::{Plan, Source};
use crate::length::whole::{Devices, Passive, Share};

const QUBIT_SOURCE: [&str; 2] = [
    "The source emits single photons or entangled pairs; a laser is not such a source. A prepared state never has a second photon, so an emitter whose g2 is above 0 is not one either.",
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

const ASSUMED_SOURCE: &str = "No source was named, so it was assumed to be \"qubit\".";
const CONJUGATE_BASES: &str =
    "The two bases are conjugate: a state of one gives a fair bit in the other.";
const TIMES: &str =
    "Once its delay is taken off, an event's time tells nothing of which detector clicked";

/// What a block takes the detectors for.
#[derive(Clone, Copy)]
pub(super) enum Detectors {
    /// The devices gave events or sifted bits.
    Memoryless,
    /// Time tags under the rule for detector memory.
    WithMemory,
    /// Time tags that no rule covers.
    Uncovered,
}

pub(super) fn of(plan: &Plan, detectors: Detectors) -> Vec<String> {
    let settings = &plan.settings;
    let is_qubit = settings.source == Source::Qubit;
    let mut lines = if settings.is_whole() {
        of_whole(plan, detectors)
    } else {
        let of_source = if is_qubit { &QUBIT_SOURCE[..] } else { &DECOY_SOURCE };
        let of_input = if plan.has_events { &EVENT_INPUT[..] } else { &SIFTED_INPUT };
        of_source.iter().chain(of_input).map(|&line| line.into()).collect()
    };
    if is_qubit && !settings.names_source {
        lines.insert(1, ASSUMED_SOURCE.into());
    }
    lines.push(CONJUGATE_BASES.into());
    lines.extend(of_detectors(settings.devices, detectors));
    lines
}

fn of_detectors(devices: Devices, detectors: Detectors) -> Vec<String> {
    match detectors {
        Detectors::Memoryless => vec![
            "Detectors have no dead time or afterpulses, hide no click and are not blinded, and a double click gets a secret random bit.".into(),
        ],
        Detectors::Uncovered => vec![
            format!("{TIMES}, and no detector is dead for longer than the set dead time."),
            "Detectors have no afterpulses and are not blinded, and Eve does not probe their dead time.".into(),
        ],
        Detectors::WithMemory => vec![
            format!("{TIMES}, and the whole range of their latency is at most timing_spread_ns."),
            "Every detector has fully recovered dead_time_ns after its click, and is not blinded. Only a recorded click starts \
             its memory, and a click leaves the other arm fully sensitive."
                .into(),
            format!(
                "A click causes another with a probability of at most {}. At most {} of that comes after dead_time_ns, and none after 1 ms.",
                devices.afterpulse,
                devices.late_afterpulse()
            ),
            "The tagger records every click, with no dead time that its channels share. Batches are cut by time, and none is \
             discarded for its content."
                .into(),
        ],
    }
}

/// The share that the rule of `whole` takes for such a block, if it takes one.
pub(super) fn share(plan: &Plan) -> Option<Share> {
    plan.settings.devices.share.or((!plan.has_events).then_some(Share::EVEN))
}

fn of_whole(plan: &Plan, detectors: Detectors) -> Vec<String> {
    let devices = plan.settings.devices;
    let is_laser = plan.settings.source != Source::Qubit;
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
    lines.push(receivers(devices, is_laser, detectors));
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

fn receivers(devices: Devices, is_laser: bool, kind: Detectors) -> String {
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
        Some(Passive { splitter, .. }) if matches!(kind, Detectors::WithMemory) => format!(
            "has a splitter that ignores the qubit and gives each arm at least {splitter}; the share of basis X \
             covers a fair choice too"
        ),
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
