//! Cutting one recording of time tags into stretches, by their times alone.

use qdistill_core::bits::WipedVec;
use qdistill_core::proto::Account;
use qdistill_core::secrecy::Finding;
use qdistill_core::timing::{
    Channels, MAX_DISORDER, ReadingSummary, Receiver, Recording, RecordingError, TagSource,
    TimeTag, TimeTagCounts, UnusableTags,
};

/// The most time tags that may lie within [`MAX_DISORDER`] after a cut.
const MAX_AHEAD: usize = 1 << 22;

/// A recording that is read one stretch after another.
pub(super) struct Cutter<'a> {
    recording: Recording<'a>,
    goes_on: bool,
    /// The time tags that have been read, and belong to later stretches.
    ahead: WipedVec<TimeTag>,
    /// The time at which the current stretch begins.
    start: i64,
    /// The number of the tagger's gaps before the previous stretch, and before this one.
    gaps: [u64; 2],
    channels: Channels,
    /// The time tags that were read into no block.
    passed_over: TimeTagCounts,
}

/// The time tags of one stretch.
struct Stretch<'c, 'a> {
    cutter: &'c mut Cutter<'a>,
    end: i64,
}

impl<'a> Cutter<'a> {
    pub(super) fn new(recording: Recording<'a>, receiver: &Receiver) -> Self {
        Self {
            recording,
            goes_on: true,
            ahead: WipedVec::new(),
            start: i64::MIN,
            gaps: [0; 2],
            channels: receiver.channels().clone(),
            passed_over: TimeTagCounts::default(),
        }
    }

    /// Returns the time of the next tag, or `None` at the recording's end.
    pub(super) fn next_time(&mut self) -> Result<Option<i64>, RecordingError> {
        while self.ahead.is_empty() && self.goes_on {
            self.goes_on = self.recording.read(&mut self.ahead)?;
        }
        Ok(self.ahead.iter().map(|tag| tag.time).min())
    }

    /// Returns the recording of the time tags before `end`.
    pub(super) fn until(&mut self, end: i64) -> Recording<'_> {
        Box::new(Stretch { cutter: self, end })
    }

    /// Ends the current stretch at `end`, and passes over what is left of it.
    pub(super) fn pass(&mut self, end: i64) -> Result<(), RecordingError> {
        let mut rest = WipedVec::new();
        let mut goes_on = true;
        while goes_on {
            goes_on = Stretch { cutter: self, end }.read(&mut rest)?;
            self.passed_over.pass_over(&rest, &self.channels);
            rest.clear();
        }
        self.start = self.start.max(end);
        self.gaps = [self.gaps[1], self.recording.summary().gaps];
        Ok(())
    }

    /// Reads what is left. Returns the account of the recording, with a tally of the time tags that are in no
    /// block, and the findings about both. Their messages call the side `who`.
    pub(super) fn finish(mut self, who: &str) -> Result<(Account, Vec<Finding>), RecordingError> {
        self.pass(i64::MAX)?;
        let ReadingSummary { mut account, mut findings, .. } = self.recording.summary();
        if self.passed_over.tags > 0 {
            account.tallies.extend(self.passed_over.account(0, "outside-blocks").tallies);
        }
        findings.extend(self.passed_over.findings(who));
        Ok((account, findings))
    }
}

impl TagSource for Stretch<'_, '_> {
    fn read(&mut self, tags: &mut WipedVec<TimeTag>) -> Result<bool, RecordingError> {
        let Self { cutter, end } = self;
        // A tag of this stretch may still come after later ones.
        let is_passed = |cutter: &Cutter| {
            cutter.ahead.last().is_some_and(|last| last.time - MAX_DISORDER >= *end)
        };
        if cutter.goes_on && !is_passed(cutter) {
            cutter.goes_on = cutter.recording.read(&mut cutter.ahead)?;
        }
        if cutter.ahead.len() > MAX_AHEAD {
            return Err(cutter.recording.refusal(UnusableTags::Crowded));
        }
        let before = tags.len();
        tags.extend(cutter.ahead.extract_if(0, |tag| tag.time < *end));
        if tags[before..].iter().any(|tag| tag.time < cutter.start) {
            return Err(cutter.recording.refusal(UnusableTags::Unsorted));
        }
        Ok(cutter.goes_on && !is_passed(cutter))
    }

    /// The file's own account and findings are known only at its end. A gap may have been read ahead, so
    /// it counts for two stretches.
    fn summary(&self) -> ReadingSummary {
        let gaps = self.cutter.recording.summary().gaps - self.cutter.gaps[0];
        ReadingSummary { gaps, account: Default::default(), findings: Vec::new() }
    }

    fn sync_period(&self) -> Option<f64> {
        self.cutter.recording.sync_period()
    }

    fn refusal(&self, reason: UnusableTags) -> RecordingError {
        self.cutter.recording.refusal(reason)
    }
}
