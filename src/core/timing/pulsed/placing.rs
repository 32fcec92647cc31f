//! Placing clicks on the recovered clock, and choosing the gate, from their times alone.

use super::clock::Clock;
use super::spectrum::{mean_phase, nearest};
use super::{NoPulses, Pulsed, seconds};
use crate::bits::WipedVec;
use crate::timing::channels::{BRIGHT, CROSS, Mask, SYNC};
use crate::timing::stream::Stream;
use crate::timing::window::Window;

/// This many clicks are enough to choose the gate.
pub(in crate::timing) const SAMPLES: usize = 50_000;
/// The most clicks that wait for the ticks of a sync channel.
const MAX_WAITING: usize = 1 << 22;
/// A count of pulses beyond this has too few digits left for its phase.
const MAX_COUNT: f64 = (1u64 << 48) as f64;

/// Where the pulse clock comes from.
#[derive(Clone, Copy)]
pub(in crate::timing) enum Ticks {
    /// The time tags that have any part of this mask.
    Of(Mask),
    /// The time tagger has counted a sync signal of this period, in picoseconds.
    Counted(f64),
}

/// A click for whose time the clock held.
#[derive(Clone, Copy, Default)]
pub(in crate::timing) struct Placed {
    pub(in crate::timing) time: i64,
    /// The clock's count of pulses.
    pub(in crate::timing) count: f64,
    /// The number of the clock's lock.
    pub(in crate::timing) lock: u32,
    pub(in crate::timing) mask: Mask,
}

/// The clicks of one pulse, by Bob's own count of pulses.
#[derive(Clone, Copy, Default)]
pub(in crate::timing) struct Detection {
    pub(in crate::timing) time: i64,
    pub(in crate::timing) pulse: i64,
    pub(in crate::timing) lock: u32,
    pub(in crate::timing) mask: Mask,
}

/// A stream of clicks, each with the clock's count at its time.
pub(in crate::timing) struct Placing<S> {
    pub(in crate::timing) clicks: S,
    clock: Clock,
    ticking: Mask,
    piece: WipedVec<(i64, Mask)>,
    waiting: WipedVec<(i64, Mask)>,
    /// The times of the first click and of the latest.
    span: Option<[i64; 2]>,
}

/// The part of each period whose clicks belong to its pulse.
#[derive(Clone, Copy)]
pub(in crate::timing) struct Gate {
    /// The clock's phase when the light comes. A sync channel's ticks come at another.
    pub(in crate::timing) phase: f64,
    period: f64,
    pub(in crate::timing) window: Window,
    /// The variance of the clicks' times within the gate, in ps².
    pub(super) variance: f64,
}

impl<S: Stream<Label = Mask>> Placing<S> {
    pub(in crate::timing) fn new(
        clicks: S,
        source: &Pulsed,
        ticks: Ticks,
    ) -> Result<Self, NoPulses> {
        let (clock, ticking) = match ticks {
            Ticks::Of(mask) => (Clock::new(source.expected_rate()), mask),
            Ticks::Counted(period) => (Clock::counted(source.pulses_in(period)? / period), 0),
        };
        let [piece, waiting] = [(); 2].map(|()| WipedVec::new());
        Ok(Self { clicks, clock, ticking, piece, waiting, span: None })
    }

