//! What became of a side's tags. Each is used, or counted under one reason.

use super::channels::Channels;
use super::recovery::Successions;
use crate::proto::{Account, LeftOut, Tally};
use crate::secrecy::{Code, Finding};

/// So many channels are named, of those that the map does not know.
const MAX_NAMED: usize = 8;

/// The fields that are serialised are those that `coincide` prints.
#[derive(Default, serde::Serialize)]
pub struct Seen {
    pub tags: u64,
    /// On channels that the map gives to no detector.
    pub unmapped: u64,
    /// Places where the tagger lost tags.
    pub gaps: u64,
    /// Events that came within the dead time after a click.
    pub in_dead_time: u64,
    /// Events in the slots of a beacon, and its rate.
    pub in_beacon: u64,
    pub beacon_hz: Option<f64>,
    /// Of the unmapped tags, those on channels that the map does not call unused; and the first such channels.
    #[serde(skip)]
    unknown: u64,
    #[serde(skip)]
    unknown_channels: Vec<i16>,
    /// Ticks of the source's clock.
    #[serde(skip)]
    pub(super) sync: u64,
    /// Clicks that joined another's event.
    #[serde(skip)]
    pub(super) merged: u64,
    /// Under the rule for detector memory: the clicks of each kind.
    #[serde(skip)]
    pub(super) isolated: u64,
    #[serde(skip)]
    pub(super) crossed: u64,
    #[serde(skip)]
    pub(super) not_isolated: u64,
    #[serde(skip)]
    pub(super) successions: Option<Box<Successions>>,
    /// The standard deviation of the dither, in picoseconds, or 0.
    #[serde(skip)]
    pub(super) dither: i64,
    /// The choices that were made with hindsight: estimates of the step, and beacons that were found.
    #[serde(skip)]
    pub(super) entries: u64,
    /// What the reader says of the file.
    #[serde(skip)]
    pub(super) file: Account,
    #[serde(skip)]
    pub(super) findings: Vec<Finding>,
}

impl Seen {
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

    /// The reader's findings, and one for tags that may be clicks. `who` has the tags.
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

    /// The file's account, and one more tally for its tags, of which so many are `used`. Any that no
    /// reason here covers were events that `other_reason` left out.
    pub(super) fn account(&self, used: u64, other_reason: &'static str) -> Account {
        let mut reasons = vec![
            ("unmapped-channel", self.unknown),
            ("unused-channel", self.unmapped - self.unknown),
            ("sync", self.sync),
            ("merged", self.merged),
            ("dead-time", self.in_dead_time),
            ("not-isolated", self.not_isolated),
            ("beacon", self.in_beacon),
        ];
        let named: u64 = reasons.iter().map(|(_, count)| count).sum();
        reasons.push((other_reason, self.tags - named - used));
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
