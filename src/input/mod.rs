//! Reading sifted bits and events from files, folders and pipes.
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
mod folder;
mod format;
mod heading;
mod hex;
mod layout;
mod npy;
mod pair;
mod parsed;
mod part;
mod qcrypto;
mod stream;
#[cfg(test)]
mod tests;
mod text;

use std::fs::{self, File};
use std::io::Read;
use std::path::Path;

use crate::events::{LASER_WARNING, Raw, Side};
pub(crate) use csv::Columns;
use csv::Table;
pub(crate) use decode::decode_text;
pub(crate) use error::InputError;
use error::{Cause, Fault};
use folder::Folder;
pub(crate) use folder::epoch_of;
pub(crate) use format::Format;
pub(crate) use pair::read_pair;
use parsed::Parsed;
use part::Part;
use stream::{Chunks, Meter};

/// How to read one party's input.
#[derive(Debug, Clone, Default)]
pub(crate) struct Reading {
    /// Detected, if there is neither this nor a column map.
    pub(crate) format: Option<Format>,
    pub(crate) columns: Option<Columns>,
    pub(crate) side: Side,
}

/// One party's sifted bits or events.
#[derive(Debug)]
pub(crate) struct Input {
    pub(crate) raw: Raw,
    /// The format that was named or detected.
    pub(crate) format: Format,
    /// Sentences for the user, most naming their file.
    pub(crate) warnings: Vec<String>,
    /// The epochs or key records that it was joined from.
    parts: Vec<Part>,
    /// The columns of events, until their warnings have been given.
    table: Option<Table>,
}

/// Reads a file, a pipe or a folder of qcrypto epochs.
///
/// `progress` gets the bytes read and their total, which is 0 where a pipe leaves it unknown.
pub(crate) fn read(
    path: &Path,
    reading: &Reading,
    progress: &mut dyn FnMut(u64, u64),
) -> Result<Input, InputError> {
    let source = Source::find(path, reading.format)?;
    let mut meter = Meter::new(source.size(), progress);
    let input = source.load(path, reading, &mut meter)?;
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
    fn find(path: &Path, format: Option<Format>) -> Result<Self, InputError> {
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

    fn load(self, path: &Path, reading: &Reading, meter: &mut Meter) -> Result<Input, InputError> {
        let size = self.size();
        let Self::Folder(folder) = self else {
            let file = File::open(path).map_err(|error| Cause::Io(error).at(path))?;
            return read_stream(meter.watch(file), path, size, reading);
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
        let gap =
            (format == Format::Qcrypto).then(|| qcrypto::gap_warning(&parsed.parts)).flatten();
        let named = parsed.warnings.iter().chain(&gap).map(|w| format!("{}: {w}", path.display()));
        let warnings = raw.check(side)?.map(String::from).into_iter().chain(named).collect();
        Ok(Self { raw, format, warnings, parts: parsed.parts, table: None })
    }

    /// These wait until it is known which columns the other side reads.
    fn with_column_warnings(mut self, path: &Path, side: Side) -> Self {
        let Some(table) = self.table.take() else { return self };
        let laser = LASER_WARNING.to_owned();
        if table.suggests_laser(side) && !self.warnings.contains(&laser) {
            self.warnings.insert(0, laser);
        }
        self.warnings.extend(table.warnings(side).map(|w| format!("{}: {w}", path.display())));
        self
    }
}

/// Detects and parses one stream. Of `name` only the extension matters.
fn parse(
    mut reader: impl Read,
    name: &Path,
    size: Option<u64>,
    reading: &Reading,
) -> Result<(Format, Parsed, Option<Table>), Fault> {
    let mut start = Chunks::new(&mut reader);
    start.next()?;
    let head = start.into_last();
    if head.is_empty() {
        return Err(Cause::Empty.into());
    }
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

    // A terminal or a reopened pipe can give more after its end, so a short head is all there is.
    let rest = reader.take(if head.len() < stream::CHUNK { 0 } else { u64::MAX });
    let (reader, mut table) = (head.chain(rest), None);
    match format {
        Format::Text => text::parse(reader, &mut out),
        Format::Packed => binary::parse_packed(reader, &mut out),
        Format::PackedLsb => binary::parse_packed_lsb(reader, &mut out),
        Format::Bytes => binary::parse_bytes(reader, &mut out),
        Format::Hex => hex::parse(reader, &mut out),
        Format::Npy => npy::parse(reader, &mut out),
        Format::Qcrypto => qcrypto::parse(reader, &mut out).map(drop),
        Format::Ait => ait::parse(reader, &mut out),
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
