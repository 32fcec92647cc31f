//! One recording's way from clicks to detections with Alice's indices, for a key.

use super::numbering::{FIRST_RUN, KeyIndices, LOST_SHARE, Numbering};
use super::offset::{Click, Comparison};
use super::placing::{Detection, Gate, Placed, Placing, Ticks};
use super::sent::{NO_STATE, SentPulses};
use super::{NoPulses, Pattern, Pulsed, seconds};
use crate::bits::WipedVec;
use crate::events::Basis;
use crate::secrecy::Finding;
use crate::timing::assignment::is_in_both_arms;
use crate::timing::channels::{Mask, is_in_x};
use crate::timing::skew::unequal_delays;
use crate::timing::stream::Stream;
use crate::timing::{NANOSECOND, photons};

/// Bob's clicks once they have been assigned to pulses, and what they showed about the devices.
pub(in crate::timing) struct Gated {
    /// The detections that may make key, each with the index of its pulse.
    pub(in crate::timing) numbered: WipedVec<(u64, Mask)>,
    /// The later detections, which have only Bob's own count of pulses so far.
    counted: WipedVec<Detection>,
    /// What most likely turns that count into an index.
    likely: Option<i64>,
    /// The number of detections that have served to find Alice's pulses, and so make no key.
    pub(in crate::timing) for_synchronising: u64,
    /// The number of all detections in the gate.
    detections: u64,
    /// The time for which the clock held.
    clock_seconds: f64,
    clocks: PulseClocks,
    period: f64,
    /// What is left of the detectors' delays, if pulses that make no key show that they differ.
    pub(in crate::timing) delays: Option<[f64; 4]>,
    /// The variance of the clicks' times within the gate, in ps².
    pub(in crate::timing) variance: f64,
    /// A finding, if both arms click in one gate as often as they would with a laser.
    pub(in crate::timing) several_photons: Option<Finding>,
}

/// What a recording showed of the source's clock.
#[derive(Debug, Clone, Copy, Default)]
pub struct PulseClocks {
    /// The time on Bob's tagger at which the pulse with the index 0 arrives.
    pub offset_ns: f64,
    /// How much faster his tagger runs than the source's nominal rate says.
    pub drift_ppm: f64,
    /// The half-width of the gate.
    pub window_ns: f64,
    /// The time from the first click to the last.
    pub seconds: f64,
    /// The part of that time in which each click's pulse was known.
    pub locked_seconds: f64,
    /// How often Alice's pulses were found.
    pub locks: u32,
}

/// The line through the first and the latest detection whose indices are known.
#[derive(Default)]
pub(super) struct Chord(Option<[(i64, i64); 2]>);

impl Gated {
    /// Recovers the clock, and assigns the clicks to pulses. `are_isolated` is as for [`Gate::pass`].
    pub(in crate::timing) fn new(
        clicks: impl Stream<Label = Mask>,
        source: &Pulsed,
        ticks: Ticks,
        are_isolated: bool,
    ) -> Result<Self, NoPulses> {
        let mut placing = Placing::new(clicks, source, ticks)?;
        let mut placed = WipedVec::new();
        while placing.fill(&mut placed) {}
        placing.check_locked()?;
        let gate = Gate::choose(placed.iter(), source);
        let mut counted = WipedVec::new();
        gate.pass(&placed, are_isolated, &mut counted);
        let held = placed.windows(2).filter(|two| two[0].lock == two[1].lock);
        let mut gated = Self {
            numbered: WipedVec::new(),
            likely: counted.first().and_then(|first| {
                Some(source.hinted_index(first.time)?.saturating_sub(first.pulse))
            }),
            for_synchronising: 0,
            detections: counted.len() as u64,
            clock_seconds: seconds(held.map(|two| two[1].time - two[0].time).sum()),
            clocks: PulseClocks {
                window_ns: gate.window.width as f64 / NANOSECOND as f64,
                seconds: placing.seconds(),
                ..PulseClocks::default()
            },
            period: source.period(),
            delays: None,
            variance: gate.variance,
            several_photons: several_photons(&counted),
            counted,
        };
        let first_run = i64::MIN..gated.counted.get(FIRST_RUN).map_or(i64::MAX, |next| next.pulse);
        let public = match (source.pattern, ticks) {
            (Some(pattern), _) => gated.number_by_pattern(pattern)?,
            (None, Ticks::Counted(_))
                if source.sync_every.is_none() && source.offset_ns.is_none() =>
            {
                // Without the rule for detector memory, no secrecy is established anyway.
                gated.take_as_numbered(if are_isolated { first_run.end } else { 0 }, 0, 1);
                first_run
            }
            (None, _) => first_run,
        };
        gated.delays = delays_among(&placed, &gate, public);
        Ok(gated)
    }

