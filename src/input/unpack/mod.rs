//! Opening what wraps a file's data: gzip, zip, workbooks, and arrays with several columns.
//!
//! Each becomes a plain stream, which the usual parsers read. Tables become comma-separated text.

mod arrays;
mod budget;
mod grid;
mod mat;
mod workbook;

use std::io::{self, Cursor, Read};
use std::path::{Path, PathBuf};

use flate2::read::MultiGzDecoder;
use zip::ZipArchive;

use super::stream::{CHUNK, Chunks};
use super::{Cause, containers, npy};
use crate::bits::WipedBytes;
use budget::Budget;

/// An archive, and the arrays or the sheet in it, are held in memory.
const MAX_HELD_BYTES: u64 = 1 << 30;
const MAX_LAYERS: usize = 3;

struct Archive {
    files: ZipArchive<Cursor<WipedBytes>>,
    budget: Budget,
}

/// A file's data, with its first chunk in hand.
pub(super) struct Opened<'a> {
    pub(super) head: WipedBytes,
    rest: Box<dyn Read + 'a>,
    /// Only its extension matters.
    pub(super) name: PathBuf,
    pub(super) size: Option<u64>,
    /// What was opened on the way, from the outside in.
    pub(super) layers: Vec<&'static str>,
}

/// Which arrays are to be read as a table.
#[derive(Clone, Copy, Default)]
pub(super) struct Wanted<'a> {
    /// Columns are asked for, so an array of two dimensions is no mistake.
    pub(super) is_table: bool,
    /// The name of one, which says how long the others are.
    pub(super) column: Option<&'a str>,
}

impl<'a> Opened<'a> {
    pub(super) fn new(
        reader: impl Read + 'a,
        name: &Path,
        size: Option<u64>,
        wanted: Wanted,
    ) -> Result<Self, Cause> {
        let budget = Budget::new();
        let mut opened =
            Self::start(Box::new(budget.earn_from(reader)), name.into(), size, Vec::new())?;
        loop {
            let (head, mut name) = (&opened.head[..], opened.name.clone());
            let layer = match containers::recognise(head) {
                Some(containers::GZIP) => "gzip",
                Some(containers::ZIP) => "zip",
                Some(containers::MAT) if mat::is_level_5(head) => "mat",
                None if head.starts_with(npy::MAGIC) && arrays::is_table(head, wanted) => "npy",
                _ => return Ok(opened),
            };
            let mut layers = opened.layers.clone();
            if layers.len() == MAX_LAYERS {
                return Err(Cause::Container("packed too many times over"));
            }
            layers.push(layer);
            let inner: Box<dyn Read + 'a> = match layer {
                "gzip" => {
                    if name
                        .extension()
                        .is_some_and(|extension| extension.eq_ignore_ascii_case("gz"))
                    {
                        name.set_extension("");
                    }
                    Box::new(budget.guard(MultiGzDecoder::new(opened.into_reader())))
                }
                "zip" => {
                    let files = ZipArchive::new(Cursor::new(hold(opened.into_reader())?));
                    let files = files.map_err(|_| Cause::Damaged(containers::ZIP))?;
                    unzip(
                        Archive { files, budget: budget.clone() },
                        &mut name,
                        &mut layers,
                        wanted,
                    )?
                }
                "mat" => Box::new(mat::table(opened.into_reader(), wanted, &budget)?),
                _ => Box::new(arrays::table(opened.into_reader())?),
            };
            if !matches!(layers.last(), Some(&("gzip" | "zip"))) {
                name.set_extension("csv");
            }
            opened = Self::start(inner, name, None, layers)?;
        }
    }

    /// All of the data, the head included.
    pub(super) fn into_reader(self) -> impl Read + 'a {
        Cursor::new(self.head).chain(self.rest)
    }

    /// As [`Self::into_reader`], but with a copy of the head to keep.
    pub(super) fn split(self) -> (WipedBytes, impl Read + 'a) {
        (self.head.to_vec().into(), self.into_reader())
    }

    fn start(
        mut reader: Box<dyn Read + 'a>,
        name: PathBuf,
        size: Option<u64>,
        layers: Vec<&'static str>,
    ) -> Result<Self, Cause> {
        let mut start = Chunks::new(&mut reader);
        start.next()?;
        let head = start.into_last();
        if head.is_empty() {
            return Err(Cause::Empty);
        }
        // A terminal or a reopened pipe can give more after its end, so a short head is all there is.
        let rest = if head.len() < CHUNK { Box::new(io::empty()) } else { reader };
        Ok(Self { head, rest, name, size, layers })
    }
}

/// A workbook's sheet, NumPy's arrays, or the one file of any other archive.
fn unzip(
    mut archive: Archive,
    name: &mut PathBuf,
    layers: &mut Vec<&'static str>,
    wanted: Wanted,
) -> Result<Box<dyn Read>, Cause> {
    let names = archive.files.file_names().filter_map(Result::ok).map(String::from);
    let names: Vec<_> =
        names.filter(|name| !name.ends_with('/') && !name.starts_with("__MACOSX/")).collect();
    if names.iter().any(|name| name == "xl/workbook.xml") {
        layers.push("xlsx");
        return Ok(Box::new(Cursor::new(workbook::table(&mut archive, &names)?)));
    }
    let is_named =
        |only: &str| only.strip_suffix(".npy").is_some_and(|stem| wanted.column == Some(stem));
    match &names[..] {
        [only] if !is_named(only) => {
            *name = only.into();
            Ok(Box::new(Cursor::new(hold(member(&mut archive, only)?)?)))
        }
        _ if names.iter().all(|name| name.ends_with(".npy")) => {
            layers.push("npz");
            Ok(Box::new(arrays::joined(&mut archive, &names, wanted)?))
        }
        _ => Err(Cause::Container("a zip archive of several files")),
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
    let (mut chunks, mut held) = (Chunks::new(reader), WipedBytes::default());
    while let Some(chunk) = chunks.next()? {
        append(&mut held, chunk)?;
    }
    Ok(held)
}

fn append(held: &mut WipedBytes, bytes: &[u8]) -> Result<(), Cause> {
    if (held.len() + bytes.len()) as u64 > MAX_HELD_BYTES {
        return Err(Cause::HeldTooLarge);
    }
    held.try_push(bytes).then_some(()).ok_or(Cause::Memory)
}
