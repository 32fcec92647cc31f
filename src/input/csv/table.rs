//! Which columns of a table were read, and what must be said of the others.

use std::fmt;

use super::ignored::Ignored;
use super::{Header, Row};
use crate::events::Side;
use crate::input::Cause;

/// A warning names at most this many columns.
const MAX_NAMED: usize = 64;

pub(in crate::input) struct Table {
    pub(in crate::input) bit: usize,
    used: [Option<usize>; 5],
    by_position: bool,
    ignored: Vec<Ignored>,
}

impl Table {
    pub(super) fn new(header: &Header) -> Self {
        let (used, names) = (header.used(), header.names.iter().enumerate());
        let ignored = names.filter(|&(column, _)| !used.contains(&Some(column)));
        let ignored = ignored.map(|(column, name)| Ignored::new(column, name)).collect();
        Self { bit: header.bit, used, by_position: header.index.is_none(), ignored }
    }

    /// The row has the header's width.
    pub(super) fn note(&mut self, row: &Row) {
        self.ignored.iter_mut().for_each(|ignored| ignored.note(row.cell(ignored.column)));
    }

    /// Refuses to pair by position rows that an ignored column numbers otherwise than the other
    /// side's file does. Where that file is not at hand, a sorted or shuffled one still shows.
    pub(in crate::input) fn check_order(&self, other: Option<&Self>) -> Result<(), Cause> {
        let theirs: Vec<_> = other.into_iter().flat_map(Self::numberings).collect();
        let is_shared = |ours| theirs.iter().any(|&(_, numbering)| numbering == ours);
        let none_agrees = !theirs.is_empty() && !self.numberings().any(|(_, ours)| is_shared(ours));
        for (column, (_, falls)) in self.numberings().filter(|&(_, ours)| !is_shared(ours)) {
            let title = column.title();
            if falls {
                return Err(Cause::HiddenIndex(title, "in another order"));
            } else if none_agrees || theirs.iter().any(|(column, _)| column.title() == title) {
                return Err(Cause::HiddenIndex(title, "otherwise than the other side's file"));
            }
        }
        Ok(())
    }

    /// For one file with both sides: a column that either reads is not ignored, and Alice speaks of
    /// the rest, except where it matters to Bob alone.
    pub(in crate::input) fn share_with(&mut self, bobs: &mut Self) {
        let is_unread = |ignored: &Ignored| {
            !self.used.iter().chain(&bobs.used).any(|&used| used == Some(ignored.column))
        };
        self.ignored.retain(|ignored| is_unread(ignored) && !ignored.may_mark_detections());
        bobs.ignored.retain(|ignored| is_unread(ignored) && ignored.may_mark_detections());
    }

    /// Whether the source is set to qubit, though a column may hold intensities.
    pub(in crate::input) fn suggests_laser(&self, side: Side) -> bool {
        side.intensities.is_none() && self.ignored.iter().any(|c| c.may_be_intensity(side.sends))
    }

    pub(in crate::input) fn warnings(&self, side: Side) -> impl Iterator<Item = String> {
        let all = self.titles(|_| true).map(|columns| match self.by_position {
            true => {
                format!("rows were paired by position, for want of an index; ignored {columns}")
            }
            false => format!("ignored {columns}"),
        });
        let bright = self.titles(|c| side.intensities.is_none() && c.may_be_intensity(side.sends));
        let bright = bright.map(|columns| {
            format!(
                "the ignored {columns} may hold a laser's intensities; if so, name Alice's in her \
                 column map (intensity=HEADER) and set the source to decoy"
            )
        });
        let flags = self.titles(|c| !side.sends && c.may_mark_detections()).map(|columns| {
            format!(
                "the ignored {columns} may say which rows are detections, but every row with a bit \
                 was taken as one. If some are not, eps_sec is not established: leave their bits \
                 empty, and write a double click as `both`"
            )
        });
        [all, bright, flags].into_iter().flatten()
    }

    fn numberings(&self) -> impl Iterator<Item = (&Ignored, (u64, bool))> {
        let unused = self.ignored.iter().filter(|_| self.by_position);
        unused.filter_map(|column| Some((column, column.numbering()?)))
    }

    fn titles(&self, is_meant: impl Fn(&Ignored) -> bool) -> Option<String> {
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
