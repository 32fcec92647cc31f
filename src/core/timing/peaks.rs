//! Finding the coincidence peak of each two detectors, and the delays that put them there.

use std::ops::Range;

use super::NANOSECOND;
use super::window::evidence;

/// Peaks are looked for this far on either side of the one that the clocks follow.
pub(super) const SURVEY: i64 = 256 * NANOSECOND;
const BIN: i64 = NANOSECOND / 2;
const BINS: usize = (2 * SURVEY / BIN) as usize;
/// The widths, in bins, at which a peak is tried.
const WIDTHS: [usize; 13] = [2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 128, 256];
/// The evidence, in nats, that a peak needs. Chance gives this much at some position and width in
/// under one survey of 1,000.
const SHOWN: f64 = 18.0;

/// The number of time differences in a bin, and their sum.
type Bin = (u64, i64);

/// A value for each two detectors, by Alice's and then by Bob's.
type Cells<T> = [[T; 4]; 4];

/// Histograms of the time differences of nearby events, for each two detectors.
pub(super) struct Survey(Cells<Vec<Bin>>);

/// The delays that explain a survey.
#[derive(Clone, Copy)]
pub(super) struct Fit {
    /// Alice's and Bob's delays. The peak of two detectors lies at Bob's delay less Alice's.
    pub(super) delays: [[f64; 4]; 2],
    /// Which two detectors show a peak there.
    pub(super) is_shown: Cells<bool>,
    /// The number of true pairs in all peaks.
    pub(super) pairs: f64,
}

/// The interval of a histogram that stands out most.
struct Core {
    bins: Range<usize>,
    evidence: f64,
}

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

    /// Fits the delays to all 16 peaks. The survey must hold every time difference within `reach`.
    ///
    /// The clearest peaks give a first guess. Each peak is then measured around the place that the
    /// guess predicts, where even a weak one shows, and the delays are fitted to all of them.
    pub(super) fn fit(&self, reach: i64) -> Fit {
        let half = ((reach / BIN) as usize).clamp(1, BINS / 2);
        let cells = self
            .0
            .each_ref()
            .map(|row| row.each_ref().map(|bins| &bins[BINS / 2 - half..BINS / 2 + half]));
        let mut fit = Fit { delays: first_guess(cells), is_shown: [[false; 4]; 4], pairs: 0.0 };
        for _ in 0..4 {
            // The interval with the most evidence leaves out the peak's tails, so it is doubled.
            let half_width = core_of(&stacked(cells, &fit), 0..0).bins.len() as i64 * BIN;
            let peaks = by_cell(|a, b| measure(cells[a][b], fit.place(a, b), half_width));
            fit = Fit {
                delays: least_squares(
                    peaks.map(|row| row.map(|peak| (peak.weight, peak.mean))),
                    fit.delays,
                ),
                is_shown: peaks.map(|row| row.map(|peak| peak.evidence > SHOWN)),
                pairs: peaks.as_flattened().iter().map(|peak| peak.pairs).sum(),
            };
        }
        fit
    }
}

impl Fit {
    /// Returns the time difference at which two detectors have their peak.
    pub(super) fn place(&self, alices: usize, bobs: usize) -> f64 {
        self.delays[1][bobs] - self.delays[0][alices]
    }
}

/// What a histogram holds around a place.
#[derive(Clone, Copy)]
struct Peak {
    pairs: f64,
    /// The mean time difference of those pairs, and the weight that it deserves.
    mean: f64,
    weight: f64,
    evidence: f64,
}

fn by_cell<T>(value: impl Fn(usize, usize) -> T) -> Cells<T> {
    std::array::from_fn(|alices| std::array::from_fn(|bobs| value(alices, bobs)))
}

/// Returns the time difference at an edge between bins. Every histogram has 0 in its middle.
fn edge(bins: &[Bin], position: usize) -> f64 {
    (position as f64 - (bins.len() / 2) as f64) * BIN as f64
}

fn count(bins: &[Bin]) -> f64 {
    bins.iter().map(|bin| bin.0).sum::<u64>() as f64
}

/// Returns the interval with the most evidence, among those that do not touch the `excluded` bins.
fn core_of(bins: &[Bin], excluded: Range<usize>) -> Core {
    let mut totals = vec![0];
    bins.iter().for_each(|bin| totals.push(totals[totals.len() - 1] + bin.0));
    let by_chance = count(bins) / bins.len() as f64;
    let mut best = Core { bins: 0..2, evidence: 0.0 };
    for width in WIDTHS.into_iter().filter(|&width| 2 * width <= bins.len()) {
        let count = |start: &usize| totals[start + width] - totals[*start];
        let starts = (0..=bins.len() - width)
            .filter(|&start| start + width <= excluded.start || start >= excluded.end);
        let Some(start) = starts.max_by_key(count) else { continue };
        let evidence = evidence(count(&start) as usize, by_chance * width as f64);
        if evidence > best.evidence {
            best = Core { bins: start..start + width, evidence };
        }
    }
    best
}

