//! Following a peak with hindsight, through the events that are in memory, before any is paired.
//! That shows where the peak begins, and which window suits it.

use std::ops::RangeInclusive;

use super::clock::FIRST_RAMP;
use super::fine::{Recordings, SharpPeak};
use super::lookahead::between;
use super::track::{Lock, Slice};
use crate::timing::NANOSECOND;
use crate::timing::window::Window;

/// The window is chosen within this distance of the peak, which leaves room for detectors with
/// unequal delays.
const USUAL_REACH: i64 = 24 * NANOSECOND;
/// This many time differences are enough to choose the window.
const SAMPLES: usize = 50_000;
/// If the events before the peak's stretch give fewer than this, those after it are read too.
const LEAST_SAMPLES: usize = 10_000;
/// The number of slices by which a walk back begins after the peak's stretch.
const RUN_UP: usize = 8;
/// This many slices in a row that show no peak are taken for a fade.
const FADE: usize = 2;
/// The ramp that a low orbit's Doppler shift reaches, in ps/s².
const ORBITS_RAMP: f64 = 5e5;
/// Such a ramp is measured on this many slices, and counts if it is so many standard errors from 0.
const RAMP_SLICES: RangeInclusive<usize> = 4..=16;
const RAMP_SHOWN: f64 = 4.0;

/// A walk from a peak's stretch towards one end of the events, through any fades.
struct Walk<'a, A, B> {
    events: Recordings<'a, A, B>,
    lock: Lock,
    slice: Slice,
    /// Alice's time up to which the walk has come.
    reached: i64,
    /// It is 1 for a walk forwards, and -1 for one backwards.
    direction: i64,
}

/// A slice that showed the peak.
struct Shown {
    /// The position of its first event among Alice's.
    first: usize,
    follows_a_fade: bool,
}

/// Follows a peak back to where it begins, and chooses the window on the way, unless its `width` is
/// given. Returns the lock for that time, and one for the end of each fade since then.
pub(super) fn locks<A, B>(
    events: Recordings<A, B>,
    peak: &SharpPeak,
    width: Option<i64>,
) -> Vec<Lock> {
    let peak = &with_its_ramp(events, peak);
    let most = USUAL_REACH.max(6 * peak.width);
    let mut samples = Vec::new();
    let mut density = 0.0;
    let mut sample = |slice: &mut Slice| {
        if samples.len() < SAMPLES {
            samples.extend(slice.near().iter().map(|near| near.time_difference));
            density += slice.density;
        } else {
            slice.least_reach = 0;
        }
        samples.len()
    };
    let mut locks = Vec::new();
    let mut count = 0;
    // A peak's own stretch may be too short to give the frequency that an entry needs, so the walk back
    // begins some slices later.
    let mut ahead = Walk::new(events, peak, most, 1);
    let mut back = Walk::new(events, peak, most, -1);
    for _ in 0..RUN_UP {
        if ahead.advance().is_none_or(|shown| shown.follows_a_fade) {
            break;
        }
        back.lock = ahead.lock;
        back.reached = ahead.reached;
    }
    while let Some(shown) = back.advance() {
        count = sample(&mut back.slice);
        if !shown.follows_a_fade {
            locks.pop();
        }
        let begins = events.0[0].0.max(back.reached - back.lock.slice_length());
        locks.push(Lock { begins, ..back.lock });
    }
    while count < LEAST_SAMPLES && ahead.advance().is_some() {
        count = sample(&mut ahead.slice);
    }

    samples.sort_unstable();
    let best = Window::best(&samples, density, most);
    let window = match width {
        Some(width) => Window { width, ..best }.centred(&samples),
        // The samples end before the peak's tails do, and the sooner the fewer they are.
        None => {
            let margin = 1.0 / 16.0 + 2.0 / (1.0 + best.of(&samples).len() as f64).sqrt();
            Window { width: best.width + (margin * best.width as f64) as i64, ..best }
        }
    };
    let held = window.of(&samples);
    if held.is_empty() {
        return Vec::new();
    }
    let pairs = held.len() as f64 - density * 2.0 * window.width as f64;
    let sum: i64 = held.iter().map(|time_difference| time_difference - window.middle).sum();
    for lock in &mut locks {
        lock.peak_offset =
            (sum as f64 / pairs.max(1.0)).clamp(-window.width as f64, window.width as f64);
        lock.window = window.width;
        lock.clock.base += window.middle;
    }
    locks.reverse();
    locks
}

