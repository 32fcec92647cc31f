//! Reading sifted bits and events from files, folders and pipes.
//!
//! A misread file looks like a 50% error rate and costs the block, so whatever could be read in
//! two ways is refused. No error or warning quotes a file's content.

mod ait;
mod binary;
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
mod qcrypto;
mod stream;
#[cfg(test)]
mod tests;
mod text;

use std::fs::{self, File};
use std::io::Read;
use std::path::Path;
use std::{panic, thread};

use crate::events::{Mismatch, Raw, Side};
pub(crate) use csv::Columns;
pub(crate) use error::InputError;
use error::{Cause, Fault};
use folder::Folder;
pub(crate) use folder::epoch_of;
pub(crate) use format::Format;
use stream::{Chunks, Meter, Parsed, Part};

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
    source.load(path, reading, &mut meter)
}

/// Reads both parties' bits, detecting each side by itself, and checks that they line up.
///
/// Of two qcrypto folders only the common epochs are read. `progress` covers both sides together.
pub(crate) fn read_pair(
    alice: &Path,
    bob: &Path,
    [alices, bobs]: [Reading; 2],
    progress: &mut dyn FnMut(u64, u64),
) -> Result<(Input, Input), InputError> {
    let mut sources = (Source::find(alice, alices.format)?, Source::find(bob, bobs.format)?);
    if let (Source::Folder(ours), Source::Folder(theirs)) = &mut sources {
        folder::keep_common(ours, theirs)?;
    }
    let same_columns = alices.columns == bobs.columns;
    let total = sources.0.size().zip(sources.1.size()).map(|(a, b)| a.saturating_add(b));
    let mut meter = Meter::new(total, progress);
    let (first, mut second) = if let (Source::Pipe, Source::Pipe) = sources {
        // One program may feed both pipes in any order, so neither may wait for the other.
        let path = bob.to_owned();
        let other = thread::spawn(move || {
            Source::Pipe.load(&path, &bobs, &mut Meter::new(None, &mut |_, _| ()))
        });
        let first = sources.0.load(alice, &alices, &mut meter)?;
        (first, other.join().unwrap_or_else(|payload| panic::resume_unwind(payload))?)
    } else {
        (sources.0.load(alice, &alices, &mut meter)?, sources.1.load(bob, &bobs, &mut meter)?)
    };
    check_aligned(&first, &second, bob).map_err(|cause| cause.at(alice))?;
    if same_columns
        && fs::canonicalize(alice).is_ok_and(|a| fs::canonicalize(bob).is_ok_and(|b| a == b))
    {
        second.warnings.push(format!("{}: both sides are this one file", bob.display()));
    }
    Ok((first, second))
}

/// Reads what is already open. `path` gives the extension and names it in messages.
pub(crate) fn read_stream(
    reader: impl Read,
    path: &Path,
    size: Option<u64>,
    reading: &Reading,
) -> Result<Input, InputError> {
    let (format, parsed) = parse(reader, path, size, reading).map_err(|fault| fault.at(path))?;
    Input::new(parsed, format, path, reading.side).map_err(|cause| cause.at(path))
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
            None if parsed.bits.len() == 0 => return Err(Cause::Empty),
            None => parsed.bits.finish().into(),
        };
        let named = parsed.warnings.iter().map(|w| format!("{}: {w}", path.display()));
        let warnings = raw.check(side)?.map(String::from).into_iter().chain(named).collect();
        Ok(Self { raw, format, warnings, parts: parsed.parts })
    }
}

/// Detects and parses one stream. Of `name` only the extension matters.
fn parse(
    mut reader: impl Read,
    name: &Path,
    size: Option<u64>,
    reading: &Reading,
) -> Result<(Format, Parsed), Fault> {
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
    out.warnings.extend(detect::doubt(&head, format));

    // A terminal or a reopened pipe can give more after its end, so a short head is all there is.
    let rest = reader.take(if head.len() < stream::CHUNK { 0 } else { u64::MAX });
    let reader = head.chain(rest);
    match format {
        Format::Text => text::parse(reader, &mut out),
        Format::Packed => binary::parse_packed(reader, &mut out),
        Format::PackedLsb => binary::parse_packed_lsb(reader, &mut out),
        Format::Bytes => binary::parse_bytes(reader, &mut out),
        Format::Hex => hex::parse(reader, &mut out),
        Format::Npy => npy::parse(reader, &mut out),
        Format::Qcrypto => qcrypto::parse(reader, &mut out).map(drop),
        Format::Ait => ait::parse(reader, &mut out),
        Format::Csv => csv::parse(reader, reading).map(|events| out.events = Some(events)),
    }?;
    Ok((format, out))
}

fn check_aligned(ours: &Input, theirs: &Input, bob_path: &Path) -> Result<(), Cause> {
    let other = bob_path.to_owned();
    if [ours, theirs].iter().any(|input| input.format == Format::Csv) {
        let mut mismatch = Mismatch::of_shapes(ours.raw.shape(), theirs.raw.shape());
        if let (None, Raw::Events(sent), Raw::Events(detected)) = (mismatch, &ours.raw, &theirs.raw)
        {
            mismatch = Mismatch::of_events(sent, detected);
        }
        return mismatch.map_or(Ok(()), |mismatch| Err(Cause::Unpaired { other, mismatch }));
    }
    if ours.format == theirs.format {
        let unit = if ours.format == Format::Ait { "key" } else { "epoch" };
        if let Some((&ours, &theirs)) = ours.parts.iter().zip(&theirs.parts).find(|(a, b)| a != b) {
            return Err(Cause::Parts { unit, ours, other, theirs });
        }
    }
    let (bits, other_bits) = (ours.raw.len(), theirs.raw.len());
    if bits == other_bits {
        return Ok(());
    }
    let longer = if bits > other_bits { ours } else { theirs };
    let padded = longer.format.is_packed() && bits.div_ceil(8) == other_bits.div_ceil(8);
    let advice = if padded {
        "a packed file is padded to whole bytes, so save both sides in the same format"
    } else {
        "both sides must hold the same sifted positions"
    };
    let formats = (ours.format, theirs.format);
    Err(Cause::Lengths { bits, other, other_bits, formats, advice })
}
