//! Reads time tags, a chunk at a time. All times become whole picoseconds.

mod binary;
mod columns;
mod detect;
mod idq;
mod joins;
mod listing;
mod progress;
mod ptu;
mod qcrypto;
mod records;
mod restarts;
mod series;
mod source;
mod sync;
mod t3;
mod table;
#[cfg(test)]
mod tests;
mod unit;

use std::fs;
use std::io::Read;
use std::path::{Path, PathBuf};

use zeroize::Zeroizing;

pub use columns::{InvalidTagColumns, TagColumns};
pub(super) use detect::recognise;
pub use detect::{TagFormat, UnknownTagFormat};
pub use progress::TagProgress;
use ptu::RecordLayout;
pub use records::Chunk;
use records::Records;
use series::Series;
use sync::Clock;
pub use unit::{InvalidTimeUnit, TimeUnit};

use super::account::Ledger;
use super::decode::Decoder;
use super::unpack::{Opened, Wanted, Wrapping};
use super::{Cause, Fault, InputError, Origin, TagsError};
use qdistill_core::proto::Account;
use qdistill_core::secrecy::{Code, Finding};
use qdistill_core::wording::SettingName;

/// Times that fall back this often among a file's first tags are not absolute.
const RESTARTS: usize = 8;

/// How to read one party's tags.
#[derive(Debug, Clone, Default)]
pub struct TagReading {
    pub format: Option<TagFormat>,
    /// The unit of the times, for a file that does not state it.
    pub unit: Option<TimeUnit>,
    pub columns: Option<TagColumns>,
    /// The period of the reference signal in picoseconds, for times that count from one.
    pub reference_period: Option<i64>,
    /// A pulsed source's pulses a second. Without a `reference_period`, this gives the period for a table
    /// that numbers the sync pulses.
    pub pulse_rate: Option<f64>,
    /// The channels that the user's map names, if there is one.
    pub mapped: Vec<i16>,
}

/// An open recording: a file of tags, or a folder of them.
pub struct Tags<'a> {
    pub format: TagFormat,
    /// This is `None` if neither the file nor the user has stated a unit. The times are then ticks.
    pub unit: Option<TimeUnit>,
    path: PathBuf,
    records: Box<dyn Records + 'a>,
    wrapping: Wrapping,
    /// The files of a folder that are read one after the other.
    series: Option<Box<Series>>,
    progress: TagProgress,
    /// The findings so far.
    ledger: Ledger,
    /// What to do if the first tags show that their times restart. It is `None` once they have been seen.
    on_restarts: Option<OnRestarts>,
}

/// What to do about times that keep restarting, as those do that count from a sync pulse.
#[derive(Clone, Copy)]
enum OnRestarts {
    /// The tags are to be paired, which could only fail to synchronise the clocks.
    Refuse,
    Warn,
}

impl<'a> Tags<'a> {
    /// Opens a file, a pipe or a folder. A folder has a file for each channel, or else the parts of
    /// one recording, which are read in the natural order of their names.
    pub fn open(origin: impl Into<Origin>, reading: &TagReading) -> Result<Self, InputError> {
        let origin = origin.into();
        if origin.contents.is_none() && origin.path.is_dir() {
            return Self::of_folder(&origin.path, reading);
        }
        let tags = Self::of_stream(origin.open()?, &origin.path, reading)?;
        tags.progress.expect(origin.size().unwrap_or(0));
        Ok(tags)
    }

    /// Reads a stream that is already open. `path` gives the extension, and names the stream in
    /// messages.
    pub fn of_stream(
        reader: impl Read + 'a,
        path: &Path,
        reading: &TagReading,
    ) -> Result<Self, InputError> {
        let progress = TagProgress::default();
        let columns = reading.columns.clone().unwrap_or_default().wanted();
        let wanted = Wanted::table(&columns);
        let opened = Opened::new(progress.watch(reader), path, None, wanted);
        let tags =
            opened.map_err(Fault::from).and_then(|opened| Self::parse(opened, path, reading));
        Ok(Self { progress, ..tags.map_err(|fault| fault.at(path))? })
    }

