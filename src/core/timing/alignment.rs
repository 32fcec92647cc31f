//! What two recordings of time tags show about an experiment, detector by detector. It is only for
//! data that never becomes key.

use super::calibration::{Calibration, Retimed, calibrate};
use super::channels::Mask;
use super::counts::TimeTagCounts;
use super::pairing::{Hints, NearbyEvents, Pairer, Rules, Summary};
use super::peaks::{Fit, SURVEY, Survey};
use super::receiver::{Receiver, TimingError};
use super::tags::Recording;
use super::{DETECTORS, NANOSECOND};
use crate::entropy::Entropy;
use crate::secrecy::{Code, Finding};

/// Time differences are counted in bins of a sixteenth of an octave, which suits a peak of any
/// width.
const BINS_AN_OCTAVE: usize = 16;
const BINS: usize = 2 * 24 * BINS_AN_OCTAVE;

/// If the events around the first lock hold fewer pairs than this, the whole run improves the
/// delays.
const FEW_PAIRS: f64 = 20_000.0;

/// How two recordings are aligned.
#[derive(Debug, Clone, Copy, Default)]
pub struct AlignOptions {
    /// The half-width of the coincidence window, or `None` to choose it from the data.
    pub window: Option<i64>,
    /// What is known of the clocks.
    pub hints: Hints,
    /// Whether the delays that are measured are subtracted before the events are paired. Otherwise
    /// only the declared ones are.
    pub subtracts_delays: bool,
}

/// Two single clicks, one on each side, that are near each other in time.
#[derive(Debug, Clone, Copy)]
pub struct Meeting {
    /// The time of Alice's click, less its delay. Meetings come in the order of this time.
    pub time: i64,
    /// Alice's detector and Bob's, as positions in [`DETECTORS`].
    pub detectors: [usize; 2],
    /// How much later Bob's click came than the clocks and the delays predict. Every meeting up to
    /// [`Summary::reach`] is given, and some beyond it.
    pub time_difference: i64,
    /// Whether they are a coincidence: they are within the window, and neither has an earlier
    /// partner.
    pub is_pair: bool,
}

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
    /// Whether each side's detectors show a peak. The delay of one that does not means nothing.
    pub has_peak: [[bool; 4]; 2],
    /// Whether the peak of some two detectors lies outside the coincidence window, so that their
    /// coincidences are missing from the table.
    pub misses_a_peak: bool,
    /// A histogram of the time differences of nearby events. For each bin it holds their number and
    /// their sum.
    near: Vec<(u64, i64)>,
}

