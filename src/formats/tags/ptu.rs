//! PicoQuant's records of T2 mode, in a PTU file or bare.

use std::io::{self, Read};

use super::records::{Chunk, FixedRecords, Outcome, Records};
use super::unit::TimeUnit;
use crate::account::Reason;
use crate::stream::field;
use crate::{Cause, Fault, TagsError};

pub(super) const MAGIC: &[u8] = b"PQTTTR\0\0";

/// The files from before PTU begin with their device's name, padded with zeros.
const OLDER_DEVICES: [&[u8]; 4] =
    [b"HydraHarp\0", b"PicoHarp 300\0", b"TimeHarp 200\0", b"TimeHarp 260\0"];
const PICOHARP_WRAP: i64 = 210_698_240;
const FIRST_HYDRAHARP_WRAP: i64 = 33_552_000;
const MAX_ENTRIES: usize = 1 << 16;

/// The layout of a record, which depends on the device that wrote it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum RecordLayout {
    PicoHarp300,
    HydraHarpV1,
    /// Later HydraHarps, TimeHarp 260, MultiHarp and PicoHarp 330.
    Later,
}

/// What one record says.
#[derive(Clone, Copy)]
pub(super) enum Record {
    TimeTag {
        ticks: i64,
        channel: i16,
    },
    /// This many ticks are added to all later times.
    Rollover(i64),
    Marker,
    Unknown,
}

/// The entries of the header that matter.
#[derive(Default)]
struct Header {
    record_type: Option<u64>,
    mode: Option<u64>,
    /// The length of a tick in seconds, as the bits of a float.
    resolution: Option<u64>,
    records: Option<u64>,
}

/// Checks that the file has as many records as its header says.
struct Counted<'a> {
    records: Box<dyn Records + 'a>,
    announced: u64,
}

pub(super) fn is_older_file(head: &[u8]) -> bool {
    OLDER_DEVICES.iter().any(|name| head.starts_with(name))
}

pub(super) fn open<'a>(
    mut reader: impl Read + 'a,
) -> Result<(Box<dyn Records + 'a>, TimeUnit), Fault> {
    if !field::<16>(&mut reader, "the header")?.starts_with(MAGIC) {
        return Err(TagsError::Ptu("the signature is missing").into());
    }
    let header = Header::read(&mut reader)?;
    let device =
        match header.record_type.ok_or(TagsError::Ptu("the header has no type of record"))? {
            kind if kind >> 8 & 0xff == 3 => return Err(TagsError::T3.into()),
            _ if header.mode == Some(3) => return Err(TagsError::T3NamedT2.into()),
            0x0001_0203 => RecordLayout::PicoHarp300,
            0x0001_0204 => RecordLayout::HydraHarpV1,
            0x0101_0204 | 0x0001_0205..=0x0001_0207 => RecordLayout::Later,
            _ => return Err(TagsError::Ptu("its type of record is not known").into()),
        };
    let unit = header.resolution.map(f64::from_bits).and_then(TimeUnit::of_seconds);
    let unit = unit.ok_or(TagsError::Ptu("the header has no resolution"))?;
    // A recording that was not closed has the count 0 or -1.
    let announced = header.records.filter(|&count| count as i64 > 0);
    let records = decode(reader, device, unit, announced.unwrap_or(u64::MAX));
    Ok((Box::new(Counted { records, announced: announced.unwrap_or(0) }), unit))
}

/// Reads records with no header, as PicoQuant's libraries hand them out.
pub(super) fn bare<'a>(
    reader: impl Read + 'a,
    device: RecordLayout,
    unit: TimeUnit,
) -> Box<dyn Records + 'a> {
    decode(reader, device, unit, u64::MAX)
}

/// Decodes records, and leaves out any beyond the first `most`.
fn decode<'a>(
    reader: impl Read + 'a,
    device: RecordLayout,
    unit: TimeUnit,
    mut most: u64,
) -> Box<dyn Records + 'a> {
    let mut base = 0i64;
    FixedRecords::maybe_torn(reader, move |record, chunk| {
        if most == 0 {
            return Ok(Outcome::LeftOut(Reason::BeyondCount));
        }
        most -= 1;
        match device.record(record) {
            Record::TimeTag { ticks, channel } => {
                chunk.push(unit.times(base.saturating_add(ticks)), channel)
            }
            Record::Rollover(ticks) => {
                base = base.saturating_add(ticks);
                Ok(Outcome::LeftOut(Reason::Rollover))
            }
            Record::Marker => Ok(Outcome::LeftOut(Reason::Marker)),
            Record::Unknown => Ok(Outcome::LeftOut(Reason::UnknownRecord)),
        }
    })
}

impl Header {
    fn read(reader: &mut impl Read) -> Result<Self, Cause> {
        let mut header = Self::default();
        for _ in 0..MAX_ENTRIES {
            let [name @ .., _, _, _, _, low, high, _, _] = field::<40>(reader, "the header")?;
            let value = u64::from_le_bytes(field(reader, "the header")?);
            match name.split(|&byte| byte == 0).next().unwrap_or_default() {
                b"Header_End" => return Ok(header),
                _ if [low, high] == [0xff; 2] => {
                    io::copy(&mut reader.take(value), &mut io::sink())?;
                }
                b"TTResultFormat_TTTRRecType" => header.record_type = Some(value),
                b"Measurement_Mode" => header.mode = Some(value),
                b"MeasDesc_GlobalResolution" => header.resolution = Some(value),
                b"TTResult_NumberOfRecords" => header.records = Some(value),
                _ => {}
            }
        }
        Err(TagsError::Ptu("the header has no end").into())
    }
}

impl RecordLayout {
    /// Decodes one record. The sync input, which may have a detector, is channel 0. The others
    /// count from 1.
    #[inline]
    pub(super) fn record(self, bytes: [u8; 4]) -> Record {
        let record = u32::from_le_bytes(bytes);
        if self == Self::PicoHarp300 {
            return match (record >> 28, i64::from(record & 0x0fff_ffff)) {
                (15, ticks) if ticks & 0xf == 0 => Record::Rollover(PICOHARP_WRAP),
                (15, _) => Record::Marker,
                (channel, ticks) => Record::TimeTag { ticks, channel: channel as i16 },
            };
        }
        let ticks = i64::from(record & 0x01ff_ffff);
        match (record >> 25) as i16 {
            127 if self == Self::HydraHarpV1 => Record::Rollover(FIRST_HYDRAHARP_WRAP),
            127 => Record::Rollover(ticks.max(1) << 25),
            80.. => Record::Unknown,
            65.. => Record::Marker,
            code => Record::TimeTag { ticks, channel: (code + 1) % 65 },
        }
    }
}

impl Records for Counted<'_> {
    fn read(&mut self, chunk: &mut Chunk) -> Result<bool, Fault> {
        let goes_on = self.records.read(chunk)?;
        if !goes_on && chunk.tally.read < self.announced {
            return Err(TagsError::FewerRecords.into());
        }
        Ok(goes_on)
    }
}
