//! Which columns of a table of time tags hold what.

use std::ops::RangeInclusive;
use std::str::FromStr;

use super::records::EventType;
use super::unit::{TimeUnit, decimal};
use crate::TagsError;
use crate::account::quoted;
use crate::csv::{Preamble, Row, split, whole_number};

const TIME_NAMES: [&str; 9] =
    ["time", "times", "t", "timestamp", "timestamps", "timetag", "timetags", "tag", "ticks"];
const CHANNEL_NAMES: [&str; 6] = ["channel", "channels", "ch", "chan", "detector", "det"];
/// The headers of the sync pulse's number, as [`letters`] gives them.
const SYNC_NAMES: [&str; 8] =
    ["sync", "nsync", "syncindex", "syncnumber", "synccount", "pulse", "pulseindex", "pulsenumber"];
/// Beside a sync pulse's number, the time since that pulse and the channel have further names.
const DELAY_NAMES: [&str; 5] = ["delay", "late", "dtime", "microtime", "nanotime"];
const INPUT_NAMES: [&str; 1] = ["input"];
/// The headers of a click mask, as [`letters`] gives them.
const MASK_NAMES: [&str; 4] = ["mask", "clickmask", "channelmask", "detectormask"];
const EVENT_TYPE: &str = "eventtype";
/// These are taken for event types only if the first row has that of a plain tag.
const OTHER_TYPE_NAMES: [&str; 3] = ["type", "tagtype", "overflowtype"];
/// The channels that qutools' text gives to markers and timer ticks.
pub(super) const MARKERS: [RangeInclusive<i16>; 2] = [100..=108, 200..=203];
/// How far down the first row may be, and how many rows show what a table with no header holds.
const MAX_LINES: usize = 256;

/// The headers or the numbers of the columns, where the user names them.
#[derive(Debug, Clone, Default)]
pub struct TagColumns {
    time: Option<String>,
    clicks: Option<(Clicks, String)>,
    event_type: Option<String>,
    sync: Option<String>,
}

/// How a row says which detectors clicked.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Clicks {
    Channel,
    /// A click mask, which has a bit for each input of the tagger.
    Mask,
}

/// Which column holds each field.
pub(super) struct Layout {
    pub(super) separator: u8,
    pub(super) time: usize,
    pub(super) channel: usize,
    pub(super) clicks: Clicks,
    pub(super) event_type: Option<usize>,
    /// The number of the sync pulse, if the times count from one.
    pub(super) sync: Option<usize>,
    /// The header of each column. They are empty if the table has no header.
    pub(super) names: Vec<String>,
    /// The unit that a header such as `time_ps` names.
    pub(super) unit: Option<TimeUnit>,
    pub(super) preamble: Preamble,
    /// Whether it may be qutools' text, in which some channels are [`MARKERS`].
    pub(super) has_markers: bool,
}

/// A line that names the columns.
struct Header {
    names: Vec<String>,
    time: usize,
    channel: usize,
    clicks: Clicks,
    sync: Option<usize>,
    line: u64,
}

/// A text that is no column map for time tags.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error(
    "a column map for time tags has the fields time, channel or mask, sync and type, each at most once, \
     as in time=t,channel=2"
)]
pub struct InvalidTagColumns;

impl FromStr for TagColumns {
    type Err = InvalidTagColumns;

    fn from_str(map: &str) -> Result<Self, Self::Err> {
        let mut columns = Self::default();
        for entry in map.split(',') {
            let (field, name) = entry.split_once('=').ok_or(InvalidTagColumns)?;
            let name = name.trim().to_lowercase();
            let is_new = match field.trim() {
                "time" => columns.time.replace(name).is_none(),
                "channel" => columns.clicks.replace((Clicks::Channel, name)).is_none(),
                "mask" => columns.clicks.replace((Clicks::Mask, name)).is_none(),
                "type" => columns.event_type.replace(name).is_none(),
                "sync" => columns.sync.replace(name).is_none(),
                _ => false,
            };
            if !is_new {
                return Err(InvalidTagColumns);
            }
        }
        Ok(columns)
    }
}

impl TagColumns {
    /// The names of the columns that are read where a table has them, with that of the times first.
    pub(super) fn wanted(&self) -> Vec<String> {
        let mut wanted = vec![
            self.time.as_deref().unwrap_or("time").into(),
            self.clicks.as_ref().map_or("channel", |(_, name)| name).into(),
            self.event_type.as_deref().unwrap_or("event_type").into(),
        ];
        wanted.extend(self.sync.clone());
        wanted
    }
}

