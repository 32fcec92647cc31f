//! What became of one side's time tags. Each is either used, or counted under one reason for
//! leaving it out.

use super::channels::Channels;
use super::recovery::RepeatCounts;
use super::tags::TimeTag;
use crate::proto::{Account, LeftOut, Tally};
use crate::secrecy::{Code, Finding};

/// The most channels that are named, among those that the map does not know.
const MAX_NAMED: usize = 8;

/// The counts of one side's time tags, by what became of them.
#[derive(Default)]
pub struct TimeTagCounts {
    /// The number of time tags that were read.
    pub tags: u64,
    /// The number of time tags on channels that the map gives to no detector.
    pub unmapped: u64,
    /// The number of points at which the time tagger lost time tags.
    pub gaps: u64,
    /// The number of events that came within the dead time after a click.
    pub in_dead_time: u64,
    /// The number of events in the slots of a beacon.
    pub in_beacon: u64,
    /// The beacon's pulse rate, if one was found.
    pub beacon_hz: Option<f64>,
    /// The number of unmapped time tags on channels that the map does not call unused.
    unknown: u64,
    /// The first few of those channels.
    unknown_channels: Vec<i16>,
    /// The number of ticks of the source's clock.
    pub(super) sync: u64,
    /// The number of detections that served to find Alice's pulses.
    pub(super) for_synchronising: u64,
    /// The number of clicks that joined another click's event.
    pub(super) merged: u64,
    /// The number of isolated clicks. This and the next three fields are used only under the rule
    /// for detector memory.
    pub(super) isolated: u64,
    /// The number of cross clicks.
    pub(super) crossed: u64,
    /// The number of clicks that are neither isolated nor cross clicks.
    pub(super) not_isolated: u64,
    pub(super) repeat_counts: Option<Box<RepeatCounts>>,
    /// The standard deviation of the dither, in picoseconds, or 0.
    pub(super) dither: i64,
    /// The number of choices that were made with hindsight: estimates of the step, and beacons that
    /// were found.
    pub(super) entries: u64,
    /// The reader's own account of the file.
    pub(super) file: Account,
    pub(super) findings: Vec<Finding>,
}

impl TimeTagCounts {
    /// Counts time tags of which no event is made.
    pub fn pass_over(&mut self, tags: &[TimeTag], channels: &Channels) {
        self.tags += tags.len() as u64;
        for tag in tags.iter().filter(|tag| channels.mask(tag.channel) == 0) {
            self.count_unmapped(tag.channel, channels);
        }
    }

    pub(super) fn count_unmapped(&mut self, channel: i16, channels: &Channels) {
        self.unmapped += 1;
        if channels.is_unused(channel) {
            return;
        }
        self.unknown += 1;
        if self.unknown_channels.len() < MAX_NAMED && !self.unknown_channels.contains(&channel) {
            self.unknown_channels.push(channel);
            self.unknown_channels.sort_unstable();
        }
    }

    /// Returns the reader's findings, and one more if unmapped time tags may have been clicks. Its
    /// message calls the side `who`.
    pub fn findings(&self, who: &str) -> Vec<Finding> {
        let unknown = self.unknown_channels.first().map(|first| {
            Code::UnmappedChannels.because(format!(
                "{who} has {} tags on channels that the map does not name: {}. They were left out. If they \
                 are clicks, as double clicks are in a column of masks, eps_sec is not established. If no \
                 detector is on such a channel, say so in the map, as in {first}=unused.",
                self.unknown,
                self.unknown_names().join(", ")
            ))
        });
        self.findings.iter().cloned().chain(unknown).collect()
    }

    /// Returns the file's account with one more tally, for its time tags, of which `used` became
    /// events. Any that no count here explains are put down to `other_reason`.
    pub fn account(&self, used: u64, other_reason: &'static str) -> Account {
        let mut reasons = vec![
            ("unmapped-channel", self.unknown),
            ("unused-channel", self.unmapped - self.unknown),
            ("sync", self.sync),
            ("synchronising", self.for_synchronising),
            ("merged", self.merged),
            ("dead-time", self.in_dead_time),
            ("not-isolated", self.not_isolated),
            ("beacon", self.in_beacon),
        ];
        let named: u64 = reasons.iter().map(|(_, count)| count).sum();
        reasons.push((other_reason, self.tags.saturating_sub(named + used)));
        let entry = |(reason, count): (&str, u64)| {
            let names =
                if reason == "unmapped-channel" { self.unknown_names() } else { Vec::new() };
            LeftOut { reason: reason.into(), count, names }
        };
        let left_out = reasons.into_iter().filter(|&(_, count)| count > 0).map(entry).collect();
        let mut account = self.file.clone();
        account.tallies.push(Tally { unit: "clicks".into(), read: self.tags, used, left_out });
        account
    }

    fn unknown_names(&self) -> Vec<String> {
        self.unknown_channels.iter().map(i16::to_string).collect()
    }
}
