//! Reads the list of bases of a receiver that has two detectors, and switches its basis.

use super::account::Ledger;
use super::stream::Meter;
use super::unpack::{Opened, Wanted};
use super::{Cause, Fault, InputError, Origin, Reading, csv};
use qdistill_core::events::Basis;
use qdistill_core::proto::Account;
use qdistill_core::secrecy::Finding;

/// The bases that a list gives for some pulses, and how the list was read.
pub struct Bases {
    /// The basis of each pulse that was asked for. It is `None` if the list has no row for that pulse.
    pub bases: Vec<Option<Basis>>,
    /// The rows of the other pulses are left out as `no-detection`.
    pub account: Account,
    /// What the reader has noticed. Some findings void secrecy.
    pub findings: Vec<Finding>,
}

/// Reads a table with the columns `index` and `basis`, or with just a basis for each pulse from 0 on.
/// Only the bases of the `wanted` pulses are kept, whose numbers must not fall.
///
/// Of `reading`, the column map and the labels of the bases apply. `progress` is as for [`read`](super::read).
pub fn read_bases(
    origin: impl Into<Origin>,
    reading: &Reading,
    wanted: &[u64],
    progress: &mut dyn FnMut(u64, u64),
) -> Result<Bases, InputError> {
    let origin = origin.into();
    let path = &origin.path;
    let mut meter = Meter::new(origin.size(), progress);
    let columns = reading.columns.clone().unwrap_or_default().wanted_for_bases();
    let arrays = Wanted { takes_vector: true, ..Wanted::table(&columns) };
    let opened = Opened::new(meter.watch(origin.open()?), path, None, arrays);
    let explained = |cause| if matches!(cause, Cause::Empty) { Cause::NoBases } else { cause };
    let read = opened.map_err(explained).map_err(Fault::from).and_then(|opened| {
        let wrapping = opened.wrapping.clone();
        let mut ledger = Ledger::default();
        let bases = csv::bases::parse(opened.into_reader(), reading, wanted, &mut ledger)?;
        let (account, findings) = wrapping.around(ledger, None).close(path);
        Ok(Bases { bases, account, findings })
    });
    read.map_err(|fault| fault.at(path))
}
