//! What was opened to get at a file's data, and what was left out on the way.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::account::{Ledger, Reason, Tally, Unit, quoted};
use crate::csv::names_laser;
use qdistill_core::events::Side;

/// The containers around a file's data, with the account of what they held besides.
#[derive(Clone, Default)]
pub(crate) struct Wrapping {
    /// The containers, from the outside in.
    pub(crate) layers: Vec<&'static str>,
    /// The account of the files of archives, and the sheets of workbooks.
    pub(super) ledger: Ledger,
    /// How many arrays the file has, as its reader counted them.
    pub(super) arrays_found: u64,
    /// Each array's name, and the reason if it was left out.
    pub(super) arrays: Vec<(String, Option<Reason>)>,
    /// Whether the arrays' names were put above them, as a table's header.
    pub(super) has_made_header: bool,
    /// The zeros after gzip's data, which are counted as the stream ends.
    pub(super) padding: Arc<AtomicU64>,
}

impl Wrapping {
    /// The names of the arrays that the data is made of.
    pub(crate) fn arrays_read(&self) -> Vec<String> {
        let read = self.arrays.iter().filter(|(_, reason)| reason.is_none());
        read.map(|(name, _)| name.clone()).collect()
    }

    /// For a file that holds both sides, marks each array that one side reads as harmless for the
    /// other to leave out.
    pub(crate) fn share_with(&mut self, other: &mut Self) {
        for ((_, ours), (_, theirs)) in self.arrays.iter_mut().zip(&mut other.arrays) {
            match (&ours, &theirs) {
                (Some(_), None) => *ours = Some(Reason::OtherSide),
                (None, Some(_)) => *theirs = Some(Reason::OtherSide),
                _ => {}
            }
        }
    }

    /// The whole file's ledger, given that of its data. Time tags have no `side`.
    pub(crate) fn around(&self, mut data: Ledger, side: Option<Side>) -> Ledger {
        let mut ledger = self.ledger.clone();
        let padding = self.padding.load(Ordering::Relaxed);
        if padding > 0 {
            let mut tally = Tally::of(Unit::TrailingBytes, padding, 0);
            tally.leave_out(Reason::Padding, padding);
            ledger.enter(tally);
        }
        if self.arrays_found > 0 {
            ledger.enter(self.tally_of_arrays(side));
        }
        if self.has_made_header {
            data.forget_header();
        }
        ledger.append(data);
        ledger
    }

    fn tally_of_arrays(&self, side: Option<Side>) -> Tally {
        let expects_no_laser = side.is_some_and(|side| side.intensities.is_none());
        let mut tally = Tally::of(Unit::Arrays, self.arrays_found, 0);
        for (name, reason) in &self.arrays {
            match *reason {
                None => tally.used += 1,
                Some(reason)
                    if reason != Reason::OtherSide && expects_no_laser && names_laser(name) =>
                {
                    tally.leave_out_named(Reason::MayBeIntensity, || quoted(name));
                }
                Some(reason) => tally.leave_out_named(reason, || quoted(name)),
            }
        }
        tally
    }
}
