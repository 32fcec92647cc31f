//! Opening what wraps a file's data: gzip, zip, workbooks, and arrays with several columns.
//!
//! Each becomes a plain stream, which the usual parsers read. Tables become comma-separated text.

mod arrays;
mod budget;
mod choice;
mod grid;
mod gzip;
mod mat;
mod scalar;
mod workbook;
mod wrapping;

use std::io::{self, Cursor, Read};
use std::path::{Path, PathBuf};

use zip::ZipArchive;

use super::account::{Reason, Tally, Unit, listed, quoted};
use super::containers::Container;
use super::stream::{CHUNK, Chunks, for_chunks};
use super::{Cause, containers, npy};
use budget::Budget;
use grid::Grid;
use qdistill_core::bits::WipedBytes;
pub(super) use wrapping::Wrapping;

/// An archive, and the arrays or the sheet in it, are held in memory.
const MAX_HELD_BYTES: u64 = 1 << 30;
const MAX_LAYERS: usize = 3;
/// Room for an array is made at once if it has no more bytes than this, and else as they come.
const TRUSTED_BYTES: u64 = 64 << 20;

/// A zip archive in memory.
struct Archive {
    files: ZipArchive<Cursor<WipedBytes>>,
    budget: Budget,
}

/// A file's data, with its first chunk in hand.
pub(super) struct Opened<'a> {
    pub(super) head: WipedBytes,
    rest: Box<dyn Read + 'a>,
    /// The file's name, of which only the extension matters.
    pub(super) name: PathBuf,
    pub(super) size: Option<u64>,
    pub(super) wrapping: Wrapping,
    /// For a table that was made of arrays, the columns whose floats have too few digits for a
    /// time.
    pub(super) coarse_columns: Vec<usize>,
}

/// A container that can be opened.
#[derive(Clone, Copy)]
enum Layer {
    Gzip,
    Zip,
    Mat,
    Npy,
}

/// What lies within a layer.
enum Inner<'a> {
    File(Box<dyn Read + 'a>),
    /// Comma-separated text, with the indices of its coarse columns.
    Table(Box<dyn Read + 'a>, Vec<usize>),
}

/// Which arrays are to be read as a table.
#[derive(Clone, Copy, Default)]
pub(super) struct Wanted<'a> {
    /// Whether columns are asked for, in which case an array of two dimensions is no mistake.
    pub(super) is_table: bool,
    /// Whether even a plain vector is read as a table, of one column.
    pub(super) takes_vector: bool,
    /// The names of the columns that are read if they are there. The first decides how long the
    /// others must be.
    pub(super) columns: &'a [String],
}

impl<'a> Wanted<'a> {
    pub(super) fn table(columns: &'a [String]) -> Self {
        Self { is_table: true, takes_vector: false, columns }
    }
}

impl<'a> Opened<'a> {
    pub(super) fn new(
        reader: impl Read + 'a,
        name: &Path,
        size: Option<u64>,
        wanted: Wanted,
    ) -> Result<Self, Cause> {
        let budget = Budget::new();
        let reader = Box::new(budget.earn_from(reader));
        let mut opened = Self::start(reader, name.into(), size, Wrapping::default())?;
        while let Some(layer) = Layer::of(&opened.head, wanted) {
            let mut name = opened.name.clone();
            let mut wrapping = opened.wrapping.clone();
            if wrapping.layers.len() >= MAX_LAYERS {
                return Err(Cause::Container("packed too many times over"));
            }
            wrapping.layers.push(layer.name());
            let reader = opened.into_reader();
            let inner = match layer {
                Layer::Gzip => {
                    if name
                        .extension()
                        .is_some_and(|extension| extension.eq_ignore_ascii_case("gz"))
                    {
                        name.set_extension("");
                    }
                    let members = gzip::Members::new(reader, wrapping.padding.clone());
                    Inner::File(Box::new(budget.guard(members)))
                }
                Layer::Zip => {
                    let archive = Archive::open(hold(reader)?, budget.clone())?;
                    unzip(archive, &mut name, &mut wrapping, wanted)?
                }
                Layer::Mat => {
                    let arrays = mat::variables(reader, &budget, &mut wrapping)?;
                    arrays.table(wanted, &mut wrapping)?.into()
                }
                Layer::Npy => arrays::table(reader, &mut wrapping)?.into(),
            };
            opened = match inner {
                Inner::File(file) => Self::start(file, name, None, wrapping)?,
                Inner::Table(text, coarse_columns) => {
                    let opened = Self::start(text, name.with_extension("csv"), None, wrapping)?;
                    return Ok(Self { coarse_columns, ..opened });
                }
            };
        }
        Ok(opened)
    }

    /// All of the data, the head included.
    pub(super) fn into_reader(self) -> impl Read + 'a {
        Cursor::new(self.head).chain(self.rest)
    }

    /// Gives a copy of the head to keep, and a reader of all the data.
    pub(super) fn split(self) -> (WipedBytes, impl Read + 'a) {
        (self.head.to_vec().into(), self.into_reader())
    }

    fn start(
        mut reader: Box<dyn Read + 'a>,
        name: PathBuf,
        size: Option<u64>,
        wrapping: Wrapping,
    ) -> Result<Self, Cause> {
        let mut start = Chunks::new(&mut reader);
        start.next()?;
        let head = start.into_last();
        if head.is_empty() {
            return Err(Cause::Empty);
        }
        // A terminal or a reopened pipe can give more after its end, so a short head is all there is.
        let rest = if head.len() < CHUNK { Box::new(io::empty()) } else { reader };
        Ok(Self { head, rest, name, size, wrapping, coarse_columns: Vec::new() })
    }
}

