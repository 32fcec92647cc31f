//! What two recordings of time tags show about an experiment, detector by detector. It is only for
//! data that never becomes key.

use super::channels::Mask;
use super::counts::TimeTagCounts;
use super::pairing::{self, NearbyEvents, Summary};
use super::peaks::{Peak, SURVEY, Survey, WIDEST_PEAK};
use super::receiver::{Receiver, TimingError};
use super::tags::Recording;
use crate::entropy::Entropy;

/// Time differences are counted in bins of a sixteenth of an octave, which suits a peak of any
/// width.
const BINS_AN_OCTAVE: usize = 16;
const BINS: usize = 2 * 24 * BINS_AN_OCTAVE;

/// The number of peaks that should stand out. Of the 16 combinations of detectors, the other four
/// see only errors.
const BRIGHT_PEAKS: usize = 12;

/// The coincidences of two recordings, and the detectors' delays that they show.
pub struct Alignment {
    /// What the pairing saw of the two clocks.
    pub summary: Summary,
    /// What became of Alice's time tags, and of Bob's.
    pub seen: [TimeTagCounts; 2],
    /// The numbers of coincidences between single clicks, by Alice's detector and then by Bob's.
    pub table: [[u64; 4]; 4],
    /// The delays of each side's detectors in nanoseconds, relative to its Z0. They include the
    /// delays that were already given.
    pub delays_ns: [[f64; 4]; 2],
    /// Whether the peak of some two detectors lies outside the coincidence window, so that their
    /// coincidences are missing from the table.
    pub misses_a_peak: bool,
    /// A histogram of the time differences of nearby events. For each bin and each two detectors,
    /// it holds their number and their sum.
    near: Vec<[[(u64, i64); 4]; 4]>,
}

/// Synchronises Alice's and Bob's recordings, counts their coincidences and measures the detectors'
/// delays. `window` is the half-width of the coincidence window, or `None` to choose it from the
/// data.
pub fn align(
    tags: [Recording; 2],
    receivers: [&Receiver; 2],
    window: Option<i64>,
    entropy: &dyn Entropy,
) -> Result<Alignment, TimingError> {
    let mut table = [[0; 4]; 4];
    let mut near = vec![[[(0, 0); 4]; 4]; BINS];
    let mut survey = Survey::new();
    let meet = |meeting: NearbyEvents<Mask, Mask>| {
        if meeting.alices.is_power_of_two() && meeting.bobs.is_power_of_two() {
            let [alices, bobs] = [meeting.alices, meeting.bobs].map(|mask| mask.ilog2() as usize);
            table[alices][bobs] += u64::from(meeting.is_pair);
            survey.add(alices, bobs, meeting.time_difference);
            let cell = &mut near[bin_of(meeting.time_difference)][alices][bobs];
            *cell = (cell.0 + 1, cell.1 + meeting.time_difference);
        }
    };
    let [alices, bobs] = tags;
    let mut alices = receivers[0].events(alices, entropy)?;
    let mut bobs = receivers[1].events(bobs, entropy)?;
    let summary = pairing::survey(&mut alices, &mut bobs, window, SURVEY, meet);
    let seen = [alices.finish()?, bobs.finish()?];
    let summary = summary?;
    let peaks = survey.peaks();
    let misses_a_peak =
        peaks.as_flattened().iter().any(|peak| peak.1.abs() > summary.window() as f64);
    // Measuring around each peak takes in the fewest accidentals, but weak or wide peaks may not
    // stand out.
    let are_found = peaks.as_flattened().iter().filter(|peak| peak.0 > 0.0).count() >= BRIGHT_PEAKS
        && summary.window() <= WIDEST_PEAK;
    let mut alignment =
        Alignment { summary, seen, table, delays_ns: [[0.0; 4]; 2], misses_a_peak, near };
    let left = fit_delays(if misses_a_peak || are_found { peaks } else { alignment.near_peaks() });
    alignment.delays_ns = [0, 1].map(|side| receivers[side].detectors.delays_ns_with(left[side]));
    Ok(alignment)
}

