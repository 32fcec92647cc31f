//! Reads sifted bits, events and time tags from files, folders and pipes.
//!
//! A misread file looks like a QBER of 50% and costs the block, so whatever could be read in two
//! ways is refused. Everything that is read is either used, or counted in the input's account under
//! a named reason. No error or warning quotes a file's content, except for its columns' names.

mod account;
mod ait;
mod bases;
mod binary;
mod comments;
mod containers;
mod converted;
mod csv;
mod decode;
mod detect;
mod error;
mod events;
mod folder;
mod format;
mod guess;
mod heading;
mod hex;
mod layout;
mod lines;
mod names;
mod npy;
mod origin;
mod pair;
mod parsed;
mod part;
mod qcrypto;
mod spelling;
mod stream;
pub mod tags;
mod tags_error;
#[cfg(test)]
mod tests;
mod text;
mod unpack;

use std::fs;
use std::io::Read;
use std::path::Path;

use account::{Ledger, listed, quoted};
pub use bases::{Bases, read_bases};
use comments::Variables;
pub use converted::{write_converted_packed, write_converted_table};
use csv::Table;
pub use csv::{BasisLabels, ColumnMapError, Columns, InvalidBasisLabels};
use decode::Decoder;
pub use decode::decode_text;
pub use error::InputError;
use error::{Cause, Fault};
pub use events::write_events;
use folder::Folder;
pub use folder::epoch_of;
pub use format::Format;
pub use origin::Origin;
pub use pair::read_pair;
use parsed::Parsed;
use part::Part;
use qdistill_core::events::{LASER_WARNING, Raw, Side, Sieve};
use qdistill_core::proto::Account;
use qdistill_core::secrecy::{Code, Finding};
use stream::Meter;
pub(crate) use tags_error::TagsError;
use unpack::{Opened, Wanted, Wrapping};

const CONVERTED_WARNING: &str = "it is marked as made from time tags. Events do not keep the times that \
    the rule for time tags needs, so eps_sec is not established: distill the time tags themselves. Make a key from \
    the tags or from the events, but never from both";

/// How to read one party's input.
#[derive(Debug, Clone, Default)]
pub struct Reading {
    /// The format is detected if there is neither this nor a column map.
    pub format: Option<Format>,
    pub columns: Option<Columns>,
    pub basis_labels: Option<BasisLabels>,
    pub side: Side,
    /// For Alice's events, once Bob's are known: which to keep of a long list. It may then be of any length.
    pub sieve: Option<Sieve>,
}

/// One party's sifted bits or events as they were read from a file, and how they were read.
#[derive(Debug)]
pub struct FileData {
    pub raw: Raw,
    /// The format that was named or detected.
    pub format: Format,
    /// The containers that were opened to reach the data, such as gzip.
    pub layers: Vec<&'static str>,
    /// For each column of a table: the field that was read from it, if any, and its title.
    pub columns: Vec<(Option<&'static str>, String)>,
    /// Whether the file is marked as made from time tags. A finding then voids secrecy.
    pub is_from_time_tags: bool,
    /// What the reader has noticed. Most of the messages name the file.
    pub findings: Vec<Finding>,
    pub account: Account,
}

/// An input whose account is still open, since the other side may read more of the same file.
struct Draft {
    raw: Raw,
    format: Format,
    ledger: Ledger,
    wrapping: Wrapping,
    /// The epochs or key records that it was joined from.
    parts: Vec<Part>,
    table: Option<Table>,
    is_from_time_tags: bool,
}

/// Reads a file, a pipe or a folder of qcrypto epochs.
///
/// `progress` gets the bytes read and their total, which is 0 where a pipe leaves it unknown.
pub fn read(
    origin: impl Into<Origin>,
    reading: &Reading,
    progress: &mut dyn FnMut(u64, u64),
) -> Result<FileData, InputError> {
    let origin = origin.into();
    let source = PathKind::find(&origin, reading.format)?;
    let path = &origin.path;
    let mut meter = Meter::new(source.size(), progress);
    source.load(&origin, reading, &mut meter)?.close_alone(path, reading.side)
}

/// Reads a stream that is already open. `path` gives the extension, and names the stream in
/// messages.
pub fn read_stream(
    reader: impl Read,
    path: &Path,
    size: Option<u64>,
    reading: &Reading,
) -> Result<FileData, InputError> {
    Draft::read(reader, path, size, reading)?.close_alone(path, reading.side)
}

/// What a path leads to.
enum PathKind {
    File { size: u64 },
    Pipe,
    Folder(Box<Folder>),
}

impl PathKind {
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
            None | Some(Format::Qcrypto) => Folder::list(path).map(Box::new).map(Self::Folder),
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
    ) -> Result<Draft, InputError> {
        let path = &origin.path;
        let size = self.size();
        let Self::Folder(folder) = self else {
            let mut read =
                |reading: &Reading| Draft::read(meter.watch(origin.open()?), path, size, reading);
            // Rows that are out of order can be sorted only while all are held.
            let sieve = reading.sieve.clone().map(Sieve::as_last_resort);
            let holding_all = Reading { sieve, ..reading.clone() };
            let is_table = reading.format.is_none_or(|format| format == Format::Csv)
                && path.extension().is_none_or(|extension| extension != "events");
            return match read(if size.is_none() && is_table { &holding_all } else { reading }) {
                Err(error) if error.is_of_late_row() && size.is_some() => read(&holding_all),
                draft => draft,
            };
        };
        Draft::new(folder.read(meter)?, Format::Qcrypto, reading.side)
            .map_err(|cause| cause.at(path))
    }
}

