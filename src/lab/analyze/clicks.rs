//! What one side's time tags show by themselves: its rates, and the times between its clicks.

use std::cell::RefCell;

use super::Detector;
use super::curve::Curve;
use super::lags::{BINS, Lags, bin_of, start_of};
use super::series::Series;
use qdistill_core::bits::WipedVec;
use qdistill_core::timing::{
    Channels, DETECTORS, ReadingSummary, Recording, RecordingError, SECOND, TagSource, TimeTag,
    UnusableTags,
};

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
    /// For each bin of the gap from a click to the next: how many there are, and how many are in different arms.
    gaps: Box<[[u64; 2]; BINS]>,
    lags: Lags,
}

/// A recording whose time tags are counted on their way.
pub(super) struct Counted<'a> {
    pub(super) recording: Recording<'a>,
    pub(super) clicks: &'a RefCell<Clicks>,
}

impl Clicks {
    /// `period` is that of a pulsed source, in picoseconds.
    pub(super) fn new(channels: Channels, period: Option<f64>) -> Self {
        Self {
            channels,
            series: Series::new(None, None),
            end: i64::MIN,
            previous: None,
            latest: [i64::MIN / 2; 4],
            shortest: [i64::MAX; 4],
            gaps: Box::new([[0; 2]; BINS]),
            lags: Lags::new(period),
        }
    }

    pub(super) fn totals(&self) -> [u64; 4] {
        std::array::from_fn(|detector| self.series.bins.iter().map(|bin| bin[detector]).sum())
    }

    pub(super) fn seconds(&self) -> f64 {
        self.series.origin.map_or(0.0, |start| (self.end - start) as f64 / SECOND as f64)
    }

    /// Describes each detector, as far as its own clicks can.
    pub(super) fn detectors(&self) -> Vec<Detector> {
        let totals = self.totals();
        let count = if self.channels.has_both_bases() { 4 } else { 2 };
        let describe = |number: usize| Detector {
            name: DETECTORS[number],
            clicks: totals[number],
            rate_hz: Some(totals[number] as f64 / self.seconds()).filter(|rate| rate.is_finite()),
            dead_time_ns: Some(self.shortest[number] as f64 / 1e3).filter(|_| totals[number] > 1),
            ..Detector::default()
        };
        (0..count).map(describe).collect()
    }

    /// Returns how often a detector follows itself. It is `None` if it or all the others hardly click.
    pub(super) fn curve(&self, detector: usize, background_hz: f64) -> Option<Curve> {
        let totals = self.totals();
        let own = totals[detector];
        let background =
            [background_hz / SECOND as f64, background_hz * self.seconds() / own as f64];
        (own > 1 && totals.iter().sum::<u64>() > own + 1)
            .then(|| self.lags.curve(detector, self.shortest[detector] as f64, background))
    }

    /// Returns about how many clicks are followed within `time` picoseconds by any other, and by one in the other arm.
    pub(super) fn followed_within(&self, time: f64) -> [f64; 2] {
        let mut sums = [0.0; 2];
        for (bin, counts) in self.gaps[..BINS - 1].iter().enumerate() {
            let start = start_of(bin);
            let part = ((time - start) / (start_of(bin + 1) - start)).clamp(0.0, 1.0);
            sums = [0, 1].map(|kind| sums[kind] + part * counts[kind] as f64);
        }
        sums
    }

    fn count(&mut self, tags: &[TimeTag]) {
        for &TimeTag { time, channel } in tags {
            let Some(detector) = self.channels.detector(channel) else { continue };
            self.series.at(time)[detector] += 1;
            self.end = self.end.max(time);
            let since = time - std::mem::replace(&mut self.latest[detector], time);
            self.shortest[detector] = self.shortest[detector].min(since.abs());
            if let Some((before, previous)) = self.previous.replace((time, detector)) {
                let counts = &mut self.gaps[bin_of(time - before)];
                counts[0] += 1;
                counts[1] += u64::from(previous / 2 != detector / 2);
            }
            self.lags.add(time, detector);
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
