//! What the schemes share that estimate the phase errors from a disclosed sample.

pub(super) mod no_key;

use super::Steps;
use crate::events::{Basis, BatchKind};
use crate::proto;
use crate::protocol::assumptions::Assumption;
use crate::protocol::counts::{BlockCounts, Compared, impossible_errors};
use crate::protocol::disagreement::{Disagreement, OpeningFault};
use crate::protocol::{Abort, Plan, Settings};

/// With events the sample is a whole basis. With sifted bits the plan gives its size.
pub(super) fn check_plan(plan: &Plan) -> Result<(), Disagreement> {
    if plan.kind.has_events() {
        OpeningFault::SampleSizeForEvents.unless(plan.test_bits == 0)
    } else {
        OpeningFault::NoKeyBits.unless(plan.test_bits < plan.sifted_bits())
    }
}

pub(super) fn steps(settings: &Settings) -> Steps {
    let test_basis = match settings.key_basis {
        Basis::Z => Basis::X,
        Basis::X => Basis::Z,
    };
    Steps::Sample { test_basis }
}

/// Takes in the total of Bob's errors. A failed verification's count still tells the user the QBER.
pub(super) fn count_corrected_errors(
    counts: &mut BlockCounts,
    verdict: &proto::Verdict,
) -> Result<(), Abort> {
    let errors = verdict.corrected_errors;
    if errors > counts.key_bits {
        return Err(impossible_errors());
    }
    counts.corrected_errors = errors;
    if verdict.equal || errors > 0 {
        let bits = (counts.disclosed_bits + counts.key_bits).max(1);
        counts.error_rate = Some((counts.disclosed_errors + errors) as f64 / bits as f64);
    }
    Ok(())
}

/// The errors of the test basis, and then those of the key basis.
pub(super) fn errors_by_basis(counts: &BlockCounts) -> [Compared; 2] {
    [
        Compared { errors: counts.disclosed_errors, bits: counts.disclosed_bits },
        Compared { errors: counts.corrected_errors, bits: counts.key_bits },
    ]
}

/// What a sample needs of the input, so that it stands for the key bits.
pub(super) fn assumptions_of_input(kind: BatchKind) -> Vec<Assumption> {
    if kind.has_events() {
        vec![Assumption::BobListsEveryDetection, Assumption::RandomHiddenBases]
    } else {
        vec![
            Assumption::UnselectedBitsOfEvenBases,
            Assumption::AuthenticatedSifting,
            Assumption::BasesAnnouncedLast,
            Assumption::NothingLostAfterBases,
        ]
    }
}
