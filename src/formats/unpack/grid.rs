//! Arrays of numbers or letters, read as the text of a table.

use std::io::{self, Read};

use super::scalar::Scalar;
use crate::Cause;
use crate::stream::{CHUNK, fill};
use qdistill_core::bits::WipedBytes;

/// An array with more columns than this, and more rows too, is no table.
const MAX_COLUMNS: usize = 64;

/// One column of values, and where they lie.
#[derive(Clone)]
pub(super) struct Column {
    /// The name is empty if the column has only its number.
    pub(super) name: String,
    pub(super) scalar: Scalar,
    /// Which of the grid's buffers holds it.
    pub(super) buffer: usize,
    /// Where in that buffer its first value is, and how far each is from the next.
    pub(super) offset: usize,
    pub(super) stride: usize,
    pub(super) rows: usize,
}

/// A table of binary values, which can be read as comma-separated text.
pub(super) struct Grid<R> {
    columns: Vec<Column>,
    buffers: Vec<WipedBytes>,
    /// The next row, and how many the buffers hold.
    row: usize,
    held: usize,
    /// For a table that is streamed, the source of the rows that are still to be read.
    source: Option<R>,
    left: usize,
    text: WipedBytes,
    sent: usize,
}

impl Column {
    /// The columns of an array, whose longer side is taken for its rows. Gives `None` if it has no
    /// columns, or too many. `steps` are the distances between neighbours along each side, in
    /// values.
    pub(super) fn of_array(
        name: &str,
        scalar: Scalar,
        shape: [usize; 2],
        steps: [usize; 2],
    ) -> Option<Vec<Self>> {
        let along = usize::from(shape[0] < shape[1]);
        let across = 1 - along;
        let count = shape[across];
        let column = |place: usize| Self {
            name: if count == 1 { name.into() } else { String::new() },
            scalar,
            buffer: 0,
            offset: place * steps[across] * scalar.size,
            stride: steps[along] * scalar.size,
            rows: shape[along],
        };
        (1..=MAX_COLUMNS).contains(&count).then(|| (0..count).map(column).collect())
    }
}

impl<R: Read> Grid<R> {
    /// Makes a table of columns of one length, which lie within their buffers.
    pub(super) fn held(columns: Vec<Column>, buffers: Vec<WipedBytes>) -> Self {
        let held = columns.first().map_or(0, |column| column.rows);
        let text = WipedBytes::default();
        let mut grid =
            Self { columns, buffers, row: 0, held, source: None, left: 0, text, sent: 0 };
        if grid.has_header() {
            let plain = |column: &Column| column.name.replace([',', '"', '\n', '\r'], " ");
            let names: Vec<_> = grid.columns.iter().map(plain).collect();
            grid.text.push((names.join(",") + "\n").as_bytes());
        }
        grid
    }

    /// Makes a table of rows that lie one after another in `source`, up to its end.
    pub(super) fn streamed(columns: Vec<Column>, source: R) -> Self {
        let grid = Self::held(columns, Vec::new());
        Self { left: grid.held, held: 0, source: Some(source), ..grid }
    }

    pub(super) fn has_header(&self) -> bool {
        self.columns.iter().any(|column| !column.name.is_empty())
    }

    /// The indices of the columns whose floats have too few digits for a time.
    pub(super) fn coarse_columns(&self) -> Vec<usize> {
        (0..self.columns.len()).filter(|&place| self.columns[place].scalar.is_coarse()).collect()
    }

    fn fetch_rows(&mut self) -> io::Result<()> {
        let Some(source) = &mut self.source else { return Ok(()) };
        if self.left == 0 {
            let goes_on = fill(source, &mut [0])? > 0;
            self.source = None;
            return if goes_on {
                Err(io::Error::other(format!("it {}", Cause::AfterArray)))
            } else {
                Ok(())
            };
        }
        let size = self.columns[0].stride;
        self.row = 0;
        self.held = self.left.min(CHUNK.div_ceil(size));
        self.left -= self.held;
        let mut bytes = WipedBytes::zeros(self.held * size);
        if fill(source, &mut bytes)? < bytes.len() {
            self.held = 0;
            return Err(io::Error::other("it ends in the middle of its array"));
        }
        self.buffers = vec![bytes];
        Ok(())
    }

    fn render(&mut self) -> io::Result<()> {
        if self.row == self.held {
            self.fetch_rows()?;
        }
        self.text.truncate(0);
        self.sent = 0;
        while self.row < self.held && self.text.len() < CHUNK {
            for (place, column) in self.columns.iter().enumerate() {
                let text = self.text.with_room(300);
                text.extend((place > 0).then_some(b','));
                let value =
                    &self.buffers[column.buffer][column.offset + self.row * column.stride..];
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
