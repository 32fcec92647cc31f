//! Comparing every click of a pulsed link with Alice's pulse, for someone who aligns the experiment. It
//! reads all bits, so it is for data that makes no key. Its memory does not grow with the recording.

use super::calibration::{Calibration, Calibrator};
use super::gated::{Chord, PulseClocks, state_of};
use super::numbering::Numbering;
use super::offset::{Click, Comparison};
use super::placing::{Detection, Gate, Placed, Placing, SAMPLES, Ticks};
use super::sent::{NO_STATE, SentPulses};
use super::{NoPulses, Pulsed, seconds};
use crate::bits::WipedVec;
use crate::events::Event;
use crate::secrecy::Finding;
use crate::timing::channels::{Channels, Mask, SYNC};
use crate::timing::clicks::Clicks;
use crate::timing::stream::Stream;
use crate::timing::tags::{ReadingSummary, RecordingError, TagSource, TimeTag, UnusableTags};
use crate::timing::{NANOSECOND, Recording, TimeTagCounts};

/// The delays are measured on a stretch of this many clicks, or of at most so many time tags.
const STRETCH_CLICKS: usize = 1 << 17;
const STRETCH_TAGS: usize = 1 << 21;
/// The first stretches may hold only dark counts, so this many are tried, within so many time tags.
const MAX_STRETCHES: usize = 8;
const MAX_BUFFERED: usize = 1 << 23;
/// Detections are numbered this many at a time.
const BATCH: usize = 1 << 15;
/// A pattern loops if this many detections beyond its end agree with its start.
const LOOP_SHOWN: usize = 1024;

/// Hears of the clicks of a pulsed link. All times are in picoseconds, with the detectors' delays taken off.
pub trait PulseObserver {
    /// Hears of the gate's half-width, before any click.
    fn gate(&mut self, width: i64);
    /// Hears of one detector's click, and of its time since the nearest pulse.
    fn click(&mut self, detector: usize, time_difference: i64);
    /// Hears of the detectors that clicked in the gate of a known pulse, as one bit for each. `locked` is
    /// the time since the previous such detection, or 0 if the lock was lost in between.
    fn detection(&mut self, time: i64, locked: i64, index: u64, sent: Event, detectors: u8);
}

/// What a pulsed link's recording has shown, beside its clicks.
pub struct PulseMeasurement {
    pub clocks: PulseClocks,
    /// How much later each detector reports than the first that has a delay. One whose clicks match none of
    /// Alice's pulses has none.
    pub delays_ns: [Option<f64>; 4],
    /// For each detector, the number of the state that its clicks follow best.
    pub states: [Option<u8>; 4],
    /// The length of Alice's list, if it was found to loop.
    pub loop_length: Option<u64>,
    /// The number of Alice's pulses at each intensity index.
    pub by_intensity: [u64; 3],
    pub seen: TimeTagCounts,
    /// A finding, if the delays are known only up to whole periods.
    pub doubt: Option<Finding>,
}

/// A recording whose start has been read already, and from whose times the delays are taken off.
struct Replayed<'a> {
    start: WipedVec<TimeTag>,
    replayed: usize,
    rest: Recording<'a>,
    has_rest: bool,
    channels: Channels,
    delays: [i64; 4],
}

/// The detections on their way from the gate to the observer.
struct Progress<'a> {
    observer: &'a mut dyn PulseObserver,
    /// The state that each detector follows, by which its clicks are compared with Alice's pulses.
    states: [u8; 5],
    chord: Chord,
    /// The latest detection that was numbered, and its position among all.
    previous: Option<(Detection, usize)>,
    /// The number of detections that have left the batch.
    passed: usize,
    locked: i64,
    is_looping: bool,
}

