//! ID Quantique's time controllers, which write a file of picoseconds for each channel.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use super::progress::TagProgress;
use super::records::{Chunk, FixedRecords, RECORDS, Records};
use super::restarts;
use crate::account::{Ledger, Reason, Tally, Unit};
use crate::csv::{Body, Preamble, Row, whole_number};
use crate::decode::{Decoder, first_line};
use crate::folder::quoted_name;
use crate::unpack::{Opened, Wanted};
use crate::{Cause, Fault, InputError, TagsError};

const MAX_CHANNELS: usize = 64;
/// One channel's times may step back by this many picoseconds, which the pairing allows.
const MAX_DISORDER: i64 = 1_000_000_000;
/// This many rising words cannot be pairs of a time and the number of a reference pulse.
const SURE_WORDS: usize = 8;

/// Names the format that a file's start surely has, unless that is ID Quantique's.
pub(super) type OtherFormat = fn(&[u8], &Path) -> Option<&'static str>;

/// The files of one folder, merged by time.
pub(super) struct Channels {
    channels: Vec<Channel>,
    files: Tally,
}

struct Channel {
    records: Box<dyn Records>,
    /// The tags that have been read, but are later than another channel has got to.
    waiting: Chunk,
    goes_on: bool,
}

/// The forms of a channel's file. Of a folder, only those of the first form that it has are read.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Naming {
    /// A name such as `timestamps_C1.bin`.
    Binary,
    /// A name such as `timestamps_C1-10.bin`.
    NumberedBinary,
    Text,
    /// A name with any other extension.
    Unknown,
}

/// Lines of a time and, after a semicolon, perhaps the number of the reference pulse that it counts from.
struct Text<R> {
    body: Body<R>,
    channel: i16,
    reference_period: Option<i64>,
}

fn naming(name: &Path) -> Option<(Naming, i16)> {
    let (_, tail) = name.file_name()?.to_str()?.rsplit_once("_C")?;
    let digits = tail.find(|letter: char| !letter.is_ascii_digit())?;
    let naming = match &tail[digits..] {
        rest if rest.starts_with(char::is_alphabetic) => return None,
        ".bin" => Naming::Binary,
        rest if rest.ends_with(".bin") => Naming::NumberedBinary,
        rest if rest.ends_with(".txt") => Naming::Text,
        _ => Naming::Unknown,
    };
    Some((naming, tail[..digits].parse().ok()?))
}

/// Whether a file is named for its channel, in a form that can be read.
pub(super) fn is_channel_name(name: &Path) -> bool {
    naming(name).is_some_and(|(naming, _)| naming != Naming::Unknown)
}

/// Whether a file is named like `timestamps_C1.bin`.
pub(super) fn is_binary_name(name: &Path) -> bool {
    matches!(naming(name), Some((Naming::Binary | Naming::NumberedBinary, _)))
}

/// Whether a file is named like `timestamps_C1.txt`, and its second column, if any, can be no channel's.
pub(super) fn is_text(name: &Path, text: &[u8]) -> bool {
    let numbers = |line: &[u8]| {
        let row = Row::of_line(line, b';').filter(|row| row.len() <= 2)?;
        let time = whole_number(row.cell(0))?;
        Some((time, if row.len() == 2 { whole_number(row.cell(1))? } else { 0 }))
    };
    let lines = text.split_inclusive(|&byte| byte == b'\n').filter(|line| line.ends_with(b"\n"));
    let rows = || lines.filter(|line| line.len() > 1).map(numbers).collect::<Option<Vec<_>>>();
    matches!(naming(name), Some((Naming::Text, _)))
        && rows().is_some_and(|rows| {
            let ends = rows.first().zip(rows.last());
            let counts = ends.is_some_and(|(first, last)| first.1 == 0 || first.1 < last.1);
            counts && rows.is_sorted_by_key(|row| row.1) && rows.iter().any(|row| row.0 > 1)
        })
}

/// Whether words are pairs of a time and the number of a reference pulse, which never falls.
pub(super) fn has_references(head: &[u8]) -> bool {
    !words(head).is_sorted() && words(head).skip(1).step_by(2).is_sorted()
}

fn words(head: &[u8]) -> impl Iterator<Item = u64> {
    head.as_chunks().0.iter().map(|&word| u64::from_le_bytes(word))
}

/// Opens one channel's file. With a `reference_period`, each time is followed by the number of the
/// reference pulse from which it counts.
pub(super) fn file<'a>(
    opened: Opened<'a>,
    reference_period: Option<i64>,
) -> Result<Box<dyn Records + 'a>, Fault> {
    let (naming, channel) = naming(&opened.name).ok_or(TagsError::NoChannel)?;
    if naming == Naming::Text {
        let mut text = Decoder::new(opened.into_reader());
        let width = 1 + usize::from(first_line(text.peek()?).contains(&b';'));
        let body = Body::new(text, b';', width, Preamble { length: 0, header_line: None })?;
        return Ok(Box::new(Text { body, channel, reference_period }));
    }
    let head = &opened.head;
    match reference_period {
        Some(_) if head.len() >= 8 * SURE_WORDS && words(head).is_sorted() => {
            Err(TagsError::NeedlessReference.into())
        }
        Some(period) => {
            Ok(FixedRecords::boxed(opened.into_reader(), move |record: [u8; 16], chunk| {
                let word = |place: usize| i64::from_le_bytes(record.as_chunks().0[place]);
                chunk.push(absolute(word(0), word(1), period), channel)
            }))
        }
        None if has_references(head) => Err(TagsError::NoReference.into()),
        None => Ok(FixedRecords::boxed(opened.into_reader(), move |record, chunk| {
            chunk.push(Some(i64::from_le_bytes(record)), channel)
        })),
    }
}