/// Synchronises Alice's and Bob's recordings, measures the detectors' delays and counts the
/// coincidences, in one pass and in bounded memory. `observe` gets every meeting while the clocks
/// are locked.
pub fn align(
    tags: [Recording; 2],
    receivers: [&Receiver; 2],
    options: AlignOptions,
    entropy: &dyn Entropy,
    observe: &mut dyn FnMut(Meeting),
) -> Result<Alignment, TimingError> {
    let AlignOptions { window, hints, subtracts_delays } = options;
    let [alices, bobs] = tags;
    let mut alices = receivers[0].events(alices, entropy)?;
    let mut bobs = receivers[1].events(bobs, entropy)?;
    let rules = Rules { hints, window, guards: None, own_peaks: SURVEY };
    let mut pairer = Pairer::new(Retimed::new(&mut alices), Retimed::new(&mut bobs), rules);
    let calibration = pairer.find().map(|first| calibrate(&mut pairer, first, subtracts_delays));
    let (fit, peak) = calibration.map(|Calibration { fit, peak }| (fit, peak)).unzip();

    let mut table = [[0; 4]; 4];
    let mut near = vec![(0, 0); BINS];
    let mut survey = Survey::new();
    let mut sum = 0.0;
    let paired = pairer.finish(peak, |meeting: NearbyEvents<Mask, Mask>| {
        let NearbyEvents { time, time_difference, is_pair, .. } = meeting;
        if meeting.alices.is_power_of_two() && meeting.bobs.is_power_of_two() {
            let detectors @ [alices, bobs] =
                [meeting.alices, meeting.bobs].map(|mask| mask.ilog2() as usize);
            table[alices][bobs] += u64::from(is_pair);
            sum += if is_pair { time_difference as f64 } else { 0.0 };
            survey.add(alices, bobs, time_difference);
            let bin = &mut near[bin_of(time_difference)];
            *bin = (bin.0 + 1, bin.1 + time_difference);
            observe(Meeting { time, detectors, time_difference, is_pair });
        }
    });
    // With no lock the rest of the recordings is not read. A fault in what was read comes first.
    let seen = match paired.is_ok() {
        true => [alices.finish()?, bobs.finish()?],
        false => [alices.inner.finish()?, bobs.inner.finish()?],
    };
    let summary = paired?;

    let mut delays = fit.map_or([[0.0; 4]; 2], |fit| fit.delays);
    let misses_a_peak = !subtracts_delays
        && fit.is_some_and(|fit| misses_a_peak(&fit, &table, sum, summary.window()));
    let pairs = fit.map_or(0.0, |fit| fit.pairs);
    let whole = survey.fit(summary.reach());
    let is_shown = |a: usize, b: usize| fit.iter().chain([&whole]).any(|fit| fit.is_shown[a][b]);
    let has_peak = [
        [0, 1, 2, 3].map(|a| (0..4).any(|b| is_shown(a, b))),
        [0, 1, 2, 3].map(|b| (0..4).any(|a| is_shown(a, b))),
    ];
    if !misses_a_peak && pairs < FEW_PAIRS && summary.pairs as f64 > 3.0 * pairs {
        let left = whole.delays;
        let subtracted = if subtracts_delays { delays } else { [[0.0; 4]; 2] };
        delays = [0, 1].map(|side| [0, 1, 2, 3].map(|k| subtracted[side][k] + left[side][k]));
    }
    let delays_ns = [0, 1].map(|side| receivers[side].detectors.delays_ns_with(delays[side]));
    Ok(Alignment { summary, seen, table, delays_ns, has_peak, misses_a_peak, near })
}

/// Returns whether a peak of the `fit` lies outside the `window`. The coincidences in the `table`,
/// whose time differences have this `sum`, show where the window was.
fn misses_a_peak(fit: &Fit, table: &[[u64; 4]; 4], sum: f64, window: i64) -> bool {
    let cells = || (0..16).map(|cell| (cell / 4, cell % 4));
    let shown = || cells().filter(|&(a, b)| fit.is_shown[a][b]);
    let count: u64 = cells().map(|(a, b)| table[a][b]).sum();
    let places: f64 = cells().map(|(a, b)| table[a][b] as f64 * fit.place(a, b)).sum();
    let middle = (places - sum) / count.max(1) as f64;
    shown().any(|(a, b)| (fit.place(a, b) - middle).abs() > window as f64)
}

impl Alignment {
    /// Returns a finding for each detector that shows no peak.
    pub fn missing_peaks(&self) -> impl Iterator<Item = Finding> {
        let sides = ["Alice", "Bob"].into_iter().zip(self.has_peak);
        sides.flat_map(|(owner, has_peak)| {
            let missing = DETECTORS.into_iter().zip(has_peak).filter(|(_, has_peak)| !has_peak);
            missing.map(move |(name, _)| {
                Code::InputNote.because(format!(
                    "{owner}'s detector {name} has no peak of coincidences within {} ns of the others'. If light \
                     reaches it, its delay lies beyond that range, and its pairs are missing from every count. \
                     Declare that delay roughly, and measure again.",
                    SURVEY / NANOSECOND
                ))
            })
        })
    }

    /// Returns a histogram of the time differences within `reach` of 0, in `bins` equal bins. Each
    /// point is a time difference in nanoseconds, and the count for each nanosecond there.
    pub fn peak(&self, reach: i64, bins: usize) -> Vec<(f64, f64)> {
        let mut counts = vec![0.0; bins];
        let width = 2.0 * reach as f64 / bins as f64;
        for &(count, sum) in &self.near {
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
}

#[inline]
fn bin_of(late: i64) -> usize {
    let size = late.unsigned_abs().min((1 << 24) - 1) + BINS_AN_OCTAVE as u64;
    let octave = size.ilog2() - BINS_AN_OCTAVE.ilog2();
    let steps = BINS_AN_OCTAVE * octave as usize + (size >> octave) as usize - BINS_AN_OCTAVE;
    if late < 0 { BINS / 2 - 1 - steps } else { BINS / 2 + steps }
}