/// Finds the detectors' delays, and tells the `observer` of every click. `sent` must have every pulse.
/// `clicks_of` sorts the time tags of a recording into clicks.
pub(in crate::timing) fn measure<'a, E: From<NoPulses> + From<RecordingError>>(
    recording: Recording<'a>,
    (channels, ticks): (&Channels, Ticks),
    clicks_of: impl FnOnce(Recording<'a>) -> Result<Clicks<'a>, E>,
    source: &Pulsed,
    sent: &mut SentPulses,
    observer: &mut dyn PulseObserver,
) -> Result<PulseMeasurement, E> {
    let has_bases = channels.has_both_bases();
    let comparison = if has_bases { Comparison::InItsBasis } else { Comparison::BitsAlone };
    let mut replayed = Replayed::new(recording, channels.clone());
    sent.try_looping();
    let own_ticks =
        Some(ticks).filter(|ticks| matches!(ticks, Ticks::Counted(_) | Ticks::Of(SYNC)));
    let calibration =
        replayed.calibrate::<E>(Calibrator::new(source, comparison, own_ticks), sent)?;
    replayed.delays = calibration.delays.map(|delay| delay.unwrap_or(0.0).round() as i64);

    let mut clicks = clicks_of(Box::new(replayed))?;
    let mut placing = Placing::new(&mut clicks, source, ticks)?;
    let mut progress = Progress::new(observer, &calibration);
    let mut clocks = progress.run(&mut placing, source, comparison, calibration.anchor, sent);
    let locked = placing.check_locked();
    clocks.seconds = placing.seconds();
    let seen = clicks.finish()?;
    locked?;
    sent.finish();
    let first = calibration.delays.into_iter().flatten().next().unwrap_or(0.0);
    Ok(PulseMeasurement {
        clocks,
        delays_ns: calibration
            .delays
            .map(|delay| Some((delay? - first).round() / NANOSECOND as f64 + 0.0)),
        states: calibration.states,
        loop_length: sent.loop_length().filter(|_| progress.is_looping).map(i64::cast_unsigned),
        by_intensity: sent.by_intensity,
        seen,
        doubt: calibration.doubt,
    })
}

impl<'a> Progress<'a> {
    fn new(observer: &'a mut dyn PulseObserver, calibration: &Calibration) -> Self {
        let states = [0, 1, 2, 3, 4].map(|detector| {
            calibration.states.get(detector).copied().flatten().unwrap_or(NO_STATE)
        });
        Self {
            observer,
            states,
            chord: Chord::default(),
            previous: None,
            passed: 0,
            locked: 0,
            is_looping: false,
        }
    }

    fn run(
        &mut self,
        placing: &mut Placing<impl Stream<Label = Mask>>,
        source: &Pulsed,
        comparison: Comparison,
        (anchor_time, anchor_index): (i64, i64),
        sent: &mut SentPulses,
    ) -> PulseClocks {
        let mut placed: WipedVec<Placed> = WipedVec::new();
        let mut goes_on = true;
        while goes_on && placed.len() < SAMPLES {
            goes_on = placing.fill(&mut placed);
        }
        let gate = Gate::choose(placed.iter(), source);
        self.observer.gate(gate.window.width);
        let nearest = placed.iter().min_by_key(|click| click.time.abs_diff(anchor_time));
        let likely = nearest.map_or(0, |click| {
            let index = anchor_index
                + ((click.time - anchor_time) as f64 * source.expected_rate()).round() as i64;
            index - gate.split(click.count).0
        });
        let mut numbering = Numbering::for_analysis(comparison, likely);
        let mut detections = WipedVec::new();
        let mut clicks: WipedVec<Click> = WipedVec::new();
        loop {
            for click in placed.iter().filter(|click| click.mask.is_power_of_two()) {
                self.observer
                    .click(click.mask.trailing_zeros() as usize, gate.split(click.count).1);
            }
            gate.pass(&placed, false, &mut detections);
            if detections.len() >= BATCH || !goes_on {
                let state = |mask| self.states[usize::from(state_of(mask))];
                clicks.clear();
                clicks.extend(
                    detections.iter().map(|detection| (detection.pulse, state(detection.mask))),
                );
                let done = numbering.number(&clicks, goes_on, sent, |kept, offset, sent| {
                    self.tell(&detections[kept.clone()], kept.start, offset, sent)
                });
                detections.remove_first(done);
                self.passed += done;
            }
            if !goes_on {
                break;
            }
            placed.clear();
            goes_on = placing.fill(&mut placed);
        }
        let mut clocks = PulseClocks {
            window_ns: gate.window.width as f64 / NANOSECOND as f64,
            locked_seconds: seconds(self.locked),
            locks: numbering.locks,
            ..PulseClocks::default()
        };
        self.chord.describe(source.period(), &mut clocks);
        clocks
    }