/// Follows a peak in both directions. `see` gets both sides' events up to each two that are within
/// `reach`, and their time difference. It returns whether it wants more.
pub(super) fn preview<A, B>(
    events: Recordings<A, B>,
    peak: &SharpPeak,
    reach: i64,
    mut see: impl FnMut(&[(i64, A)], &[(i64, B)], i64) -> bool,
) {
    let peak = &with_its_ramp(events, peak);
    for direction in [-1, 1] {
        let mut walk = Walk::new(events, peak, reach, direction);
        while let Some(Shown { first, .. }) = walk.advance() {
            let mut wants_more = true;
            for near in walk.slice.near() {
                let alices = &events.0[..=first + near.alices as usize];
                wants_more = see(alices, &events.1[..=near.bobs as usize], near.time_difference);
            }
            if !wants_more {
                return;
            }
        }
    }
}

/// Gives a peak the ramp that the slices around it show, if they show one. A filter that always
/// allowed for an orbit's ramp would lose weak light, whose slices are long.
fn with_its_ramp<A, B>(events: Recordings<A, B>, peak: &SharpPeak) -> SharpPeak {
    let measure = |direction| {
        let mut walk = Walk::new(events, peak, 0, direction);
        walk.lock.clock = peak.clock.with_ramp(0.0, ORBITS_RAMP);
        let ramps = std::iter::from_fn(|| {
            walk.advance().filter(|shown| !shown.follows_a_fade).map(|_| walk.lock.clock.ramp())
        });
        ramps.take(*RAMP_SLICES.end()).skip(RAMP_SLICES.start() - 1).last()
    };
    let best =
        [-1, 1].into_iter().filter_map(measure).min_by(|one, other| one.1.total_cmp(&other.1));
    let mut peak = peak.clone();
    if let Some((ramp, error)) = best.filter(|(ramp, error)| ramp.abs() > RAMP_SHOWN * error) {
        peak.clock = peak.clock.with_ramp(ramp, error.max(FIRST_RAMP));
    }
    peak
}

impl<'a, A, B> Walk<'a, A, B> {
    /// Begins at the end of the peak's stretch. Nearby events are listed at least up to `reach`.
    fn new(events: Recordings<'a, A, B>, peak: &SharpPeak, reach: i64, direction: i64) -> Self {
        let lock = Lock {
            clock: peak.clock,
            window: 2 * peak.width,
            peak_offset: 0.0,
            pair_rate: peak.pair_rate,
            accidental_rate: peak.accidental_rate,
            begins: peak.end(),
            read: None,
        };
        let mut slice = Slice::default();
        slice.least_reach = reach;
        Self { events, lock, slice, reached: peak.end(), direction }
    }

    /// Goes on to the next slice that shows the peak, unless the events end or the clock becomes too
    /// uncertain first.
    fn advance(&mut self) -> Option<Shown> {
        let (alices, bobs) = self.events;
        let span = alices.first()?.0..=alices.last()?.0;
        for failures in 0.. {
            let from = self.reached;
            let step = self.direction * self.lock.slice_length();
            let is_past = if step < 0 { from <= *span.start() } else { from > *span.end() };
            if is_past || self.lock.corridor(from).is_none() {
                break;
            }
            self.reached += step;
            let times = |from: i64| from.min(from + step)..from.max(from + step);
            let mut shows = |lock: &mut Lock, from: i64| {
                self.slice.measure(lock, between(alices, times(from)), bobs, None, false)
            };
            // Among the many slices of a fade, one may show a peak by chance. Two in a row will not.
            let follows_a_fade = failures >= FADE;
            let mut trial = self.lock;
            if follows_a_fade && !(shows(&mut trial, from) && shows(&mut trial, from + step)) {
                continue;
            }
            if shows(&mut self.lock, from) {
                let first = alices.partition_point(|event| event.0 < times(from).start);
                return Some(Shown { first, follows_a_fade });
            }
        }
        None
    }
}
