mod clicks;
mod laboratory;
mod locks;
mod memory;
mod numbering;
mod pairing;
mod pulsed;

use super::*;
use crate::bits::WipedVec;
use crate::events::Events;
use crate::length::whole::Devices;
use crate::proto::{Account, Tally};
use crate::sim::Seeded;
use crate::sim::fixtures::{SOURCE, passive, record, taggers};
use crate::sim::tags::{Entangled, Tagger};

pub(crate) const MAP: &str = "1=Z0,2=Z1,3=X0,4=X1";
pub(crate) fn receiver(map: &str, delays_ns: &[f64], dead_time_ns: f64) -> Receiver {
    let detectors = Detectors::new(delays_ns, Some(dead_time_ns), None).unwrap();
    Receiver::new("Bob", map.parse().unwrap(), detectors, Default::default(), None)
}

/// A passive receiver that the rule for detector memory covers.
pub(crate) fn covered(dead_time_ns: f64, devices: Devices) -> Receiver {
    let detectors = Detectors::new(&[], Some(dead_time_ns), None).unwrap();
    Receiver::new("Bob", MAP.parse().unwrap(), detectors, devices, None)
}

pub(crate) fn timed(receiver: &Receiver, tags: &[TimeTag]) -> Result<Events, TimingError> {
    receiver.timed_events(listed(tags), &*Seeded::shared(1)).map(|made| made.events)
}

fn aligned(tags: &[Vec<TimeTag>; 2]) -> Result<Alignment, TimingError> {
    let receiver = receiver(MAP, &[], 0.0);
    align(
        tags.each_ref().map(|tags| listed(tags)),
        [&receiver; 2],
        AlignOptions::default(),
        &*Seeded::shared(1),
        &mut drop,
    )
}

impl super::pairing::Label for usize {
    fn is_cross_click(self) -> bool {
        false
    }
}

/// A recording of tags in memory, which come in pieces as a file's do.
pub(crate) fn listed(tags: &[TimeTag]) -> Recording<'static> {
    Box::new(ListedTags { tags: tags.to_vec(), read: 0 })
}

struct ListedTags {
    tags: Vec<TimeTag>,
    read: usize,
}

impl TagSource for ListedTags {
    fn read(&mut self, tags: &mut WipedVec<TimeTag>) -> Result<bool, RecordingError> {
        const PIECE: usize = 4096;
        let before = self.read;
        self.read = self.tags.len().min(before + PIECE);
        tags.extend(self.tags[before..self.read].iter().copied());
        Ok(self.read - before == PIECE)
    }

    fn summary(&self) -> ReadingSummary {
        let count = self.read as u64;
        let tally =
            Tally { unit: "records".into(), read: count, used: count, left_out: Vec::new() };
        let account = Account { tallies: vec![tally], ..Account::default() };
        ReadingSummary { gaps: 0, account, findings: Vec::new() }
    }

    fn refusal(&self, reason: UnusableTags) -> RecordingError {
        format!("{reason:?}").into()
    }
}
