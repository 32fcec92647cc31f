//! One side's input to a block.

use super::detections::Announced;
use super::thinning::Thinning;
use super::{Abort, Plan, Role};
use crate::bits::{Bits, SecretBits};
use crate::events::{Events, Raw, WarningFlags};

/// All of one side's batches, which are of the kind and the lengths that P1 agreed on.
pub(super) enum Data {
    Sifted(SecretBits),
    Events(Vec<Events>),
    /// Alice's batches of a long block.
    Thinned(Thinning),
    /// Bob's batches of a long block.
    Announced(Announced),
}

impl Data {
    /// Ends a block that a caller gathered in one role and opened in the other.
    pub(super) fn of_the_other_side() -> Abort {
        Abort::malformed("the long block was gathered by the other side")
    }

    pub(super) fn doubts(&self) -> WarningFlags {
        match self {
            Self::Sifted(_) => WarningFlags::default(),
            Self::Events(batches) => batches
                .iter()
                .fold(WarningFlags::default(), |all, batch| all | batch.warning_flags()),
            Self::Thinned(thinning) => thinning.warning_flags,
            Self::Announced(announced) => announced.warning_flags,
        }
    }

    pub(super) fn join(plan: &Plan, role: Role, batches: Vec<Raw>) -> Self {
        // Alice's pulses outnumber the detections that the plan counts.
        if !plan.kind.has_events() || role == Role::Bob {
            let planned = plan.batches.iter().map(|batch| batch.bits);
            assert!(batches.iter().map(Raw::len).eq(planned), "the lengths are not the plan's");
        }
        let mut sifted = Vec::new();
        let mut events = Vec::new();
        for batch in batches {
            match batch {
                Raw::Sifted(bits) => sifted.push(bits),
                Raw::Events(batch) => events.push(batch),
            }
        }
        let of_kind = if plan.kind.has_events() { events.len() } else { sifted.len() };
        assert_eq!(of_kind, plan.batches.len(), "the batches are not of the plan's kind");
        match sifted.len() {
            0 => Self::Events(events),
            1 => Self::Sifted(sifted.remove(0)),
            _ => Self::Sifted(Bits::concat(sifted.iter().map(SecretBits::expose)).into()),
        }
    }
}
