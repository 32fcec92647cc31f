//! The block that could open next: its batches, the conditions that it would meet, and the settings that suit them.

use super::flights::Flights;
use super::gatherer::LongBlock;
use super::intake::{Intake, Load, Queue};
use super::pace::{Conditions, Method, Supply};
use super::{DistilledPolicy, advantage};
use crate::connection::Feature;
use crate::context::Context;
use qdistill_core::events::BatchKind;
use qdistill_core::protocol::{Batch, Settings};

/// The batches of a block that could open.
pub(super) struct Candidate {
    pub(super) batches: Vec<Batch>,
    pub(super) kind: BatchKind,
    pub(super) load: Load,
}

impl Candidate {
    /// Gives the batches of the block that Alice could propose next. None overtakes a `long` block.
    pub(super) fn next(
        cx: &Context,
        queue: &Queue,
        long: Option<&LongBlock>,
        is_proposed: impl Fn(u64) -> bool,
    ) -> Option<Self> {
        match long {
            Some(long) => {
                let is_due = long.is_complete() && !is_proposed(long.gathering.block());
                is_due.then(|| Self::gathered(long))
            }
            None if is_next_long(cx, queue) && !cx.lacks_pads() => None,
            None => queue.next_block(cx.now.steady_ms).map(|batches| Self::queued(queue, batches)),
        }
    }

    pub(super) fn queued(queue: &Queue, batches: Vec<Batch>) -> Self {
        let kind = batches.first().map_or(BatchKind::SiftedBits, |batch| queue.kind(batch));
        Self { load: queue.load(&batches), batches, kind }
    }

    pub(super) fn gathered(long: &LongBlock) -> Self {
        Self {
            batches: long.gathering.batches().into(),
            kind: BatchKind::Events,
            load: long.load(),
        }
    }
}

/// Chooses whether a block uses advantage distillation, and how it is reconciled.
pub(super) fn choose_settings(
    policy: &DistilledPolicy,
    cx: &Context,
    kind: BatchKind,
    conditions: Conditions,
    last_rate: Option<f64>,
) -> (Settings, Method) {
    let Conditions { bits, has_events, .. } = conditions;
    let sifted_bits = if has_events { bits / 2 } else { bits };
    let agreed = policy.agreed_settings(&cx.peer.terms);
    let b_step = advantage::settings(policy, &agreed, kind, bits)
        .is_some_and(|paired| advantage::gains(policy, &paired, sifted_bits, last_rate));
    let conditions = Conditions { b_step, ..conditions };
    let method = policy.reconciler.map_or_else(|| conditions.best(), Method::from);
    (Settings { reconciler: method.reconciler, b_step, ..agreed }, method)
}

/// Chooses the latency level of a block whose `settings` are fixed.
pub(super) fn method_under(
    policy: &DistilledPolicy,
    settings: &Settings,
    conditions: Conditions,
) -> (Settings, Method) {
    let conditions = Conditions { b_step: settings.b_step, ..conditions };
    let best = || conditions.best_with(settings.reconciler);
    (settings.clone(), policy.reconciler.map_or_else(best, Method::from))
}

/// Says whether the next of the queued batches are for a long block.
pub(super) fn is_next_long(cx: &Context, queue: &Queue) -> bool {
    cx.peer.terms.has(Feature::LongBlocks) && queue.begins_long_block()
}

/// Gives the conditions that a block of these batches would meet, or `None` until the round trip is
/// known.
pub(super) fn conditions(
    cx: &Context,
    policy: &DistilledPolicy,
    intake: &Intake,
    flights: &Flights,
    Candidate { batches, kind, load }: &Candidate,
    error_rate: f64,
) -> Option<Conditions> {
    let queue = intake.queue();
    let now = cx.now.steady_ms;
    // A link that keeps up has no more than the next block queued behind this one.
    let supply = if queue.bits() > 2 * load.listed as u64 {
        Supply::Backlog
    } else if flights.len() == 0 && batches.iter().any(|batch| queue.closes(batch)) {
        Supply::OneAtATime(intake.rate(now))
    } else {
        Supply::Steady(intake.rate(now))
    };
    Some(Conditions {
        bits: batches.iter().map(|batch| batch.bits).sum(),
        has_events: kind.has_events(),
        error_rate,
        clean_share: policy
            .agreed_settings(&cx.peer.terms)
            .is_whole()
            .then(|| policy.settings.source.single_photon_share()),
        b_step: false,
        round_trip_seconds: cx.peer.round_trip_seconds()?,
        line: cx.peer.throughput(now),
        cores: policy.cores,
        max_flight_bytes: cx.peer.terms.max_flight_bytes,
        supply,
    })
}

/// Estimates a block's memory. Advantage distillation holds the position of every bit, and its
/// message. Pairing time tags holds both sides' times, and Bob's message.
pub(super) fn working_bytes(settings: &Settings, bits: usize, has_times: bool) -> u64 {
    let more = 8 * u64::from(settings.b_step) + 24 * u64::from(has_times);
    settings.reconciler.bytes(bits) + more * bits as u64
}
