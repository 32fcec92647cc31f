//! What one side's time tags show by themselves: its rates, and how its detectors recover.
//!
//! Once a detector has recovered, it is as likely to click next as at any other time. So the other detectors'
//! clicks after one of its own say how many of its own there should be, whatever the light does meanwhile.

use std::cell::RefCell;

use super::Detector;
use super::series::Series;
use qdistill_core::bits::WipedVec;
use qdistill_core::timing::{
    Channels, DETECTORS, ReadingSummary, Recording, RecordingError, SECOND, TagSource, TimeTag,
    UnusableTags,
};

/// Gaps are counted in bins of a quarter of an octave, up to about 1 ms.
const BINS: usize = 4 * 29;
/// Afterpulses are looked for up to this long after a click, in picoseconds.
const LONGEST_AFTERPULSE: f64 = 20e6;
/// A deviation counts from this many standard errors.
const SURE: f64 = 4.0;
/// A detector has not recovered while it clicks less than this share of how often it should.
const RECOVERED: f64 = 0.85;
/// A point of the recovery curve needs this many expected clicks.
const LEAST_EXPECTED: f64 = 25.0;

/// The counts of one side's time tags.
pub(super) struct Clicks {
    channels: Channels,
    pub(super) series: Series<4>,
    /// The time of the latest tag.
    pub(super) end: i64,
    previous: Option<(i64, usize)>,
    /// The time of each detector's latest click, and the shortest time between two of them.
    latest: [i64; 4],
    shortest: [i64; 4],
    /// For each detector and each bin of the gap to the next click: how often that is another's, and its own.
    next: Box<[[[u64; 2]; BINS + 1]; 4]>,
    /// For each bin of the gap between two clicks, how often they are in different arms.
    crossing: Box<[u64; BINS + 1]>,
}

/// A recording whose time tags are counted on their way.
pub(super) struct Counted<'a> {
    pub(super) recording: Recording<'a>,
    pub(super) clicks: &'a RefCell<Clicks>,
}

/// How often one detector follows itself, in one range of gaps.
#[derive(Clone, Copy, Default)]
struct Repeats {
    /// The longest gap, in picoseconds.
    end: f64,
    seen: f64,
    expected: f64,
    variance: f64,
}

impl Clicks {
    pub(super) fn new(channels: Channels) -> Self {
        Self {
            channels,
            series: Series::new(None, None),
            end: i64::MIN,
            previous: None,
            latest: [i64::MIN / 2; 4],
            shortest: [i64::MAX; 4],
            next: Box::new([[[0; 2]; BINS + 1]; 4]),
            crossing: Box::new([0; BINS + 1]),
        }
    }

    pub(super) fn totals(&self) -> [u64; 4] {
        std::array::from_fn(|detector| self.series.bins.iter().map(|bin| bin[detector]).sum())
    }

    pub(super) fn seconds(&self) -> f64 {
        self.series.origin.map_or(0.0, |start| (self.end - start) as f64 / SECOND as f64)
    }

    /// Describes each detector, as far as its own side's time tags can.
    pub(super) fn detectors(&self) -> Vec<Detector> {
        let totals = self.totals();
        let count = if self.channels.has_both_bases() { 4 } else { 2 };
        let describe = |number: usize| {
            let dead_time = Some(self.shortest[number] as f64).filter(|_| totals[number] > 1);
            let afterpulses = self.afterpulses(number, 0.0);
            Detector {
                name: DETECTORS[number],
                clicks: totals[number],
                rate_hz: Some(totals[number] as f64 / self.seconds())
                    .filter(|rate| rate.is_finite()),
                dead_time_ns: dead_time.map(|time| time / 1e3),
                recovery_ns: dead_time.map(|_| self.recovery(number) / 1e3),
                afterpulse: afterpulses.map(|(chance, _)| chance.max(0.0)),
                afterpulse_error: afterpulses.map(|(_, error)| error),
                recovery: self.curve(number),
                ..Detector::default()
            }
        };
        (0..count).map(describe).collect()
    }

    /// Returns the chance of an afterpulse later than `after` picoseconds, and its standard error.
    pub(super) fn afterpulses(&self, detector: usize, after: f64) -> Option<(f64, f64)> {
        let totals = self.totals();
        let rate = totals.iter().sum::<u64>() as f64 / (self.seconds() * SECOND as f64);
        let recovery = self.recovery(detector);
        let longest = LONGEST_AFTERPULSE.min(0.5 / rate);
        let [mut excess, mut expected, mut variance] = [0.0; 3];
        for bin in
            self.repeats(detector)?.iter().filter(|bin| after < bin.end && bin.end <= longest)
        {
            // Another click may come first, and hide the afterpulse.
            let weight = libm::exp(rate * 0.9 * bin.end);
            // Ringing comes even before the detector has recovered, but no shortfall counts there.
            let least = if bin.end <= 1.2 * recovery { 0.0 } else { f64::MIN };
            excess += weight * (bin.seen - bin.expected).max(least);
            expected += weight * bin.expected;
            variance += weight * weight * bin.variance;
        }
        variance += expected * expected * self.odds(detector)?.1;
        let clicks = totals[detector] as f64;
        Some((excess / clicks, variance.max(1.0).sqrt() / clicks))
    }

