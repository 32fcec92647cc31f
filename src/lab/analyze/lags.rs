//! Counting how often each detector has clicked at each time before its own clicks, and how often the others have.
//!
//! A detector without memory has the same share of the clicks at every such lag, whatever the light does meanwhile.
//! That share is taken from clicks that lie further back than any lag that is counted.

use super::curve::{Bin, Curve};

/// No detector remembers a click for longer than this, in picoseconds.
const LONGEST: u64 = 1_000_000_000;
/// A click is compared with at most this many before it. Beyond them, an excess is lost in the noise.
const NEAR: usize = 64;
/// This many clicks are remembered. Those that are not near give the detectors' shares.
const RING: usize = 1024;
/// The lags end where more than this share of the comparisons has run out of near clicks.
const MOST_CUT: f64 = 0.05;
/// After each so many clicks, a smaller part of them is compared, so that a long run is read quickly.
const THINNED_AFTER: usize = 1 << 21;
/// The bins are a quarter of an octave wide, and the last one has all that is too long.
pub(super) const BINS: usize = 4 * 30;

/// Neighbouring clicks often fall into one bin. They are counted in this many tables, so that no sum waits for
/// the one before.
const TABLES: usize = 4;

/// The pairs of clicks in one bin of the lag, whose later click is of one detector. The first row is for earlier
/// clicks of other detectors, and the second for its own. Each has their number, and how many of the detector's
/// own clicks they predict.
type Pairs = [[f64; 2]; 2];

/// One side's pairs of clicks by their lag.
pub(super) struct Lags {
    /// A pulsed source's period in picoseconds. Its lags are counted in whole periods, so that a bin has the same
    /// number of pulses for any two detectors, whatever their delays are.
    period: Option<f64>,
    ring: Box<[(i64, usize); RING]>,
    clicks: usize,
    /// Each detector's clicks in the part of the ring that is not near.
    far: [u32; 4],
    /// The number of the next click that is to be compared, and how many of each detector's have been.
    next: usize,
    compared: [u64; 4],
    pairs: Box<[[[Pairs; BINS]; TABLES]; 4]>,
    /// How many comparisons ran out of near clicks in each bin.
    cut: Box<[u64; BINS]>,
}

impl Lags {
    pub(super) fn new(period: Option<f64>) -> Self {
        Self {
            period,
            ring: Box::new([(0, 0); RING]),
            clicks: 0,
            far: [0; 4],
            next: 2 * NEAR,
            compared: [0; 4],
            pairs: Box::new([[[Pairs::default(); BINS]; TABLES]; 4]),
            cut: Box::new([0; BINS]),
        }
    }

    #[inline]
    pub(super) fn add(&mut self, time: i64, detector: usize) {
        if self.clicks == self.next {
            self.compare(time, detector);
            self.next += 1 + self.clicks / THINNED_AFTER;
        }
        let (_, oldest) = std::mem::replace(&mut self.ring[self.clicks % RING], (time, detector));
        self.far[oldest] -= u32::from(self.clicks >= RING);
        if let Some(number) = self.clicks.checked_sub(NEAR) {
            self.far[self.ring[number % RING].1] += 1;
        }
        self.clicks += 1;
    }

    fn compare(&mut self, time: i64, detector: usize) {
        let own = self.far[detector];
        // The added click makes the ratio unbiased.
        let odds = f64::from(own) / f64::from(self.far.iter().sum::<u32>() - own + 1);
        let rate = self.period.map_or(1.0, f64::recip);
        self.compared[detector] += 1;
        let tables = &mut self.pairs[detector];
        let mut bin = 0;
        for back in 1..=NEAR {
            let (before, earlier) = self.ring[(self.clicks - back) % RING];
            let lag = time.abs_diff(before);
            if lag > 2 * LONGEST {
                return;
            }
            bin = bin_of_real(lag as i64 as f64 * rate + 0.5);
            let sums = &mut tables[back % TABLES][bin][usize::from(earlier == detector)];
            *sums = [sums[0] + 1.0, sums[1] + odds];
        }
        self.cut[bin] += 1;
    }

    /// Returns one detector's curve. `shortest` is the least time between two of its clicks in picoseconds, and
    /// `background` its clicks a picosecond between the pulses, as that rate and as a share of all its clicks.
    pub(super) fn curve(&self, detector: usize, shortest: f64, background: [f64; 2]) -> Curve {
        let unit = self.period.unwrap_or(1.0);
        let edge = |bin: usize| (unit * (start_of(bin) - 0.5)).max(0.0);
        let clicks = self.compared[detector] as f64;
        let mut may_be_cut = MOST_CUT * self.compared.iter().sum::<u64>() as f64;
        let is_reached = |bin: &usize| {
            may_be_cut -= self.cut[*bin] as f64;
            may_be_cut >= 0.0 && edge(*bin) < LONGEST as f64
        };
        let describe = |bin: usize| {
            let sum = |row: usize, column: usize| -> f64 {
                self.pairs[detector].iter().map(|table| table[bin][row][column]).sum()
            };
            let others = sum(0, 0);
            let own = sum(1, 0);
            let mut expected = sum(0, 1);
            let mut of_others = expected * expected / others.max(1.0);
            let is_one_pulse = bin == 0 && self.period.is_some();
            if is_one_pulse {
                // A detector cannot click twice for one pulse, so the others' clicks predict nothing here.
                let [rate, share] = background;
                expected = clicks * (2.0 - share.min(1.0)) * rate * (edge(1) - shortest).max(0.0);
                of_others = expected;
            }
            Bin {
                start: edge(bin),
                end: edge(bin + 1),
                last_light: unit * (start_of(bin + 1) - 1.0),
                shows_recovery: !is_one_pulse,
                seen: own,
                expected,
                variance: expected.max(own) + of_others,
            }
        };
        let bins = (0..BINS - 1).take_while(is_reached).map(describe).collect();
        Curve { bins, clicks, shortest }
    }
}

/// Returns the least size in a bin.
pub(super) fn start_of(bin: usize) -> f64 {
    if bin < 4 { bin as f64 } else { ((4 + bin as u64 % 4) << (bin / 4 - 1)) as f64 }
}

/// Returns the bin of a size. A negative one goes to the last bin.
#[inline]
pub(super) fn bin_of(size: i64) -> usize {
    if size < 0 { BINS - 1 } else { bin_of_real(size as f64) }
}

/// Returns the bin of a size that is not negative. The exponent of a float and its next two bits count the
/// quarters of octaves. Sizes below 4 have a bin each, so they are moved into the octave from 4 to 8.
#[inline]
fn bin_of_real(size: f64) -> usize {
    let moved = if size < 4.0 { size + 4.0 } else { 2.0 * size };
    (((moved.to_bits() - 4f64.to_bits()) >> 50) as usize).min(BINS - 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_bin_reaches_from_its_start_to_the_next() {
        for bin in 0..BINS - 1 {
            let sizes = [start_of(bin), start_of(bin + 1) - 1.0];
            assert_eq!(sizes.map(|size| bin_of(size as i64)), [bin; 2]);
        }
        assert_eq!([-1, i64::MAX].map(bin_of), [BINS - 1; 2]);
    }
}
