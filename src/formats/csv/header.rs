//! Finds a table's header, and the columns that it names.

use super::cells::{bit, is_missing, whole_number};
use super::columns::Columns;
use super::rows::{Row, trimmed};
use crate::comments::is_cell_error;
use crate::heading::events_header;
use crate::names::mentions;
use crate::{Cause, Fault};

/// Names that leave no doubt that a 0 in the column is a missed pulse.
const DETECTED: [&str; 5] = ["detected", "is_detected", "rx_detected", "bob_detected", "clicked"];
/// The columns that flag double clicks and cross clicks. In a table that has only numbers, they
/// replace the word `both` as the bit and as the basis.
pub(super) const CLICKS: [&str; 2] = ["double_click", "cross_click"];
/// The column that marks events as made from time tags, whatever its values.
pub(crate) const MARK: &str = "from_time_tags";
/// How far down the header may be.
const MAX_LINES: u64 = 256;

/// Which column holds each field.
pub(super) struct Header {
    pub(super) index: Option<usize>,
    pub(super) bit: usize,
    /// This is `None` for sifted bits.
    pub(super) basis: Option<usize>,
    pub(super) intensity: Option<usize>,
    /// The column that says whether each of Bob's rows is a detection.
    pub(super) detected: Option<usize>,
    /// The columns that [`CLICKS`] names.
    pub(super) clicks: [Option<usize>; 2],
    /// The column that [`MARK`] names.
    pub(super) mark: Option<usize>,
    pub(super) separator: u8,
    /// The line number of the header, or of the first row if there is no header.
    pub(super) line: u64,
    pub(super) names: Vec<String>,
}

impl Header {
    /// Finds the header, and gives the length of `text` up to the first row of data. Only the side
    /// that `sends` has intensities.
    pub(super) fn find(
        text: &[u8],
        columns: &Columns,
        sends: bool,
    ) -> Result<(Self, usize), Fault> {
        let as_header = |line: &[u8], separator| {
            let line =
                if separator == b' ' { line.strip_prefix(b"# ").unwrap_or(line) } else { line };
            // Only a map that names the bits and no basis says that a table is of sifted bits.
            let is_sifted = |row: &Row| {
                columns.is_for_sifted_bits() && row.len() > 0 && !mentions(line, &[b"bas"])
            };
            let has = |field, row: &Row| !columns.matching(field, row).is_empty();
            let names = |row: &Row| has(1, row) && (has(2, row) || is_sifted(row));
            Row::of_line(line, separator).filter(names)
        };
        if columns.are_numbered() {
            return Self::by_numbers(text, columns, sends);
        }
        // Spaces come last, since a title that speaks of bit and basis would pass with them.
        for separators in [&b",;\t|"[..], b" "] {
            let mut found = None;
            let mut end = 0;
            for (line, number) in text.split_inclusive(|&byte| byte == b'\n').zip(1..=MAX_LINES) {
                end += line.len();
                let header =
                    separators.iter().find_map(|&mark| Some((as_header(line, mark)?, mark)));
                // A comment may list the columns too, so the last such line above the data counts.
                match (header, trimmed(line.trim_ascii())) {
                    (Some((row, separator)), _) => found = Some((row, separator, number, end)),
                    (None, [] | [b'#', ..]) => {}
                    (None, _) if found.is_some() => break,
                    (None, _) => {}
                }
            }
            if let Some((row, separator, line, end)) = found {
                let header = Self::read(&row, columns, sends, separator, line)
                    .map_err(|cause| cause.on_line(line))?;
                return Ok((header.past_row_names(&text[end..]), end));
            }
        }
        if let Some(found) = Self::of_numbered_bits(text).filter(|_| *columns == Columns::default())
        {
            return Ok(found);
        }
        let [bit, basis] = [1, 2].map(|field| columns.name(field).into());
        let line = events_header(text).unwrap_or(1);
        Err(Cause::NoHeader { bit, basis }.on_line(line))
    }