    /// Reads tags in the form that `Ingest` takes. `gaps` is the number of times that the tagger
    /// lost tags.
    pub fn of_ingest(bytes: &'a [u8], gaps: u64) -> Self {
        let records = binary::ingest(bytes, gaps);
        Self::new(TagFormat::Table, Some(TimeUnit::PICOSECOND), Path::new("the batch"), records)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The containers that were opened to reach the tags, such as gzip.
    pub fn layers(&self) -> &[&'static str] {
        &self.wrapping.layers
    }

    /// A handle that shows how much has been read, even after [`Self::into_recording`].
    pub fn progress(&self) -> TagProgress {
        self.progress.clone()
    }

    /// The period in picoseconds, if each time is a count of sync pulses times this period, plus a delay.
    pub fn sync_period(&self) -> Option<f64> {
        let Clock::Sync(period) = self.records.clock() else { return None };
        period.map(sync::Period::picoseconds)
    }

    /// Whether the file numbers sync pulses whose period nobody has stated. Each time is then only
    /// the number of its pulse.
    pub fn lacks_period(&self) -> bool {
        self.records.clock() == Clock::Sync(None)
    }

    /// Refuses a file whose times have no unit, or count from sync pulses that have no period.
    pub fn with_unit(self) -> Result<Self, InputError> {
        match self.unit {
            _ if self.lacks_period() => Err(self.fault(TagsError::NoPeriod)),
            None => Err(self.fault(TagsError::NoUnit)),
            Some(_) => Ok(self),
        }
    }

    /// Replaces the chunk's tags by the next ones, and says whether the file goes on.
    pub fn read(&mut self, chunk: &mut Chunk) -> Result<bool, InputError> {
        chunk.tags.clear();
        self.read_more(chunk)
    }

    /// Adds the next tags to those in the chunk, and says whether the file goes on.
    pub fn read_more(&mut self, chunk: &mut Chunk) -> Result<bool, InputError> {
        let before = chunk.tags.len();
        let mut goes_on = self.records.read(chunk).map_err(|fault| fault.at(self.file()))?;
        if let Some(action) = self.on_restarts.take_if(|_| chunk.tags.len() > before)
            && let Some(fault) = restarts::find(&chunk.tags[before..], RESTARTS)
        {
            match action {
                OnRestarts::Refuse => return Err(self.fault(fault)),
                OnRestarts::Warn => self.ledger.raise(Code::DoubtfulLayout, fault.to_string()),
            }
        }
        let has_unit = self.unit.is_some() && !self.lacks_period();
        if let Some(series) = &mut self.series {
            series.check(chunk, before, has_unit)?;
            goes_on = goes_on || series.advance(&mut *self.records, self.format, chunk)?;
        }
        if !goes_on {
            self.records.finish(chunk).map_err(|fault| fault.at(self.file()))?;
        }
        Ok(goes_on)
    }

    /// What became of the file's records, once all of them have been read into `chunk`.
    pub fn account(&self, chunk: &Chunk) -> Account {
        self.close(chunk).0
    }

    /// The file's findings, once all of it has been read into `chunk`.
    pub fn findings(&self, chunk: &Chunk) -> Vec<Finding> {
        self.close(chunk).1
    }

    pub(crate) fn fault(&self, cause: TagsError) -> InputError {
        Cause::from(cause).at(&self.path)
    }

    /// The file that is being read.
    fn file(&self) -> &Path {
        self.series.as_ref().map_or(&self.path, |series| &series.path)
    }

    fn of_folder(folder: &Path, reading: &TagReading) -> Result<Self, InputError> {
        let entries = fs::read_dir(folder)
            .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
        let entries: Vec<PathBuf> = entries.map_err(|error| Cause::Io(error).at(folder))?;
        let progress = TagProgress::default();
        if entries.iter().any(|path| idq::is_channel_name(path)) {
            let other_format = |head: &[u8], name: &Path| {
                let format = detect::recognise(head, name).ok().flatten();
                format.filter(|&format| format != TagFormat::Idq).map(TagFormat::name)
            };
            let period = reading.reference_period;
            let channels = idq::Channels::open(folder, entries, period, other_format, &progress)?;
            let unit = Some(TimeUnit::PICOSECOND);
            let mut tags = Self::new(TagFormat::Idq, unit, folder, Box::new(channels));
            tags.note_unused(reading);
            return Ok(Self { progress, ..tags });
        }
        let (series, first) = Series::open(folder, entries, reading, &progress)?;
        let tags = Self::parse(first, folder, reading).map_err(|fault| fault.at(&series.path))?;
        // Each such file has a channel of its own, so none goes on from another.
        if tags.format == TagFormat::Idq {
            return Err(tags.fault(TagsError::Folder));
        }
        Ok(Self { progress, series: Some(Box::new(series)), ..tags })
    }

    fn new(
        format: TagFormat,
        unit: Option<TimeUnit>,
        path: &Path,
        records: Box<dyn Records + 'a>,
    ) -> Self {
        Self {
            format,
            unit,
            path: path.into(),
            records,
            wrapping: Wrapping::default(),
            series: None,
            progress: TagProgress::default(),
            ledger: Ledger::default(),
            on_restarts: None,
        }
    }

    fn close(&self, chunk: &Chunk) -> (Account, Vec<Finding>) {
        let mut ledger = self.ledger.clone();
        if let Some(series) = &self.series {
            series.enter(chunk.tally.clone(), self.format, &mut ledger);
            self.records.enter_rest(&mut ledger);
            return ledger.close(&self.path);
        }
        if chunk.tally.read > 0 {
            ledger.enter(chunk.tally.clone());
        }
        self.records.enter_rest(&mut ledger);
        self.wrapping.around(ledger, None).close(&self.path)
    }

    /// Notes each option that has no effect on this file. That is no error, because one option
    /// serves both sides, and only one of their files may need it.
    fn note_unused(&mut self, reading: &TagReading) {
        let numbers_pulses = self.format == TagFormat::Table && self.records.clock() != Clock::Free;
        let flags = [
            (SettingName("time_unit"), reading.unit.is_some() && reading.unit != self.unit),
            (SettingName("tag_format"), reading.format.is_some_and(|format| format != self.format)),
            (
                SettingName("tag_columns"),
                reading.columns.is_some() && self.format != TagFormat::Table,
            ),
            (
                SettingName("reference_period_ns"),
                reading.reference_period.is_some()
                    && self.format != TagFormat::Idq
                    && !numbers_pulses,
            ),
        ];
        for (flag, _) in flags.into_iter().filter(|&(_, is_unused)| is_unused) {
            let format = self.format.name();
            self.ledger.raise(
                Code::InputNote,
                format!("it was read as {format}, on which {flag} has no effect"),
            );
        }
    }

    fn parse(opened: Opened<'a>, path: &Path, reading: &TagReading) -> Result<Self, Fault> {
        let format = match reading.format {
            Some(format) => detect::check(format, &opened.head, &opened.name)?,
            None if reading.columns.is_some() => TagFormat::Table,
            None => detect::detect(&opened.head, &opened.name)?,
        };
        let wrapping = opened.wrapping.clone();
        let (records, unit) = open_records(opened, format, reading)?;
        if format == TagFormat::Table && reading.unit.is_some_and(|given| unit != Some(given)) {
            return Err(TagsError::OtherUnit.into());
        }
        let on_restarts =
            Some(if reading.mapped.is_empty() { OnRestarts::Warn } else { OnRestarts::Refuse });
        let mut tags = Self { wrapping, on_restarts, ..Self::new(format, unit, path, records) };
        tags.note_unused(reading);
        Ok(tags)
    }
}

/// Opens the records of a file in `format`. Also gives the unit of time, if the format, the file or
/// the user has stated it.
fn open_records<'a>(
    opened: Opened<'a>,
    format: TagFormat,
    reading: &TagReading,
) -> Result<(Box<dyn Records + 'a>, Option<TimeUnit>), Fault> {
    let tick = reading.unit.unwrap_or(TimeUnit::PICOSECOND);
    let qcrypto = |opened: Opened<'a>, form: qcrypto::Form| {
        let first_words =
            Zeroizing::new(form.words(&opened.head, Decoder::new(&opened.head[..]).peek()?));
        Ok((qcrypto::open(opened.into_reader(), form, &first_words), Some(TimeUnit::QCRYPTO)))
    };
    match format {
        TagFormat::Table => {
            let coarse_columns = opened.coarse_columns.clone();
            table::open(opened.into_reader(), reading, &coarse_columns)
        }
        TagFormat::Ptu => {
            ptu::open(opened.into_reader()).map(|(records, unit)| (records, Some(unit)))
        }
        TagFormat::PicoHarp => {
            let tick = reading.unit.unwrap_or(TimeUnit::PICOHARP);
            Ok((ptu::bare(opened.into_reader(), RecordLayout::PicoHarp300, tick), Some(tick)))
        }
        TagFormat::HydraHarp => {
            Ok((ptu::bare(opened.into_reader(), RecordLayout::Later, tick), Some(tick)))
        }
        TagFormat::Qcrypto => qcrypto(opened, qcrypto::Form::Binary),
        TagFormat::QcryptoLegacy => qcrypto(opened, qcrypto::Form::Legacy),
        TagFormat::QcryptoHex => qcrypto(opened, qcrypto::Form::Hex),
        TagFormat::QcryptoHalves => qcrypto(opened, qcrypto::Form::HexHalves),
        TagFormat::Swabian => {
            Ok((binary::swabian(opened.into_reader()), Some(TimeUnit::PICOSECOND)))
        }
        TagFormat::Qutools => Ok((binary::qutools(opened.into_reader(), true, tick)?, Some(tick))),
        TagFormat::QutoolsRaw => {
            Ok((binary::qutools(opened.into_reader(), false, tick)?, reading.unit))
        }
        TagFormat::QutoolsCompressed => {
            Ok((binary::qutools_compressed(opened.into_reader(), tick)?, Some(tick)))
        }
        TagFormat::Idq => {
            Ok((idq::file(opened, reading.reference_period)?, Some(TimeUnit::PICOSECOND)))
        }
    }
}
