//! PicoQuant's records of T3 mode, which count the sync pulses and give the time since the last.

use std::io::Read;

use super::records::{FixedRecords, Outcome, Records};
use super::sync::Period;
use crate::account::Reason;

/// The layout of a record, which depends on the device that wrote it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Layout {
    PicoHarp300,
    HydraHarpV1,
    /// Later HydraHarps, TimeHarp 260, MultiHarp and PicoHarp 330.
    Later,
}

/// What one record says.
enum Record {
    /// `pulses` counts from the last rollover, and `ticks` from the last pulse.
    TimeTag {
        pulses: u32,
        ticks: u32,
        channel: u32,
    },
    /// This many pulses are added to all later counts.
    Rollover(u32),
    Marker,
    Unknown,
}

/// Decodes records, and leaves out any beyond the first `most`. `period` is that of the sync pulses.
pub(super) fn decode<'a>(
    reader: impl Read + 'a,
    layout: Layout,
    period: Period,
    tick: Period,
    mut most: u64,
) -> Box<dyn Records + 'a> {
    let mut base = 0i64;
    FixedRecords::maybe_torn(reader, move |record, chunk| {
        if most == 0 {
            return Ok(Outcome::LeftOut(Reason::BeyondCount));
        }
        most -= 1;
        match layout.record(u32::from_le_bytes(record)) {
            Record::TimeTag { pulses, ticks, channel } => {
                let time = period.time(base.saturating_add(pulses.into()), tick, ticks.into());
                chunk.keep_origin();
                chunk.push(time, channel as i16)
            }
            Record::Rollover(pulses) => {
                base = base.saturating_add(pulses.into());
                Ok(Outcome::LeftOut(Reason::Rollover))
            }
            Record::Marker => Ok(Outcome::LeftOut(Reason::Marker)),
            Record::Unknown => Ok(Outcome::LeftOut(Reason::UnknownRecord)),
        }
    })
}

impl Layout {
    /// Decodes one record. The inputs count from 1.
    #[inline]
    fn record(self, record: u32) -> Record {
        if self == Self::PicoHarp300 {
            let pulses = record & 0xffff;
            let ticks = record >> 16 & 0xfff;
            return match record >> 28 {
                15 if ticks == 0 => Record::Rollover(1 << 16),
                15 => Record::Marker,
                channel @ 1..=4 => Record::TimeTag { pulses, ticks, channel },
                _ => Record::Unknown,
            };
        }
        let pulses = record & 0x3ff;
        let ticks = record >> 10 & 0x7fff;
        match record >> 25 {
            127 if self == Self::HydraHarpV1 => Record::Rollover(1 << 10),
            127 => Record::Rollover(pulses.max(1) << 10),
            65..80 => Record::Marker,
            64.. => Record::Unknown,
            input => Record::TimeTag { pulses, ticks, channel: input + 1 },
        }
    }
}