    /// Recognises sifted bits beside their row numbers, which is how pandas and R write one column.
    /// The header is `,bit`, `index,bit` or, above R's quoted row names, only the column's name.
    pub(super) fn of_numbered_bits(text: &[u8]) -> Option<(Self, usize)> {
        let mut lines = filled_lines(text);
        let (first, line, end) = lines.next()?;
        let (second, ..) = lines.next()?;
        let (separator, row) = split(second)
            .filter(|(_, row)| row.len() == 2 && whole_number(row.cell(0)).is_some())?;
        let header = Row::of_line(first, separator).filter(|_| bit(row.cell(1)).is_some())?;
        let names = header.names();
        let names = match &names[..] {
            [counter, _] if ["", "index", "unnamed: 0"].contains(&&*counter.to_lowercase()) => {
                names
            }
            [name] if first.starts_with(b"\"") && second.starts_with(b"\"1\"") => {
                vec![String::new(), name.clone()]
            }
            _ => return None,
        };
        let is_other = mentions(
            names[1].as_bytes(),
            &[b"bas", b"intens", b"decoy", b"detect", b"error", b"match", b"mask", b"channel"],
        );
        let header = Self {
            index: None,
            bit: 1,
            basis: None,
            intensity: None,
            detected: None,
            clicks: [None; 2],
            mark: None,
            separator,
            line,
            names,
        };
        (!is_other).then_some((header, end))
    }

    /// Finds the columns by the numbers in the map. The table then need not have a header.
    fn by_numbers(text: &[u8], columns: &Columns, sends: bool) -> Result<(Self, usize), Fault> {
        let (first, line, end) = filled_lines(text).next().ok_or(Cause::Empty)?;
        let (separator, row) = split(first).ok_or(Cause::OpenQuote.on_line(line))?;
        let mut header = Self::read(&row, columns, sends, separator, line)
            .map_err(|cause| cause.on_line(line))?;
        let cell = row.cell(header.bit);
        let is_data = bit(cell).is_some() || is_missing(cell) || cell.eq_ignore_ascii_case(b"both");
        // pandas names columns 0, 1, 2 and so on, after that of its index.
        let counted = (0..row.len()).map(|column| row.cell(column)).filter(|cell| !cell.is_empty());
        let counts = counted.clone().count() > 2
            && counted.zip(0..).all(|(cell, n)| whole_number(cell) == Some(n));
        if is_data && !counts {
            header.names = vec![String::new(); row.len()];
            return Ok((header, end - first.len()));
        }
        Ok((header.past_row_names(&text[end..]), end))
    }

    /// Shifts the columns past R's row names, if the table has them. `write.table` starts each row
    /// with its name in quotes, and gives that column no header.
    fn past_row_names(mut self, rows: &[u8]) -> Self {
        let is_named = |line: &[u8]| {
            let has_more = |row: Row| {
                row.filled_len() == self.names.len() + 1 && whole_number(row.cell(0)).is_some()
            };
            line.starts_with(b"\"") && Row::of_line(line, self.separator).is_some_and(has_more)
        };
        if filled_lines(rows).next().is_some_and(|(line, ..)| is_named(line)) {
            self.names.insert(0, String::new());
            self.bit += 1;
            let others = [
                &mut self.index,
                &mut self.basis,
                &mut self.intensity,
                &mut self.detected,
                &mut self.mark,
            ];
            others.into_iter().chain(&mut self.clicks).flatten().for_each(|column| *column += 1);
        }
        self
    }

    /// Whether the events have no index, but a first column with no name.
    pub(super) fn may_have_unnamed_index(&self) -> bool {
        let is_unnamed = ["", "Unnamed: 0"].contains(&&*self.names[0])
            && self.names.iter().any(|name| !name.is_empty());
        self.index.is_none()
            && self.basis.is_some()
            && is_unnamed
            && !self.used().contains(&Some(0))
    }

    /// Refuses a row with a cell too many or too few, since its columns are shifted.
    pub(super) fn check_width(&self, row: &Row) -> Result<(), Cause> {
        let cells = row.len();
        let columns = self.names.len();
        let fits = cells == columns || (cells > columns && row.filled_len() <= columns);
        if fits { Ok(()) } else { Err(Cause::RowWidth { cells, columns }) }
    }

