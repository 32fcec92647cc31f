mod clicks;
mod laboratory;
mod memory;
mod pairing;
mod pulsed;

use super::*;
use crate::entropy::Seeded;
use crate::events::Events;
use crate::input::tags::{Tag, Tags};
use crate::length::whole::{Devices, Passive, Share};
use crate::sim::tags::{Entangled, Tagger};

pub(crate) const MAP: &str = "1=Z0,2=Z1,3=X0,4=X1";
pub(crate) const SOURCE: Entangled = Entangled { pairs: 1e4, singles: 3e4, error_rate: 0.02 };

pub(crate) fn taggers() -> [Tagger; 2] {
    let alices = Tagger { jitter: 0.3e-9, dead_time: 50e-9, ..Tagger::default() };
    [alices, Tagger { offset: 0.012_345_678, drift: -123e-6, ..alices }]
}

/// Both sides' tags, and how many pairs both recorded.
pub(crate) fn record(
    source: Entangled,
    taggers: [Tagger; 2],
    seconds: f64,
    seed: u64,
) -> ([Vec<Tag>; 2], u64) {
    let mut all = [Vec::new(), Vec::new()];
    let pairs = source.run(taggers, seconds, seed, |sides| {
        all.iter_mut().zip(sides).for_each(|(all, more)| all.extend(more));
        Ok::<_, ()>(())
    });
    (all, pairs.unwrap())
}

pub(crate) fn receiver(map: &str, delays_ns: &[f64], dead_time_ns: f64) -> Receiver {
    let detectors = Detectors::new(delays_ns, Some(dead_time_ns), None).unwrap();
    Receiver::new("Bob", map.parse().unwrap(), detectors, Default::default(), None)
}

/// A passive receiver that the rule for detector memory covers.
pub(crate) fn covered(dead_time_ns: f64, devices: Devices) -> Receiver {
    let detectors = Detectors::new(&[], Some(dead_time_ns), None).unwrap();
    Receiver::new("Bob", MAP.parse().unwrap(), detectors, devices, None)
}

pub(crate) fn passive() -> Devices {
    let passive = Some(Passive { splitter: 0.5, dark_count: 0.0 });
    Devices { share: Some(Share::EVEN), passive, ..Devices::default() }
}

pub(crate) fn timed(receiver: &Receiver, tags: &[Tag]) -> Result<Events, TimingError> {
    receiver
        .timed_events(Tags::of_ingest(&ingest(tags), 0), &*Seeded::shared(1))
        .map(|made| made.events)
}

pub(crate) fn ingest(tags: &[Tag]) -> Vec<u8> {
    tags.iter().flat_map(|tag| tag.to_ingest()).collect()
}

fn aligned(tags: &[Vec<Tag>; 2]) -> Result<Alignment, TimingError> {
    let (bytes, receiver) = (tags.each_ref().map(|tags| ingest(tags)), receiver(MAP, &[], 0.0));
    align(
        bytes.each_ref().map(|bytes| Tags::of_ingest(bytes, 0)),
        [&receiver; 2],
        None,
        &*Seeded::shared(1),
    )
}

impl super::pairing::Label for usize {
    fn is_cross_click(self) -> bool {
        false
    }
}