    /// Returns whether some detections still wait for Alice's pulses.
    pub(in crate::timing) fn is_unfinished(&self) -> bool {
        !self.counted.is_empty()
    }

    /// Numbers the detections that still wait. Unless Bob `has_bases`, only his bits are compared.
    pub(in crate::timing) fn number(
        &mut self,
        sent: &mut SentPulses,
        has_bases: bool,
        inverted_basis: Option<Basis>,
    ) -> Result<(), NoPulses> {
        let counted = std::mem::replace(&mut self.counted, WipedVec::new());
        let click = |detection: &Detection| {
            let state = state_of(detection.mask);
            let is_inverted = inverted_basis.is_some_and(|basis| basis as u8 == state >> 1);
            (detection.pulse, state ^ u8::from(is_inverted))
        };
        let clicks: WipedVec<Click> = counted.iter().map(click).collect();
        let comparison = if has_bases { Comparison::InItsBasis } else { Comparison::BitsAlone };
        let mut numbering = Numbering::for_key(comparison, self.likely);
        let first = self.numbered.last().map_or(0, |last| last.0 as i64 + 1);
        let mut indices = KeyIndices::new(sent, first);
        // A search may read any of Alice's places, so those that the pattern has numbered make no key.
        let every = sent.every() as u64;
        indices.at_places += self.numbered.extract_if(0, |kept| kept.0 % every == 0).count() as u64;
        let mut chord = Chord::default();
        numbering.number(&clicks, false, sent, |kept, offset, sent| {
            for detection in &counted[kept] {
                if let Some(index) = indices.admit(detection.pulse + offset, sent) {
                    chord.add(detection.time, index as i64);
                    self.numbered.push((index, detection.mask));
                }
            }
        });
        self.for_synchronising += numbering.searched + indices.at_places;
        if self.clocks.locks == 0 {
            chord.describe(self.period, &mut self.clocks);
        }
        self.clocks.locks += numbering.locks;
        let detections = self.detections;
        match (self.numbered.is_empty(), self.clocks.locks) {
            (true, 0) => Err(NoPulses::NoOffset { detections, tried: numbering.tried }),
            (true, _) => Err(NoPulses::AllSearched { detections }),
            (false, _) => Ok(()),
        }
    }

    /// Takes Bob's own count of pulses for the indices, so that the protocol can number them later.
    pub(in crate::timing) fn keep_counts(&mut self) {
        let first = self.counted.first().map_or(0, |first| first.pulse);
        let counts =
            self.counted.iter().map(|detection| ((detection.pulse - first) as u64, detection.mask));
        self.numbered = counts.collect();
        self.counted.clear();
    }

    pub(in crate::timing) fn clocks(&self) -> PulseClocks {
        let known = self.numbered.len() as u64 + self.for_synchronising;
        let share = known as f64 / self.detections.max(1) as f64;
        PulseClocks { locked_seconds: self.clock_seconds * share.min(1.0), ..self.clocks }
    }

