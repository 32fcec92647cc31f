//! Time tags as text: a table of times and channels, or qcrypto's words in hex.

use std::io::Read;
use std::str::FromStr;

use super::TagReading;
use super::binary::{QUTOOLS_MARKERS, push_qcrypto, qcrypto_clock};
use super::records::{Chunk, RECORDS, Records, Unwrapped};
use super::unit::TimeUnit;
use crate::input::csv::{Row, leading_number, split, whole_number};
use crate::input::decode::{Decoder, first_line};
use crate::input::{Cause, Fault, TagsError};

const TIME_NAMES: [&str; 9] =
    ["time", "times", "t", "timestamp", "timestamps", "timetag", "timetags", "tag", "ticks"];
const CHANNEL_NAMES: [&str; 6] = ["channel", "channels", "ch", "chan", "detector", "det"];
/// How far down the first row may be.
const MAX_TITLES: usize = 256;

/// The headers or the numbers of the two columns.
#[derive(Debug, Clone)]
pub(crate) struct TagColumns([String; 2]);

/// Where the two columns are.
pub(super) struct Layout {
    separator: u8,
    places: [usize; 2],
    width: usize,
    /// That of a header such as `time_ps`.
    unit: Option<TimeUnit>,
    pub(super) has_header: bool,
    /// The length of the text above the first row.
    start: usize,
}

struct Table<R> {
    text: Decoder<R>,
    row: Row,
    layout: Layout,
    unit: TimeUnit,
}

struct Hex<R> {
    text: Decoder<R>,
    /// Each word takes two lines, its low half first.
    in_halves: bool,
    clock: Unwrapped,
}

impl FromStr for TagColumns {
    type Err = &'static str;

    fn from_str(map: &str) -> Result<Self, Self::Err> {
        let mut names = ["time", "channel"].map(String::from);
        for entry in map.split(',') {
            match entry
                .split_once('=')
                .map(|(field, name)| (field.trim(), name.trim().to_lowercase()))
            {
                Some(("time", name)) => names[0] = name,
                Some(("channel", name)) => names[1] = name,
                _ => {
                    return Err(
                        "a column map for time tags has the fields time and channel, as in time=t,channel=2",
                    );
                }
            }
        }
        Ok(Self(names))
    }
}

impl TagColumns {
    pub(super) fn time(&self) -> &str {
        &self.0[0]
    }
}

impl Layout {
    /// Without a header or a map, there must be just the two columns, with the time first.
    pub(super) fn find(text: &[u8], columns: Option<&TagColumns>) -> Option<Self> {
        let (mut start, mut header, mut is_named_otherwise) = (0, None, false);
        for line in text.split_inclusive(|&byte| byte == b'\n').take(MAX_TITLES) {
            let bare = line.strip_prefix(b"#").map_or(line, <[u8]>::trim_ascii_start);
            let Some((separator, row)) = split(bare) else { break };
            let is_number = |column| decimal(row.cell(column)).is_some();
            // Below the header, a row with a faulty cell is no title.
            let least = if header.is_some() { 1 } else { 2 };
            if line.starts_with(b"#")
                || (0..row.len()).filter(|&column| is_number(column)).count() < least
            {
                is_named_otherwise = !line.starts_with(b"#") && row.filled_len() > 1;
                header = Self::of_header(&row, columns)
                    .map(|found| (found, row.filled_len()))
                    .or(header);
                start += line.len();
                continue;
            }
            let numbered = columns.map(|TagColumns(names)| {
                names.each_ref().map(|name| name.parse::<usize>().ok()?.checked_sub(1))
            });
            let (places, unit) = match (header, numbered) {
                // R gives its rows' names no header.
                (Some(((places, unit), width)), _) => (
                    places.map(|place| {
                        place + usize::from(line.starts_with(b"\"") && row.len() == width + 1)
                    }),
                    unit,
                ),
                (None, Some([time, channel])) => ([time?, channel?], None),
                (None, None) => {
                    ((row.filled_len() == 2 && !is_named_otherwise).then_some([0, 1])?, None)
                }
            };
            let (width, has_header) = (row.len(), header.is_some());
            return places.iter().all(|&place| place < width).then_some(Self {
                separator,
                places,
                width,
                unit,
                has_header,
                start,
            });
        }
        None
    }

