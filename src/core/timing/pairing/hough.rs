//! The search for the clocks near a guess. In a plot of time difference against time, true pairs lie
//! on a straight line, and a Hough transform counts the points on every such line.
//!
//! A stretch of the side with fewer events is cut into *rows*, each with a histogram of its time
//! differences. Adding the rows in a tree, with shifts, gives as many slopes as there are rows for
//! the price of a few. Steeper slopes take new histograms.

use std::ops::Range;

use super::clock::Clock;
use super::failure::{Scan, seconds};
use super::fine::Candidate;
use super::lookahead::between;
use crate::timing::SECOND;
use crate::timing::window::evidence;

/// The greatest relative difference between the two clocks' frequencies.
pub(super) const MAX_DRIFT: f64 = 250e-6;
/// A bin is a power of two of picoseconds, from about 1 ns to 4 µs.
const BIN_BITS: Range<u32> = 10..23;
/// Counts have eight bits, so a bin may hold at most this many accidentals.
const MAX_ACCIDENTALS: f64 = 48.0;
const MAX_ROWS: usize = 64;
/// The histograms are made for this many bins at a time, which fit the processor's cache.
const BLOCK: usize = 4096;
const LEAST_BINS: f64 = 128.0;
const MAX_CANDIDATES: usize = 6;

/// The drifts that a scan tries on either side of its guess.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Drifts {
    /// Only the guess's own, which leaves the most time for offsets.
    None,
    /// As many as one tree gives.
    Close,
    /// All up to [`MAX_DRIFT`].
    Any,
}

/// A scan of one stretch, sized to its budget.
pub(super) struct Hough {
    guess: Clock,
    /// The stretch, on Alice's clock.
    stretch: Range<i64>,
    /// Whether Bob has fewer events, so that the stretch is of his.
    is_of_bob: bool,
    bin_bits: u32,
    rows: usize,
    /// The number of sets of histograms on either side of the guess's drift.
    sets: i64,
    /// The number of bins on either side of the guess's offset.
    reach: i64,
    /// The expected number of accidentals in a bin.
    accidentals: f64,
    budget: f64,
    skips_guess: bool,
}

/// A straight line of time differences: the other side's time less the stretch's.
#[derive(Clone, Copy)]
struct Line {
    /// Its value in the middle of the stretch.
    offset: i64,
    slope: f64,
}

impl Hough {
    /// Plans the scan of `stretch` that reaches furthest for its `budget`, which is in operations of
    /// about a nanosecond. `rates` are each side's events a picosecond, and no offset is tried
    /// beyond `most`. Returns `None` if no such scan is of use.
    pub(super) fn plan(
        guess: Clock,
        stretch: Range<i64>,
        rates: [f64; 2],
        drifts: Drifts,
        budget: f64,
        most: i64,
    ) -> Option<Self> {
        let length = (stretch.end - stretch.start) as f64;
        let density = rates[0] * rates[1] * length;
        // Wide bins need fewer slopes, and narrow ones a shorter stretch.
        let wanted = if drifts == Drifts::None { 2.0 } else { 16.0 };
        let bin_bits =
            (libm::log2(wanted / density).round() as u32).clamp(BIN_BITS.start, BIN_BITS.end - 1);
        let bin = f64::from(1 << bin_bits);
        let accidentals = density * bin;
        let slopes = 2.0 * MAX_DRIFT * length / bin;
        let rows = match drifts {
            Drifts::None => 1,
            // One tree gives them all, and the scan of any drift does that.
            Drifts::Close if slopes <= MAX_ROWS as f64 => return None,
            _ => (slopes.ceil() as usize).clamp(1, MAX_ROWS).next_power_of_two(),
        };
        let sets = match drifts {
            Drifts::Any => ((slopes / rows as f64 - 1.0) / 2.0).ceil().max(0.0),
            _ => 0.0,
        };

        let [few, many] = [rates[0].min(rates[1]), rates[0].max(rates[1])].map(|r| r * length);
        let for_candidates = 5.0 * MAX_CANDIDATES as f64 * (2.0 * (few + many)).min(150.0 * few);
        let for_a_set = (budget - for_candidates) / (2.0 * sets + 1.0) - 60.0 * few;
        let for_the_tree = rows as f64 * f64::from(rows.ilog2() + 3) / 32.0;
        let for_a_bin = 1.2 * accidentals + for_the_tree + 12.0 * few / BLOCK as f64;
        let bins = for_a_set / for_a_bin;
        (bins >= LEAST_BINS && accidentals <= MAX_ACCIDENTALS).then(|| Self {
            guess,
            stretch,
            is_of_bob: rates[1] <= rates[0],
            bin_bits,
            rows,
            sets: sets as i64,
            reach: ((bins / 2.0) as i64).min((most >> bin_bits) + 1),
            accidentals,
            budget,
            skips_guess: false,
        })
    }

