//! Testing whether a receiver's own clicks contradict what is declared about its detectors.
//!
//! Once all detectors have recovered, a click's detector is independent of the previous click's. A
//! detector that is still dead repeats too seldom, and one with afterpulses too often. Only gross
//! faults show.
//!
//! These tests read key bits, but all that they can do is void secrecy. For a key whose secrecy is
//! established, that reveals no more than an abort would.

use zeroize::Zeroize;

use super::channels::{DETECTORS, Mask};
use super::memory::DetectorMemory;
use crate::length::divergence;
use crate::length::whole::Devices;
use crate::secrecy::{Code, Finding};

/// Gaps between clicks are counted in bins of a quarter of an octave, up to about 1 ms.
const BINS: usize = 4 * 29;
/// The evidence, in nats, that a finding needs. Over the few hundred trials of a test, chance gives
/// this much in under one block of 1e5.
const EVIDENCE: f64 = 18.0;
/// A share or odds must be off by this factor, beyond what is declared, to raise a finding.
const GROSS: f64 = 2.0;

/// How often, in one recording, a click came from the same detector as the previous click.
pub(super) struct RepeatCounts {
    /// For each bin of the gap to the previous click, the number of all clicks, and the number from
    /// the same detector as that previous click.
    by_gap: [[u64; 2]; BINS + 1],
    /// The number of clicks of each detector.
    clicks: [u64; 4],
}

impl RepeatCounts {
    pub(super) fn new() -> Self {
        Self { by_gap: [[0; 2]; BINS + 1], clicks: [0; 4] }
    }

    /// Counts all of `clicks` but the first. They must be in the order of their times.
    pub(super) fn count(&mut self, clicks: &[(i64, Mask)]) {
        for pair in clicks.windows(2) {
            let bin = &mut self.by_gap[bin_of(pair[1].0 - pair[0].0)];
            bin[0] += 1;
            bin[1] += u64::from(pair[0].1 == pair[1].1);
        }
        for (detector, count) in self.clicks.iter_mut().enumerate() {
            *count += clicks.iter().skip(1).filter(|click| click.1 == 1 << detector).count() as u64;
        }
    }

    /// Returns the findings of the tests. Their messages call the receiver's side `who`.
    pub(super) fn findings(
        &self,
        who: &str,
        memory: DetectorMemory,
        devices: Devices,
    ) -> Vec<Finding> {
        let all: u64 = self.clicks.iter().sum();
        let by_chance: f64 =
            self.clicks.iter().map(|&count| (count as f64 / all.max(1) as f64).powi(2)).sum();
        let is_dead = self
            .windows_from(memory.guard)
            .any(|(same, clicks)| is_below(same, clicks, by_chance / GROSS));
        let has_more_than = |afterpulse: f64, shortest: i64| {
            let mean = afterpulse * all as f64;
            let allowed = mean + 6.0 * mean.sqrt();
            let least_of_others = (1.0 - by_chance) / (1.0 + (GROSS - 1.0) * by_chance);
            self.windows_from(shortest).any(|(same, clicks)| {
                same > allowed && is_below(clicks - same, clicks - allowed, least_of_others)
            })
        };
        let repeats = has_more_than(devices.late_afterpulse(), memory.guard)
            || has_more_than(devices.afterpulse, memory.spread);

        let mut findings = Vec::new();
        findings.extend(is_dead.then(|| {
            Code::DetectorMemory.because(format!(
                "{who}'s detectors have not recovered after dead_time_ns: one that has clicked then clicks far less \
                 often than the others. So eps_sec is not established. Raise dead_time_ns, and check its unit."
            ))
        }));
        findings.extend(repeats.then(|| {
            Code::DetectorMemory.because(format!(
                "{who}'s detectors click again soon after their own clicks, far more often than afterpulse and \
                 late_afterpulse allow. So eps_sec is not established. Declare the afterpulses, and filter out any \
                 ringing. Light that Eve shines in can cause this too."
            ))
        }));
        findings.extend(self.weak_detector(devices).map(|weak| {
            Code::DetectorImbalance.because(format!(
                "{who}'s detector {} has less than half as many clicks as its partner, beyond what detector_mismatch \
                 allows for efficiencies and dark counts. So eps_sec is not established. Look for stray light, or a \
                 noisy detector.",
                DETECTORS[weak]
            ))
        }));
        findings
    }

    /// Lists the numbers of repeats and of all clicks among the gaps that are longer than
    /// `shortest`, up to ever longer limits.
    fn windows_from(&self, shortest: i64) -> impl Iterator<Item = (f64, f64)> {
        let bins = self.by_gap[..BINS].iter().skip(bin_of(shortest) + 1);
        bins.scan((0.0, 0.0), |sums, &[clicks, same]| {
            *sums = (sums.0 + same as f64, sums.1 + clicks as f64);
            Some(*sums)
        })
    }

    fn weak_detector(&self, devices: Devices) -> Option<usize> {
        let bias = devices.most_bias(1);
        let odds = (0.5 - bias) / (0.5 + bias) / GROSS;
        (0..4).find(|&detector| {
            let own = self.clicks[detector] as f64;
            is_below(own, own + self.clicks[detector ^ 1] as f64, odds / (1.0 + odds))
        })
    }
}

impl Drop for RepeatCounts {
    fn drop(&mut self) {
        self.by_gap.zeroize();
        self.clicks.zeroize();
    }
}

/// Returns whether `count` out of `trials` is less than `share` of them, beyond doubt.
fn is_below(count: f64, trials: f64, share: f64) -> bool {
    count < share * trials && trials * divergence(count / trials, share) > EVIDENCE
}

/// Returns the bin of a gap. All gaps that are too long for the other bins go to the bin [`BINS`].
#[inline]
fn bin_of(gap: i64) -> usize {
    let size = gap.max(4) as u64;
    let octave = size.ilog2() as usize - 2;
    (4 * octave + (size >> octave) as usize - 4).min(BINS)
}
