//! The bounds on one receiver's memory, from its detectors' curves. All times are in picoseconds.
//!
//! The sum of the curves shows what is too faint in each, and a detector that differs from it counts by itself.

use super::curve::{Chance, Curve};

/// Afterpulses are counted up to at least this multiple of the time from which they are asked for.
const LEAST_SPAN: f64 = 4.0;

/// The curves of one receiver's detectors.
pub(super) struct Memory {
    /// Each detector that has a curve, with its number.
    pub(super) curves: Vec<(usize, Curve)>,
    pooled: Curve,
    /// The lag by which every excess has ended, if any shows.
    pub(super) end_of_excess: Option<f64>,
}

impl Memory {
    pub(super) fn new(curves: Vec<(usize, Curve)>) -> Option<Self> {
        let pooled = Curve::pooled(curves.iter().map(|(_, curve)| curve))?;
        let all = curves.iter().map(|(_, curve)| curve).chain([&pooled]);
        let end_of_excess = all.filter_map(Curve::end_of_excess).reduce(f64::max);
        Some(Self { curves, pooled, end_of_excess })
    }

    /// Returns the longest lag that was counted.
    pub(super) fn reach(&self) -> f64 {
        self.pooled.reach()
    }

    /// Returns a time before which some detector has certainly not recovered.
    pub(super) fn still_dead(&self) -> f64 {
        self.all().map(Curve::still_dead).fold(0.0, f64::max)
    }

    /// Returns whether the detectors seem to lack clicks from this `time` on.
    pub(super) fn is_short_after(&self, time: f64) -> bool {
        // The bin that holds the time may have begun within the dead time.
        let mut starts = self.pooled.bins.iter().map(|bin| bin.start);
        let Some(next) = starts.find(|&start| start >= time) else { return false };
        self.all().any(|curve| curve.is_short_after(next))
    }

    /// Returns the time by which every detector has fully recovered, if the counts show one.
    pub(super) fn full_recovery(&self) -> Option<f64> {
        let together = self.pooled.recovery()?;
        self.curves.iter().try_fold(self.pooled.full_recovery()?, |longest, (_, curve)| {
            let is_slower = curve.is_short_after(together);
            let own = if is_slower { curve.full_recovery() } else { curve.shown_above(0.5) };
            Some(longest.max(own?))
        })
    }

    /// Returns the chance of any afterpulse in one of the curves.
    pub(super) fn afterpulses(&self, curve: &Curve) -> Chance {
        curve.afterpulses(0.0, self.until(self.pooled.recovery().unwrap_or(curve.shortest)))
    }

    /// Returns the detector with the highest bound on its afterpulses, and their chance.
    pub(super) fn worst(&self) -> Option<(usize, Chance)> {
        let chances = self.curves.iter().map(|(number, curve)| (*number, self.afterpulses(curve)));
        chances.max_by(|one, other| one.1.bound().total_cmp(&other.1.bound()))
    }

    /// Returns a bound on each detector's chance of an afterpulse that comes later than `time`. It is never 0.
    pub(super) fn most_after(&self, time: f64) -> f64 {
        let bound = |curve: &Curve| curve.afterpulses(time, self.until(time)).bound();
        self.all().map(bound).fold(0.0, f64::max)
    }

    /// Lists the lags that part the bins, as far as an excess shows.
    pub(super) fn edges_of_excess(&self) -> impl Iterator<Item = f64> {
        let ends = self.pooled.bins.iter().map(|bin| bin.end);
        ends.take_while(|&end| end <= self.end_of_excess.unwrap_or(0.0))
    }

    /// Returns the lag up to which the afterpulses after this `time` are counted.
    pub(super) fn until(&self, time: f64) -> f64 {
        self.end_of_excess.unwrap_or(0.0).max(LEAST_SPAN * time)
    }

    fn all(&self) -> impl Iterator<Item = &Curve> {
        self.curves.iter().map(|(_, curve)| curve).chain([&self.pooled])
    }
}
