//! Reading sifted bits, events and time tags from files, folders and pipes.
//!
//! A misread file looks like a 50% error rate and costs the block, so whatever could be read in
//! two ways is refused. No error or warning quotes a file's content, but for its columns' names.

mod ait;
mod binary;
mod containers;
mod csv;
mod decode;
mod detect;
mod error;
mod events;
mod folder;
mod format;
mod heading;
mod hex;
mod layout;
mod npy;
mod origin;
mod pair;
mod parsed;
mod part;
mod qcrypto;
mod stream;
pub(crate) mod tags;
mod tags_error;
#[cfg(test)]
mod tests;
mod text;
mod unpack;

use std::fs;
use std::io::Read;
use std::path::Path;

use crate::events::{LASER_WARNING, Raw, Side};
use crate::proto::Account;
use crate::secrecy::{Code, Finding};
use csv::Table;
pub(crate) use csv::{BasisLabels, Columns};
pub(crate) use decode::decode_text;
pub(crate) use error::InputError;
use error::{Cause, Fault};
pub(crate) use events::write_events;
use folder::Folder;
pub(crate) use folder::epoch_of;
pub(crate) use format::Format;
pub(crate) use origin::Origin;
pub(crate) use pair::read_pair;
use parsed::Parsed;
use part::Part;
use stream::Meter;
pub(crate) use tags_error::TagsError;
use unpack::{Opened, Wanted};

/// How to read one party's input.
#[derive(Debug, Clone, Default)]
pub(crate) struct Reading {
    /// Detected, if there is neither this nor a column map.
    pub(crate) format: Option<Format>,
    pub(crate) columns: Option<Columns>,
    pub(crate) basis_labels: Option<BasisLabels>,
    pub(crate) side: Side,
}

/// One party's sifted bits or events.
#[derive(Debug)]
pub(crate) struct Input {
    pub(crate) raw: Raw,
    /// The format that was named or detected.
    pub(crate) format: Format,
    /// What was opened to get at it, such as gzip.
    pub(crate) layers: Vec<&'static str>,
    /// Of a table: each field that was read, or `None`, with the title of its column.
    pub(crate) columns: Vec<(Option<&'static str>, String)>,
    /// Most of their messages name the file.
    pub(crate) findings: Vec<Finding>,
    pub(crate) account: Account,
    /// The epochs or key records that it was joined from.
    parts: Vec<Part>,
    /// The columns of events, until their warnings have been given.
    table: Option<Table>,
}

/// Reads a file, a pipe or a folder of qcrypto epochs.
///
/// `progress` gets the bytes read and their total, which is 0 where a pipe leaves it unknown.
pub(crate) fn read(
    origin: impl Into<Origin>,
    reading: &Reading,
    progress: &mut dyn FnMut(u64, u64),
) -> Result<Input, InputError> {
    let origin = origin.into();
    let (source, path) = (Source::find(&origin, reading.format)?, &origin.path);
    let mut meter = Meter::new(source.size(), progress);
    let mut input = source.load(&origin, reading, &mut meter)?;
    if input.table.as_ref().is_some_and(Table::has_hidden_index) {
        input.use_hidden_index();
    }
    if let Some(table) = &input.table {
        table.check_order(None).map_err(|cause| cause.at(path))?;
    }
    Ok(input.with_column_warnings(path, reading.side))
}

/// Reads what is already open. `path` gives the extension and names it in messages.
pub(crate) fn read_stream(
    reader: impl Read,
    path: &Path,
    size: Option<u64>,
    reading: &Reading,
) -> Result<Input, InputError> {
    let (format, parsed, table) =
        parse(reader, path, size, reading).map_err(|fault| fault.at(path))?;
    let input = Input::new(parsed, format, path, reading.side).map_err(|cause| cause.at(path))?;
    Ok(Input { table, ..input })
}

/// What a path leads to.
enum Source {
    File { size: u64 },
    Pipe,
    Folder(Folder),
}

impl Source {
    fn find(
        Origin { path, contents }: &Origin,
        format: Option<Format>,
    ) -> Result<Self, InputError> {
        if let Some(contents) = contents {
            return Ok(Self::File { size: contents.len() as u64 });
        }
        let metadata = fs::metadata(path).map_err(|error| Cause::Io(error).at(path))?;
        match format {
            _ if metadata.is_file() => Ok(Self::File { size: metadata.len() }),
            _ if !metadata.is_dir() => Ok(Self::Pipe),
            None | Some(Format::Qcrypto) => Folder::list(path).map(Self::Folder),
            Some(_) => Err(Cause::Folder.at(path)),
        }
    }

    fn size(&self) -> Option<u64> {
        match self {
            Self::File { size } => Some(*size),
            Self::Pipe => None,
            Self::Folder(folder) => Some(folder.size()),
        }
    }