    /// Leaves out the bins around the guess, whose peak would hide the others of its block. It is
    /// for a scan of one drift.
    pub(super) fn without_its_guess(self) -> Self {
        Self { skips_guess: true, ..self }
    }

    /// Returns what the scan covers.
    pub(super) fn extent(&self) -> Scan {
        let length = self.stretch.end - self.stretch.start;
        let slopes = (2 * self.sets + 1) * self.rows as i64 / 2;
        let mean = 2.0 * self.accidentals;
        // About a sixth of a peak falls beside its two bins.
        let pairs = 1.2 * (f64::from(least_count(mean, self.chance())) - mean).max(8.0);
        let drift = (slopes << self.bin_bits) as f64 / length as f64;
        Scan {
            offset: seconds(self.reach << self.bin_bits),
            drift_ppm: 1e6 * drift.min(MAX_DRIFT) as f32,
            stretch: seconds(length),
            pair_rate: pairs as f32 / seconds(length),
        }
    }

    /// Returns the lines that stand out most.
    pub(super) fn run<A, B>(&self, alices: &[(i64, A)], bobs: &[(i64, B)]) -> Vec<Candidate> {
        let length = self.stretch.end - self.stretch.start;
        let at = self.stretch.start + length / 2;
        let offset = self.guess.bobs_time(at) - at;
        let line = Line { offset, slope: self.guess.state[1] / SECOND as f64 };
        let candidate = |at: i64, line: Line| Candidate {
            clock: Clock::new(at, line.offset, line.slope * SECOND as f64, [0.0; 2]),
            length,
            bin: (if self.rows == 1 { 4 } else { 2 }) << self.bin_bits,
        };
        if self.is_of_bob {
            let middle = at + offset;
            let lines = self.scan(bobs, alices, middle, line.inverse());
            lines.map(|line| candidate(middle + line.offset, line.inverse())).collect()
        } else {
            self.scan(alices, bobs, at, line).map(|line| candidate(at, line)).collect()
        }
    }

    /// Returns the evidence, in nats, that chance gives to a few lines of the scan.
    fn chance(&self) -> f64 {
        let lines = 2.0 * self.reach as f64 * self.rows as f64 * (2 * self.sets + 1) as f64;
        (libm::log(lines) - 4.0).max(10.0)
    }

    /// Scans the stretch of `few` around `middle`, on its own clock, against the side with `many`.
    fn scan<F, M>(
        &self,
        few: &[(i64, F)],
        many: &[(i64, M)],
        middle: i64,
        guess: Line,
    ) -> impl Iterator<Item = Line> {
        let Self { rows, bin_bits, reach, .. } = *self;
        let length = self.stretch.end - self.stretch.start;
        let start = middle - length / 2;
        let few = between(few, start..start + length);
        let bin = f64::from(1 << bin_bits);
        let block = BLOCK.min(2 * reach as usize);
        let mut tree = Tree::new(rows, block);
        let mut best: Vec<(f64, Line)> = Vec::new();
        // The plan assumed steady light. In a burst the scan would take far longer, and is given up.
        let mut allowance = 3 * self.budget as i64;
        'sets: for set in -self.sets..=self.sets {
            allowance -= 60 * few.len() as i64;
            if allowance < 0 {
                break;
            }
            let slope = guess.slope + (set * rows as i64) as f64 * bin / length as f64;
            let probe = |&(time, _): &(i64, F)| {
                let row = ((time - start) * rows as i64 / length) as usize;
                let due = time + guess.offset + (slope * (time - middle) as f64) as i64;
                // The tree shifts only one way, so the rows begin shifted the other way by half.
                let from = due - (reach << bin_bits) - ((row as i64) << bin_bits) / 2;
                Probe { row, from, next: many.partition_point(|event| event.0 < from) }
            };
            let mut probes: Vec<Probe> = few.iter().map(probe).collect();
            for first in (-reach..reach).step_by(block) {
                crate::cores::checkpoint();
                let Some(mean) = tree.fill(&mut probes, many, bin_bits, &mut allowance) else {
                    break 'sets;
                };
                if self.skips_guess {
                    let [from, to] = [-2, 2].map(|bins| (bins - first).clamp(0, block as i64 + 1));
                    tree.counts[from as usize..to as usize].fill(0);
                }
                let Some((count, row, edge)) = (mean > 0.0).then(|| tree.highest()) else {
                    continue;
                };
                // A block at the end of a recording is partly empty, so its mean may be too low.
                let evidence = evidence(count.into(), 2.0 * mean.max(self.accidentals));
                if evidence > self.chance() {
                    let shift = row as f64 - (rows - 1) as f64 / 2.0;
                    let bins = (first + edge as i64) as f64 + shift / 2.0;
                    let tilt = shift * rows as f64 / (rows - 1).max(1) as f64;
                    let line = Line {
                        offset: guess.offset + (bins * bin) as i64,
                        slope: slope + tilt * bin / length as f64,
                    };
                    let place = best.partition_point(|other| other.0 >= evidence);
                    best.insert(place, (evidence, line));
                    best.truncate(MAX_CANDIDATES);
                }
            }
        }
        best.into_iter().map(|(_, line)| line)
    }
}

