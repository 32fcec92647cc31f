//! The `csv` format: a row for each pulse, detection or sifted bit.

pub(super) mod bases;
mod body;
mod cells;
mod columns;
mod event;
mod fast_path;
mod header;
mod ignored;
mod rows;
mod table;

use std::io::Read;

use super::account::Reason;
use super::decode::Decoder;
use super::names::mentions;
use super::{Cause, Fault, Parsed, Reading};
pub(super) use body::{Body, Preamble};
pub use cells::{BasisLabels, InvalidBasisLabels};
pub(super) use cells::{index as pulse_index, whole_number};
pub use columns::{ColumnMapError, Columns};
use fast_path::FastPath;
pub(super) use fast_path::leading_number;
use header::Header;
pub(super) use header::{MARK, split};
pub(super) use ignored::{IgnoredColumn, names_flag, names_laser, names_loss};
use qdistill_core::bits::WipedBytes;
use qdistill_core::events::{Event, Events, Packer, Sieve};
pub(super) use rows::Row;
pub(super) use table::Table;
use table::UnnamedIndex;

/// Whether the start of a file has a header with the usual names, or is bits beside their row numbers.
pub(super) fn has_header(text: &[u8]) -> bool {
    (mentions(text, &[b"basis"]) && Header::find(text, &Columns::default(), false).is_ok())
        || Header::of_numbered_bits(text).is_some()
}

/// Reads the table into `out`, and gives which columns were read.
pub(super) fn parse(
    reader: impl Read,
    reading: &Reading,
    out: &mut Parsed,
) -> Result<Table, Fault> {
    let columns = reading.columns.clone().unwrap_or_default();
    let side = reading.side;
    let mut text = Decoder::new(reader);
    let (header, length) = Header::find(text.peek()?, &columns, side.sends)?;
    if side.sends && side.intensities.is_some() && header.intensity.is_none() {
        return Err(Cause::NoIntensityColumn.on_line(header.line));
    }
    let is_named = header.names.iter().any(|name| !name.is_empty());
    let preamble = Preamble { length, header_line: is_named.then_some(header.line) };
    let mut body = Body::new(text, header.separator, header.names.len(), preamble)?;
    // Without an index, a row of empty cells is how Bob lists a pulse that he missed.
    if !side.sends && header.index.is_none() && header.basis.is_some() {
        body.keep_empty_rows();
    }

    let mut rows = 0;
    let mut table = Table::new(&header);
    let mut candidate = header.may_have_unnamed_index().then(IndexCandidate::new);
    // A sieve needs to know which column is the index.
    let mut sorter = Sorter::new(reading.sieve.clone().filter(|_| candidate.is_none()));
    let fast_path = FastPath::new(&header, reading);
    loop {
        while let Some(fast_path) = &fast_path
            && let length @ 1.. =
                fast_path.read(body.text.peek()?, &mut rows, &mut sorter.rising)?
        {
            body.text.consume(length);
        }
        if !body.next()? {
            break;
        }
        let row = &body.row;
        let is_detection = header.check_width(row).and_then(|()| {
            let Some(basis) = header.basis else {
                out.bits.push(cells::bit(row.cell(header.bit)).ok_or(Cause::SiftedBit)?);
                return out.check_room(0).map(|()| true);
            };
            let index = header.index.map_or(Ok(rows), |column| cells::index(row.cell(column)))?;
            let event = event::read(row, &header, basis, reading)?;
            candidate.take_if(|candidate| !candidate.push(row, rows, event));
            event.map_or(Ok(false), |event| sorter.push(index, event, row.line).map(|()| true))
        });
        match is_detection {
            Ok(is_detection) => {
                table.note(row);
                rows += 1;
                body.tally.leave_out(Reason::NoDetection, u64::from(!is_detection));
            }
            // Files that were joined have a header each.
            Err(_) if header.is_repeated_by(row, &columns, side.sends) => {
                body.tally.leave_out(Reason::Header, 1);
            }
            Err(cause) => return Err(cause.on_line(row.line)),
        }
    }
    if rows == 0 {
        return Err(Cause::Empty.into());
    }
    if header.basis.is_some() {
        let has_intensities = header.intensity.is_some();
        out.events = Some(sorter.finish(has_intensities, header.index.is_none().then_some(rows))?);
        let by_index = |IndexCandidate { sorter, first }| {
            let events = sorter.finish(has_intensities, None).ok()?;
            Some(UnnamedIndex { events, only_counts_rows: first.is_some() })
        };
        table.unnamed_index = candidate.and_then(by_index);
    }
    let used = out.events.as_ref().map_or(out.bits.len(), |events| events.shape().len);
    body.tally.used = used as u64;
    out.ledger.enter(body.account());
    out.is_from_time_tags = header.mark.is_some();
    Ok(table)
}

