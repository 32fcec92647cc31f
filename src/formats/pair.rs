//! Reads both parties' input together, with the checks that need both.

use std::path::Path;
use std::{panic, thread};

use super::{
    Cause, Draft, FileData, Format, InputError, Meter, Origin, PathKind, Reading, Table, folder,
};
use qdistill_core::events::{Mismatch, Raw, Sieve};
use qdistill_core::secrecy::Code;
use qdistill_core::wording::Audience;

/// Reads both parties' bits, detecting each side by itself, and checks that they line up.
///
/// Of two qcrypto folders only the common epochs are read. `progress` covers both sides together.
pub fn read_pair(
    alice: impl Into<Origin>,
    bob: impl Into<Origin>,
    [alices, bobs]: [Reading; 2],
    progress: &mut dyn FnMut(u64, u64),
) -> Result<(FileData, FileData), InputError> {
    let hers = alice.into();
    let his = bob.into();
    let alice: &Path = &hers.path;
    let bob: &Path = &his.path;
    let mut sources = (PathKind::find(&hers, alices.format)?, PathKind::find(&his, bobs.format)?);
    if let (PathKind::Folder(ours), PathKind::Folder(theirs)) = &mut sources {
        folder::keep_common(ours, theirs)?;
    }
    let is_one_file = hers.is_same(&his);
    let sides = (alices.side, bobs.side);
    let one_source = |what| Cause::OneSource { other: alice.to_owned(), what }.at(bob);
    if is_one_file && matches!(sources.0, PathKind::Pipe) {
        return Err(one_source("this one pipe, which can be read only once"));
    }
    let total = sources.0.size().zip(sources.1.size()).map(|(a, b)| a.saturating_add(b));
    let mut meter = Meter::new(total, progress);
    let (mut first, mut second) = if let (PathKind::Pipe, PathKind::Pipe) = sources {
        // One program may feed both pipes in any order, so neither may wait for the other.
        let origin = his.clone();
        let audience = Audience::current();
        let other = thread::spawn(move || {
            audience.address();
            PathKind::Pipe.load(&origin, &bobs, &mut Meter::new(None, &mut |_, _| ()))
        });
        let first = sources.0.load(&hers, &alices, &mut meter)?;
        (first, other.join().unwrap_or_else(|payload| panic::resume_unwind(payload))?)
    } else {
        // Bob's detections say which of Alice's pulses to keep, but a fault of hers is named first.
        let second = sources.1.load(&his, &bobs, &mut meter);
        let is_settled = |draft: &&Draft| draft.table.as_ref().is_none_or(Table::has_settled_index);
        let detected = second.as_ref().ok().filter(is_settled);
        let sieve = detected.and_then(|draft| Sieve::for_side(alices.side, &draft.raw));
        match (sources.0.load(&hers, &Reading { sieve, ..alices }, &mut meter), second) {
            // Without his detections her list may be too long, which is then not the cause.
            (Err(hers), Err(his)) if hers.is_of_too_many_events() => return Err(his),
            (first, second) => (first?, second?),
        }
    };
    if let (Some(ours), Some(theirs)) = (&first.table, &second.table)
        && (ours.may_have_index() && theirs.may_have_index())
        && (ours.has_index() || theirs.has_index())
    {
        first.use_unnamed_index();
        second.use_unnamed_index();
    }
    if is_one_file {
        first.wrapping.share_with(&mut second.wrapping);
    }
    let alices_table = first.table.as_mut();
    let bobs_table = second.table.as_mut();
    match alices_table.zip(bobs_table) {
        Some((ours, theirs)) if is_one_file => {
            // Arrays of two lengths make two tables, whose columns have nothing to do with each other.
            let is_one_table = first.wrapping.arrays_read() == second.wrapping.arrays_read();
            if is_one_table && ours.bit == theirs.bit {
                return Err(one_source("one column of one file"));
            }
            if is_one_table {
                ours.share_with(theirs);
            }
        }
        Some((ours, theirs)) => {
            theirs.check_order(Some(ours)).map_err(|cause| cause.at(bob))?;
            ours.check_order(Some(theirs)).map_err(|cause| cause.at(alice))?;
        }
        None if is_one_file => second.ledger.raise(
            Code::OneInput,
            "THE KEY IS NOT SECRET: both sides are this one file, so nothing was measured.",
        ),
        None => {}
    }
    check_aligned(&first, &second, bob).map_err(|cause| cause.at(alice))?;
    Ok((first.close(alice, sides.0), second.close(bob, sides.1)))
}

fn check_aligned(ours: &Draft, theirs: &Draft, bob_path: &Path) -> Result<(), Cause> {
    let other = bob_path.to_owned();
    if [ours, theirs].iter().any(|input| matches!(input.raw, Raw::Events(_))) {
        let mut mismatch = Mismatch::of_shapes(ours.raw.shape(), theirs.raw.shape());
        if let (None, Raw::Events(sent), Raw::Events(detected)) = (mismatch, &ours.raw, &theirs.raw)
        {
            mismatch = Mismatch::of_events(sent, detected);
        }
        return mismatch.map_or(Ok(()), |mismatch| Err(Cause::Unpaired { other, mismatch }));
    }
    if ours.format == theirs.format {
        let unit = if ours.format == Format::Ait { "key" } else { "epoch" };
        if let Some((&ours, &theirs)) = ours.parts.iter().zip(&theirs.parts).find(|(a, b)| a != b) {
            return Err(Cause::Parts { unit, ours, other, theirs });
        }
    }
    let bits = ours.raw.len();
    let other_bits = theirs.raw.len();
    if bits == other_bits {
        return Ok(());
    }
    let longer = if bits > other_bits { ours } else { theirs };
    let padded = longer.format.is_packed() && bits.div_ceil(8) == other_bits.div_ceil(8);
    let advice = if padded {
        "a packed file is padded to whole bytes, so save both sides in the same format"
    } else {
        "both sides must hold the same sifted positions"
    };
    let formats = (ours.format, theirs.format);
    Err(Cause::Lengths { bits, other, other_bits, formats, advice })
}