    /// Appends the next clicks for which the clock held. Returns whether more may follow.
    pub(in crate::timing) fn fill(&mut self, out: &mut WipedVec<Placed>) -> bool {
        self.piece.clear();
        let goes_on = self.clicks.fill(&mut self.piece);
        let recorded = self.piece.iter().copied().filter(|click| click.1 != BRIGHT);
        self.waiting.extend(recorded.clone().filter(|click| click.1 != SYNC));
        if let (Some(first), Some(last)) = (self.waiting.first(), self.waiting.last()) {
            self.span = Some([self.span.map_or(first.0, |span| span[0]), last.0]);
        }
        let may_wait = goes_on && self.waiting.len() < MAX_WAITING;
        let ticks = recorded.filter(|click| click.1 & self.ticking != 0);
        self.clock.advance(ticks.map(|click| click.0), may_wait);

        let settled = if may_wait { self.clock.settled() } else { i64::MAX };
        let ready = self.waiting.partition_point(|click| click.0 <= settled);
        let clock = &mut self.clock;
        out.extend(self.waiting[..ready].iter().filter_map(|&(time, mask)| {
            let (count, lock) = clock.count_at(time)?;
            (count.abs() < MAX_COUNT).then_some(Placed { time, count, lock, mask })
        }));
        self.waiting.remove_first(ready);
        if let (true, Some(last)) = (self.waiting.is_empty(), self.piece.first()) {
            // A click may still be held back behind the ticks that came with it.
            self.clock.forget_before(last.0.min(settled).saturating_sub(super::SECOND));
        }
        goes_on && !self.clock.has_given_up()
    }

    /// Returns the time from the first click to the latest.
    pub(in crate::timing) fn seconds(&self) -> f64 {
        self.span.map_or(0.0, |[first, last]| seconds(last - first))
    }

    /// Refuses a recording in which the clock was never found.
    pub(in crate::timing) fn check_locked(&self) -> Result<(), NoPulses> {
        let ticks = self.clock.ticks_in_vain;
        if self.clock.has_locked() {
            Ok(())
        } else {
            Err(NoPulses::NoClock { ticks, seconds: self.seconds() })
        }
    }
}

impl Gate {
    /// Chooses the gate from the first of these clicks.
    pub(in crate::timing) fn choose<'a>(
        clicks: impl Iterator<Item = &'a Placed>,
        source: &Pulsed,
    ) -> Self {
        let counts: Vec<f64> = clicks.take(SAMPLES).map(|click| click.count).collect();
        let period = source.period();
        // Where the tagger counts the pulses, the light comes after the sync pulse of its own number.
        let phase = (mean_phase(counts.iter().copied()).0 + 0.1).rem_euclid(1.0) - 0.1;
        let mut gate =
            Self { phase, period, window: Window { middle: 0, width: 0 }, variance: 0.0 };
        let mut samples: Vec<i64> = counts.iter().map(|&count| gate.split(count).1).collect();
        samples.sort_unstable();
        let outer = samples.iter().filter(|sample| sample.abs() as f64 > 0.4 * period).count();
        let most = ((period / 2.0) as i64 - 1).max(1);
        gate.window = match source.gate {
            Some(width) => Window { middle: 0, width },
            None => Window::best(&samples, outer as f64 / (0.2 * period), most),
        };
        gate.variance = variance(gate.window.of(&samples));
        gate
    }

    /// Returns the pulse that is nearest to a count, and the time since that pulse.
    #[inline]
    pub(in crate::timing) fn split(&self, count: f64) -> (i64, i64) {
        let pulse = nearest(count - self.phase);
        (pulse as i64, ((count - self.phase - pulse) * self.period) as i64)
    }

    /// Appends the clicks that lie in the gate to the detections so far. If the clicks `are_isolated`, each
    /// pulse keeps its first click. Otherwise all clicks of a pulse become one detection.
    pub(in crate::timing) fn pass(
        &self,
        clicks: &[Placed],
        are_isolated: bool,
        detections: &mut WipedVec<Detection>,
    ) {
        for &Placed { time, count, lock, mask } in clicks {
            let (pulse, time_difference) = self.split(count);
            match detections.last_mut() {
                _ if (time_difference - self.window.middle).abs() > self.window.width => {}
                Some(last)
                    if last.pulse == pulse && (!are_isolated || last.mask & mask & CROSS != 0) =>
                {
                    last.mask |= mask
                }
                Some(last) if last.pulse >= pulse => {}
                _ => detections.push(Detection { time, pulse, lock, mask }),
            }
        }
    }
}

fn variance(values: &[i64]) -> f64 {
    let count = values.len() as f64;
    let mean = values.iter().map(|&value| value as f64).sum::<f64>() / count;
    values.iter().map(|&value| (value as f64 - mean).powi(2)).sum::<f64>() / count
}