/// The events as they would be indexed by a first column that has no name. pandas and R write a
/// real index there, or else only count the rows.
struct IndexCandidate {
    sorter: Sorter,
    /// The column's first number, for as long as each row has the next number.
    first: Option<u64>,
}

impl IndexCandidate {
    fn new() -> Self {
        Self { sorter: Sorter::new(None), first: None }
    }

    /// Adds a row, and says whether the column can still be an index. `rows` is the number of
    /// earlier rows.
    fn push(&mut self, row: &Row, rows: u64, event: Option<Event>) -> bool {
        let Ok(index) = cells::index(row.cell(0)) else { return false };
        self.first =
            if rows == 0 { Some(index) } else { self.first.filter(|first| first + rows == index) };
        event.is_none_or(|event| self.sorter.push(index, event, row.line).is_ok())
    }
}

/// Packs events as they come, and sets aside those that come out of order.
struct Sorter {
    rising: Packer,
    /// For each event that came out of order: its index, its line, and its position in
    /// `late_events`.
    late: Vec<(u64, u32, u32)>,
    late_events: Packer,
}

impl Sorter {
    fn new(sieve: Option<Sieve>) -> Self {
        Self { rising: Packer::through(sieve, 0), late: Vec::new(), late_events: Packer::new() }
    }

    fn push(&mut self, index: u64, event: Event, line: u64) -> Result<(), Cause> {
        if index >= self.rising.end() {
            return Ok(self.rising.push(index, event)?);
        }
        if self.rising.has_erased() {
            return Err(Cause::LateRow);
        }
        // The packer takes no more than 2^30.
        let place = self.late.len() as u32;
        self.late_events.push(place.into(), event)?;
        self.late.try_reserve(1).map_err(|_| Cause::Memory)?;
        self.late.push((index, line.try_into().unwrap_or(u32::MAX), place));
        Ok(())
    }

    fn finish(mut self, has_intensities: bool, rows: Option<u64>) -> Result<Events, Fault> {
        if let Some(&(_, line, _)) = self.late.first().filter(|_| self.rising.has_erased()) {
            return Err(Cause::LateRow.on_line(line.into()));
        }
        let rising = self.rising.finish(has_intensities, rows)?;
        if self.late.is_empty() {
            return Ok(rising);
        }
        let mut codes = WipedBytes::default();
        self.late_events.finish(false, None)?.iter().for_each(|(_, e)| codes.push(&[e.code()]));
        self.late.sort_unstable();
        let mut merged = Packer::new();
        let mut rising = rising.iter().peekable();
        for (index, line, place) in self.late {
            while let Some((index, event)) = rising.next_if(|&(earlier, _)| earlier <= index) {
                merged.push(index, event)?;
            }
            if index < merged.end() {
                return Err(Cause::IndexTwice.on_line(line.into()));
            }
            merged.push(index, Event::from_code(codes[place as usize]))?;
        }
        rising.try_for_each(|(index, event)| merged.push(index, event))?;
        Ok(merged.finish(has_intensities, rows)?)
    }
}
