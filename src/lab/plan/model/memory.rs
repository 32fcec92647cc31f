//! How often a passive receiver's clicks are isolated. Each of its four detectors is taken to see
//! independent arrivals, and to ignore those that come within its dead time.

use std::f64::consts::SQRT_2;

use libm::exp;

use super::{Tagging, within};

/// A receiver at work. Its lists are for one detector of arm Z, and one of arm X.
pub(super) struct Receiver {
    tagging: Tagging,
    /// The photons a second that would make a live detector click.
    pub(super) light: [f64; 2],
    /// The dark counts and late afterpulses a second.
    pub(super) background: [f64; 2],
    /// The mean arrivals within the dead time after a click of light.
    in_dead_time: [f64; 2],
    /// The same within the guard time.
    in_guard: [f64; 2],
    /// The same within the timing spread.
    in_spread: [f64; 2],
}

impl Receiver {
    /// The light comes in pulses if there is a `period`, and otherwise at any time.
    pub(super) fn new(light: [f64; 2], period: Option<f64>, tagging: Tagging) -> Self {
        let lit = |time: f64| match period {
            Some(period) => period * pulses_within(time, period, SQRT_2 * tagging.jitter),
            None => time,
        };
        let lit_when_dead = lit(tagging.dead_time);
        let background = light.map(|light| {
            let missed = light * lit_when_dead + tagging.dark_rate * tagging.dead_time;
            let clicks = (light + tagging.dark_rate) / (1.0 + missed);
            let afterpulse = tagging.early_afterpulse + tagging.late_afterpulse;
            tagging.dark_rate + clicks * tagging.late_afterpulse / (1.0 - afterpulse)
        });
        let arrivals = |time: f64| {
            let lit = lit(time);
            [0, 1].map(|arm| light[arm] * lit + background[arm] * time)
        };
        Self {
            tagging,
            light,
            background,
            in_dead_time: arrivals(tagging.dead_time),
            in_guard: arrivals(tagging.guard()),
            in_spread: arrivals(tagging.spread),
        }
    }

    /// Returns the clicks a second of all four detectors.
    pub(super) fn click_rate(&self) -> f64 {
        let of_arm = |arm: usize| 2.0 * self.arrival_rate(arm) / (1.0 + self.in_dead_time[arm]);
        (of_arm(0) + of_arm(1)) / (1.0 - self.tagging.early_afterpulse)
    }

    /// Returns the photons, dark counts and late afterpulses a second at one detector.
    pub(super) fn arrival_rate(&self, arm: usize) -> f64 {
        self.light[arm] + self.background[arm]
    }

    /// Returns the chance that no detector has clicked from the guard time before a click up to the
    /// timing spread before it, as a cross click requires.
    pub(super) fn rested(&self) -> f64 {
        self.quiet([0, 1].map(|arm| self.in_guard[arm] - self.in_spread[arm]))
    }

    /// Returns the chance that an arrival at a detector of this arm gives an isolated click.
    pub(super) fn isolation(&self, arm: usize) -> f64 {
        // The detector that has clicked misses what comes within its own dead time.
        let after = exp(self.in_dead_time[arm] - 2.0 * (self.in_guard[0] + self.in_guard[1]));
        self.quiet(self.in_guard) * after * (1.0 - self.tagging.early_afterpulse)
    }

    /// Returns the mean arrivals in this arm that would make a cross click of a click in the other.
    pub(super) fn crossing_arrivals(&self, arm: usize) -> f64 {
        2.0 * (self.in_spread[arm] + self.in_guard[arm])
    }

    /// Returns the chance that no detector clicks in a stretch in which each has so many `arrivals`.
    fn quiet(&self, arrivals: [f64; 2]) -> f64 {
        let of_detector = |arm: usize| {
            let missed = self.in_dead_time[arm];
            let beyond = arrivals[arm] - missed;
            // A stretch that is shorter than the dead time holds at most one click.
            (if beyond > 0.0 { exp(-beyond) } else { 1.0 - beyond }) / (1.0 + missed)
        };
        (of_detector(0) * of_detector(1)).powi(2)
    }
}

/// Returns how many later pulses are tagged within `time` of a pulse, on average. The difference of
/// two tags has the standard `deviation`.
fn pulses_within(time: f64, period: f64, deviation: f64) -> f64 {
    let certain = ((time / period).round() - 4.0).max(0.0);
    let chance =
        |next: u8| (1.0 + within(time - (certain + f64::from(next)) * period, deviation)) / 2.0;
    certain + (1..=8).map(chance).sum::<f64>()
}
