//! NumPy's tables: an array of two dimensions or with named fields, and the arrays of an `.npz`.

use std::io::{self, Read};

use super::choice::{Array, Arrays, Content, Flaw};
use super::grid::{Column, Grid};
use super::scalar::Scalar;
use super::{Archive, Wanted, Wrapping, hold_exactly, member};
use crate::stream::fill;
use crate::{Cause, npy};

/// An array's columns, as they lie from the start of its data.
struct Layout {
    /// The columns, or why the array cannot be read as any.
    columns: Result<Vec<Column>, Flaw>,
    values: u64,
    bytes: u64,
}

/// Whether the `.npy` file with this start is to be read as a table.
pub(super) fn is_table(mut head: &[u8], wanted: Wanted) -> bool {
    let Ok(Layout { columns: Ok(columns), .. }) = Layout::read(&mut head, "") else { return false };
    columns.iter().any(|column| !column.name.is_empty())
        || (wanted.is_table && columns.len() > 1)
        || wanted.takes_vector
}

/// The table of an `.npy` file, which streams if its rows lie one after another.
pub(super) fn table<'a>(
    mut reader: impl Read + 'a,
    wrapping: &mut Wrapping,
) -> Result<Grid<Box<dyn Read + 'a>>, Cause> {
    let layout = Layout::read(&mut reader, "")?;
    let columns = layout.columns.map_err(|_| Cause::NpyType)?;
    let grid = if columns.iter().all(|column| column.offset + column.scalar.size <= column.stride) {
        Grid::streamed(columns, Box::new(reader) as Box<dyn Read>)
    } else {
        let held = hold_exactly(&mut reader, layout.bytes)?;
        expect_end(&mut reader)?;
        Grid::held(columns, vec![held])
    };
    wrapping.has_made_header = grid.has_header();
    Ok(grid)
}

/// The arrays of an `.npz`. Python objects are never unpickled.
pub(super) fn of_archive(archive: &mut Archive, names: &[String]) -> Result<Arrays, Cause> {
    let mut arrays = Arrays::default();
    for file in names {
        let name = file.trim_end_matches(".npy");
        let mut reader = member(archive, file)?;
        let layout = Layout::read(&mut reader, name)?;
        let content = match layout.columns {
            Ok(columns) => {
                let held = hold_exactly(&mut reader, layout.bytes)?;
                expect_end(&mut reader)?;
                Content::Columns(columns, held)
            }
            Err(flaw) => {
                let bytes = io::copy(&mut reader, &mut io::sink())?;
                // A long string, or pickled lists, may have a value in every few bytes.
                let values = layout.values.max(if bytes > 256 { bytes / 4 } else { 0 });
                Content::Unreadable { flaw, values }
            }
        };
        arrays.push(Array { name: name.into(), content })?;
    }
    Ok(arrays)
}

fn expect_end(reader: &mut impl Read) -> Result<(), Cause> {
    if fill(reader, &mut [0])? == 0 { Ok(()) } else { Err(Cause::AfterArray) }
}

impl Layout {
    fn read(reader: &mut impl Read, name: &str) -> Result<Self, Cause> {
        let header = npy::read_dictionary(reader)?;
        let lengths = npy::shape(&header).ok_or(Cause::NpyHeader("the header has no shape"))?;
        let values = lengths.iter().fold(1, |product: u64, &length| product.saturating_mul(length));
        let described = npy::value(&header, "descr").ok_or(Cause::NpyType)?;
        let is_by_columns =
            npy::value(&header, "fortran_order").is_some_and(|rest| rest.starts_with("True"));
        let shape = match lengths[..] {
            _ if values >= 1 << 40 || lengths.iter().any(|length| length >> 32 > 0) => {
                Err(Flaw::TooLarge)
            }
            [] => Ok([1, 1]),
            [rows] => Ok([rows as usize, 1]),
            [rows, columns] => Ok([rows as usize, columns as usize]),
            _ => Err(Flaw::Dimensions),
        };
        let found = shape.and_then(|shape| match described.strip_prefix('[') {
            Some(list) if shape[1] == 1 => fields(list, shape[0]).ok_or(Flaw::FieldType),
            Some(_) => Err(Flaw::FieldsInTwoDimensions),
            None => {
                let kind = string(described).map_or("", |(kind, _)| kind);
                let scalar = Scalar::named(kind).ok_or_else(|| flaw_of(kind))?;
                let steps = if is_by_columns { [1, shape[0]] } else { [shape[1], 1] };
                Ok((
                    Column::of_array(name, scalar, shape, steps).ok_or(Flaw::TooWide)?,
                    scalar.size,
                ))
            }
        });
        let bytes = found.as_ref().map_or(0, |(_, size)| values.saturating_mul(*size as u64));
        Ok(Self { columns: found.map(|(columns, _)| columns), values, bytes })
    }
}

fn flaw_of(kind: &str) -> Flaw {
    match kind.as_bytes().get(1) {
        Some(b'O') => Flaw::PythonObjects,
        Some(b'S' | b'U') => Flaw::LongStrings,
        _ => Flaw::OtherType,
    }
}

/// Reads the columns from a list such as `('time (ps)', '<i8'), ('channel', '|u1')]`. Also gives
/// the size of a row.
fn fields(mut list: &str, rows: usize) -> Option<(Vec<Column>, usize)> {
    let mut columns = Vec::new();
    let mut size = 0;
    while !list.starts_with(']') {
        let (name, rest) = string(list.strip_prefix('(')?)?;
        let (kind, rest) = string(rest.strip_prefix(',')?.trim_start())?;
        // A third item would make the field an array by itself.
        list = rest.strip_prefix(')')?.trim_start_matches([',', ' ']);
        if let (Some(padding), "") = (kind.strip_prefix("|V"), name) {
            size += usize::from(padding.parse::<u8>().ok()?);
            continue;
        }
        let scalar = Scalar::named(kind)?;
        columns.push(Column {
            name: name.into(),
            scalar,
            buffer: 0,
            offset: size,
            stride: 0,
            rows,
        });
        size += scalar.size;
    }
    columns.iter_mut().for_each(|column| column.stride = size);
    (!columns.is_empty()).then_some((columns, size))
}

/// The Python string that `text` starts with, and what follows it.
fn string(text: &str) -> Option<(&str, &str)> {
    let quote = text.chars().next().filter(|quote| ['\'', '"'].contains(quote))?;
    text[1..].split_once(quote)
}
