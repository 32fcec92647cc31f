//! The warning flags that a side raises while it turns time tags into events. They stay with the
//! batch, and reach the reports of both sides.

use std::ops::BitOr;

use crate::secrecy::{Code, Finding};

/// A set of warning flags, as the byte in which they are stored and sent.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct WarningFlags(pub u8);

impl WarningFlags {
    /// The events were made from time tags, so their secrecy rests on one more assumption.
    pub const FROM_TIME_TAGS: Self = Self(1);
    /// No dead time is declared for the detectors.
    pub(crate) const NO_DEAD_TIME: Self = Self(2);
    /// Some events had clicks in both bases, and were given a random basis.
    pub(crate) const BOTH_ARMS: Self = Self(4);
    /// The time tagger lost time tags.
    pub(crate) const LOST_TAGS: Self = Self(8);
    /// A beacon was found, and the time tags around its pulses were left out.
    pub(crate) const BEACON: Self = Self(16);
    /// The pulse clock was lost before the recording ended.
    pub(crate) const LOST_CLOCK: Self = Self(32);
    /// The detectors have unequal delays.
    pub(crate) const UNEQUAL_DELAYS: Self = Self(64);

    /// Returns these flags if the condition `holds`, and otherwise none.
    pub(crate) fn when(self, holds: bool) -> Self {
        if holds { self } else { Self::default() }
    }

    /// Returns whether `flag` is raised.
    pub fn has(self, flag: Self) -> bool {
        self.0 & flag.0 != 0
    }

    /// Returns a finding for each raised flag. Its message calls the side `who`.
    pub(crate) fn findings(self, who: &str) -> impl Iterator<Item = Finding> {
        let raised = WARNINGS.into_iter().filter(move |(flag, ..)| self.has(*flag));
        raised.map(move |(_, code, text)| code.because(format!("{who} {text}")))
    }
}

impl BitOr for WarningFlags {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

const WARNINGS: [(WarningFlags, Code, &str); 6] = [
    (
        WarningFlags::NO_DEAD_TIME,
        Code::NoRule,
        "has set no dead time. Eve can use a detector's dead time to learn the key without causing errors, \
         so eps_sec is not established: set dead_time_ns to the time in which all four have fully recovered.",
    ),
    (
        WarningFlags::BOTH_ARMS,
        Code::NoRule,
        "had events with clicks in both bases, which got a random basis. The proof covers those only with \
         passive_splitter, under the estimate \"whole\".",
    ),
    (
        WarningFlags::LOST_TAGS,
        Code::LostTags,
        "has a tagger that lost tags. If it lost more of one detector's than of another's, eps_sec is not \
         established: lower the count rate.",
    ),
    (
        WarningFlags::BEACON,
        Code::Beacon,
        "saw bright, regular pulses, and left out their slots. If the link has no beacon, someone else is \
         shining light into it.",
    ),
    (
        WarningFlags::LOST_CLOCK,
        Code::LostClock,
        "lost the pulse clock for part of the recording, and left out the tags of that part.",
    ),
    (
        WarningFlags::UNEQUAL_DELAYS,
        Code::UnequalDelays,
        "has detectors with unequal delays. Eve can shift a pulse so that only some of them meet the gate, \
         so eps_sec is not established: set delays_ns (for two inputs, bob_delays_ns).",
    ),
];