impl Layout {
    /// Finds the columns. Without a header or a map, the table must have just two.
    pub(super) fn find(text: &[u8], columns: &TagColumns) -> Result<Self, TagsError> {
        let mut start = 0;
        let mut header = None;
        let mut is_named_otherwise = false;
        let mut are_lengths = false;
        for (line, number) in text.split_inclusive(|&byte| byte == b'\n').zip(1..).take(MAX_LINES) {
            let is_comment = line.starts_with(b"#");
            let bare = line.strip_prefix(b"#").map_or(line, <[u8]>::trim_ascii_start);
            let Some((separator, row)) = split(bare) else { break };
            let numbers =
                (0..row.len()).filter(|&column| decimal(row.cell(column)).is_some()).count();
            // Below the header, a row with a faulty cell is no title.
            let least = if header.is_some() { 1 } else { 2 };
            if !is_comment && !are_lengths && numbers >= least {
                let first = FirstRow { text: &text[start..], row, separator, start };
                let mut layout = match header {
                    Some(header) => first.below(header),
                    None => first.without_header(columns, is_named_otherwise),
                }
                .ok_or(TagsError::Unknown)?;
                if let (None, Some(name)) = (layout.sync, &columns.sync) {
                    layout.sync = Some(layout.find_given(name)?);
                }
                layout.event_type = layout.find_event_type(&first.row, columns)?;
                return Ok(layout);
            }
            // Octave writes an array's lengths below this line.
            are_lengths = line.starts_with(b"# ndims:");
            is_named_otherwise = !is_comment && row.filled_len() > 1;
            header = Header::read(&row, columns, number).or(header);
            start += line.len();
        }
        Err(TagsError::Unknown)
    }

    pub(super) fn is_used(&self, column: usize) -> bool {
        [Some(self.time), Some(self.channel), self.event_type, self.sync].contains(&Some(column))
    }

    /// Finds a column that the user has named, among those that have no use yet.
    fn find_given(&self, name: &str) -> Result<usize, TagsError> {
        let mut free = (0..self.names.len()).filter(|&column| !self.is_used(column));
        let found = free.find(|&column| is_given(name, column, &self.names));
        found.ok_or_else(|| TagsError::NoColumn(quoted(name)))
    }

    fn find_event_type(
        &self,
        first: &Row,
        columns: &TagColumns,
    ) -> Result<Option<usize>, TagsError> {
        if let Some(name) = &columns.event_type {
            return self.find_given(name).map(Some);
        }
        let mut free = (0..self.names.len()).filter(|&column| !self.is_used(column));
        Ok(free.find(|&column| {
            let name = letters(&self.names[column]);
            match EventType::of_cell(first.cell(column)) {
                Some(EventType::TimeTag) => {
                    name == EVENT_TYPE || OTHER_TYPE_NAMES.contains(&&*name)
                }
                Some(_) => name == EVENT_TYPE,
                None => false,
            }
        }))
    }
}

/// The first row of data.
struct FirstRow<'a> {
    /// The text from the row's start on.
    text: &'a [u8],
    row: Row,
    separator: u8,
    /// The length of the text above it.
    start: usize,
}

impl FirstRow<'_> {
    fn below(&self, header: Header) -> Option<Layout> {
        // In `time (81 ps)` the unit is not the word's.
        let time_name = header.names[header.time].to_lowercase();
        let is_plain = !time_name.contains(|letter: char| letter.is_ascii_digit());
        let unit = words(&time_name).skip(1).find_map(TimeUnit::named).filter(|_| is_plain);
        // R gives its rows' names no header.
        let has_row_names =
            self.text.starts_with(b"\"") && self.row.len() == header.names.len() + 1;
        let shift = usize::from(has_row_names);
        if header.sync.is_some_and(|sync| sync + shift >= self.row.len()) {
            return None;
        }
        let mut layout = self.layout(header.time + shift, header.channel + shift, header.clicks)?;
        for (place, name) in layout.names[shift..].iter_mut().zip(header.names) {
            *place = name;
        }
        layout.preamble.header_line = Some(header.line);
        Some(Layout { unit, sync: header.sync.map(|sync| sync + shift), ..layout })
    }

    fn without_header(&self, columns: &TagColumns, is_named_otherwise: bool) -> Option<Layout> {
        let place = |name: &str| name.parse::<usize>().ok()?.checked_sub(1);
        let mut layout = match (&columns.time, &columns.clicks) {
            (Some(time), Some((clicks, channel))) => {
                self.layout(place(time)?, place(channel)?, *clicks)?
            }
            (None, None) if self.row.filled_len() == 2 && !is_named_otherwise => {
                let is_channel_first = self.channels(0).is_some() && self.has_late_time(1);
                self.layout(is_channel_first.into(), (!is_channel_first).into(), Clicks::Channel)?
            }
            _ => return None,
        };
        // Swabian's Synchronizer numbers its inputs from 101, and has none below that.
        let channels = self.channels(layout.channel).unwrap_or_default();
        let are_inputs = channels.iter().all(|&channel| channel >= 100)
            && channels.windows(2).any(|pair| pair[0] != pair[1]);
        layout.has_markers = layout.clicks == Clicks::Channel && !are_inputs;
        Some(layout)
    }

    fn layout(&self, time: usize, channel: usize, clicks: Clicks) -> Option<Layout> {
        (time.max(channel) < self.row.len() && time != channel).then(|| Layout {
            separator: self.separator,
            time,
            channel,
            clicks,
            event_type: None,
            sync: None,
            names: vec![String::new(); self.row.len()],
            unit: None,
            preamble: Preamble { length: self.start, header_line: None },
            has_markers: false,
        })
    }

    /// The first few whole rows.
    fn rows(&self) -> impl Iterator<Item = Row> {
        let lines = self.text.split_inclusive(|&byte| byte == b'\n').take(MAX_LINES);
        let data = lines.filter(|line| line.ends_with(b"\n") && !line.starts_with(b"#"));
        let rows = data.filter_map(|line| Row::of_line(line, self.separator));
        rows.filter(|row| row.len() == self.row.len() && !row.is_blank())
    }

    /// The first few values of a column, if each could be a channel.
    fn channels(&self, column: usize) -> Option<Vec<i16>> {
        self.rows().map(|row| channel(row.cell(column))).collect()
    }

    /// Whether a column soon has a number that no channel has.
    fn has_late_time(&self, column: usize) -> bool {
        self.rows()
            .any(|row| decimal(row.cell(column)).is_some() && channel(row.cell(column)).is_none())
    }
}