    fn of_header(
        row: &Row,
        columns: Option<&TagColumns>,
    ) -> Option<([usize; 2], Option<TimeUnit>)> {
        let names: Vec<_> = (0..row.len())
            .map(|column| String::from_utf8_lossy(row.cell(column)).to_lowercase())
            .collect();
        let words = |column: usize| {
            names[column]
                .split(|letter: char| !letter.is_alphabetic())
                .filter(|word| !word.is_empty())
        };
        let place = |field: usize, usual: &[&str]| {
            let is_it = |&column: &usize| match columns.map(|columns| &columns.0[field]) {
                Some(name) if name.parse() == Ok(column + 1) || *name == names[column] => true,
                Some(name) if name != usual[0] => false,
                _ => words(column).next().is_some_and(|first| usual.contains(&first)),
            };
            let mut found = (0..names.len()).filter(is_it);
            found.next().filter(|_| found.next().is_none())
        };
        let (time, channel) = (place(0, &TIME_NAMES)?, place(1, &CHANNEL_NAMES)?);
        // In `time (81 ps)` the unit is not the word's.
        let is_plain = !names[time].contains(|letter: char| letter.is_ascii_digit());
        (time != channel).then(|| {
            ([time, channel], words(time).skip(1).find_map(TimeUnit::named).filter(|_| is_plain))
        })
    }
}

/// Also gives the unit, if the header or the user has said.
pub(super) fn table<'a>(
    reader: impl Read + 'a,
    reading: &TagReading,
) -> Result<(Box<dyn Records + 'a>, Option<TimeUnit>), Fault> {
    let mut text = Decoder::new(reader);
    let layout = Layout::find(text.peek()?, reading.columns.as_ref()).ok_or(TagsError::Unknown)?;
    text.consume(layout.start);
    let (row, unit) = (Row::new(layout.separator), layout.unit.or(reading.unit));
    Ok((Box::new(Table { text, row, layout, unit: unit.unwrap_or(TimeUnit::PICOSECOND) }), unit))
}

pub(super) fn hex<'a>(reader: impl Read + 'a, in_halves: bool) -> Box<dyn Records + 'a> {
    Box::new(Hex { text: Decoder::new(reader), in_halves, clock: qcrypto_clock() })
}

impl<R: Read> Table<R> {
    /// The usual row, of just two whole numbers, and its length.
    #[inline]
    fn plain_row(text: &[u8], separator: u8) -> Option<(i64, i16, usize)> {
        let text = text.first_chunk::<32>()?;
        let (ticks, len) = leading_number(text)?;
        let (channel, end) = match text[len..] {
            [_, channel @ b'0'..=b'9', b'\n', ..] => (channel, 3),
            [_, channel @ b'0'..=b'9', b'\r', b'\n', ..] => (channel, 4),
            _ => return None,
        };
        (text[len] == separator).then_some((ticks as i64, (channel - b'0').into(), len + end))
    }

    fn push_row(&self, chunk: &mut Chunk) -> Result<(), Cause> {
        let (row, Layout { places: [time, channel], width, .. }) = (&self.row, &self.layout);
        if row.len() < *width || row.filled_len() > *width {
            return Err(Cause::RowWidth { cells: row.len(), columns: *width });
        }
        let (is_falling, cell) = row
            .cell(*channel)
            .strip_prefix(b"-")
            .map_or((false, row.cell(*channel)), |rest| (true, rest));
        let channel = whole_number(cell)
            .and_then(|number| i16::try_from(number).ok())
            .ok_or(TagsError::Channel)?;
        let (digits, power) = decimal(row.cell(*time)).ok_or(TagsError::Time)?;
        // A spreadsheet's 1.23457E+11 has lost digits. R's 1e+05 has not.
        let is_rounded = power > 0 && whole_number(row.cell(*time)).is_none();
        if is_rounded {
            return Err(TagsError::Time.into());
        } else if !self.layout.has_header && QUTOOLS_MARKERS.contains(&channel) {
            chunk.markers += 1;
            return Ok(());
        }
        Ok(chunk.push(
            self.unit.times_decimal(digits, power),
            if is_falling { -channel } else { channel },
        )?)
    }
}

