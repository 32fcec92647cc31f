//! Measuring the detectors' delays on the events around the first lock, before any is paired, and
//! subtracting them from the whole run. It is only for data that never becomes key.

use super::NANOSECOND;
use super::channels::Mask;
use super::pairing::{Pairer, SharpPeak};
use super::peaks::{Fit, SURVEY, Survey};
use super::stream::Stream;
use crate::bits::WipedVec;

/// A click this soon after another of its detector may be ringing or an afterpulse. Those make a
/// second peak, which can be as high as the true one.
const ECHO: i64 = 100 * NANOSECOND;
/// A survey ends once it has this many time differences near the peak that the clocks follow.
const ENOUGH: u64 = 200_000;
const NEAR: i64 = 4 * NANOSECOND;
/// With fewer pairs a second than this, as many events are read as memory may hold.
const LOW_PAIR_RATE: f64 = 1000.0;
/// Events are sorted by insertion. If one must move past more than this many others, a full sort
/// takes over.
const MAX_SHIFTS: usize = 64;

/// A stream of events from which delays are subtracted, once they are known.
pub(super) struct Retimed<S> {
    inner: S,
    delays: [i64; 4],
    /// Events that are held back, since an earlier one may still arrive.
    waiting: WipedVec<(i64, Mask)>,
    goes_on: bool,
}

/// The delays that the events around the first lock show.
pub(super) struct Calibration {
    /// The delays, with those of each side relative to its Z0.
    pub(super) fit: Fit,
    /// The first peak, for the times as they are now.
    pub(super) peak: SharpPeak,
}

/// Measures the delays around the `first` peak. If `subtracts` is set, they stay subtracted.
///
/// It takes two rounds. In the first the clocks follow one peak among many, or several as one, and
/// are therefore less steady than in the second.
pub(super) fn calibrate<A: Stream<Label = Mask>, B: Stream<Label = Mask>>(
    pairer: &mut Pairer<Retimed<A>, Retimed<B>>,
    first: SharpPeak,
    subtracts: bool,
) -> Calibration {
    let subtract = |pairer: &mut Pairer<Retimed<A>, Retimed<B>>, delays: [[f64; 4]; 2]| {
        let [alices, bobs] = delays.map(|side| side.map(|delay| delay.round() as i64));
        pairer.retime(|alice, bob| {
            alice.0.subtract(alices, alice.1);
            bob.0.subtract(bobs, bob.1);
        });
    };
    let mut peak = first.clone();
    let mut delays = [[0.0; 4]; 2];
    let mut round = || {
        let fit = survey(pairer, &peak).fit(SURVEY);
        delays = [0, 1].map(|side| {
            [0, 1, 2, 3].map(|k| delays[side][k] + fit.delays[side][k] - fit.delays[side][0])
        });
        subtract(pairer, delays);
        peak = pairer.measure_again(&peak, fit.place(0, 0) as i64);
        Fit { delays, ..fit }
    };
    round();
    let fit = round();
    if subtracts {
        return Calibration { fit, peak };
    }
    subtract(pairer, [[0.0; 4]; 2]);
    Calibration { fit, peak: first }
}

fn survey<A: Stream<Label = Mask>, B: Stream<Label = Mask>>(
    pairer: &mut Pairer<A, B>,
    peak: &SharpPeak,
) -> Survey {
    let mut survey = Survey::new();
    let mut near = 0;
    pairer.preview(
        peak,
        SURVEY,
        peak.pair_rate < LOW_PAIR_RATE,
        |alices, bobs, time_difference| {
            if let (Some(alices), Some(bobs)) = (lone_detector(alices), lone_detector(bobs)) {
                survey.add(alices, bobs, time_difference);
            }
            near += u64::from(time_difference.abs() < NEAR);
            near < ENOUGH
        },
    );
    survey
}

/// Returns the detector of the last of `events`, if it is a single click and no echo.
fn lone_detector(events: &[(i64, Mask)]) -> Option<usize> {
    let (&(time, mask), earlier) = events.split_last()?;
    let recent = earlier.iter().rev().take(16).take_while(|event| time - event.0 < ECHO);
    let is_echo = recent.fold(0, |all, event| all | event.1) & mask != 0;
    (mask.is_power_of_two() && !is_echo).then(|| mask.ilog2() as usize)
}

impl<S> Retimed<S> {
    pub(super) fn new(inner: S) -> Self {
        Self { inner, delays: [0; 4], waiting: WipedVec::new(), goes_on: true }
    }

    /// Subtracts these `delays` from now on, and also from the events that were `given` out before.
    fn subtract(&mut self, delays: [i64; 4], given: &mut WipedVec<(i64, Mask)>) {
        given.extend(self.waiting.iter().copied());
        shift(given, [0, 1, 2, 3].map(|k| delays[k] - self.delays[k]));
        self.delays = delays;
        self.settle(given, 0);
    }

    /// Sorts the `events` from `start` on, and takes back those that a later one could overtake.
    fn settle(&mut self, events: &mut WipedVec<(i64, Mask)>, start: usize) {
        sort(&mut events[start..]);
        self.waiting.clear();
        if let (Some(last), true) = (events[start..].last(), self.goes_on) {
            // Delays are sums of a few places in a survey.
            let unsettled = last.0 - 32 * SURVEY;
            let settled = start + events[start..].partition_point(|event| event.0 < unsettled);
            self.waiting.extend(events.extract_if(settled, |_| true));
        }
    }
}

impl<S: Stream<Label = Mask>> Stream for Retimed<S> {
    type Label = Mask;

    fn fill(&mut self, out: &mut WipedVec<(i64, Mask)>) -> bool {
        let start = out.len();
        out.extend(self.waiting.iter().copied());
        self.waiting.clear();
        let fresh = out.len();
        self.goes_on = self.inner.fill(out);
        if self.delays != [0; 4] {
            shift(&mut out[fresh..], self.delays);
            self.settle(out, start);
        }
        self.goes_on
    }
}

/// Subtracts from each event the delay of its first detector.
fn shift(events: &mut [(i64, Mask)], delays: [i64; 4]) {
    events.iter_mut().for_each(|(time, mask)| *time -= delays[mask.trailing_zeros() as usize % 4]);
}

/// Sorts events that are nearly in order.
fn sort(events: &mut [(i64, Mask)]) {
    for next in 1..events.len() {
        let mut position = next;
        while position > 0 && events[position - 1].0 > events[position].0 {
            if next - position == MAX_SHIFTS {
                return events.sort_unstable_by_key(|event| event.0);
            }
            events.swap(position - 1, position);
            position -= 1;
        }
    }
}
