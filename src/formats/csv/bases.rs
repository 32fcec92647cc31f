//! A table of the bases that a receiver with a switch was set to, with a row for each pulse.

use std::array::from_fn;
use std::io::Read;

use super::body::{Body, Preamble};
use super::cells::{self, whole_number};
use super::fast_path::leading_number;
use super::header::split;
use super::ignored::IgnoredColumn;
use super::rows::Row;
use crate::account::{Ledger, Reason, Tally, Unit};
use crate::comments::is_cell_error;
use crate::decode::Decoder;
use crate::{Cause, Fault, Reading};
use qdistill_core::events::Basis;
use qdistill_core::secrecy::Code;

/// The places of the two fields in a column map.
const INDEX: usize = 0;
const BASIS: usize = 2;
/// The other usual headers of the two fields.
const INDEX_NAMES: [&str; 2] = ["pulse", "sync"];
const BASIS_NAMES: [&str; 3] = ["bases", "bob_basis", "rx_basis"];
const SKIPS: [Reason; 3] = [Reason::Empty, Reason::Comment, Reason::SkippedData];
/// How far down the first row may be.
const MAX_LINES: usize = 256;

/// Which column holds each field.
struct Layout {
    /// Without an index, the rows are the pulses from 0 on.
    index: Option<usize>,
    basis: usize,
    separator: u8,
    /// The headers, which are empty if the table has none.
    names: Vec<String>,
    preamble: Preamble,
}

/// Keeps the bases of the pulses that are wanted, as the rows go by.
struct Picker<'a> {
    wanted: &'a [u64],
    found: Vec<Option<Basis>>,
    /// The position of the first wanted pulse that is not before that of the last row.
    next: usize,
    rows: u64,
    used: u64,
}

/// Gives the basis of each of the `wanted` pulses, and enters the account of the table.
pub(crate) fn parse(
    reader: impl Read,
    reading: &Reading,
    wanted: &[u64],
    ledger: &mut Ledger,
) -> Result<Vec<Option<Basis>>, Fault> {
    let labels = reading.basis_labels.as_ref();
    let mut text = Decoder::new(reader);
    let layout = Layout::find(text.peek()?, reading)?;
    let width = layout.names.len();
    let mut body = Body::new(text, layout.separator, width, layout.preamble)?;
    let unused =
        (0..width).filter(|&column| column != layout.basis && Some(column) != layout.index);
    let mut ignored: Vec<_> =
        unused.map(|column| IgnoredColumn::new(column, &layout.names[column])).collect();
    let is_plain = ignored.is_empty() && layout.basis == width - 1;
    let letters = from_fn(|byte| cells::basis(&[byte as u8], labels).ok());
    let mut picker = Picker::new(wanted)?;
    let skipped = |tally: &Tally| SKIPS.iter().map(|&reason| tally.count(reason)).sum::<u64>();
    let skipped_above = skipped(&body.tally);
    loop {
        while is_plain
            && let Some((index, basis, len)) = layout.plain_row(body.text.peek()?, &letters)
        {
            let pushed = picker.push(index, basis);
            pushed.map_err(|cause| cause.on_line(body.text.line()))?;
            body.text.consume(len);
        }
        if !body.next()? {
            break;
        }
        let row = &body.row;
        // Without an index, a row that was emptied or commented out would shift all the later ones.
        if layout.index.is_none() && skipped(&body.tally) > skipped_above {
            return Err(Cause::SkippedBasis.on_line(row.line));
        }
        match layout.read(row, reading) {
            Ok((index, basis)) => {
                picker.push(index, basis).map_err(|cause| cause.on_line(row.line))?;
                ignored.iter_mut().for_each(|column| column.note(row.cell(column.column)));
            }
            // Files that were joined have a header each.
            Err(_) if row.names() == layout.names => body.tally.leave_out(Reason::Header, 1),
            Err(cause) => return Err(cause.on_line(row.line)),
        }
    }
    if picker.rows == 0 {
        return Err(Cause::NoBases.into());
    }
    let is_hidden_index =
        |column: &&IgnoredColumn| column.numbering().is_some() && !column.only_counts_rows();
    if let (None, Some(column)) = (layout.index, ignored.iter().find(is_hidden_index)) {
        return Err(Cause::HiddenIndex(column.title(), "in its own way").into());
    }
    body.tally.used = picker.used;
    body.tally.leave_out(Reason::NoDetection, picker.rows - picker.used);
    ledger.enter(body.account());
    enter_columns(width, &ignored, ledger);
    Ok(picker.found)
}

