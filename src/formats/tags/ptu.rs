//! PicoQuant's PTU files, and its records of T2 mode, which may also come bare.

use std::io::{self, Read};

use super::records::{Chunk, FixedRecords, NextFile, Outcome, Records};
use super::sync::{Clock, Period};
use super::t3;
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
const MAX_SERIAL_BYTES: u64 = 64;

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
    /// In seconds, the length of a tick in T2 mode, and the period of the sync pulses in T3 mode.
    global_resolution: Option<f64>,
    /// In seconds, the length of a tick in T3 mode.
    resolution: Option<f64>,
    records: Option<u64>,
    serial_number: Vec<u8>,
}

/// The records of a PTU file, of which there must be as many as its header says.
struct Ptu<'a> {
    records: Box<dyn Records + 'a>,
    header: Header,
    unit: TimeUnit,
    clock: Clock,
    /// How many records have followed the header.
    count: u64,
}

pub(super) fn is_older_file(head: &[u8]) -> bool {
    OLDER_DEVICES.iter().any(|name| head.starts_with(name))
}

pub(super) fn open<'a>(reader: impl Read + 'a) -> Result<(Box<dyn Records + 'a>, TimeUnit), Fault> {
    let file = Ptu::open(Box::new(reader))?;
    let unit = file.unit;
    Ok((Box::new(file), unit))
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
    /// The number of records. A recording that was not closed has the count 0 or -1.
    fn announced(&self) -> Option<u64> {
        self.records.filter(|&count| count as i64 > 0)
    }

    fn read(reader: &mut impl Read) -> Result<Self, Cause> {
        let mut header = Self::default();
        for _ in 0..MAX_ENTRIES {
            let [name @ .., _, _, _, _, low, high, _, _] = field::<40>(reader, "the header")?;
            let value = u64::from_le_bytes(field(reader, "the header")?);
            match name.split(|&byte| byte == 0).next().unwrap_or_default() {
                b"Header_End" => return Ok(header),
                b"HW_SerialNo" if [low, high] == [0xff; 2] && value <= MAX_SERIAL_BYTES => {
                    header.serial_number.clear();
                    reader.take(value).read_to_end(&mut header.serial_number)?;
                }
                _ if [low, high] == [0xff; 2] => {
                    io::copy(&mut reader.take(value), &mut io::sink())?;
                }
                b"TTResultFormat_TTTRRecType" => header.record_type = Some(value),
                b"Measurement_Mode" => header.mode = Some(value),
                b"MeasDesc_GlobalResolution" => {
                    header.global_resolution = Some(f64::from_bits(value))
                }
                b"MeasDesc_Resolution" => header.resolution = Some(f64::from_bits(value)),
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

impl<'a> Ptu<'a> {
    fn open(mut reader: Box<dyn Read + 'a>) -> Result<Self, Fault> {
        if !field::<16>(&mut reader, "the header")?.starts_with(MAGIC) {
            return Err(TagsError::Ptu("the signature is missing").into());
        }
        let header = Header::read(&mut reader)?;
        let kind = header.record_type.ok_or(TagsError::Ptu("the header has no type of record"))?;
        let is_t3 = kind >> 8 & 0xff == 3;
        if header.mode == Some(if is_t3 { 2 } else { 3 }) {
            let (mode, records) = if is_t3 { (2, 3) } else { (3, 2) };
            return Err(TagsError::OtherMode { mode, records }.into());
        }
        let unknown = TagsError::Ptu("its type of record is not known");
        let tick = if is_t3 { header.resolution } else { header.global_resolution };
        let unit = tick.and_then(TimeUnit::of_seconds);
        let unit = unit.ok_or(TagsError::Ptu("the header has no resolution"))?;
        let most = header.announced().unwrap_or(u64::MAX);
        if !is_t3 {
            let layout = match kind {
                0x0001_0203 => RecordLayout::PicoHarp300,
                0x0001_0204 => RecordLayout::HydraHarpV1,
                0x0101_0204 | 0x0001_0205..=0x0001_0207 => RecordLayout::Later,
                _ => return Err(unknown.into()),
            };
            let records = decode(reader, layout, unit, most);
            return Ok(Self { records, header, unit, clock: Clock::Free, count: 0 });
        }
        let layout = match kind {
            0x0001_0303 => t3::Layout::PicoHarp300,
            0x0001_0304 => t3::Layout::HydraHarpV1,
            0x0101_0304 | 0x0001_0305..=0x0001_0307 => t3::Layout::Later,
            _ => return Err(unknown.into()),
        };
        let exactly = |seconds: Option<f64>| Period::of_picoseconds(seconds? * 1e12);
        let (period, tick) = (exactly(header.global_resolution).zip(exactly(tick)))
            .ok_or(TagsError::Ptu("the header has no period of the sync pulses"))?;
        let records = t3::decode(reader, layout, period, tick, most);
        Ok(Self { records, header, unit, clock: Clock::Sync(Some(period)), count: 0 })
    }

    /// Does something with the records, and counts those that it reads.
    fn counting<T>(
        &mut self,
        chunk: &mut Chunk,
        action: impl FnOnce(&mut dyn Records, &mut Chunk) -> T,
    ) -> T {
        let before = chunk.tally.read;
        let outcome = action(&mut *self.records, chunk);
        self.count += chunk.tally.read - before;
        outcome
    }
}

impl Records for Ptu<'_> {
    fn read(&mut self, chunk: &mut Chunk) -> Result<bool, Fault> {
        self.counting(chunk, |records, chunk| records.read(chunk))
    }

    fn finish(&mut self, chunk: &mut Chunk) -> Result<(), Fault> {
        self.counting(chunk, |records, chunk| records.finish(chunk))?;
        let is_short = Some(self.count) < self.header.announced();
        if is_short { Err(TagsError::FewerRecords.into()) } else { Ok(()) }
    }

    /// A header starts the count of rollovers anew. The times then start again too, and are refused,
    /// unless the file begins with the rollovers so far.
    fn resume(&mut self, next: NextFile) -> Result<(), Fault> {
        if !next.has_header {
            return self.records.resume(next);
        }
        let file = Ptu::open(next.reader)?;
        let differences = [
            ("type of record", file.header.record_type != self.header.record_type),
            ("device's serial number", file.header.serial_number != self.header.serial_number),
            ("unit of time", file.unit != self.unit),
            ("period of the sync pulses", file.clock != self.clock),
        ];
        if let Some((what, _)) = differences.into_iter().find(|&(_, differs)| differs) {
            return Err(TagsError::OtherRun { what, other: next.previous }.into());
        }
        *self = file;
        Ok(())
    }

    fn is_within_record(&self) -> bool {
        self.records.is_within_record()
    }

    fn clock(&self) -> Clock {
        self.clock
    }
}