impl Alignment {
    /// Returns a histogram of the time differences within `reach` of 0, in `bins` equal bins. Each
    /// point is a time difference in nanoseconds, and the count for each nanosecond there.
    pub fn peak(&self, reach: i64, bins: usize) -> Vec<(f64, f64)> {
        let mut counts = vec![0.0; bins];
        let width = 2.0 * reach as f64 / bins as f64;
        for cells in &self.near {
            let (count, sum) = cells
                .as_flattened()
                .iter()
                .fold((0, 0), |sums, cell| (sums.0 + cell.0, sums.1 + cell.1));
            let middle = sum as f64 / count.max(1) as f64;
            let spread = 0.045;
            // A stored bin far from 0 is wider than those of the result, so it is spread over
            // several.
            for part in 0..8 {
                let position = (middle * (1.0 + spread * (f64::from(part) - 3.5) / 8.0)
                    + reach as f64)
                    / width;
                counts
                    .get_mut(position as usize)
                    .filter(|_| position >= 0.0)
                    .into_iter()
                    .for_each(|total| *total += count as f64 / 8.0);
            }
        }
        let point = |(bin, count): (usize, &f64)| {
            (((bin as f64 + 0.5) * width - reach as f64) / 1e3, count * 1e3 / width)
        };
        counts.iter().enumerate().map(point).collect()
    }

    /// Returns the mean time difference of each two detectors, from the events in and around the
    /// coincidence window.
    fn near_peaks(&self) -> [[Peak; 4]; 4] {
        let reach =
            (2 * self.summary.window()).max(self.summary.window() + 4000).min(self.summary.reach());
        let bins = &self.near[bin_of(-reach)..=bin_of(reach)];
        // On average, accidentals add nothing to a sum, but they must be taken off its count.
        let chance = self.summary.accidentals(reach) / 16.0;
        let cell = |alices: usize, bobs: usize| {
            let (count, sum) = bins
                .iter()
                .map(|cells| cells[alices][bobs])
                .fold((0, 0), |sums, cell| (sums.0 + cell.0, sums.1 + cell.1));
            let pairs = (count as f64 - chance).max(0.0);
            let weight = pairs * pairs / (count as f64).max(1.0);
            (weight, if pairs > 0.0 { sum as f64 / pairs } else { 0.0 })
        };
        [0, 1, 2, 3].map(|alices| [0, 1, 2, 3].map(|bobs| cell(alices, bobs)))
    }
}

/// Fits the detectors' delays by least squares. The mean time difference of two detectors is Bob's
/// delay less Alice's.
fn fit_delays(cells: [[Peak; 4]; 4]) -> [[f64; 4]; 2] {
    let mean = |terms: [(f64, f64); 4]| {
        terms.iter().map(|(weight, value)| weight * value).sum::<f64>()
            / terms.iter().map(|term| term.0).sum::<f64>().max(1e-9)
    };
    let [mut alices, mut bobs] = [[0.0; 4]; 2];
    for _ in 0..200 {
        bobs = [0, 1, 2, 3]
            .map(|b| mean([0, 1, 2, 3].map(|a| (cells[a][b].0, cells[a][b].1 + alices[a]))));
        alices = [0, 1, 2, 3]
            .map(|a| mean([0, 1, 2, 3].map(|b| (cells[a][b].0, bobs[b] - cells[a][b].1))));
    }
    [alices, bobs]
}

#[inline]
fn bin_of(late: i64) -> usize {
    let size = late.unsigned_abs().min((1 << 24) - 1) + BINS_AN_OCTAVE as u64;
    let octave = size.ilog2() - BINS_AN_OCTAVE.ilog2();
    let steps = BINS_AN_OCTAVE * octave as usize + (size >> octave) as usize - BINS_AN_OCTAVE;
    if late < 0 { BINS / 2 - 1 - steps } else { BINS / 2 + steps }
}