    pub(super) fn is_repeated_by(&self, row: &Row, columns: &Columns, sends: bool) -> bool {
        // Any row has columns of the right numbers.
        let is_same = |again: Self| match columns.are_numbered() {
            true => again.names == self.names && row.filled_len() > 0,
            false => again.used() == self.used() && again.names.len() == self.names.len(),
        };
        Self::read(row, columns, sends, self.separator, self.line).is_ok_and(is_same)
    }

    pub(super) fn used(&self) -> [Option<usize>; 8] {
        let [double, cross] = self.clicks;
        [
            self.index,
            Some(self.bit),
            self.basis,
            self.intensity,
            self.detected,
            double,
            cross,
            self.mark,
        ]
    }

    fn read(
        row: &Row,
        columns: &Columns,
        sends: bool,
        separator: u8,
        line: u64,
    ) -> Result<Self, Cause> {
        let missing = |field| Cause::NoColumn(columns.name(field).into());
        let place = |field: usize| match columns.matching(field, row)[..] {
            [] if columns.is_mapped(field) => Err(missing(field)),
            [] => Ok(None),
            [column] => Ok(Some(column)),
            _ => Err(Cause::ColumnTwice(columns.name(field).into())),
        };
        let mut header = Self {
            index: place(0)?,
            bit: place(1)?.ok_or_else(|| missing(1))?,
            basis: place(2)?,
            intensity: if sends { place(3)? } else { None },
            detected: None,
            clicks: [None; 2],
            mark: None,
            separator,
            line,
            names: (0..if columns.are_numbered() { row.len() } else { row.filled_len() })
                .map(|column| row.name(column))
                .collect(),
        };
        // Sifted bits cannot use their intensities, so that column is one that is left out.
        header.intensity = header.intensity.filter(|_| header.basis.is_some());
        // An index of sifted bits is only checked against the other side's, as any other numbering is.
        header.index = header.index.filter(|_| header.basis.is_some());
        let flag = |names: &[&str], is_wanted: bool| {
            let is_flag = |&column: &usize| {
                names.iter().any(|name| name.eq_ignore_ascii_case(&header.names[column]))
                    && !header.used().contains(&Some(column))
            };
            (0..header.names.len()).find(is_flag).filter(|_| is_wanted && header.basis.is_some())
        };
        let detected = flag(&DETECTED, !sends);
        let clicks = [flag(&CLICKS[..1], true), flag(&CLICKS[1..], true)];
        header.detected = detected;
        header.clicks = clicks;
        header.mark = header.names.iter().position(|name| is_mark(name));
        Ok(header)
    }
}

/// Whether a header is [`MARK`], even after a program has changed its case or its punctuation, or has
/// added to it while joining two tables.
fn is_mark(name: &str) -> bool {
    let letters =
        |name: &str| name.to_lowercase().replace(|letter: char| !letter.is_alphabetic(), "");
    letters(name).contains(&letters(MARK))
}

/// The lines that are neither empty nor comments, each with its number and its end.
fn filled_lines(text: &[u8]) -> impl Iterator<Item = (&[u8], u64, usize)> {
    let lines = text.split_inclusive(|&byte| byte == b'\n').zip(1..=MAX_LINES).scan(
        0,
        |end, (line, number)| {
            *end += line.len();
            Some((line, number, *end))
        },
    );
    lines.filter(|(line, ..)| match trimmed(line.trim_ascii()) {
        [] => false,
        text => !text.starts_with(b"#") || is_cell_error(text),
    })
}

/// Splits a line into a row, and gives the separator that it uses. A comma may be a decimal mark,
/// so the other separators are tried first.
pub(crate) fn split(line: &[u8]) -> Option<(u8, Row)> {
    let separator = b";\t|,".iter().copied().find(|mark| line.contains(mark)).unwrap_or(b' ');
    Some((separator, Row::of_line(line, separator)?))
}
