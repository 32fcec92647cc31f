//! A table of time tags, with a row for each tag or for each click mask.

use std::io::Read;

use super::TagReading;
use super::columns::{Clicks, Layout, MARKERS, TagColumns, channel};
use super::records::{Chunk, EventType, NextFile, Outcome, Overflows, RECORDS, Records};
use super::sync::{Clock, Period};
use super::unit::{TimeUnit, decimal};
use crate::account::{Ledger, Reason, Tally, Unit};
use crate::csv::{Body, IgnoredColumn, Preamble, leading_number, pulse_index, whole_number};
use crate::decode::Decoder;
use crate::{Cause, Fault, TagsError, guess};
use qdistill_core::secrecy::Code;
use qdistill_core::wording::SettingName;

/// A float of 32 bits holds every whole number below this.
const COARSE_PULSES: u64 = 1 << 24;

struct Table<'a> {
    body: Body<Box<dyn Read + 'a>>,
    columns: TagColumns,
    layout: Layout,
    unit: TimeUnit,
    /// The period of the sync pulses, if the table numbers them and the user has stated it.
    period: Option<Period>,
    /// The columns that come from floats of so few digits that only whole ticks can be exact.
    coarse_columns: Vec<usize>,
    /// The channels of the user's map.
    mapped: Vec<i16>,
    /// The sum of the map's channels that are powers of two, if it has at least four. Such a map
    /// may name the bits of a click mask by their values.
    mapped_bits: i16,
    /// The rows whose channel is a sum of several of those.
    likely_masks: u64,
    overflows: Overflows,
    ignored: Vec<IgnoredColumn>,
}

/// Opens a table. Also gives the unit of time, if the header or the user has stated it.
pub(super) fn open<'a>(
    reader: impl Read + 'a,
    reading: &TagReading,
    coarse_columns: &[usize],
) -> Result<(Box<dyn Records + 'a>, Option<TimeUnit>), Fault> {
    let mut text = Decoder::new(Box::new(reader) as Box<dyn Read>);
    let start = text.peek()?;
    let columns = reading.columns.clone().unwrap_or_default();
    let mut layout = match Layout::find(start, &columns) {
        Err(TagsError::Unknown) => Err(guess::as_tags(start).unwrap_or(TagsError::Unknown)),
        layout => layout,
    }?;
    layout.has_markers &= reading.mapped.iter().all(|&channel| channel < 100);
    let unit = layout.unit.or(reading.unit);
    let powers = reading.mapped.iter().filter(|&&channel| channel > 0 && channel.count_ones() == 1);
    let powers = powers.fold(0, |sum, channel| sum | channel);
    let unused = layout.names.iter().enumerate().filter(|&(column, _)| !layout.is_used(column));
    let table = Table {
        body: Body::new(text, layout.separator, layout.names.len(), layout.preamble)?,
        unit: unit.unwrap_or(TimeUnit::PICOSECOND),
        columns,
        period: if layout.sync.is_some() { stated_period(reading)? } else { None },
        coarse_columns: coarse_columns.into(),
        mapped: reading.mapped.clone(),
        mapped_bits: if i16::count_ones(powers) >= 4 { powers } else { 0 },
        likely_masks: 0,
        overflows: Overflows::default(),
        ignored: unused.map(|(column, name)| IgnoredColumn::new(column, name)).collect(),
        layout,
    };
    Ok((Box::new(table), unit))
}

/// The period of the sync pulses. A reference signal may be slower than the source, and so comes first.
fn stated_period(reading: &TagReading) -> Result<Option<Period>, TagsError> {
    let of_source = reading.pulse_rate.map(|rate| 1e12 / rate);
    let period = reading.reference_period.map(|period| period as f64).or(of_source);
    period.map(|period| Period::of_picoseconds(period).ok_or(TagsError::NoPeriod)).transpose()
}

