//! The fine search for the clocks, which sharpens the coarse candidates down to the detectors'
//! jitter and tests them.

use std::ops::Range;

use super::clock::{Clock, NearbyPair};
use super::lookahead::between;
use crate::timing::window::{Window, evidence};
use crate::timing::{NANOSECOND, SECOND};

/// A lock needs this much evidence, in nats. Chance gives about 30 over all the trials of a search.
const SURE: f64 = 60.0;
/// A candidate with this much evidence is tried on a longer stretch.
const LIKELY: f64 = 20.0;
/// A stretch grows until it has this many pairs, or this length.
const ENOUGH_PAIRS: f64 = 500.0;
const LONG_ENOUGH: i64 = SECOND / 2;
/// After the first two rounds, a candidate with less evidence than this is given up.
const PROMISING: f64 = 16.0;
const LEAST_BIN: i64 = 30;
/// A peak of up to this half-width is as sharp as usual detectors make it.
const NARROW: i64 = 2 * NANOSECOND;
/// The widest peak that detectors can give.
const MAX_BIN: i64 = 100 * NANOSECOND;
/// A comb of peaks is looked for within this distance.
const NEAR_RIVALS: i64 = 1024 * NANOSECOND;
/// Each round tries slopes of up to this many of its bins, and offsets of up to twice as many, in
/// both directions.
const SLOPES: i64 = 6;

/// Alice's events and Bob's.
pub(super) type Recordings<'a, A, B> = (&'a [(i64, A)], &'a [(i64, B)]);

/// Clocks under which a stretch may have a peak of coincidences.
#[derive(Clone, Copy)]
pub(super) struct Candidate {
    /// The clock for the middle of the stretch.
    pub(super) clock: Clock,
    pub(super) length: i64,
    /// The clock may be off by about this much, anywhere in the stretch.
    pub(super) bin: i64,
}

/// A peak of coincidences that is beyond doubt.
#[derive(Clone)]
pub(crate) struct SharpPeak {
    /// The clock for the middle of the stretch that showed the peak.
    pub(super) clock: Clock,
    /// The length of that stretch.
    length: i64,
    /// The peak's approximate half-width.
    pub(super) width: i64,
    /// The number of true pairs in a second.
    pub(crate) pair_rate: f64,
    /// The number of accidentals in a second, for each picosecond of a window.
    pub(super) accidental_rate: f64,
    evidence: f64,
}

impl SharpPeak {
    /// Returns the time on Alice's clock at which the stretch ends.
    pub(super) fn end(&self) -> i64 {
        self.clock.at + self.length / 2
    }

    /// Returns whether a peak that is further than `own_peaks` away is at least half as strong.
    pub(super) fn has_rival<A, B>(
        &self,
        events: Recordings<A, B>,
        others: &[Self],
        own_peaks: i64,
    ) -> bool {
        let least_distance = own_peaks + 8 * self.width;
        let is_rival = |other: &Self| {
            // The clock of the longer stretch is the one that may be drawn further.
            let at = if other.length < self.length { other.clock.at } else { self.clock.at };
            other.clock.bobs_time(at).abs_diff(self.clock.bobs_time(at)) > least_distance as u64
                && 2.0 * other.strength() > self.strength()
        };
        others.iter().any(is_rival) || self.has_near_rival(events, least_distance)
    }

    /// Returns whether there is a rival that is too near for a search to tell apart. Periodic light
    /// makes a comb of such peaks.
    fn has_near_rival<A, B>(&self, events: Recordings<A, B>, least_distance: i64) -> bool {
        let alices = between(events.0, self.end() - self.length..self.end());
        let usual_count = self.accidental_rate * self.seconds() * 2.0 * NEAR_RIVALS as f64;
        let mut near = Vec::new();
        let reach = NEAR_RIVALS * if usual_count < 1e4 { 16 } else { 1 };
        self.clock.list(alices, events.1, reach, &mut near);
        let mut others: Vec<i64> = near
            .iter()
            .map(|near| near.time_difference)
            .filter(|time_difference| time_difference.abs() > least_distance)
            .collect();
        others.sort_unstable();
        let count = Window::densest(&others, self.width).of(&others).len();
        let accidentals = self.accidental_rate * self.seconds() * 2.0 * self.width as f64;
        evidence(count, accidentals) > PROMISING
            && 2.0 * (count as f64 - accidentals) > self.pair_rate * self.seconds()
    }