impl Line {
    /// Returns the same line as the other side sees it.
    fn inverse(self) -> Self {
        Self { offset: -self.offset, slope: -self.slope / (1.0 + self.slope) }
    }
}

/// One event of the stretch, as it moves through the other side's events.
struct Probe {
    row: usize,
    /// The other side's time at which the next block begins.
    from: i64,
    /// The position of the other side's first event from that time on.
    next: usize,
}

/// The histograms of one block, and their sums along each slope.
struct Tree {
    rows: usize,
    block: usize,
    /// The number of bins in a row: those of the block, and as many more as a slope can reach.
    width: usize,
    counts: Vec<u8>,
    spare: Vec<u8>,
}

impl Tree {
    fn new(rows: usize, block: usize) -> Self {
        let width = block + rows;
        Self { rows, block, width, counts: vec![0; rows * width], spare: vec![0; rows * width] }
    }

    /// Makes the histograms of the next block, and takes the work off the `allowance`. Returns the
    /// mean count of a bin over all rows, unless the allowance has run out.
    fn fill<M>(
        &mut self,
        probes: &mut [Probe],
        many: &[(i64, M)],
        bin_bits: u32,
        allowance: &mut i64,
    ) -> Option<f64> {
        self.counts.fill(0);
        let mut all = 0;
        for probe in probes {
            let row = &mut self.counts[probe.row * self.width..][..self.width];
            let mut in_block = 0;
            let mut in_row = 0;
            for event in &many[probe.next..] {
                let bin = (event.0.wrapping_sub(probe.from) as u64 >> bin_bits) as usize;
                let Some(count) = row.get_mut(bin) else { break };
                *count = count.saturating_add(1);
                in_block += usize::from(bin < self.block);
                in_row += 1;
            }
            probe.next += in_block;
            probe.from += (self.block as i64) << bin_bits;
            all += in_block;
            *allowance -= 4 + in_row;
            if *allowance < 0 {
                return None;
            }
        }
        Some(all as f64 / self.block as f64)
    }

    /// Finds the two neighbouring bins and the slope with the highest count. Returns that count,
    /// the shift of the last row against the first, and the edge between the bins in the first.
    fn highest(&mut self) -> (u8, usize, usize) {
        let width = self.width;
        for half in (0..self.rows.ilog2()).map(|level| 1 << level) {
            for (row, sums) in self.spare.chunks_exact_mut(width).enumerate() {
                let shift = row % (2 * half);
                let early = &self.counts[(row - shift + shift / 2) * width..];
                let late = &early[half * width..][shift.div_ceil(2)..width];
                for ((sum, early), late) in sums.iter_mut().zip(early).zip(late) {
                    *sum = early.saturating_add(*late);
                }
            }
            std::mem::swap(&mut self.counts, &mut self.spare);
        }
        let sums = |row: usize| {
            let counts = &self.counts[row * width..][..=self.block];
            counts.iter().zip(&counts[1..]).map(|(one, next)| one.saturating_add(*next))
        };
        let mut tops = [0; MAX_ROWS];
        (0..self.rows).for_each(|row| tops[row] = sums(row).fold(0, u8::max));
        let top = tops.into_iter().fold(0, u8::max);
        // A very high peak fills the counts of many slopes, among which its own is the middle one.
        let tied = || (0..self.rows).filter(|&row| tops[row] == top);
        let row = tied().nth(tied().count() / 2).unwrap_or(0);
        (top, row, 1 + sums(row).position(|sum| sum == top).unwrap_or(0))
    }
}

/// Returns the least count that has this much evidence against a Poisson variable of this `mean`.
fn least_count(mean: f64, nats: f64) -> u8 {
    (1..u8::MAX).find(|&count| evidence(count.into(), mean) > nats).unwrap_or(u8::MAX)
}
