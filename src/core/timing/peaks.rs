//! Finding the coincidence peak of each two detectors, wherever their delays have put it.

use super::NANOSECOND;
use super::window::evidence;

/// Peaks are looked for this far on either side of the one that the clocks follow.
pub(super) const SURVEY: i64 = 200 * NANOSECOND;
const BIN: i64 = NANOSECOND / 2;
const BINS: usize = (2 * SURVEY / BIN) as usize;
/// The widths, in bins, at which a peak is tried.
const WIDTHS: [usize; 4] = [2, 4, 8, 16];
/// The greatest half-width of a peak that is still measured whole.
pub(super) const WIDEST_PEAK: i64 = 16 * BIN;
/// The evidence, in nats, that a peak needs. Chance gives this much at some position and width in
/// under one survey of 10,000.
const SHOWN: f64 = 20.0;
/// A peak that is weaker than this share of the strongest is ignored, since it may come from the
/// accidentals of a pulsed pump.
const LEAST_SHARE: f64 = 0.2;

/// A peak's weight, which is about the number of coincidences in it, and its mean time difference.
pub(super) type Peak = (f64, f64);

/// Histograms of the time differences of nearby events, by Alice's detector and then by Bob's. Each
/// bin holds their number and their sum.
pub(super) struct Survey([[Vec<(u64, i64)>; 4]; 4]);

impl Survey {
    pub(super) fn new() -> Self {
        Self(std::array::from_fn(|_| std::array::from_fn(|_| vec![(0, 0); BINS])))
    }

    #[inline]
    pub(super) fn add(&mut self, alices: usize, bobs: usize, time_difference: i64) {
        if time_difference.abs() < SURVEY {
            let bin = &mut self.0[alices][bobs][((time_difference + SURVEY) / BIN) as usize];
            *bin = (bin.0 + 1, bin.1 + time_difference);
        }
    }

    /// Returns the peak of each two detectors. Where there is none, the weight is 0.
    pub(super) fn peaks(&self) -> [[Peak; 4]; 4] {
        let peaks = self.0.each_ref().map(|row| row.each_ref().map(|bins| peak_of(bins)));
        let strongest = peaks.as_flattened().iter().map(|peak| peak.0).fold(0.0, f64::max);
        let if_strong =
            |peak: Peak| if peak.0 < LEAST_SHARE * strongest { (0.0, 0.0) } else { peak };
        peaks.map(|row| row.map(if_strong))
    }
}

fn peak_of(bins: &[(u64, i64)]) -> Peak {
    let count = |bins: &[(u64, i64)]| bins.iter().map(|bin| bin.0).sum::<u64>();
    let by_chance = count(bins) as f64 / BINS as f64;
    let positions = WIDTHS
        .into_iter()
        .flat_map(|width| (0..=BINS - width).map(move |start| start..start + width));
    let judged = positions.map(|position| {
        (
            evidence(count(&bins[position.clone()]) as usize, by_chance * position.len() as f64),
            position,
        )
    });
    let best = judged.max_by(|one, other| one.0.total_cmp(&other.0));
    let Some((_, core)) = best.filter(|best| best.0 > SHOWN) else { return (0.0, 0.0) };

    // The interval with the most evidence leaves out the peak's tails, so it is widened.
    let margin = core.len() / 2;
    let position = core.start.saturating_sub(margin)..BINS.min(core.end + margin);
    let inside = count(&bins[position.clone()]) as f64;
    let accidentals =
        (count(bins) as f64 - inside) * position.len() as f64 / (BINS - position.len()) as f64;
    let middle = ((position.start + position.end) as i64 * BIN / 2 - SURVEY) as f64;
    let sum: i64 = bins[position].iter().map(|bin| bin.1).sum();
    let pairs = (inside - accidentals).max(1.0);
    (pairs, (sum as f64 - accidentals * middle) / pairs)
}