impl<R: Read> Records for Table<R> {
    fn read(&mut self, chunk: &mut Chunk) -> Result<bool, Fault> {
        let is_plain = (self.layout.places, self.layout.width) == ([0, 1], 2);
        for _ in 0..RECORDS {
            if is_plain
                && let Some((ticks, channel, len)) =
                    Self::plain_row(self.text.peek()?, self.layout.separator)
            {
                chunk
                    .push(self.unit.times(ticks), channel)
                    .map_err(|fault| Cause::from(fault).on_line(self.text.line()))?;
                self.text.consume(len);
                continue;
            }
            if !self.row.read(&mut self.text).map_err(|cause| cause.on_line(self.row.line))? {
                return Ok(false);
            }
            if !self.row.is_comment() && !self.row.is_blank() {
                self.push_row(chunk).map_err(|cause| cause.on_line(self.row.line))?;
            }
        }
        Ok(true)
    }
}

impl<R: Read> Hex<R> {
    /// The next line that is not empty.
    fn next(&mut self) -> Result<Option<u64>, Fault> {
        loop {
            let rest = self.text.peek()?;
            let (line, is_over) = (first_line(rest), rest.is_empty());
            let (digits, len) = (line.trim_ascii(), (line.len() + 1).min(rest.len()));
            let word =
                (!digits.is_empty()).then(|| hex_word(digits, if self.in_halves { 8 } else { 16 }));
            if word == Some(None) {
                return Err(
                    Cause::from(TagsError::Record("qcrypto's hex form")).on_line(self.text.line())
                );
            }
            self.text.consume(len);
            if is_over || word.is_some() {
                return Ok(word.flatten());
            }
        }
    }
}

impl<R: Read> Records for Hex<R> {
    fn read(&mut self, chunk: &mut Chunk) -> Result<bool, Fault> {
        for _ in 0..RECORDS {
            let Some(mut word) = self.next()? else { return Ok(false) };
            if self.in_halves {
                word |= self.next()?.ok_or(Cause::Truncated("a record"))? << 32;
            }
            push_qcrypto(word, &mut self.clock, chunk)?;
        }
        Ok(true)
    }
}

pub(super) fn hex_word(digits: &[u8], len: usize) -> Option<u64> {
    let append =
        |word: u64, &digit: &u8| Some(word << 4 | u64::from(char::from(digit).to_digit(16)?));
    digits.iter().try_fold(0, append).filter(|_| digits.len() == len)
}

/// A number as its digits and a power of ten, with no rounding. Its mark may be a comma.
fn decimal(cell: &[u8]) -> Option<(i128, i32)> {
    let text = str::from_utf8(cell).ok()?;
    let (number, power) = text
        .split_once(['e', 'E'])
        .map_or(Some((text, 0)), |(number, power)| Some((number, power.parse::<i8>().ok()?)))?;
    let (whole, fraction) = number.split_once(['.', ',']).unwrap_or((number, ""));
    let (sign, whole) = whole.strip_prefix('-').map_or((1, whole), |rest| (-1, rest));
    let append = |number: i128, digit: char| Some(10 * number + i128::from(digit.to_digit(10)?));
    // Digits far below a picosecond would only overflow.
    let (fraction, rest) = fraction.split_at_checked(
        fraction.len().min(20usize.saturating_sub(whole.trim_start_matches('0').len())),
    )?;
    let is_number =
        (1..=20).contains(&whole.len()) && rest.bytes().all(|digit| digit.is_ascii_digit());
    let digits = is_number.then(|| whole.chars().chain(fraction.chars()).try_fold(0, append))??;
    Some((sign * digits, i32::from(power) - fraction.len() as i32))
}
