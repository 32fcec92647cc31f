//! Arrays of numbers or letters, read as the text of a table.

use std::io::{self, Read, Write};

use super::Wanted;
use crate::bits::WipedBytes;
use crate::input::Cause;
use crate::input::stream::{CHUNK, fill};

/// An array with more columns than this, and more rows too, is no table.
const MAX_COLUMNS: usize = 64;

/// How one value is stored.
#[derive(Clone, Copy)]
pub(super) struct Scalar {
    /// As NumPy has them: `u` and `i` for integers, `f` for floats, `S` and `U` for text. `c` is one
    /// character of any size.
    pub(super) kind: u8,
    pub(super) size: usize,
    pub(super) is_big_endian: bool,
}

#[derive(Clone)]
pub(super) struct Column {
    /// Empty if it has only its number.
    pub(super) name: String,
    pub(super) scalar: Scalar,
    /// Where in the bytes its first value is, and how far each is from the next.
    pub(super) offset: usize,
    pub(super) stride: usize,
    pub(super) rows: usize,
}

pub(super) struct Grid<R> {
    columns: Vec<Column>,
    bytes: WipedBytes,
    /// The next row, and how many `bytes` holds.
    row: usize,
    held: usize,
    /// Where the rows lie one after another, those that are still to be read.
    source: R,
    left: usize,
    text: WipedBytes,
    sent: usize,
}

impl Scalar {
    /// Reads a type as NumPy names it, such as `<i8`.
    pub(super) fn named(name: &str) -> Option<Self> {
        let &[order @ (b'<' | b'>' | b'|'), kind, ..] = name.as_bytes() else { return None };
        let (kind, size) = match (kind, name.get(2..)?.parse().ok()?) {
            (b'b', 1) => (b'u', 1),
            known @ ((b'u' | b'i', 1 | 2 | 4 | 8) | (b'f', 4 | 8) | (b'S', 1..=64)) => known,
            (b'U', letters @ 1..=64) => (b'U', 4 * letters),
            _ => return None,
        };
        Some(Self { kind, size, is_big_endian: order == b'>' })
    }

    fn write(self, bytes: &[u8], text: &mut Vec<u8>) -> io::Result<()> {
        let append = |number: u64, &byte: &u8| number << 8 | u64::from(byte);
        let number = |bytes: &[u8]| match self.is_big_endian {
            true => bytes.iter().fold(0, append),
            false => bytes.iter().rfold(0, append),
        };
        let spare = 64 - 8 * self.size.min(8);
        match (self.kind, self.size) {
            (b'u', _) => write!(text, "{}", number(bytes)),
            (b'i', _) => write!(text, "{}", (number(bytes) << spare) as i64 >> spare),
            (b'f', 4) => write_float(f32::from_bits(number(bytes) as u32).into(), 1 << 24, text),
            (b'f', _) => write_float(f64::from_bits(number(bytes)), 1 << 53, text),
            (kind, size) => {
                let unit = if kind == b'c' {
                    size
                } else if kind == b'U' {
                    4
                } else {
                    1
                };
                let letters =
                    bytes.chunks(unit).filter_map(|unit| char::from_u32(number(unit) as u32));
                let is_plain = |letter: &char| !letter.is_control() && !",\"#".contains(*letter);
                letters.filter(is_plain).try_for_each(|letter| write!(text, "{letter}"))
            }
        }
    }
}

/// From `exact` up, the type holds only some whole numbers, which the exponent makes plain to the parsers.
fn write_float(value: f64, exact: u64, text: &mut Vec<u8>) -> io::Result<()> {
    match value.abs() {
        size if size >= exact as f64 => write!(text, "{value:.5E}"),
        size if size > 0.0 && size < 1e-20 => write!(text, "{value:e}"),
        _ => write!(text, "{value}"),
    }
}

impl Column {
    /// Those of an array at `offset`, whose longer side is taken for its rows. `steps` are the
    /// distances between neighbours along each side, in values.
    pub(super) fn of_array(
        name: &str,
        scalar: Scalar,
        offset: usize,
        shape: [usize; 2],
        steps: [usize; 2],
    ) -> Vec<Self> {
        let (along, across) = if shape[0] >= shape[1] { (0, 1) } else { (1, 0) };
        let count = if shape[across] <= MAX_COLUMNS { shape[across] } else { 0 };
        let column = |place: usize| Self {
            name: if count == 1 { name.into() } else { String::new() },
            scalar,
            offset: offset + place * steps[across] * scalar.size,
            stride: steps[along] * scalar.size,
            rows: shape[along],
        };
        (0..count).map(column).collect()
    }
}

impl Grid<io::Empty> {
    /// Of the columns that are as long as the wanted one, or else the longest. All lie within `bytes`.
    pub(super) fn held(
        mut columns: Vec<Column>,
        bytes: WipedBytes,
        wanted: Wanted,
    ) -> Result<Self, Cause> {
        let named = columns.iter().find(|column| {
            wanted.column.is_some_and(|name| name.eq_ignore_ascii_case(&column.name))
        });
        let rows =
            named.or(columns.iter().max_by_key(|column| column.rows)).ok_or(Cause::NoArray)?.rows;
        let is_lone =
            !wanted.is_table && columns.iter().filter(|column| column.rows > 1).count() == 1;
        columns.retain(|column| column.rows == rows);
        if is_lone {
            columns[0].name.clear();
        }
        Ok(Self { held: rows, left: 0, bytes, ..Self::streamed(columns, io::empty()) })
    }
}

impl<R: Read> Grid<R> {
    /// Of rows that lie one after another in `source`.
    pub(super) fn streamed(columns: Vec<Column>, source: R) -> Self {
        let mut text = WipedBytes::default();
        if columns.iter().any(|column| !column.name.is_empty()) {
            let names: Vec<_> =
                columns.iter().map(|column| column.name.replace([',', '"', '\n'], " ")).collect();
            text.push((names.join(",") + "\n").as_bytes());
        }
        let (left, bytes) =
            (columns.first().map_or(0, |column| column.rows), WipedBytes::default());
        Self { columns, bytes, row: 0, held: 0, source, left, text, sent: 0 }
    }

    fn render(&mut self) -> io::Result<()> {
        if self.row == self.held && self.left > 0 {
            let size = self.columns[0].stride;
            (self.row, self.held) = (0, self.left.min(CHUNK.div_ceil(size)));
            (self.bytes, self.left) = (WipedBytes::zeros(self.held * size), self.left - self.held);
            if fill(&mut self.source, &mut self.bytes)? < self.bytes.len() {
                return Err(io::Error::other("it ends in the middle of its array"));
            }
        }
        self.text.truncate(0);
        self.sent = 0;
        while self.row < self.held && self.text.len() < CHUNK {
            for (place, column) in self.columns.iter().enumerate() {
                let text = self.text.with_room(300);
                text.extend((place > 0).then_some(b','));
                let value = &self.bytes[column.offset + self.row * column.stride..];
                column.scalar.write(&value[..column.scalar.size], text)?;
            }
            self.text.push(b"\n");
            self.row += 1;
        }
        Ok(())
    }
}

impl<R: Read> Read for Grid<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.sent == self.text.len() {
            self.render()?;
        }
        (&self.text[self.sent..]).read(buffer).inspect(|count| self.sent += count)
    }
}
