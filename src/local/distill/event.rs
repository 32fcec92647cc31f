//! Events from before sifting, as a caller lists them.

use std::fmt;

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

    /// A laser's pulse. `intensity` counts from 0, in the order of [`Options::decoy`](crate::Options::decoy).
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
    pub(super) fn new(events: impl IntoIterator<Item = Event>) -> Result<Self, String> {
        let mut packer = Packer::new();
        let mut has_intensities = None;
        let mut has_double_clicks = false;
        for (place, Event { index, bit, basis, kind }) in events.into_iter().enumerate() {
            let is_pulse = matches!(kind, Kind::Intensity(_));
            let level = match kind {
                _ if index > MAX_INDEX => Err("an index must be below 2^63 - 1"),
                _ if index < packer.end() => Err("the indices must rise"),
                _ if *has_intensities.get_or_insert(is_pulse) != is_pulse => {
                    Err("all events need an intensity, or none")
                }
                Kind::Plain => Ok(0),
                Kind::Intensity(level @ ..3) => Ok(level),
                Kind::Intensity(_) => Err("an intensity is 0, 1 or 2"),
                Kind::DoubleClick => Ok(events::Event::DOUBLE_CLICK),
                Kind::CrossClick => Ok(events::Event::CROSS_CLICK),
            };
            let level = level.map_err(|fault| format!("event {place}, counted from 0: {fault}"))?;
            has_double_clicks |= matches!(kind, Kind::DoubleClick);
            packer
                .push(index, events::Event::new(bit, basis, level))
                .map_err(|error| error.to_string())?;
        }
        let events = packer
            .finish(has_intensities == Some(true), None)
            .map_err(|error| error.to_string())?;
        Ok(Self { events, has_double_clicks })
    }

    /// An intensity and a double click share their place, so each would pass for the other.
    pub(super) fn of(self, side: Side) -> Result<Events, &'static str> {
        match side.sends {
            true if self.events.shape().len == 0 => Err("there are no events"),
            true if self.has_double_clicks => Err(
                "only Bob lists double clicks. Are the two swapped? With entangled pairs, give Alice's a secret random bit",
            ),
            false if self.events.has_intensities() => {
                Err("only Alice's events have intensities. Are the two swapped?")
            }
            _ => Ok(self.events),
        }
    }
}