fn absolute(since: i64, pulse: i64, period: i64) -> Option<i64> {
    pulse.checked_mul(period)?.checked_add(since)
}

impl<R: Read> Text<R> {
    /// The time of the current row, or `None` if it overflows.
    fn time(&self) -> Result<Option<i64>, TagsError> {
        let row = &self.body.row;
        let number = |column| {
            let number = whole_number(row.cell(column)).and_then(|number| number.try_into().ok());
            number.ok_or(TagsError::Time)
        };
        match (row.filled_len(), self.reference_period) {
            (1, None) => Ok(Some(number(0)?)),
            (1, Some(_)) => Err(TagsError::NeedlessReference),
            (2, None) if number(1)? == 0 => Ok(Some(number(0)?)),
            (2, None) => Err(TagsError::NoReference),
            (2, Some(period)) => Ok(absolute(number(0)?, number(1)?, period)),
            _ => Err(TagsError::Record("ID Quantique's text")),
        }
    }
}

impl<R: Read> Records for Text<R> {
    fn read(&mut self, chunk: &mut Chunk) -> Result<bool, Fault> {
        let mut rows = 0;
        while rows < RECORDS && self.body.next()? {
            let pushed = self.time().and_then(|time| chunk.push(time, self.channel));
            let outcome = pushed.map_err(|cause| Cause::from(cause).on_line(self.body.row.line))?;
            outcome.enter(&mut self.body.tally);
            rows += 1;
        }
        chunk.tally = self.body.account();
        Ok(rows == RECORDS)
    }
}

impl Channels {
    pub(super) fn open(
        folder: &Path,
        mut paths: Vec<PathBuf>,
        reference_period: Option<i64>,
        other_format: OtherFormat,
        progress: &TagProgress,
    ) -> Result<Self, InputError> {
        paths.sort_by_key(|path| (naming(path).is_none(), naming(path)));
        let best = paths.first().and_then(|path| naming(path)).map(|(naming, _)| naming);
        let fault = |cause: TagsError| Cause::from(cause).at(folder);
        let best =
            best.filter(|&best| best != Naming::Unknown).ok_or_else(|| fault(TagsError::Folder))?;

        let mut files = Tally::of(Unit::Files, paths.len() as u64, 0);
        let mut channels = Vec::new();
        let mut numbers = Vec::new();
        for path in paths {
            match naming(&path) {
                Some((naming, number)) if naming == best => {
                    if numbers.contains(&number) {
                        return Err(fault(TagsError::ChannelTwice(number)));
                    } else if numbers.len() == MAX_CHANNELS {
                        return Err(fault(TagsError::Folder));
                    }
                    numbers.push(number);
                    match Channel::open(&path, reference_period, other_format, progress)
                        .map_err(|fault| fault.at(&path))?
                    {
                        Some(channel) => channels.push(channel),
                        None => files.leave_out_named(Reason::Empty, || quoted_name(&path)),
                    }
                }
                Some((_, number)) if !numbers.contains(&number) => {
                    files.leave_out_named(Reason::UnreadChannel, || quoted_name(&path));
                }
                _ => files.leave_out_named(Reason::OtherFile, || quoted_name(&path)),
            }
        }
        files.used = channels.len() as u64;
        Ok(Self { channels, files })
    }
}

impl Channel {
    /// Gives `None` for a channel that never clicked.
    fn open(
        path: &Path,
        reference_period: Option<i64>,
        other_format: OtherFormat,
        progress: &TagProgress,
    ) -> Result<Option<Self>, Fault> {
        let reader = File::open(path)?;
        progress.expect(reader.metadata()?.len());
        let opened = match Opened::new(progress.watch(reader), path, None, Wanted::default()) {
            Err(Cause::Empty) => return Ok(None),
            opened => opened?,
        };
        if let Some(format) = other_format(&opened.head, &opened.name) {
            return Err(TagsError::NotIdq(format).into());
        }
        let records = file(opened, reference_period)?;
        Ok(Some(Self { records, waiting: Chunk::from_zero(), goes_on: true }))
    }

    /// Reads the channel's next tags. Times that fall back are refused here, since the merging
    /// would hide them.
    fn advance(&mut self) -> Result<(), Fault> {
        self.goes_on = self.records.read(&mut self.waiting)?;
        if !self.goes_on {
            self.records.finish(&mut self.waiting)?;
        }
        let tags = &self.waiting.tags;
        let is_unsorted = || tags.windows(2).any(|pair| pair[0].time - pair[1].time > MAX_DISORDER);
        let fault =
            restarts::find(tags, 2).or_else(|| is_unsorted().then_some(TagsError::Unsorted));
        fault.map_or(Ok(()), |fault| Err(fault.into()))
    }
}

impl Records for Channels {
    fn read(&mut self, chunk: &mut Chunk) -> Result<bool, Fault> {
        for channel in &mut self.channels {
            while channel.goes_on && channel.waiting.tags.is_empty() {
                channel.advance()?;
            }
        }
        let open = self.channels.iter().filter(|channel| channel.goes_on);
        let reached =
            open.filter_map(|channel| channel.waiting.tags.iter().map(|tag| tag.time).max()).min();
        for Channel { waiting, .. } in &mut self.channels {
            chunk.tags.extend(
                waiting.tags.extract_if(0, |tag| reached.is_none_or(|reached| tag.time <= reached)),
            );
        }
        chunk.tags.sort_unstable_by_key(|tag| (tag.time, tag.channel));
        Ok(reached.is_some())
    }

    fn enter_rest(&self, ledger: &mut Ledger) {
        ledger.enter(self.files.clone());
        self.channels.iter().for_each(|channel| ledger.enter(channel.waiting.tally.clone()));
    }
}