    /// Returns about how many clicks are followed within `time` picoseconds by any other, and by one in the other arm.
    pub(super) fn followed_within(&self, time: f64) -> [f64; 2] {
        let mut sums = [0.0; 2];
        for bin in 0..BINS {
            let start = bin.checked_sub(1).map_or(0.0, end_of);
            let part = ((time - start) / (end_of(bin) - start)).clamp(0.0, 1.0);
            sums[0] += part * self.next.iter().flat_map(|bins| bins[bin]).sum::<u64>() as f64;
            sums[1] += part * self.crossing[bin] as f64;
        }
        sums
    }

    /// Returns the time from which the detector clicks as often as it should, in picoseconds.
    fn recovery(&self, detector: usize) -> f64 {
        let is_short =
            |bin: &Repeats| RECOVERED * bin.expected - bin.seen > SURE * bin.variance.sqrt();
        let bins = self.repeats(detector).unwrap_or_default();
        let soon = bins.iter().take_while(|bin| bin.end <= LONGEST_AFTERPULSE);
        let last = soon.filter(|bin| is_short(bin)).last();
        last.map_or(0.0, |bin| bin.end).max(self.shortest[detector] as f64)
    }

    fn curve(&self, detector: usize) -> Vec<(f64, f64)> {
        let mut points = Vec::new();
        let mut pooled = Repeats::default();
        for bin in self.repeats(detector).unwrap_or_default() {
            pooled = Repeats {
                seen: pooled.seen + bin.seen,
                expected: pooled.expected + bin.expected,
                ..bin
            };
            if pooled.expected >= LEAST_EXPECTED && (1e3..=LONGEST_AFTERPULSE).contains(&bin.end) {
                points.push((0.9 * bin.end / 1e3, pooled.seen / pooled.expected));
                pooled = Repeats::default();
            }
        }
        points
    }

    /// Returns how often the detector follows itself for each time that another does, and the relative
    /// variance of that. It is taken from the longer half of the gaps, which its memory hardly reaches.
    fn odds(&self, detector: usize) -> Option<(f64, f64)> {
        let bins = &self.next[detector];
        let half = bins.iter().map(|[others, _]| others).sum::<u64>() / 2;
        let mut late = [0; 2];
        for [others, own] in bins.iter().rev() {
            late = [late[0] + others, late[1] + own];
            if late[0] >= half {
                break;
            }
        }
        let [others, own] = late.map(|count| count as f64);
        (others > 0.0 && own > 0.0).then(|| (own / others, 1.0 / own + 1.0 / others))
    }

    /// Lists the detector's repeats by their gap. It is `None` if it or all the others never click.
    fn repeats(&self, detector: usize) -> Option<Vec<Repeats>> {
        let (odds, _) = self.odds(detector)?;
        let of_bin = |(bin, &[others, own]): (usize, &[u64; 2])| Repeats {
            end: end_of(bin),
            seen: own as f64,
            expected: odds * others as f64,
            variance: (own as f64).max(odds * others as f64) + odds * odds * others as f64,
        };
        Some(self.next[detector][..BINS].iter().enumerate().map(of_bin).collect())
    }

    fn count(&mut self, tags: &[TimeTag]) {
        for &TimeTag { time, channel } in tags {
            let Some(detector) = self.channels.detector(channel) else { continue };
            self.series.at(time)[detector] += 1;
            self.end = self.end.max(time);
            let since = time - std::mem::replace(&mut self.latest[detector], time);
            self.shortest[detector] = self.shortest[detector].min(since.abs());
            if let Some((before, previous)) = self.previous.replace((time, detector)) {
                let bin = bin_of(time - before);
                self.next[previous][bin][usize::from(previous == detector)] += 1;
                self.crossing[bin] += u64::from(previous / 2 != detector / 2);
            }
        }
    }
}

impl TagSource for Counted<'_> {
    fn read(&mut self, tags: &mut WipedVec<TimeTag>) -> Result<bool, RecordingError> {
        let before = tags.len();
        let goes_on = self.recording.read(tags)?;
        self.clicks.borrow_mut().count(&tags[before..]);
        Ok(goes_on)
    }

    fn summary(&self) -> ReadingSummary {
        self.recording.summary()
    }

    fn sync_period(&self) -> Option<f64> {
        self.recording.sync_period()
    }

    fn refusal(&self, reason: UnusableTags) -> RecordingError {
        self.recording.refusal(reason)
    }
}

/// Returns the time at which a bin ends.
fn end_of(bin: usize) -> f64 {
    ((5 + bin as u64 % 4) << (bin / 4)) as f64
}

/// Returns the bin of a gap. Those that are too long, and those of tags out of order, go to the bin [`BINS`].
#[inline]
fn bin_of(gap: i64) -> usize {
    let size = gap.cast_unsigned().max(4);
    let octave = size.ilog2() as usize - 2;
    (4 * octave + (size >> octave) as usize - 4).min(BINS)
}