impl Layer {
    /// The outer layer of a file with this start, if it has one.
    fn of(head: &[u8], wanted: Wanted) -> Option<Self> {
        match containers::recognise(head) {
            Some(Container::Gzip) => Some(Self::Gzip),
            Some(Container::Zip) => Some(Self::Zip),
            Some(Container::Mat) if mat::is_level_5(head) => Some(Self::Mat),
            None if head.starts_with(npy::MAGIC) && arrays::is_table(head, wanted) => {
                Some(Self::Npy)
            }
            _ => None,
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Gzip => "gzip",
            Self::Zip => "zip",
            Self::Mat => "mat",
            Self::Npy => "npy",
        }
    }
}

impl<'a, R: Read + 'a> From<Grid<R>> for Inner<'a> {
    fn from(grid: Grid<R>) -> Self {
        let coarse_columns = grid.coarse_columns();
        Self::Table(Box::new(grid), coarse_columns)
    }
}

impl Archive {
    fn open(bytes: WipedBytes, budget: Budget) -> Result<Self, Cause> {
        // The last record counts the files. Of two with one name, the crate would keep only one.
        let last_record = bytes.windows(22).rfind(|record| record.starts_with(b"PK\x05\x06"));
        let stated = last_record.map_or(0, |record| u16::from_le_bytes([record[10], record[11]]));
        let mut files =
            ZipArchive::new(Cursor::new(bytes)).map_err(|_| Cause::Damaged(containers::ZIP))?;
        let count = files.len();
        if stated < u16::MAX && usize::from(stated) > count {
            return Err(Cause::Container("a zip archive with two files of one name"));
        }
        // Only the last of several archives in one file would be read.
        let start_of = |place| files.by_index_raw(place).map_or(0, |file| file.header_start());
        if (0..count).map(start_of).min() > Some(0) {
            return Err(Cause::Container(
                "a zip archive that follows another one in the same file",
            ));
        }
        Ok(Self { files, budget })
    }
}

/// Opens the data in a zip archive: a workbook's sheet, NumPy's arrays, or the one file of any
/// other archive.
fn unzip(
    mut archive: Archive,
    name: &mut PathBuf,
    wrapping: &mut Wrapping,
    wanted: Wanted,
) -> Result<Inner<'static>, Cause> {
    let mut files = Tally::of(Unit::Files, archive.files.len() as u64, 0);
    let mut names = Vec::new();
    for file in archive.files.file_names() {
        let file = String::from(file.map_err(|_| Cause::Damaged(containers::ZIP))?);
        if file.ends_with('/') || file.starts_with("__MACOSX/") || file.ends_with(".DS_Store") {
            files.leave_out_named(Reason::SystemFile, || quoted(&file));
        } else {
            names.push(file);
        }
    }
    if names.iter().any(|name| name == "xl/workbook.xml") {
        wrapping.layers.push("xlsx");
        let text = workbook::table(&mut archive, &names, &mut wrapping.ledger)?;
        return Ok(Inner::Table(Box::new(Cursor::new(text)), Vec::new()));
    }
    files.used = names.len() as u64;
    wrapping.ledger.enter(files);
    let is_wanted =
        |array: &str| wanted.is_table && wanted.columns.first().is_some_and(|first| first == array);
    match &names[..] {
        [only] if !only.strip_suffix(".npy").is_some_and(is_wanted) => {
            if let Some(array) = only.strip_suffix(".npy") {
                wrapping.arrays_found += 1;
                wrapping.arrays.push((array.into(), None));
            }
            *name = only.into();
            Ok(Inner::File(Box::new(Cursor::new(hold(member(&mut archive, only)?)?))))
        }
        _ if names.iter().all(|name| name.ends_with(".npy")) => {
            wrapping.layers.push("npz");
            wrapping.arrays_found += names.len() as u64;
            Ok(arrays::of_archive(&mut archive, &names)?.table(wanted, wrapping)?.into())
        }
        _ => Err(Cause::SeveralFiles(listed(&names))),
    }
}

/// One file of an archive, which is not read beyond the size that it states.
fn member<'a>(archive: &'a mut Archive, name: &str) -> Result<impl Read + use<'a>, Cause> {
    let file = archive.files.by_name(name).map_err(|_| Cause::Damaged(containers::ZIP))?;
    let size = file.size();
    archive.budget.spend(size)?;
    if size > MAX_HELD_BYTES {
        return Err(Cause::HeldTooLarge);
    }
    // One more byte lets the reader reach its end, where it checks the sum.
    Ok(file.take(size.saturating_add(1)))
}

/// Reads a stream into memory.
fn hold(reader: impl Read) -> Result<WipedBytes, Cause> {
    let mut chunks = Chunks::new(reader);
    let mut held = WipedBytes::default();
    while let Some(chunk) = chunks.next()? {
        append(&mut held, chunk)?;
    }
    Ok(held)
}

/// Reads an array of exactly `bytes` bytes into memory.
fn hold_exactly(reader: &mut impl Read, bytes: u64) -> Result<WipedBytes, Cause> {
    let mut room = Vec::new();
    room.try_reserve_exact(bytes.min(TRUSTED_BYTES) as usize).map_err(|_| Cause::Memory)?;
    let mut held = WipedBytes::from(room);
    for_chunks(reader, bytes, "an array", |chunk| append(&mut held, chunk))?;
    Ok(held)
}

fn append(held: &mut WipedBytes, bytes: &[u8]) -> Result<(), Cause> {
    if (held.len() + bytes.len()) as u64 > MAX_HELD_BYTES {
        return Err(Cause::HeldTooLarge);
    }
    held.try_push(bytes).then_some(()).ok_or(Cause::Memory)
}