    /// Tells the observer of some detections, which begin at the position `start` of the batch.
    fn tell(&mut self, detections: &[Detection], start: usize, offset: i64, sent: &mut SentPulses) {
        let listed = sent.listed();
        let [first, end] = [listed.start, listed.end]
            .map(|index| detections.partition_point(|detection| detection.pulse + offset < index));
        let is_cyclic = sent.loop_length().is_some();
        self.is_looping |= is_cyclic
            && detections.len() - (end - first) >= LOOP_SHOWN.min(detections.len() / 2).max(1);
        let within = if is_cyclic && !self.is_looping { first..end } else { 0..detections.len() };
        let mut positions = within.clone();
        let indices = detections[within].iter().map(|detection| detection.pulse + offset);
        sent.look_up(indices, |pulse| {
            let (Some(position), Some(pulse)) = (positions.next(), pulse) else { return };
            let detection = detections[position];
            let number = self.passed + start + position;
            let follows = |(previous, at): &(Detection, usize)| {
                previous.lock == detection.lock && at + 1 == number
            };
            let locked = self
                .previous
                .filter(follows)
                .map_or(0, |(previous, _)| detection.time - previous.time);
            let index = detection.pulse + offset;
            self.previous = Some((detection, number));
            self.locked += locked;
            // Once a looping pattern has been lost, the count of its loops is in doubt.
            if !self.is_looping || detection.lock == 1 {
                self.chord.add(detection.time, index);
            }
            self.observer.detection(
                detection.time,
                locked,
                index.max(0) as u64,
                pulse,
                detection.mask,
            );
        });
    }
}

impl<'a> Replayed<'a> {
    fn new(rest: Recording<'a>, channels: Channels) -> Self {
        Self { start: WipedVec::new(), replayed: 0, rest, has_rest: true, channels, delays: [0; 4] }
    }

    /// Reads one stretch after another, until one gives the delays.
    fn calibrate<E: From<NoPulses> + From<RecordingError>>(
        &mut self,
        mut calibrator: Calibrator,
        sent: &mut SentPulses,
    ) -> Result<Calibration, E> {
        let mut is_mapped = false;
        for _ in 0..MAX_STRETCHES {
            let stretch = self.read_stretch()?;
            is_mapped |= !stretch.is_empty();
            match calibrator.attempt(&stretch, sent) {
                Err(NoPulses::NoClock { .. } | NoPulses::NoOffset { .. }) => {}
                outcome => return Ok(outcome?),
            }
            if !self.has_rest || self.start.len() >= MAX_BUFFERED {
                break;
            }
        }
        Err(if is_mapped {
            calibrator.failure().into()
        } else {
            self.refusal(UnusableTags::Unmapped).into()
        })
    }

    fn read_stretch(&mut self) -> Result<WipedVec<(i64, Mask)>, RecordingError> {
        let first = self.start.len();
        let mut stretch = WipedVec::new();
        let mut clicks = 0;
        while self.has_rest && clicks < STRETCH_CLICKS && self.start.len() - first < STRETCH_TAGS {
            let before = self.start.len();
            self.has_rest = self.rest.read(&mut self.start)?;
            let tags =
                self.start[before..].iter().map(|tag| (tag.time, self.channels.mask(tag.channel)));
            clicks += tags.clone().filter(|tag| tag.1 & !SYNC != 0).count();
            stretch.extend(tags.filter(|tag| tag.1 != 0));
        }
        stretch.sort_unstable();
        Ok(stretch)
    }
}

impl TagSource for Replayed<'_> {
    fn read(&mut self, tags: &mut WipedVec<TimeTag>) -> Result<bool, RecordingError> {
        const PIECE: usize = 4096;
        let before = tags.len();
        match self.start[self.replayed..].chunks(PIECE).next() {
            Some(piece) => {
                tags.extend(piece.iter().copied());
                self.replayed += piece.len();
            }
            None if self.has_rest => self.has_rest = self.rest.read(tags)?,
            None => {}
        }
        for tag in &mut tags[before..] {
            let detector = self.channels.mask(tag.channel).trailing_zeros() as usize;
            tag.time -= self.delays.get(detector).copied().unwrap_or(0);
        }
        Ok(self.has_rest || self.replayed < self.start.len())
    }

    fn summary(&self) -> ReadingSummary {
        self.rest.summary()
    }

    fn refusal(&self, reason: UnusableTags) -> RecordingError {
        self.rest.refusal(reason)
    }
}
