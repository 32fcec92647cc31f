//! Running the tests of the devices on a block of events. For the [`Tables`], Bob discloses his bits where the bases
//! differ, and Alice judges.

use super::health::{Tables, TestResult, gains};
use super::party::{DeviceTests, Party};
use super::{Abort, Reason};
use crate::bits::Bits;
use crate::events::WarningFlags;
use crate::secrecy::Finding;

/// Bob: the bits to send.
pub(super) fn take_spare(party: &mut Party) -> Vec<u8> {
    match std::mem::take(&mut party.device_tests) {
        DeviceTests::Spare(packed) => packed,
        _ => Vec::new(),
    }
}

/// Alice: runs the tests that need no errors, if she was waiting for Bob's `spare` bits.
pub(super) fn judge(party: &mut Party, spare: &[u8]) -> Result<(), Abort> {
    let DeviceTests::Waiting { bases, bits, sifted } = &party.device_tests else { return Ok(()) };
    let bobs = Bits::from_packed(spare, bits.len())?;
    let tables = Tables::count([bases, bits, &bobs], *sifted);
    party.device_tests = DeviceTests::Counted(tables);

    note(party, tables.of_bases(None), || tables.bases_finding());
    if party.doubts.has(WarningFlags::FROM_TIME_TAGS) {
        note(party, tables.of_window(), || tables.window_finding());
    }
    let tolerated = party.plan.settings.devices.imbalance();
    note(party, tables.of_bobs_balance(tolerated), || tables.balance_finding(tolerated));
    Ok(())
}

/// Alice, once P5 has counted the errors: whether the bases are further from conjugate than those explain.
pub(super) fn judge_with_errors(party: &mut Party) {
    let DeviceTests::Counted(tables) = party.device_tests else { return };
    let errors =
        party.scheme.errors_by_basis(&party.counts).map(|basis| (basis.errors, basis.bits));
    note(party, tables.of_bases(Some(errors)), || tables.bases_finding());
}

/// Either side, once P5 has counted the errors: whether a laser's counts are possible.
pub(super) fn judge_gains(party: &mut Party) {
    let Some(counts) = party.scheme.gains() else { return };
    let outcome = gains::judge(&counts, party.plan.settings.devices);
    note(party, outcome, gains::finding);
}

/// A refusal waits for P6. If the block has too many errors for a key, those are the better explanation.
fn note(party: &mut Party, outcome: TestResult, finding: impl FnOnce() -> Finding) {
    if outcome == TestResult::Pass {
        return;
    }
    let finding = finding();
    if outcome == TestResult::Refuse {
        party.refusal.get_or_insert_with(|| Reason::SourceHealth.because(&finding.message));
    }
    party.findings.note([finding]);
}