#[cfg(test)]
impl FileData {
    /// The messages of its findings.
    pub(crate) fn warnings(&self) -> Vec<String> {
        self.findings.iter().map(|finding| finding.message.clone()).collect()
    }
}

impl Draft {
    fn read(
        reader: impl Read,
        path: &Path,
        size: Option<u64>,
        reading: &Reading,
    ) -> Result<Self, InputError> {
        parse(reader, path, size, reading).map_err(|fault| fault.at(path))
    }

    fn new(parsed: Parsed, format: Format, side: Side) -> Result<Self, Cause> {
        let Parsed { bits, events, mut ledger, parts, is_from_time_tags, .. } = parsed;
        let raw = match events {
            Some(events) => Raw::Events(events),
            None if bits.len() == 0 && format == Format::Qcrypto => return Err(Cause::EmptyEpoch),
            None if bits.len() == 0 => return Err(Cause::Empty),
            None => bits.finish().into(),
        };
        if let (true, Some((before, after))) = (side.forbids_gaps, Part::first_gap(&parts)) {
            return Err(Cause::Gap(before, after));
        }
        let noun = if format == Format::Ait { "key IDs" } else { "epochs" };
        if let Some(warning) = Part::gap_warning(&parts, noun) {
            ledger.raise(Code::Gap, warning);
        }
        if is_from_time_tags {
            ledger.raise(Code::NoRule, CONVERTED_WARNING);
        }
        raw.check(side)?;
        Ok(Self {
            raw,
            format,
            ledger,
            wrapping: Wrapping::default(),
            parts,
            table: None,
            is_from_time_tags,
        })
    }

    /// Takes the first column, which has no name, for the index.
    fn use_unnamed_index(&mut self) {
        if let Some(events) = self.table.as_mut().and_then(Table::take_unnamed_index) {
            self.raw = Raw::Events(events);
        }
    }

    /// Closes the account of an input that is read without the other side's.
    fn close_alone(mut self, path: &Path, side: Side) -> Result<FileData, InputError> {
        if self.table.as_ref().is_some_and(Table::has_unnamed_index) {
            self.use_unnamed_index();
        }
        if let Some(table) = &self.table {
            table.check_order(None).map_err(|cause| cause.at(path))?;
        }
        Ok(self.close(path, side))
    }

    fn close(mut self, path: &Path, side: Side) -> FileData {
        if let Some(table) = &self.table {
            table.enter(side, &mut self.ledger);
        }
        let (account, mut findings) = self.wrapping.around(self.ledger, Some(side)).close(path);
        let has_intensities = self.raw.check(side).is_ok_and(|warning| warning.is_some());
        if has_intensities || findings.iter().any(|finding| finding.code == Code::UndeclaredLaser) {
            findings.insert(0, Code::UndeclaredLaser.because(LASER_WARNING));
        }
        FileData {
            raw: self.raw,
            format: self.format,
            layers: self.wrapping.layers,
            columns: self.table.as_ref().map(Table::columns).unwrap_or_default(),
            is_from_time_tags: self.is_from_time_tags,
            findings,
            account,
        }
    }
}

/// Detects and parses one stream. Of `name` only the extension matters.
fn parse(
    reader: impl Read,
    name: &Path,
    size: Option<u64>,
    reading: &Reading,
) -> Result<Draft, Fault> {
    let columns = reading.columns.clone().unwrap_or_default().wanted(reading.side.sends);
    let wanted = Wanted { is_table: reading.columns.is_some(), ..Wanted::table(&columns) };
    let opened = Opened::new(reader, name, size, wanted)?;
    if let Some(format) = tags::recognise(&opened.head, &opened.name)? {
        return Err(Cause::Tags(format.name()).into());
    }
    let name = &opened.name.clone();
    let size = opened.size;
    let wrapping = opened.wrapping.clone();
    let (head, reader) = opened.split();
    Variables::default().note_all(Decoder::new(&head[..]).peek()?)?;
    let format = match (reading.format, &reading.columns) {
        (None | Some(Format::Csv), Some(_)) => Format::Csv,
        (Some(format), Some(_)) => return Err(Cause::ColumnsWithout(format).into()),
        (Some(format), None) => format,
        (None, None) => detect::detect(&head, name)?,
    };
    match &wrapping.arrays_read()[..] {
        _ if format == Format::Csv => {}
        [] => {}
        [name] => names::check_name(name)?,
        arrays @ [first, ..] => {
            let first = quoted(first).replace('"', "");
            return Err(Cause::SeveralArrays { names: listed(arrays), first }.into());
        }
    }
    let mut out = Parsed::for_file(format, size)?;
    if matches!(format, Format::Packed | Format::PackedLsb) {
        detect::check_packed(&head, size)?;
    }
    if let Some(warning) = detect::misread_warning(&head, format) {
        out.ledger.raise(Code::DoubtfulLayout, warning);
    }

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
        Format::Events => events::parse(reader, reading.sieve.clone(), &mut out),
        Format::Csv => csv::parse(reader, reading, &mut out).map(|read| table = Some(read)),
    }?;
    if format == Format::Hex {
        let size = out.bits.len() as u64 / 8;
        let looks_like_text =
            || detect::misread_warning(&head, format).map(|_| Cause::OtherFormat(Format::Text));
        detect::check_packed(&out.bits.head(detect::SAMPLE_BYTES), Some(size))
            .map_err(|cause| looks_like_text().unwrap_or_else(|| Cause::InHex(Box::new(cause))))?;
    }
    Ok(Draft { wrapping, table, ..Draft::new(out, format, reading.side)? })
}