fn enter_columns(width: usize, ignored: &[IgnoredColumn], ledger: &mut Ledger) {
    let mut tally = Tally::of(Unit::Columns, width as u64, (width - ignored.len()) as u64);
    for column in ignored {
        let reason = if column.may_mark_rows() { Reason::MayMarkRows } else { Reason::Ignored };
        tally.leave_out_named(reason, || column.title());
    }
    if let harmless @ 1.. = tally.count(Reason::Ignored) {
        let message = format!("{harmless} of its columns were ignored, which its account names");
        ledger.raise(Code::InputNote, message);
    }
    ledger.enter(tally);
}

impl Layout {
    /// Finds the first row, and the header if there is one above it.
    fn find(text: &[u8], reading: &Reading) -> Result<Self, Cause> {
        let mut header = None;
        let mut length = 0;
        let mut is_named_otherwise = false;
        for (line, number) in text.split_inclusive(|&byte| byte == b'\n').zip(1..).take(MAX_LINES) {
            let is_comment = line.starts_with(b"#") && !is_cell_error(line);
            let bare = line.strip_prefix(b"# ").unwrap_or(line);
            let Some((separator, row)) = split(bare) else { break };
            if let Some(named) = Self::of_header(&row, separator, reading) {
                let preamble = Preamble { length: length + line.len(), header_line: Some(number) };
                header = Some(Self { preamble, ..named });
            } else if !is_comment && !row.is_blank() {
                if let Some(header) = header {
                    return Ok(header.past_row_names(line));
                }
                if let Some(plain) = Self::without_header(&row, separator, reading) {
                    // A word above the rows may as well be a faulty first row, or another column's name.
                    let preamble = Preamble { length, header_line: None };
                    let is_sure = !is_named_otherwise || plain.index.is_some();
                    return if is_sure {
                        Ok(Self { preamble, ..plain })
                    } else {
                        Err(Cause::NoBases)
                    };
                }
                is_named_otherwise |= row.filled_len() == 1 || separator != b' ';
            }
            // This is how pandas writes a first basis that is missing.
            is_named_otherwise |= line.trim_ascii() == b"\"\"";
            length += line.len();
        }
        Err(Cause::NoBases)
    }

    fn of_header(row: &Row, separator: u8, reading: &Reading) -> Option<Self> {
        let columns = reading.columns.clone().unwrap_or_default();
        let names: Vec<_> = (0..row.filled_len()).map(|column| row.name(column)).collect();
        let place = |field: usize, usual: &[&str]| match columns.matching(field, row)[..] {
            [] if columns.is_mapped(field) => Err(()),
            [] => Ok(names.iter().position(|name| usual.contains(&&*name.to_lowercase()))),
            [column] if column < names.len() => Ok(Some(column)),
            _ => Err(()),
        };
        let basis = place(BASIS, &BASIS_NAMES).ok()??;
        let index = place(INDEX, &INDEX_NAMES).ok()?;
        // A map of numbers fits a row of data too, and a title may speak of a basis.
        let is_data = cells::basis(row.cell(basis), reading.basis_labels.as_ref()).is_ok();
        let is_title = separator == b' ' && names.len() > 1 && index.is_none();
        let preamble = Preamble { length: 0, header_line: None };
        (!is_data && !is_title).then_some(Self { index, basis, separator, names, preamble })
    }

