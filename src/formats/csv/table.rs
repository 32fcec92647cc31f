//! Which columns of a table were read, and what must be said of the others.

use std::fmt;

use super::columns::FIELDS;
use super::header::{CLICKS, MARK};
use super::ignored::{IgnoredColumn, Numbering};
use super::{Header, Row};
use crate::Cause;
use crate::account::{Ledger, Reason, Tally, Unit};
use qdistill_core::events::{Events, Side};
use qdistill_core::secrecy::Code;

/// A warning names at most this many columns.
const MAX_NAMED: usize = 64;

/// The columns of a table that has been read.
pub(crate) struct Table {
    pub(crate) bit: usize,
    used: [Option<usize>; 8],
    by_position: bool,
    is_sifted: bool,
    titles: Vec<String>,
    ignored: Vec<IgnoredColumn>,
    /// The columns of a shared file that the other side reads, or accounts for.
    other_sides: Vec<IgnoredColumn>,
    pub(super) unnamed_index: Option<UnnamedIndex>,
}

/// A first column that has no name, but could be the index.
pub(super) struct UnnamedIndex {
    /// The events as that column indexes them.
    pub(super) events: Events,
    /// Whether each row just has the next number.
    pub(super) only_counts_rows: bool,
}

impl Table {
    pub(super) fn new(header: &Header) -> Self {
        let used = header.used();
        let names = header.names.iter().enumerate();
        let ignored = names.filter(|&(column, _)| !used.contains(&Some(column)));
        let ignored = ignored.map(|(column, name)| IgnoredColumn::new(column, name)).collect();
        let titles = header
            .names
            .iter()
            .enumerate()
            .map(|(column, name)| IgnoredColumn::new(column, name).title())
            .collect();
        let by_position = header.index.is_none();
        let is_sifted = header.basis.is_none();
        Self {
            bit: header.bit,
            used,
            by_position,
            is_sifted,
            titles,
            ignored,
            other_sides: Vec::new(),
            unnamed_index: None,
        }
    }

    /// Whether a first column with no name does more than count the rows.
    pub(crate) fn has_unnamed_index(&self) -> bool {
        self.unnamed_index.as_ref().is_some_and(|index| !index.only_counts_rows)
    }

    /// Whether the rows have an index, or a first column with no name that could be one.
    pub(crate) fn may_have_index(&self) -> bool {
        !self.by_position || self.unnamed_index.is_some()
    }

    /// Whether the index stays as it was read, whatever the other side's table has.
    pub(crate) fn has_settled_index(&self) -> bool {
        self.unnamed_index.is_none()
    }

    pub(crate) fn has_index(&self) -> bool {
        !self.by_position || self.has_unnamed_index()
    }

    /// Makes the unnamed first column the index, and gives the events as it indexes them.
    pub(crate) fn take_unnamed_index(&mut self) -> Option<Events> {
        let events = self.unnamed_index.take()?.events;
        self.by_position = false;
        self.used[0] = Some(0);
        self.ignored.retain(|ignored| ignored.column != 0);
        Some(events)
    }

    /// The title of each column, with the field that was read from it.
    pub(crate) fn columns(&self) -> Vec<(Option<&'static str>, String)> {
        let field = |column| {
            self.used
                .iter()
                .zip(FIELDS.into_iter().chain(["detected"]).chain(CLICKS).chain([MARK]))
                .find(|(used, _)| **used == Some(column))
        };
        self.titles
            .iter()
            .enumerate()
            .map(|(column, title)| (field(column).map(|(_, name)| name), title.clone()))
            .collect()
    }

    /// Notes a row's cells in the ignored columns. The row must have the header's width.
    pub(super) fn note(&mut self, row: &Row) {
        self.ignored.iter_mut().for_each(|ignored| ignored.note(row.cell(ignored.column)));
    }

    /// Refuses to pair rows by their position if an ignored column numbers them differently from
    /// the other side's file. Without that file, it still refuses rows whose numbers show that they
    /// were sorted or shuffled.
    pub(crate) fn check_order(&self, other: Option<&Self>) -> Result<(), Cause> {
        let theirs: Vec<_> = other.into_iter().flat_map(Self::numberings).collect();
        let is_shared = |ours| theirs.iter().any(|&(_, numbering)| numbering == ours);
        let none_agrees = !theirs.is_empty() && !self.numberings().any(|(_, ours)| is_shared(ours));
        for (column, numbering) in self.numberings().filter(|&(_, ours)| !is_shared(ours)) {
            let title = column.title();
            if numbering.falls {
                return Err(Cause::HiddenIndex(title, "in another order"));
            } else if none_agrees || theirs.iter().any(|(column, _)| column.title() == title) {
                return Err(Cause::HiddenIndex(title, "otherwise than the other side's file"));
            }
        }
        Ok(())
    }

    /// Divides the ignored columns of a file that holds both sides. A column that either side reads
    /// is not ignored. Alice accounts for the rest, except those that matter only to Bob.
    pub(crate) fn share_with(&mut self, bobs: &mut Self) {
        let used = [self.used, bobs.used].concat();
        let is_read = |column: &IgnoredColumn| used.contains(&Some(column.column));
        let is_bobs = |column: &IgnoredColumn| column.is_flag() || column.may_mark_rows();
        self.other_sides = self.ignored.extract_if(.., |c| is_read(c) || c.is_flag()).collect();
        bobs.other_sides = bobs.ignored.extract_if(.., |c| is_read(c) || !is_bobs(c)).collect();
    }

    /// Enters the account of its columns.
    pub(crate) fn enter(&self, side: Side, ledger: &mut Ledger) {
        let used = (0..self.titles.len()).filter(|&column| self.used.contains(&Some(column)));
        let mut tally = Tally::of(Unit::Columns, self.titles.len() as u64, used.count() as u64);
        for column in &self.ignored {
            let reason = if side.intensities.is_none() && column.may_be_intensity(side.sends) {
                Reason::MayBeIntensity
            } else if !side.sends && column.may_mark_rows() {
                Reason::MayMarkRows
            } else {
                Reason::Ignored
            };
            tally.leave_out_named(reason, || column.title());
        }
        for column in &self.other_sides {
            tally.leave_out_named(Reason::OtherSide, || column.title());
        }
        ledger.enter(tally);

        let is_counter = |column: &IgnoredColumn| self.is_sifted && column.numbering().is_some();
        if let Some(columns) = self.titles(|column| !is_counter(column)) {
            let pairing = match self.by_position && !self.is_sifted {
                true => "rows were paired by position, for want of an index; ",
                false => "",
            };
            ledger.raise(Code::InputNote, format!("{pairing}ignored {columns}"));
        }
    }

    fn numberings(&self) -> impl Iterator<Item = (&IgnoredColumn, Numbering)> {
        let unused = self.ignored.iter().filter(|_| self.by_position);
        unused.filter_map(|column| Some((column, column.numbering()?)))
    }

    fn titles(&self, is_meant: impl Fn(&IgnoredColumn) -> bool) -> Option<String> {
        let meant: Vec<_> = self.ignored.iter().filter(|column| is_meant(column)).collect();
        let mut titles: Vec<_> = meant.iter().take(MAX_NAMED).map(|c| c.title()).collect();
        titles.extend((meant.len() > MAX_NAMED).then(|| format!("{} in all", meant.len())));
        let noun = if meant.len() == 1 { "column" } else { "columns" };
        (!meant.is_empty()).then(|| format!("{noun} {}", titles.join(", ")))
    }
}

impl fmt::Debug for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Table({} ignored)", self.ignored.len())
    }
}
