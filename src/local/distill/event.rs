//! Events from before sifting, as a caller lists them.

use std::fmt;

use super::refusal::{EventFault, Refusal, SideFault};
use qdistill_core::events::{self, Basis, Events, MAX_INDEX, Packer, Side};

/// A pulse that Alice sent, or a detection. `index` is the pulse's number, which both sides count alike.
#[derive(Clone, Copy)]
pub struct Event {
    index: u64,
    bit: bool,
    basis: Basis,
    kind: Kind,
}

#[derive(Clone, Copy)]
enum Kind {
    Plain,
    Intensity(u8),
    DoubleClick,
    CrossClick,
}

/// A caller's events, and what in them shows whose they are.
pub(super) struct Listed {
    events: Events,
    has_double_clicks: bool,
}

impl Event {
    /// A single photon that was sent, or a click of one detector.
    pub fn new(index: u64, bit: bool, basis: Basis) -> Self {
        Self { index, bit, basis, kind: Kind::Plain }
    }

    /// A laser's pulse. `intensity` counts from 0, in the order of [`Options::decoy`](crate::distill::Options::decoy).
    /// Every pulse needs a random bit and basis, vacuum included.
    pub fn pulse(index: u64, bit: bool, basis: Basis, intensity: u8) -> Self {
        Self { index, bit, basis, kind: Kind::Intensity(intensity) }
    }

    /// Both of Bob's detectors of one basis clicked. It must be listed, and gets a random bit.
    pub fn double_click(index: u64, basis: Basis) -> Self {
        Self { index, bit: false, basis, kind: Kind::DoubleClick }
    }

    /// Both arms of a passive receiver clicked.
    pub fn cross_click(index: u64) -> Self {
        Self { index, bit: false, basis: Basis::Z, kind: Kind::CrossClick }
    }
}

impl fmt::Debug for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Event").field("index", &self.index).finish_non_exhaustive()
    }
}

impl Listed {
    pub(super) fn new(events: impl IntoIterator<Item = Event>) -> Result<Self, Refusal> {
        let mut packer = Packer::new();
        let mut has_intensities = None;
        let mut has_double_clicks = false;
        for (number, Event { index, bit, basis, kind }) in events.into_iter().enumerate() {
            let is_pulse = matches!(kind, Kind::Intensity(_));
            let level = match kind {
                _ if index > MAX_INDEX => Err(EventFault::IndexTooLarge),
                _ if index < packer.end() => Err(EventFault::OutOfOrder),
                _ if *has_intensities.get_or_insert(is_pulse) != is_pulse => {
                    Err(EventFault::MixedIntensities)
                }
                Kind::Plain => Ok(0),
                Kind::Intensity(level @ ..3) => Ok(level),
                Kind::Intensity(_) => Err(EventFault::UnknownIntensity),
                Kind::DoubleClick => Ok(events::Event::DOUBLE_CLICK),
                Kind::CrossClick => Ok(events::Event::CROSS_CLICK),
            };
            let level = level.map_err(|fault| Refusal::Event { number, fault })?;
            has_double_clicks |= matches!(kind, Kind::DoubleClick);
            packer.push(index, events::Event::new(bit, basis, level)).map_err(Refusal::worded)?;
        }
        let events = packer.finish(has_intensities == Some(true), None).map_err(Refusal::worded)?;
        Ok(Self { events, has_double_clicks })
    }

    /// Returns the events if they can be those of `side`. An intensity and a double click are stored in
    /// the same two bits, so nothing later could tell that the sides were swapped.
    pub(super) fn of(self, side: Side) -> Result<Events, SideFault> {
        match side.sends {
            true if self.events.shape().len == 0 => Err(SideFault::NoEvents),
            true if self.has_double_clicks => Err(SideFault::AlicesDoubleClicks),
            false if self.events.has_intensities() => Err(SideFault::BobsIntensities),
            _ => Ok(self.events),
        }
    }
}