    fn seconds(&self) -> f64 {
        self.length as f64 / SECOND as f64
    }

    /// Returns the evidence in a second, by which peaks of different stretches compare.
    fn strength(&self) -> f64 {
        self.evidence / self.seconds()
    }
}

/// Returns the `candidates` that prove to be peaks.
pub(super) fn sharpen_all<A, B>(
    events: Recordings<A, B>,
    candidates: &[Candidate],
) -> Vec<SharpPeak> {
    let sure = |&candidate| grow(events, candidate).filter(|peak| peak.evidence >= SURE);
    candidates.iter().filter_map(sure).collect()
}

pub(super) fn strongest(peaks: &[SharpPeak]) -> Option<&SharpPeak> {
    peaks.iter().max_by(|one, other| one.strength().total_cmp(&other.strength()))
}

/// Measures a peak anew, after a change of the times has `moved` it.
pub(super) fn sharpen_again<A, B>(
    events: Recordings<A, B>,
    peak: &SharpPeak,
    moved: i64,
) -> SharpPeak {
    let mut peak = peak.clone();
    peak.clock.base += moved;
    let bin = (4 * peak.width).max(16 * NANOSECOND);
    sharpen(events, Candidate { clock: peak.clock, length: peak.length, bin }).unwrap_or(peak)
}

/// Returns the times of Alice's for which both sides have events, under this `clock`.
pub(super) fn overlap<A, B>(events: Recordings<A, B>, clock: &Clock) -> Option<Range<i64>> {
    let (alices, bobs) = events;
    let start = alices.first()?.0.max(clock.alices_time(bobs.first()?.0));
    let end = alices.last()?.0.min(clock.alices_time(bobs.last()?.0));
    (start < end).then_some(start..end)
}

/// Sharpens a candidate, and then does so on ever longer stretches. The evidence for a true peak
/// grows with them, and its drift and its rate of pairs become known well enough to track.
fn grow<A, B>(events: Recordings<A, B>, candidate: Candidate) -> Option<SharpPeak> {
    let mut peak = focus(events, sharpen(events, candidate)?);
    while peak.pair_rate * peak.seconds() < ENOUGH_PAIRS
        && (peak.length < LONG_ENOUGH || peak.evidence < SURE)
    {
        let shared = overlap(events, &peak.clock)?;
        let length = (4 * peak.length).min(shared.end.saturating_sub(shared.start));
        if 2 * length < 3 * peak.length {
            break;
        }
        let at = peak.clock.at.clamp(shared.start + length / 2, shared.end - length / 2);
        let clock = peak.clock.moved_to(at).straight();
        let bin = (8 * peak.width).max(candidate.bin.min(MAX_BIN));
        match sharpen(events, Candidate { clock, length, bin }) {
            Some(longer) if longer.evidence > 1.3 * peak.evidence => peak = focus(events, longer),
            _ => break,
        }
    }
    Some(peak)
}

