//! Reading time tags, a chunk at a time. Times become whole picoseconds.

mod binary;
mod detect;
mod idq;
mod ptu;
mod records;
#[cfg(test)]
mod tests;
mod text;
mod unit;

use std::io::Read;
use std::path::{Path, PathBuf};

pub(crate) use binary::INGEST_BYTES;
pub(crate) use detect::TagFormat;
pub(super) use detect::recognise;
use records::Records;
pub(crate) use records::{Chunk, Tag};
pub(crate) use text::TagColumns;
pub(crate) use unit::TimeUnit;

use super::unpack::{Opened, Wanted};
use super::{Cause, Fault, InputError, Origin, TagsError};
use crate::proto::Account;
use crate::secrecy::Finding;

/// How to read one party's tags.
#[derive(Debug, Clone, Default)]
pub(crate) struct TagReading {
    pub(crate) format: Option<TagFormat>,
    /// For a file that does not say.
    pub(crate) unit: Option<TimeUnit>,
    pub(crate) columns: Option<TagColumns>,
    /// In picoseconds, for times that count from a reference signal.
    pub(crate) reference_period: Option<i64>,
    /// The channels that the user's map names, if there is one.
    #[allow(dead_code, reason = "no reader asks for them yet")]
    pub(crate) mapped: Vec<i16>,
}

/// An open file of tags.
pub(crate) struct Tags<'a> {
    pub(crate) format: TagFormat,
    /// What was opened to get at them, such as gzip.
    pub(crate) layers: Vec<&'static str>,
    /// `None` if neither the file nor the user has said. The times are then ticks.
    pub(crate) unit: Option<TimeUnit>,
    path: PathBuf,
    records: Box<dyn Records + 'a>,
}

impl<'a> Tags<'a> {
    /// A file, a pipe, or a folder with a file for each channel.
    pub(crate) fn open(
        origin: impl Into<Origin>,
        reading: &TagReading,
    ) -> Result<Self, InputError> {
        let origin = origin.into();
        let path = &origin.path;
        if origin.contents.is_none() && path.is_dir() {
            let records = Box::new(
                idq::Channels::open(path, reading.reference_period)
                    .map_err(|cause| cause.at(path))?,
            );
            let (format, unit) = (TagFormat::Idq, Some(TimeUnit::PICOSECOND));
            return Ok(Self { format, layers: Vec::new(), unit, path: path.into(), records });
        }
        Self::of_stream(origin.open()?, path, reading)
    }

    /// `path` gives the extension, and names it in messages.
    pub(crate) fn of_stream(
        reader: impl Read + 'a,
        path: &Path,
        reading: &TagReading,
    ) -> Result<Self, InputError> {
        Self::parse(reader, path, reading).map_err(|fault| fault.at(path))
    }

    /// The form that `Ingest` takes, of a tagger that lost tags in so many `gaps`.
    pub(crate) fn of_ingest(bytes: &'a [u8], gaps: u64) -> Self {
        let (format, unit) = (TagFormat::Table, Some(TimeUnit::PICOSECOND));
        Self {
            format,
            layers: Vec::new(),
            unit,
            path: "the batch".into(),
            records: binary::ingest(bytes, gaps),
        }
    }

    /// Refuses a file whose times have no unit.
    pub(crate) fn with_unit(self) -> Result<Self, InputError> {
        if self.unit.is_some() { Ok(self) } else { Err(self.fault(TagsError::NoUnit)) }
    }

    /// Replaces the chunk's tags by the next ones, and says whether the file goes on.
    pub(crate) fn read(&mut self, chunk: &mut Chunk) -> Result<bool, InputError> {
        chunk.tags.clear();
        self.read_more(chunk)
    }

    /// As [`Self::read`], but the chunk keeps its tags.
    pub(crate) fn read_more(&mut self, chunk: &mut Chunk) -> Result<bool, InputError> {
        self.records.read(chunk).map_err(|fault| fault.at(&self.path))
    }

    /// What became of the file's records, once all of them have been read into `chunk`.
    #[allow(dead_code, reason = "no report asks for it yet")]
    pub(crate) fn account(&self, _chunk: &Chunk) -> Account {
        Account::default()
    }

    /// What the file gives cause to warn of, once all of it has been read into `chunk`.
    #[allow(dead_code, reason = "no report asks for them yet")]
    pub(crate) fn findings(&self, _chunk: &Chunk) -> Vec<Finding> {
        Vec::new()
    }

    pub(crate) fn fault(&self, cause: TagsError) -> InputError {
        Cause::from(cause).at(&self.path)
    }

    fn parse(reader: impl Read + 'a, path: &Path, reading: &TagReading) -> Result<Self, Fault> {
        let column = reading.columns.as_ref().map_or("time", TagColumns::time);
        let opened =
            Opened::new(reader, path, None, Wanted { is_table: true, column: Some(column) })?;
        let format = match reading.format {
            Some(format) => format,
            None if reading.columns.is_some() => TagFormat::Table,
            None => detect::detect(&opened.head, &opened.name)?,
        };
        let (layers, name, reader) =
            (opened.layers.clone(), opened.name.clone(), opened.into_reader());
        let tick = reading.unit.unwrap_or(TimeUnit::PICOSECOND);
        let (records, unit) = match format {
            TagFormat::Table => text::table(reader, reading)?,
            TagFormat::Ptu => ptu::open(reader).map(|(records, unit)| (records, Some(unit)))?,
            TagFormat::QcryptoHex | TagFormat::QcryptoHalves => {
                (text::hex(reader, format == TagFormat::QcryptoHalves), Some(TimeUnit::QCRYPTO))
            }
            TagFormat::Qcrypto | TagFormat::QcryptoLegacy => (
                binary::qcrypto(reader, format == TagFormat::QcryptoLegacy),
                Some(TimeUnit::QCRYPTO),
            ),
            TagFormat::Swabian => (binary::swabian(reader), Some(TimeUnit::PICOSECOND)),
            TagFormat::Qutools => (binary::qutools(reader, true, tick)?, Some(tick)),
            TagFormat::QutoolsRaw => (binary::qutools(reader, false, tick)?, reading.unit),
            TagFormat::QutoolsCompressed => (binary::qutools_compressed(reader, tick)?, Some(tick)),
            TagFormat::Idq => {
                (idq::file(reader, &name, reading.reference_period)?, Some(TimeUnit::PICOSECOND))
            }
        };
        // One flag serves both sides, and only one of their files may need it.
        if format == TagFormat::Table && reading.unit.is_some_and(|given| unit != Some(given)) {
            return Err(TagsError::OtherUnit.into());
        }
        Ok(Self { format, layers, unit, path: path.into(), records })
    }
}