/// Places each detector by its clearest peak with a detector that is placed already. A peak is as
/// clear as it stands above the next one, so the comb of a pulsed pump's accidentals counts little.
fn first_guess(cells: Cells<&[Bin]>) -> [[f64; 4]; 2] {
    let mut peaks = Vec::new();
    for (alices, bobs) in (0..16).map(|cell| (cell / 4, cell % 4)) {
        let bins = cells[alices][bobs];
        let Core { bins: core, evidence } = core_of(bins, 0..0);
        let next = core_of(bins, core.start.saturating_sub(core.len())..core.end + core.len());
        let place = (edge(bins, core.start) + edge(bins, core.end)) / 2.0;
        peaks.extend((evidence > SHOWN).then_some((evidence - next.evidence, alices, bobs, place)));
    }
    peaks.sort_by(|one, other| other.0.total_cmp(&one.0));
    let Some(&(_, first, _, place)) = peaks.first() else { return [[0.0; 4]; 2] };
    let mut delays = [[0.0; 4], [place; 4]];
    let mut is_placed = [[false; 4]; 2];
    is_placed[0][first] = true;
    while let Some(&(_, alices, bobs, place)) =
        peaks.iter().find(|peak| is_placed[0][peak.1] != is_placed[1][peak.2])
    {
        match is_placed[0][alices] {
            true => delays[1][bobs] = delays[0][alices] + place,
            false => delays[0][alices] = delays[1][bobs] - place,
        }
        is_placed[0][alices] = true;
        is_placed[1][bobs] = true;
    }
    delays
}

/// Returns the sum of all histograms, each shifted so that its peak lies in the middle. Bins that
/// leave at one end come in at the other, which keeps the accidentals even.
fn stacked(cells: Cells<&[Bin]>, fit: &Fit) -> Vec<Bin> {
    let mut sums = vec![(0, 0); cells[0][0].len()];
    for (alices, bobs) in (0..16).map(|cell| (cell / 4, cell % 4)) {
        let shift = (fit.place(alices, bobs) / BIN as f64).round() as i64;
        let shift = shift.rem_euclid(sums.len() as i64) as usize;
        let bins = cells[alices][bobs].iter().cycle().skip(shift);
        sums.iter_mut().zip(bins).for_each(|(sum, bin)| sum.0 += bin.0);
    }
    sums
}

fn measure(bins: &[Bin], place: f64, half_width: i64) -> Peak {
    let position =
        |time: f64| (((time - edge(bins, 0)) / BIN as f64).round() as usize).min(bins.len());
    let within = position(place - half_width as f64)..position(place + half_width as f64);
    let [start, end] = [within.start, within.end].map(|position| edge(bins, position));
    let inside = count(&bins[within.clone()]);
    let outside = (bins.len() - within.len()).max(1) as f64;
    let accidentals = (count(bins) - inside) * within.len() as f64 / outside;
    let sum: i64 = bins[within].iter().map(|bin| bin.1).sum();
    let pairs = (inside - accidentals).max(0.0);
    let mean = (sum as f64 - accidentals * (start + end) / 2.0) / pairs.max(1.0);
    Peak {
        pairs,
        mean: mean.clamp(start, end),
        // Accidentals are spread more widely than pairs, and so disturb the mean more.
        weight: pairs * pairs / (pairs + 4.0 * accidentals + 1.0),
        evidence: evidence(inside as usize, accidentals.max(0.1)),
    }
}

/// Fits the delays to each peak's weight and mean. A detector with no peak keeps its `guess`.
fn least_squares(cells: Cells<(f64, f64)>, guess: [[f64; 4]; 2]) -> [[f64; 4]; 2] {
    let mean = |terms: [(f64, f64); 4], guess: f64| {
        let weight: f64 = terms.iter().map(|term| term.0).sum();
        let sum: f64 = terms.iter().map(|(weight, value)| weight * value).sum();
        if weight > 1.0 { sum / weight } else { guess }
    };
    let [mut alices, mut bobs] = guess;
    for _ in 0..200 {
        bobs = [0, 1, 2, 3].map(|b| {
            mean([0, 1, 2, 3].map(|a| (cells[a][b].0, cells[a][b].1 + alices[a])), bobs[b])
        });
        alices = [0, 1, 2, 3].map(|a| {
            mean([0, 1, 2, 3].map(|b| (cells[a][b].0, bobs[b] - cells[a][b].1)), alices[a])
        });
    }
    [alices, bobs]
}