/// Sharpens a wide peak again, on the part of its stretch that holds its pairs. A peak seems wide
/// under a wrong drift, which fits for only a while, or if the light is on for only a while.
fn focus<A, B>(events: Recordings<A, B>, mut peak: SharpPeak) -> SharpPeak {
    let mut near = Vec::new();
    while peak.width > NARROW && peak.evidence >= SURE / 2.0 {
        let alices = between(events.0, peak.end() - peak.length..peak.end());
        peak.clock.list(alices, events.1, peak.width, &mut near);
        let quartile = |k: usize| Some(alices[near.get(k * near.len() / 4)?.alices as usize].0);
        let (Some(early), Some(late)) = (quartile(1), quartile(3)) else { break };
        let clock = peak.clock.moved_to(early + (late - early) / 2).straight();
        let length = (2 * (late - early)).clamp(peak.length / 64, peak.length).max(2);
        match sharpen(events, Candidate { clock, length, bin: 16 * peak.width }) {
            Some(part) if part.width < peak.width && part.evidence > peak.evidence => peak = part,
            _ => break,
        }
    }
    peak
}

/// Sharpens one candidate. It quarters the bin again and again, each time at the best slope, and
/// returns the round with the most evidence.
fn sharpen<A, B>(events: Recordings<A, B>, candidate: Candidate) -> Option<SharpPeak> {
    let Candidate { mut clock, length, mut bin } = candidate;
    let alices = between(events.0, clock.at - length / 2..clock.at + length / 2);
    let mut near = Vec::new();
    clock.list(alices, events.1, 3 * bin, &mut near);
    // Each point is a position along the stretch, from -1/2 to 1/2, and a time difference.
    let along =
        |near: &NearbyPair| (alices[near.alices as usize].0 - clock.at) as f64 / length as f64;
    let mut points: Vec<(f64, f64)> =
        near.iter().map(|near| (along(near), near.time_difference as f64)).collect();
    let density = points.len() as f64 / (6 * bin) as f64;
    let seconds = length as f64 / SECOND as f64;
    let mut best: Option<SharpPeak> = None;
    for round in 0.. {
        bin /= 4;
        if bin < LEAST_BIN {
            break;
        }
        let (count, slope, middle) = (-SLOPES..=SLOPES)
            .map(|slope| highest(&points, bin, slope))
            .max_by_key(|&(count, slope, _)| (count, -slope.abs()))?;
        let [slope, middle] = [slope, middle].map(|bins| (bins * bin) as f64);
        points.retain_mut(|(along, time_difference)| {
            *time_difference -= middle + slope * *along;
            time_difference.abs() <= 4.0 * bin as f64
        });
        let errors = [bin as f64, 2.0 * bin as f64 / seconds];
        clock = Clock::new(
            clock.at,
            clock.base + middle as i64,
            clock.state[1] + slope / seconds,
            errors,
        );
        let accidentals = density * 2.0 * bin as f64;
        let evidence = evidence(count, accidentals);
        if best.as_ref().is_none_or(|best| evidence > best.evidence || best.width > MAX_BIN) {
            let pair_rate = (count as f64 - accidentals) / seconds;
            let accidental_rate = density / seconds;
            best =
                Some(SharpPeak { clock, length, width: bin, pair_rate, accidental_rate, evidence });
        } else if best.as_ref().is_some_and(|best| evidence < 0.6 * best.evidence) {
            break;
        }
        if round > 1 && evidence < PROMISING {
            break;
        }
    }
    best.filter(|best| best.evidence >= LIKELY && best.width <= MAX_BIN)
}

/// Finds the two neighbouring bins that hold the most points under this slope. Returns their count,
/// the slope, and the edge between them.
fn highest(points: &[(f64, f64)], bin: i64, slope: i64) -> (usize, i64, i64) {
    let mut counts = [0usize; 4 * SLOPES as usize];
    let scale = 1.0 / bin as f64;
    for &(along, time_difference) in points {
        let position = time_difference * scale - slope as f64 * along + 2.0 * SLOPES as f64;
        counts
            .get_mut(position as usize)
            .filter(|_| position >= 0.0)
            .into_iter()
            .for_each(|count| *count += 1);
    }
    let sums = counts
        .windows(2)
        .zip(1 - 2 * SLOPES..)
        .map(|(pair, edge)| (pair[0] + pair[1], slope, edge));
    sums.max_by_key(|&(count, _, edge)| (count, -edge.abs())).unwrap_or_default()
}