/// Whether two headers are the same, apart from letter case and empty cells at their ends.
fn are_same(one: &[String], other: &[String]) -> bool {
    let joined = |names: &[String]| names.join("\n").trim_end().to_lowercase();
    joined(one) == joined(other)
}

/// Reads the usual row, which has just two whole numbers. Gives its ticks, its channel and its
/// length.
#[inline]
fn plain_row(text: &[u8], separator: u8) -> Option<(i64, i16, usize)> {
    let text = text.first_chunk::<32>()?;
    let (ticks, len) = leading_number(text)?;
    let [_, channel @ b'0'..=b'9', b'\n', ..] = text[len..] else { return None };
    (text[len] == separator).then_some((ticks as i64, (channel - b'0').into(), len + 3))
}

impl Table<'_> {
    /// Takes the next row of data, and says whether there was one.
    fn read_row(&mut self, chunk: &mut Chunk) -> Result<bool, Fault> {
        if !self.body.next()? {
            return Ok(false);
        }
        match self.push_row(chunk) {
            Ok(outcome) => {
                outcome.enter(&mut self.body.tally);
                let row = &self.body.row;
                self.ignored.iter_mut().for_each(|ignored| ignored.note(row.cell(ignored.column)));
            }
            // Files that were joined have a header each.
            Err(_) if self.body.row.names() == self.layout.names => {
                self.body.tally.leave_out(Reason::Header, 1);
            }
            Err(cause) => return Err(cause.on_line(self.body.row.line)),
        }
        Ok(true)
    }

    fn push_row(&mut self, chunk: &mut Chunk) -> Result<Outcome, Cause> {
        let row = &self.body.row;
        let width = self.layout.names.len();
        if row.len() < width || row.filled_len() > width {
            return Err(Cause::RowWidth { cells: row.len(), columns: width });
        }
        if let Some(column) = self.layout.event_type {
            let event_type = EventType::of_cell(row.cell(column)).ok_or(TagsError::EventType)?;
            if let Some(outcome) = self.overflows.note(event_type, chunk) {
                return Ok(outcome);
            }
        }
        let clicks = channel(row.cell(self.layout.channel));
        if self.layout.clicks == Clicks::Mask {
            let mask = clicks.filter(|&mask| mask >= 0).ok_or(TagsError::Mask)?;
            let by_value = self.mapped_bits & 0xf == 0xf && !self.mapped.contains(&3);
            let channel_of = |bit: u32| if by_value { 1 << bit } else { bit as i16 + 1 };
            return Ok(chunk.push_mask(self.time()?, mask as u64, channel_of)?);
        }
        let channel = clicks.ok_or(TagsError::Channel)?;
        let time = self.time()?;
        if self.layout.has_markers && MARKERS.iter().any(|markers| markers.contains(&channel)) {
            return Ok(Outcome::LeftOut(Reason::Marker));
        }
        let is_sum =
            channel > 0 && channel & !self.mapped_bits == 0 && !self.mapped.contains(&channel);
        self.likely_masks += u64::from(is_sum);
        Ok(chunk.push(time, channel)?)
    }

    /// The time of the current row, or `None` if it overflows.
    fn time(&self) -> Result<Option<i64>, TagsError> {
        let cell = self.body.row.cell(self.layout.time);
        let (digits, power) = decimal(cell).ok_or(TagsError::Time)?;
        // A spreadsheet's 1.23457E+11 has lost digits. R's 1e+05 has not.
        let has_lost_digits = power > 0 && whole_number(cell).is_none();
        // A delay is short, so a few digits are enough for it.
        let is_coarse =
            self.layout.sync.is_none() && self.coarse_columns.contains(&self.layout.time);
        if has_lost_digits || (power < 0 && is_coarse) {
            return Err(TagsError::Time);
        }
        let time = self.unit.times_decimal(digits, power);
        self.layout.sync.map_or(Ok(time), |column| self.after_pulse(column, time))
    }

    /// The time of a row that is `delay` after the pulse that `column` numbers. Without a period, the
    /// pulse's number stands for the time.
    fn after_pulse(&self, column: usize, delay: Option<i64>) -> Result<Option<i64>, TagsError> {
        let is_exact =
            |&pulse: &u64| pulse < COARSE_PULSES || !self.coarse_columns.contains(&column);
        let pulse = pulse_index(self.body.row.cell(column)).ok().filter(is_exact);
        let pulse = pulse.ok_or(TagsError::Pulse)? as i64;
        let Some(period) = self.period else { return Ok(Some(pulse)) };
        Ok(delay.and_then(|delay| period.time(pulse, Period::PICOSECOND, delay)))
    }
}

