//! NumPy's tables: an array of two dimensions or with named fields, and the arrays of an `.npz`.

use std::io::{self, Read};

use super::grid::{Column, Grid, Scalar};
use super::{Archive, Wanted, append, member};
use crate::bits::WipedBytes;
use crate::input::stream::for_chunks;
use crate::input::{Cause, npy};

/// An array's columns, as they lie from the start of its data.
struct Layout {
    columns: Vec<Column>,
    bytes: u64,
}

/// Whether the `.npy` file that starts so is to be read as a table.
pub(super) fn is_table(mut head: &[u8], wanted: Wanted) -> bool {
    let is_named = |column: &Column| !column.name.is_empty();
    Layout::read(&mut head, "", 0).is_ok_and(|Layout { columns, .. }| {
        columns.iter().any(is_named) || (wanted.is_table && columns.len() > 1)
    })
}

pub(super) fn table<'a>(mut reader: impl Read + 'a) -> Result<Box<dyn Read + 'a>, Cause> {
    let Layout { columns, bytes } = Layout::read(&mut reader, "", 0)?;
    if columns.iter().all(|column| column.offset + column.scalar.size <= column.stride) {
        return Ok(Box::new(Grid::streamed(columns, reader)));
    }
    let mut held = WipedBytes::default();
    for_chunks(&mut reader, bytes, "the array", |chunk| append(&mut held, chunk))?;
    Ok(Box::new(Grid::held(columns, held, Wanted { is_table: true, column: None })?))
}

/// The arrays side by side, each under its name. One of another type, such as a note, is left out.
pub(super) fn joined(
    archive: &mut Archive,
    names: &[String],
    wanted: Wanted,
) -> Result<Grid<io::Empty>, Cause> {
    let (mut columns, mut held) = (Vec::new(), WipedBytes::default());
    for name in names {
        let mut reader = member(archive, name)?;
        let layout = match Layout::read(&mut reader, name.trim_end_matches(".npy"), held.len()) {
            Err(Cause::NpyType | Cause::NpyShape(_)) => continue,
            layout => layout?,
        };
        for_chunks(&mut reader, layout.bytes, "an array", |chunk| append(&mut held, chunk))?;
        io::copy(&mut reader, &mut io::sink())?;
        columns.extend(layout.columns);
    }
    Grid::held(columns, held, wanted)
}

impl Layout {
    fn read(reader: &mut impl Read, name: &str, offset: usize) -> Result<Self, Cause> {
        let header = npy::read_dictionary(reader)?;
        let lengths = npy::shape(&header).ok_or(Cause::NpyHeader("the header has no shape"))?;
        let shape = match lengths[..] {
            [rows @ ..0x1_0000_0000] => [rows as usize, 1],
            [rows @ ..0x1_0000_0000, columns @ ..0x1_0000_0000] if rows * columns < 1 << 40 => {
                [rows as usize, columns as usize]
            }
            _ => return Err(Cause::NpyShape(lengths)),
        };
        let described = npy::value(&header, "descr").ok_or(Cause::NpyType)?;
        let (columns, size) =
            match described.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
                Some((fields, _)) if shape[1] == 1 => {
                    Self::fields(fields, offset, shape[0]).ok_or(Cause::NpyType)?
                }
                Some(_) => return Err(Cause::NpyShape(lengths)),
                None => {
                    let scalar =
                        quoted(described).next().and_then(Scalar::named).ok_or(Cause::NpyType)?;
                    let by_columns = npy::value(&header, "fortran_order")
                        .is_some_and(|rest| rest.starts_with("True"));
                    let steps = if by_columns { [1, shape[0]] } else { [shape[1], 1] };
                    (Column::of_array(name, scalar, offset, shape, steps), scalar.size)
                }
            };
        Ok(Self { columns, bytes: (shape[0] * shape[1] * size) as u64 })
    }

    /// From a list such as `('time', '<i8'), ('channel', '|u1')`. Also gives the size of a row.
    fn fields(list: &str, offset: usize, rows: usize) -> Option<(Vec<Column>, usize)> {
        let (mut columns, mut size) = (Vec::new(), 0);
        for field in list.split_terminator(')').filter(|field| field.contains('(')) {
            let [name, kind] = quoted(field).collect::<Vec<_>>()[..] else { return None };
            if let Some(padding) = kind.strip_prefix("|V") {
                size += usize::from(padding.parse::<u8>().ok()?);
                continue;
            }
            // A second bracket would make the field an array by itself.
            let scalar = Scalar::named(kind).filter(|_| field.matches('(').count() == 1)?;
            columns.push(Column {
                name: name.into(),
                scalar,
                offset: offset + size,
                stride: 0,
                rows,
            });
            size += scalar.size;
        }
        columns.iter_mut().for_each(|column| column.stride = size);
        Some((columns, size))
    }
}

fn quoted(text: &str) -> impl Iterator<Item = &str> {
    text.split(['\'', '"']).skip(1).step_by(2)
}