impl Header {
    fn read(row: &Row, columns: &TagColumns, line: u64) -> Option<Self> {
        let names: Vec<_> = (0..row.filled_len()).map(|column| row.name(column)).collect();
        let only = |is_it: &dyn Fn(usize) -> bool| {
            let mut found = (0..names.len()).filter(|&column| is_it(column));
            found.next().filter(|_| found.next().is_none())
        };
        // A map that only repeats a field's own name leaves its other usual names in force.
        let place = |given: Option<&str>, usual: &[&str]| {
            let is_usual = |column: usize| {
                words(&names[column].to_lowercase())
                    .next()
                    .is_some_and(|first| usual.contains(&first))
            };
            let exact = given.and_then(|name| only(&|column| is_given(name, column, &names)));
            exact.or_else(|| only(&is_usual).filter(|_| given.is_none_or(|name| name == usual[0])))
        };
        // A pulse's number may also stand beside absolute times, so only a delay's name makes it count.
        let is_sync = |column: usize| SYNC_NAMES.contains(&&*letters(&names[column]));
        let given_time = columns.time.as_deref();
        let delay = place(None, &DELAY_NAMES);
        let time = match place(given_time, &TIME_NAMES) {
            None if given_time.is_none() => {
                delay.filter(|_| columns.sync.is_some() || only(&is_sync).is_some())
            }
            time => time,
        }?;
        let sync = only(&is_sync).filter(|_| columns.sync.is_none() && delay == Some(time));
        let input = place(None, &INPUT_NAMES).filter(|_| sync.is_some() || columns.sync.is_some());
        let is_mask = |column: usize| MASK_NAMES.contains(&&*letters(&names[column]));
        let (clicks, channel) = match &columns.clicks {
            Some((clicks, name)) => (*clicks, place(Some(name), &CHANNEL_NAMES)?),
            None => {
                let channel = place(None, &CHANNEL_NAMES).or_else(|| only(&is_mask)).or(input)?;
                (if is_mask(channel) { Clicks::Mask } else { Clicks::Channel }, channel)
            }
        };
        let sync = sync.filter(|&sync| sync != channel);
        (time != channel).then_some(Self { names, time, channel, clicks, sync, line })
    }
}

/// A cell as a channel, which is negative for a falling edge.
pub(super) fn channel(cell: &[u8]) -> Option<i16> {
    let size = |digits| i16::try_from(whole_number(digits)?).ok();
    match cell.strip_prefix(b"-") {
        Some(digits) => size(digits).map(|size| -size),
        None => size(cell),
    }
}

/// Whether a column has this name, or this number.
fn is_given(name: &str, column: usize, names: &[String]) -> bool {
    name.parse() == Ok(column + 1) || name == names[column].to_lowercase()
}

fn words(name: &str) -> impl Iterator<Item = &str> {
    name.split(|letter: char| !letter.is_alphabetic()).filter(|word| !word.is_empty())
}

/// Only the letters of a header, in lower case and without a plural `s`.
fn letters(name: &str) -> String {
    words(&name.to_lowercase()).collect::<String>().trim_end_matches('s').into()
}
