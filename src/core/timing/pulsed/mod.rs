//! Finding, for a pulsed source, the index of Alice's pulse to which each of Bob's time tags
//! belongs. Bob does all of this alone.

pub(super) mod clock;
mod pattern;

pub use pattern::Pattern;

use super::SECOND;
use super::SetupError;
use super::assignment::is_in_both_arms;
use super::channels::{BRIGHT, CROSS, Mask, SYNC, is_in_x};
use super::photons;
use super::skew::unequal_delays;
use super::window::Window;
use crate::bits::WipedVec;
use crate::secrecy::Finding;

/// This many detections are enough to choose the gate.
const SAMPLES: usize = 50_000;

/// The description of a pulsed source.
#[derive(Debug, Clone, Copy)]
pub struct Pulsed {
    /// The nominal pulse rate.
    hertz: f64,
    /// The public pattern with which each batch begins.
    pub pattern: Pattern,
    /// The gate's half-width, or `None` to choose it from the data.
    gate: Option<i64>,
}

/// The reason why Bob's time tags could not be matched to Alice's pulses.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum NoPulses {
    #[error(
        "The tags show no pulse clock within 250 ppm of pulse_rate. Check that, and the unit of their times"
    )]
    NoClock,
    #[error(
        "The public pattern is not at the start of the tags. Check sync_pulses and the channel map, begin \
         recording before the first pulse, and make the pattern long enough for 500 detections"
    )]
    NoPattern,
}

/// Bob's clicks once they have been assigned to pulses, and what they showed about the devices.
pub(super) struct Gated {
    /// The events that fall into a gate, each with its pulse index, from the first pulse that may
    /// make key.
    pub(super) events: WipedVec<(u64, Mask)>,
    /// Whether the recovered clock held to the end of the recording.
    pub(super) is_whole: bool,
    /// What is left of the detectors' delays, if the public pulses show that they differ.
    pub(super) delays: Option<[f64; 4]>,
    /// The variance of the clicks' times within the gate, in ps².
    pub(super) variance: f64,
    /// A finding, if both arms click in one gate as often as they would with a laser.
    pub(super) several_photons: Option<Finding>,
}

impl Pulsed {
    /// Describes a source with the pulse rate `hertz`. `gate` is the gate's half-width in
    /// picoseconds, or `None` to choose it from the data.
    pub fn new(hertz: f64, pattern: Pattern, gate: Option<i64>) -> Result<Self, SetupError> {
        let pulsed = Self { hertz, pattern, gate };
        if !(1e3..=1e10).contains(&hertz) {
            return Err(SetupError::PulseRate(hertz));
        } else if gate.is_some_and(|gate| 2.0 * gate as f64 >= pulsed.period()) {
            return Err(SetupError::GatesOverlap);
        }
        Ok(pulsed)
    }

    /// Returns the nominal time between two pulses, in picoseconds.
    pub(super) fn period(&self) -> f64 {
        SECOND as f64 / self.hertz
    }

    /// Recovers the clock, and assigns the clicks to pulses. If the clicks `are_isolated`, each
    /// pulse keeps its first click. Otherwise all clicks of a pulse become one event.
    pub(super) fn gate(
        &self,
        mut clicks: WipedVec<(i64, Mask)>,
        has_sync: bool,
        are_isolated: bool,
    ) -> Result<Gated, NoPulses> {
        clicks.extract_if(0, |click| click.1 == BRIGHT).for_each(drop);
        let ticks: Vec<i64> = clicks
            .iter()
            .filter(|click| (click.1 == SYNC) == has_sync)
            .map(|click| click.0)
            .collect();
        clicks.extract_if(0, |click| click.1 == SYNC).for_each(drop);
        let phases = clock::recover(&ticks, self.period()).ok_or(NoPulses::NoClock)?;
        let period = self.period();
        let is_whole =
            ticks.iter().rev().nth(ticks.len() / 50).is_some_and(|&tick| phases.at(tick).is_some());

        // A sync channel's pulses come at another phase than the light.
        let first: Vec<f64> =
            clicks.iter().filter_map(|click| phases.at(click.0)).take(SAMPLES).collect();
        let shift = clock::mean_phase(first.iter().copied()).0;
        let split = |phase: f64| {
            (
                (phase - shift).round() as i64,
                ((phase - shift - (phase - shift).round()) * period) as i64,
            )
        };
        let mut samples: Vec<i64> = first.iter().map(|&phase| split(phase).1).collect();
        samples.sort_unstable();
        let most = (period / 2.0) as i64 - 1;
        let outer = samples
            .iter()
            .filter(|time_difference| time_difference.abs() as f64 > 0.4 * period)
            .count();
        let gate = match self.gate {
            Some(width) => Window { middle: 0, width },
            None => Window::best(&samples, outer as f64 / (0.2 * period), most.max(1)),
        };

        let placed = || {
            let position = |&(time, mask): &(i64, Mask)| {
                phases
                    .at(time)
                    .map(split)
                    .map(|(pulse, time_difference)| (pulse, time_difference, mask))
            };
            clicks.iter().filter_map(position)
        };
        let mut gated: WipedVec<(i64, Mask)> = WipedVec::new();
        for (pulse, time_difference, mask) in placed() {
            match gated.last_mut() {
                _ if (time_difference - gate.middle).abs() > gate.width => {}
                Some(last) if last.0 == pulse && (!are_isolated || last.1 & mask & CROSS != 0) => {
                    last.1 |= mask
                }
                Some(last) if last.0 >= pulse => {}
                _ => gated.push((pulse, mask)),
            }
        }
        let start = self.pattern.find(&gated).ok_or(NoPulses::NoPattern)?;
        let first_key = start + self.pattern.first_key_pulse() as i64;
        let public = placed()
            .take_while(|click| click.0 < first_key)
            .filter(|click| click.0 >= start && click.2.is_power_of_two());
        let delays = unequal_delays(
            public.map(|(_, time_difference, mask)| (mask.ilog2() as usize, time_difference)),
        );
        let later = gated.iter().copied().filter(|&(pulse, _)| pulse >= first_key);
        let events: WipedVec<_> =
            later.map(|(pulse, mask)| ((pulse - start) as u64, mask)).collect();
        let several_photons = several_photons(&events);
        Ok(Gated {
            events,
            is_whole,
            delays,
            variance: variance(gate.of(&samples)),
            several_photons,
        })
    }
}

fn variance(values: &[i64]) -> f64 {
    let count = values.len() as f64;
    let mean = values.iter().sum::<i64>() as f64 / count;
    values.iter().map(|&value| (value as f64 - mean).powi(2)).sum::<f64>() / count
}

/// Returns a finding if both arms click in one pulse as often as with a laser, whose photons reach
/// the two arms independently of each other.
fn several_photons(events: &[(u64, Mask)]) -> Option<Finding> {
    let pulses = events.last()?.0 - events.first()?.0 + 1;
    let in_both = events.iter().filter(|event| is_in_both_arms(event.1)).count();
    let in_x = events.iter().filter(|event| is_in_x(event.1)).count();
    let in_z = events.len() - in_x + in_both;
    photons::check_coincidences(in_both as u64, in_z as f64 * in_x as f64 / pulses as f64)
}