    fn load(
        self,
        origin: &Origin,
        reading: &Reading,
        meter: &mut Meter,
    ) -> Result<Input, InputError> {
        let (path, size) = (&origin.path, self.size());
        let Self::Folder(folder) = self else {
            return read_stream(meter.watch(origin.open()?), path, size, reading);
        };
        Input::new(folder.read(meter)?, Format::Qcrypto, path, reading.side)
            .map_err(|cause| cause.at(path))
    }
}

impl Input {
    fn new(parsed: Parsed, format: Format, path: &Path, side: Side) -> Result<Self, Cause> {
        let raw = match parsed.events {
            Some(events) => Raw::Events(events),
            None if parsed.bits.len() == 0 && format == Format::Qcrypto => {
                return Err(Cause::EmptyEpoch);
            }
            None if parsed.bits.len() == 0 => return Err(Cause::Empty),
            None => parsed.bits.finish().into(),
        };
        if let (true, Some((before, after))) = (side.forbids_gaps, Part::first_gap(&parsed.parts)) {
            return Err(Cause::Gap(before, after));
        }
        let gap = Part::gap_warning(
            &parsed.parts,
            if format == Format::Ait { "key IDs" } else { "epochs" },
        );
        let named = |code: Code, text: &String| code.because(format!("{}: {text}", path.display()));
        let laser = raw.check(side)?.map(|text| Code::UndeclaredLaser.because(text));
        let mut findings = Vec::from_iter(laser);
        findings.extend(parsed.warnings.iter().map(|text| named(Code::InputNote, text)));
        findings.extend(gap.iter().map(|text| named(Code::Gap, text)));
        let account = Account::default();
        let (layers, parts) = (parsed.layers, parsed.parts);
        Ok(Self { raw, format, layers, columns: Vec::new(), findings, account, parts, table: None })
    }

    /// The messages of its findings.
    pub(crate) fn warnings(&self) -> Vec<String> {
        self.findings.iter().map(|finding| finding.message.clone()).collect()
    }

    /// Takes the first column, which has no name, for the index.
    fn use_hidden_index(&mut self) {
        if let Some(events) = self.table.as_mut().and_then(Table::take_hidden_index) {
            self.raw = Raw::Events(events);
        }
    }

    /// These wait until it is known which columns the other side reads.
    fn with_column_warnings(mut self, path: &Path, side: Side) -> Self {
        let Some(table) = self.table.take() else { return self };
        self.columns = table.columns();
        let laser = Code::UndeclaredLaser.because(LASER_WARNING);
        if table.suggests_laser(side) && !self.findings.contains(&laser) {
            self.findings.insert(0, laser);
        }
        let named = |text| Code::InputNote.because(format!("{}: {text}", path.display()));
        self.findings.extend(table.warnings(side).map(named));
        self
    }
}

/// Detects and parses one stream. Of `name` only the extension matters.
fn parse(
    reader: impl Read,
    name: &Path,
    size: Option<u64>,
    reading: &Reading,
) -> Result<(Format, Parsed, Option<Table>), Fault> {
    let column = reading.columns.as_ref().map(Columns::bit);
    let opened = Opened::new(reader, name, size, Wanted { is_table: column.is_some(), column })?;
    if let Some(format) = tags::recognise(&opened.head, &opened.name)? {
        return Err(Cause::Tags(format.name()).into());
    }
    let (name, size, layers) = (&opened.name.clone(), opened.size, opened.layers.clone());
    let (head, reader) = opened.split();
    let format = match (reading.format, &reading.columns) {
        (None | Some(Format::Csv), Some(_)) => Format::Csv,
        (Some(format), Some(_)) => return Err(Cause::ColumnsWithout(format).into()),
        (Some(format), None) => format,
        (None, None) => detect::detect(&head, name)?,
    };
    let mut out = Parsed::for_file(format, size)?;
    if matches!(format, Format::Packed | Format::PackedLsb) {
        detect::check_packed(&head, size)?;
    }
    out.warnings.extend(detect::doubt(&head, format));
    out.layers = layers;

    let mut table = None;
    match format {
        Format::Text => text::parse(reader, &mut out).map_err(|fault| text::explain(fault, &head)),
        Format::Packed => binary::parse_packed(reader, &mut out),
        Format::PackedLsb => binary::parse_packed_lsb(reader, &mut out),
        Format::Bytes => binary::parse_bytes(reader, &mut out),
        Format::Hex => hex::parse(reader, &mut out),
        Format::Npy => npy::parse(reader, &mut out),
        Format::Qcrypto => qcrypto::parse_stream(reader, &mut out),
        Format::Ait => ait::parse(reader, &mut out),
        Format::Events => events::parse(reader, &mut out),
        Format::Csv => csv::parse(reader, reading, &mut out).map(|read| table = Some(read)),
    }?;
    if format == Format::Hex {
        let size = out.bits.len() as u64 / 8;
        let looks_like_text =
            || detect::doubt(&head, format).map(|_| Cause::OtherFormat(Format::Text));
        detect::check_packed(&out.bits.head(detect::SAMPLE_BYTES), Some(size))
            .map_err(|cause| looks_like_text().unwrap_or_else(|| Cause::InHex(Box::new(cause))))?;
    }
    Ok((format, out, table))
}