    /// Without a header or a map, a row is a basis, or an index and a basis.
    fn without_header(row: &Row, separator: u8, reading: &Reading) -> Option<Self> {
        let columns = reading.columns.clone().unwrap_or_default();
        let mapped = |field| columns.matching(field, row).first().copied();
        let (index, basis) = match row.filled_len() {
            _ if columns.is_mapped(INDEX) => (Some(mapped(INDEX)?), mapped(BASIS)?),
            _ if columns.is_mapped(BASIS) => (None, mapped(BASIS)?),
            1 => (None, 0),
            2 => (Some(0), 1),
            _ => return None,
        };
        let is_row = index.is_none_or(|index| whole_number(row.cell(index)).is_some())
            && (index.is_some()
                || cells::basis(row.cell(basis), reading.basis_labels.as_ref()).is_ok());
        let names = vec![String::new(); row.filled_len().max(1 + basis.max(index.unwrap_or(0)))];
        let preamble = Preamble { length: 0, header_line: None };
        is_row.then_some(Self { index, basis, separator, names, preamble })
    }

    /// R's `write.table` starts each row with its name in quotes, and gives that column no header.
    fn past_row_names(mut self, first: &[u8]) -> Self {
        let has_more = |row: Row| row.filled_len() == self.names.len() + 1;
        if first.starts_with(b"\"") && Row::of_line(first, self.separator).is_some_and(has_more) {
            self.names.insert(0, String::new());
            self.basis += 1;
            self.index = self.index.map(|index| index + 1);
        }
        self
    }

    fn read(&self, row: &Row, reading: &Reading) -> Result<(Option<u64>, Basis), Cause> {
        let columns = self.names.len();
        if row.len() < columns || row.filled_len() > columns {
            return Err(Cause::RowWidth { cells: row.len(), columns });
        }
        let index = self.index.map(|column| cells::index(row.cell(column))).transpose()?;
        Ok((index, cells::basis(row.cell(self.basis), reading.basis_labels.as_ref())?))
    }

    /// Reads the usual row without splitting it: the index, if any, and then one letter. Also gives its length.
    #[inline]
    fn plain_row(
        &self,
        text: &[u8],
        letters: &[Option<Basis>; 256],
    ) -> Option<(Option<u64>, Basis, usize)> {
        let text = text.first_chunk::<32>()?;
        let (index, at) = match self.index {
            None => (None, 0),
            Some(_) => {
                let (index, len) =
                    leading_number(text).filter(|&(_, len)| text[len] == self.separator)?;
                (Some(index), len + 1)
            }
        };
        let basis = letters[usize::from(text[at])]?;
        (text[at + 1] == b'\n').then_some((index, basis, at + 2))
    }
}

impl<'a> Picker<'a> {
    fn new(wanted: &'a [u64]) -> Result<Self, Cause> {
        let mut found = Vec::new();
        found.try_reserve_exact(wanted.len()).map_err(|_| Cause::Memory)?;
        found.resize(wanted.len(), None);
        Ok(Self { wanted, found, next: 0, rows: 0, used: 0 })
    }

    /// Takes the next row. Rows may come in any order, but are fastest in that of their pulses.
    #[inline]
    fn push(&mut self, index: Option<u64>, basis: Basis) -> Result<(), Cause> {
        let index = index.unwrap_or(self.rows);
        self.rows += 1;
        let is_before =
            |position: usize| self.wanted.get(position).is_some_and(|&pulse| pulse < index);
        let mut next = self.next + usize::from(is_before(self.next));
        if is_before(next) || (next > 0 && !is_before(next - 1)) {
            next = self.wanted.partition_point(|&pulse| pulse < index);
        }
        self.next = next;
        let pulses = self.wanted[next..].iter().take_while(|&&pulse| pulse == index);
        for (found, _) in self.found[next..].iter_mut().zip(pulses) {
            if found.replace(basis).is_some() {
                return Err(Cause::BasisTwice);
            }
        }
        self.used += u64::from(self.wanted.get(next) == Some(&index));
        Ok(())
    }
}