impl Records for Table<'_> {
    fn read(&mut self, chunk: &mut Chunk) -> Result<bool, Fault> {
        let layout = &self.layout;
        let has_two_columns = layout.time == 0 && layout.names.len() == 2;
        let is_plain = has_two_columns && layout.clicks == Clicks::Channel;
        if layout.sync.is_some() {
            chunk.keep_origin();
        }
        let mut goes_on = true;
        for _ in 0..RECORDS {
            if is_plain
                && let Some((ticks, channel, len)) =
                    plain_row(self.body.text.peek()?, self.layout.separator)
                && (self.mapped_bits == 0 || self.mapped.contains(&channel))
            {
                let pushed = chunk.push(self.unit.times(ticks), channel);
                let outcome =
                    pushed.map_err(|fault| Cause::from(fault).on_line(self.body.text.line()))?;
                outcome.enter(&mut self.body.tally);
                self.body.text.consume(len);
            } else if !self.read_row(chunk)? {
                goes_on = false;
                break;
            }
        }
        chunk.tally = self.body.account();
        Ok(goes_on)
    }

    fn resume(&mut self, next: NextFile) -> Result<(), Fault> {
        let mut text = Decoder::new(next.reader as Box<dyn Read>);
        let first = &self.layout;
        let has_titles = first.preamble.header_line.is_none() && first.preamble.length > 0;
        let own = Layout::find(text.peek()?, &self.columns).ok();
        let (separator, preamble) = match own {
            Some(own)
                if own.preamble.header_line.is_some() && !are_same(&own.names, &first.names) =>
            {
                let what = if own.unit == first.unit { "header" } else { "unit of time" };
                return Err(TagsError::OtherRun { what, other: next.previous }.into());
            }
            Some(own) if own.preamble.header_line.is_some() || has_titles => {
                (own.separator, own.preamble)
            }
            // The rest of a row that was cut in two must not pass for a title.
            _ => (first.separator, Preamble { length: 0, header_line: None }),
        };
        self.body = Body::new(text, separator, first.names.len(), preamble)?;
        self.layout.separator = separator;
        self.coarse_columns = next.coarse_columns;
        Ok(())
    }

    fn clock(&self) -> Clock {
        if self.layout.sync.is_some() { Clock::Sync(self.period) } else { Clock::Free }
    }

    fn enter_rest(&self, ledger: &mut Ledger) {
        let width = self.layout.names.len();
        let used = (0..width).filter(|&column| self.layout.is_used(column)).count();
        let mut columns = Tally::of(Unit::Columns, width as u64, used as u64);
        for column in &self.ignored {
            columns.leave_out_named(column.reason_among_tags(), || column.title());
        }
        let harmless = columns.count(Reason::Ignored);
        ledger.enter(columns);
        if harmless > 0 {
            ledger.raise(
                Code::InputNote,
                format!("{harmless} of its columns were ignored, which its account names"),
            );
        }
        if self.likely_masks > 0 {
            let message = format!(
                "{} of its rows have a channel that is a sum of the map's, such as 3 or 12. If the column \
                 is a click mask, those are double clicks, and without them eps_sec is not established: \
                 give {} time={},mask={}",
                self.likely_masks,
                SettingName("tag_columns"),
                self.layout.time + 1,
                self.layout.channel + 1,
            );
            ledger.raise(Code::UnreadData, message);
        }
    }
}
