//! Subtracting the detectors' delays in such a way that the low digits of a time do not reveal
//! which delay was subtracted.
//!
//! A time tagger's times lie on a lattice. A delay of whole steps keeps them there. Any other delay
//! would give each detector a lattice of its own, so secret Gaussian noise of one step, called
//! *dither*, is added to blur them.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha20Rng;
use rand_distr::StandardNormal;

use super::channels::Mask;
use super::detectors::Detectors;
use super::step;
use crate::secrecy::{Code, Finding};

/// The dither is cut off at this many standard deviations.
const MOST_DEVIATIONS: f64 = 6.0;
/// The least timing spread that dither needs, in steps. The dither, and the detectors' jitter that
/// must go with it, each span twice [`MOST_DEVIATIONS`].
const STEPS_OF_SPREAD: i64 = 24;

/// The way in which the delays are subtracted from one recording.
pub(super) struct DelayRemoval {
    delays: [i64; 4],
    /// The dither's standard deviation, or 0 if the delays are subtracted exactly.
    pub(super) dither: i64,
    /// Whether the step was estimated from the time tags, which is a choice with hindsight.
    pub(super) is_estimated: bool,
    random: ChaCha20Rng,
}

impl DelayRemoval {
    /// Returns whether [`Self::new`] needs the recording's first times.
    pub(super) fn needs_times(detectors: &Detectors) -> bool {
        detectors.step.is_some() || detectors.delays != [0; 4]
    }

    /// Decides whether dither is needed. `times` are those of the detectors' first time tags.
    /// `seed` must be fresh and secret.
    pub(super) fn new(detectors: &Detectors, times: &[i64], seed: [u8; 32]) -> Self {
        let delays = detectors.delays;
        let random = ChaCha20Rng::from_seed(seed);
        if !Self::needs_times(detectors) {
            return Self { delays, dither: 0, is_estimated: false, random };
        }
        let step = detectors.step.unwrap_or_else(|| step::of(times) as f64);
        let off_lattice = |distance: i64| {
            let distance = distance as f64;
            (distance - (distance / step).round() * step).abs()
        };
        // If the step is not a whole number of picoseconds, each time has been rounded by up to
        // one.
        let rounding = if step.fract() == 0.0 { 0.0 } else { 1.0 };
        let is_one_lattice = times.iter().all(|time| off_lattice(time - times[0]) <= rounding);
        let are_whole_steps = delays.iter().all(|delay| off_lattice(delay - delays[0]) < 1e-6);
        let dither = if is_one_lattice && are_whole_steps { 0 } else { step.ceil() as i64 };
        Self { delays, dither, is_estimated: detectors.step.is_none(), random }
    }

    /// Returns the most by which [`Self::apply`] moves one click against another.
    pub(super) fn spread(&self) -> i64 {
        let mut delays = self.delays;
        delays.sort_unstable();
        delays[3] - delays[0] + 2 * MOST_DEVIATIONS as i64 * self.dither
    }

    /// Subtracts each detector's delay, and adds any dither. The times of a sync channel stay as
    /// they are.
    pub(super) fn apply(&mut self, tags: &mut [(i64, Mask)]) {
        if self.dither == 0 && self.delays == [0; 4] {
            return;
        }
        for (time, mask) in tags {
            let Some(delay) = self.delays.get(mask.trailing_zeros() as usize) else { continue };
            *time -= delay;
            if self.dither > 0 {
                let deviations: f64 = self.random.sample(StandardNormal);
                let shift =
                    deviations.clamp(-MOST_DEVIATIONS, MOST_DEVIATIONS) * self.dither as f64;
                // Adding a whole number first makes the cast round to the nearest.
                *time += (shift + 0.5 + (1 << 30) as f64) as i64 - (1 << 30);
            }
        }
    }
}

/// Returns a finding if the declared timing `spread` has no room for a `dither` of this standard
/// deviation.
pub(super) fn check_spread(dither: i64, spread: i64) -> Option<Finding> {
    (spread < STEPS_OF_SPREAD * dither).then(|| {
        Code::Dither.because(format!(
            "The delays are not whole steps of the tagger, so the times were dithered by one step of \
             {dither} ps. timing_spread_ns must then be at least {}, or eps_sec is not established. \
             Raise it, or give time_step_ps if the true step is shorter.",
            (STEPS_OF_SPREAD * dither) as f64 / 1e3
        ))
    })
}

/// Returns a finding if the timing peak, which has this `variance`, is too narrow for the two
/// sides' `dithers` to hide which detector clicked.
pub(crate) fn check_jitter(variance: f64, dithers: [u64; 2]) -> Option<Finding> {
    let least: f64 = dithers.iter().map(|&dither| 2.0 * (dither as f64).powi(2)).sum();
    (variance < least).then(|| {
        Code::Dither.because(format!(
            "The timing peak has a standard deviation of {:.0} ps, and the dither of the delays needs {:.0} ps. \
             The detectors' jitter is then below the tagger's step, so the times still tell which detector \
             clicked, and eps_sec is not established. Give time_step_ps if the true step is shorter, or equalise \
             the cables.",
            variance.max(0.0).sqrt(),
            least.sqrt()
        ))
    })
}
