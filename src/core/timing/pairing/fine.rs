//! The fine search for the clocks, which sharpens the coarse candidates down to the detectors'
//! jitter and tests them.

use super::NoLock;
use super::clock::{Clock, NearbyPair};
use super::coarse::{self, Candidates};
use super::lookahead::{FEW, between};
use crate::timing::window::{Window, evidence};
use crate::timing::{NANOSECOND, SECOND};

/// A lock needs this much evidence, in nats. Chance gives about 30 over all the trials of a search.
const SURE: f64 = 60.0;
/// After the first two rounds, a candidate with less evidence than this is given up.
const PROMISING: f64 = 16.0;
const LEAST_BIN: i64 = 30;
/// The widest peak that detectors can give.
const MAX_BIN: i64 = 100 * NANOSECOND;
/// A second peak within this distance is no rival, since it may come from a detector with another
/// delay.
const OWN_PEAKS: i64 = 64 * NANOSECOND;
/// Each round tries slopes of up to this many of its bins, and offsets of up to twice as many, in
/// both directions.
const SLOPES: i64 = 6;

/// A peak of coincidences that is beyond doubt.
#[derive(Clone)]
pub(super) struct SharpPeak {
    pub(super) clock: Clock,
    /// The peak's approximate half-width.
    pub(super) width: i64,
    /// The number of true pairs in a second.
    pub(super) pair_rate: f64,
    /// The number of accidentals in a second, for each picosecond of a window.
    pub(super) accidental_rate: f64,
    pub(super) stage: usize,
    /// The time on Alice's clock at which the stretch that showed the peak ends.
    pub(super) probe_end: i64,
    evidence: f64,
}

/// Searches for the clocks, through at most this many `stages` of the coarse search.
pub(super) fn search<A, B>(
    alices: &[(i64, A)],
    bobs: &[(i64, B)],
    stages: usize,
) -> Result<SharpPeak, NoLock> {
    let is_short =
        |count: usize, span: &dyn Fn() -> i64| count < FEW || span() < 1_000_000 * NANOSECOND / 10;
    if is_short(alices.len(), &|| alices[alices.len() - 1].0 - alices[0].0)
        || is_short(bobs.len(), &|| bobs[bobs.len() - 1].0 - bobs[0].0)
    {
        return Err(NoLock::TooFew);
    }
    let mut near = Vec::new();
    for stage in 0..stages {
        let Candidates { stretch, bin, clocks } = coarse::search(alices, bobs, stage);
        let length = stretch.end - stretch.start;
        let bobs = between(bobs, stretch);
        let around = |clock: &Clock| between(alices, clock.at - length..clock.at + length);
        let mut sharpened = |clock: &Clock| {
            clock.list(around(clock), bobs, 3 * bin, &mut near);
            sharpen(*clock, around(clock), &near, bin, length)
        };
        let found: Vec<SharpPeak> = clocks.iter().filter_map(&mut sharpened).collect();
        let Some(best) = found.iter().max_by(|a, b| a.evidence.total_cmp(&b.evidence)) else {
            continue;
        };
        let is_rival = |other: &SharpPeak| {
            let apart =
                (other.clock.bobs_time(best.clock.at) - best.clock.bobs_time(best.clock.at)).abs();
            apart > OWN_PEAKS + 8 * best.width && 2.0 * other.evidence > best.evidence
        };
        best.clock.list(around(&best.clock), bobs, bin.max(16 * OWN_PEAKS), &mut near);
        if found.iter().any(is_rival) || has_near_rival(best, &near, length) {
            return Err(NoLock::Rival);
        }
        return Ok(SharpPeak { stage, ..best.clone() });
    }
    Err(NoLock::NoPeak)
}

/// Sharpens one candidate. It quarters the bin again and again, each time at the best slope, and
/// returns the round with the most evidence.
fn sharpen<A>(
    mut clock: Clock,
    alices: &[(i64, A)],
    near: &[NearbyPair],
    mut bin: i64,
    length: i64,
) -> Option<SharpPeak> {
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
            best = Some(SharpPeak {
                clock,
                width: bin,
                pair_rate,
                accidental_rate,
                stage: 0,
                probe_end: clock.at + length / 2,
                evidence,
            });
        } else if best.as_ref().is_some_and(|best| evidence < 0.6 * best.evidence) {
            break;
        }
        if round > 1 && evidence < PROMISING {
            break;
        }
    }
    best.filter(|best| best.evidence >= SURE && best.width <= MAX_BIN)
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

/// Returns whether there is another peak that is at least half as high, but too near for the coarse
/// search to tell apart. Periodic light makes a comb of such peaks.
fn has_near_rival(found: &SharpPeak, near: &[NearbyPair], length: i64) -> bool {
    let mut others: Vec<i64> = near
        .iter()
        .map(|near| near.time_difference)
        .filter(|time_difference| time_difference.abs() > OWN_PEAKS + 8 * found.width)
        .collect();
    others.sort_unstable();
    let count = Window::densest(&others, found.width).of(&others).len();
    let seconds = length as f64 / SECOND as f64;
    let accidentals = found.accidental_rate * seconds * 2.0 * found.width as f64;
    evidence(count, accidentals) > PROMISING
        && 2.0 * (count as f64 - accidentals) > found.pair_rate * seconds
}