    /// Returns whether each click's pulse was known for nearly all of the recording.
    pub(in crate::timing) fn is_whole(&self) -> bool {
        let clocks = self.clocks();
        clocks.locked_seconds >= (1.0 - LOST_SHARE) * clocks.seconds
    }

    /// Numbers the detections from the public pattern on, for as long as the clock held. Returns the
    /// pattern's pulses by Bob's count.
    fn number_by_pattern(&mut self, pattern: Pattern) -> Result<std::ops::Range<i64>, NoPulses> {
        let clicks: WipedVec<_> =
            self.counted.iter().map(|click| (click.pulse, click.mask)).collect();
        let start = pattern.find(&clicks).ok_or(NoPulses::NoPattern)?;
        let middle = start + pattern.pulses() as i64 / 2;
        let within = self.counted.iter().find(|detection| detection.pulse >= middle);
        let first_key = start + pattern.first_key_pulse() as i64;
        self.take_as_numbered(first_key, -start, within.map_or(0, |detection| detection.lock));
        self.likely = Some(-start);
        Ok(start..first_key)
    }

    /// Adds `offset` to Bob's count, from the pulse `first` on and until this `lock` of the clock ends.
    fn take_as_numbered(&mut self, first: i64, offset: i64, lock: u32) {
        let start = self.counted.partition_point(|detection| detection.pulse < first);
        let end = start.max(self.counted.partition_point(|detection| detection.lock <= lock));
        let mut chord = Chord::default();
        for detection in &self.counted[start..end] {
            chord.add(detection.time, detection.pulse + offset);
            self.numbered.push(((detection.pulse + offset) as u64, detection.mask));
        }
        chord.describe(self.period, &mut self.clocks);
        self.clocks.locks = 1;
        self.for_synchronising = start as u64;
        self.counted.remove_first(end);
    }
}

impl Chord {
    #[inline]
    pub(super) fn add(&mut self, time: i64, index: i64) {
        self.0.get_or_insert([(time, index); 2])[1] = (time, index);
    }

    /// Fills in the offset and the drift, for pulses of this nominal `period`.
    pub(super) fn describe(&self, period: f64, clocks: &mut PulseClocks) {
        let Some([(start, first), (end, last)]) = self.0.filter(|ends| ends[0].1 < ends[1].1)
        else {
            return;
        };
        let measured = (end - start) as f64 / (last - first) as f64;
        clocks.offset_ns = (start as f64 - first as f64 * measured) / NANOSECOND as f64;
        clocks.drift_ppm = (measured / period - 1.0) * 1e6;
    }
}

/// Returns the number of the one detector that clicked, or else [`NO_STATE`].
#[inline]
pub(super) fn state_of(mask: Mask) -> u8 {
    if mask.is_power_of_two() && mask < 0b1_0000 { mask.trailing_zeros() as u8 } else { NO_STATE }
}

/// Returns each detector's delay, if the clicks of these `pulses` show that they differ.
fn delays_among(placed: &[Placed], gate: &Gate, pulses: std::ops::Range<i64>) -> Option<[f64; 4]> {
    let split = placed.iter().map(|click| (gate.split(click.count), state_of(click.mask)));
    let public = split.take_while(|((pulse, _), _)| *pulse < pulses.end);
    let single = public.filter(|&((pulse, _), state)| pulse >= pulses.start && state != NO_STATE);
    unequal_delays(single.map(|((_, time_difference), state)| (state.into(), time_difference)))
}

/// Returns a finding if both arms click in one pulse as often as with a laser, whose photons reach
/// the two arms independently of each other.
fn several_photons(events: &[Detection]) -> Option<Finding> {
    let pulses = events.last()?.pulse - events.first()?.pulse + 1;
    let in_both = events.iter().filter(|event| is_in_both_arms(event.mask)).count();
    let in_x = events.iter().filter(|event| is_in_x(event.mask)).count();
    let in_z = events.len() - in_x + in_both;
    photons::check_coincidences(in_both as u64, in_z as f64 * in_x as f64 / pulses as f64)
}
