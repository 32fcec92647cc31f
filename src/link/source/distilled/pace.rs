//! What follows from the line and the device's rate: the reconciler that `auto` picks, and how many
//! blocks to keep in flight.

use crate::connection::Throughput;
use qdistill_core::length::binary_entropy;
use qdistill_core::reconcile::{Forecast, LatencyLevel, Reconciler};

/// The most blocks in flight.
pub(crate) const MAX_IN_FLIGHT: usize = 256;

/// The methods that `auto` picks from, by rising leak.
const METHODS: [Method; 4] = [
    Method { reconciler: Reconciler::Cascade, latency_level: LatencyLevel::LeastLeak },
    Method { reconciler: Reconciler::Cascade, latency_level: LatencyLevel::Balanced },
    Method { reconciler: Reconciler::Cascade, latency_level: LatencyLevel::FewestRoundTrips },
    Method { reconciler: Reconciler::Ldpc, latency_level: LatencyLevel::LeastLeak },
];
/// Leaked key is gone for good, while a backlog may pass. So a method this close to the best will
/// do.
const GOOD_ENOUGH: f64 = 0.95;

/// The blocks in flight take the line no longer than this and one more, so a reset loses little.
const LINE_SECONDS: f64 = 10.0;
/// The bytes that the busier direction carries for a sifted bit, and for a detection.
const BYTES_A_BIT: f64 = 0.18;
const BYTES_A_DETECTION: f64 = 1.5;

/// What the daemons add to the reconciler's own costs, both sides together.
const ROUND_TRIPS_BESIDE: f64 = 6.0;
const SECONDS_A_ROUND_TRIP: f64 = 60e-6;
const WAIT_A_ROUND_TRIP: f64 = 300e-6;
const SECONDS_A_BIT: f64 = 10e-9;
/// On a busy link a message also waits behind other blocks' work and the store's syncs, which
/// stretches a round trip by this factor and this much more.
const BUSY_STRETCH: f64 = 1.7;
const BUSY_WAIT: f64 = 2e-3;

/// How a block is reconciled.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Method {
    pub(crate) reconciler: Reconciler,
    pub(crate) latency_level: LatencyLevel,
}

/// One block, and the link that it meets.
#[derive(Clone, Copy)]
pub(crate) struct Conditions {
    pub(crate) bits: usize,
    pub(crate) has_events: bool,
    pub(crate) error_rate: f64,
    /// The share of bits that come from single photons, if the estimate is `whole`, which refunds
    /// the errors that Cascade locates.
    pub(crate) clean_share: Option<f64>,
    /// Whether the block uses advantage distillation, which only Cascade may follow.
    pub(crate) b_step: bool,
    pub(crate) round_trip_seconds: f64,
    pub(crate) line: Throughput,
    pub(crate) cores: usize,
    pub(crate) max_flight_bytes: u64,
    pub(crate) supply: Supply,
}

/// How fast the device supplies batches.
#[derive(Clone, Copy)]
pub(crate) enum Supply {
    /// The device sends this many bits a second, and the link keeps up.
    Steady(f64),
    /// Batches are piling up.
    Backlog,
    /// The device waits for each block before it sends the next, and has lately reached this rate.
    OneAtATime(f64),
}

/// The time that one block takes.
struct Seconds {
    /// The time on the processor cores.
    working: f64,
    /// The time from start to end on an idle link. `busy` is the same on a busy one.
    alone: f64,
    busy: f64,
}

impl Conditions {
    /// Picks the method with the best secret key rate, or one with nearly that rate and less leak.
    pub(crate) fn best(self) -> Method {
        match self.b_step {
            true => self.best_with(qdistill_core::protocol::Settings::B_STEP_RECONCILER),
            false => self.best_of(|_| true),
        }
    }

    /// Does as [`Self::best`], among the methods that use this `reconciler`.
    pub(crate) fn best_with(self, reconciler: Reconciler) -> Method {
        self.best_of(|method| method.reconciler == reconciler)
    }

    fn best_of(self, is_allowed: impl Fn(Method) -> bool) -> Method {
        let rates =
            METHODS.map(|method| if is_allowed(method) { self.key_rate(method) } else { -1.0 });
        let most = rates.into_iter().fold(0.0, f64::max);
        METHODS[rates.iter().position(|&rate| rate >= GOOD_ENOUGH * most).unwrap_or(0)]
    }

    /// Gives enough blocks to keep every core, or else the line, busy while others wait for the
    /// peer.
    pub(crate) fn window(self, method: Method) -> usize {
        let Seconds { working, busy, .. } = self.seconds(self.forecast(method));
        let wanted = 2 + (self.cores as f64 * busy / working).ceil() as usize;
        let affordable = (self.max_flight_bytes / method.reconciler.bytes(self.bits)) as usize;
        let carried = ((LINE_SECONDS / self.line_seconds()) as usize).saturating_add(1);
        wanted.min(carried).min(affordable.clamp(1, MAX_IN_FLIGHT))
    }

    fn key_rate(self, method: Method) -> f64 {
        let forecast = self.forecast(method);
        let Seconds { working, alone, busy } = self.seconds(forecast);
        // On a full line, every block's round trips wait behind the others' data.
        let on_line = if self.line.is_full { self.line_seconds() } else { 0.0 };
        let window = self.window(method) as f64;
        let blocks = (window / (busy + window * on_line)).min(self.cores as f64 / working);
        let capacity = blocks * self.bits as f64;
        let one_at_a_time = self.bits as f64 / (alone + on_line);
        let sifted_rate = match self.supply {
            Supply::Steady(rate) => capacity.min(rate),
            Supply::Backlog => capacity,
            // The waiting hides how fast it could go. Its own pace is the limit only if that is far
            // slower.
            Supply::OneAtATime(rate) => one_at_a_time.min(10.0 * rate),
        };
        // Never quite zero, so that a hopeless block still takes the quicker way.
        sifted_rate * self.key_share(method, forecast.efficiency).max(1e-3)
    }

    /// Gives the share of a long block's sifted bits that becomes secret key.
    fn key_share(self, method: Method, efficiency: f64) -> f64 {
        let p = self.error_rate;
        let h = binary_entropy;
        if self.b_step {
            let right = (1.0 - p) * (1.0 - p);
            let wrong = p * p;
            let theta = p / (1.0 - p);
            let leak = efficiency * (right + wrong) * h(wrong / (right + wrong));
            return (right * (1.0 - h(2.0 * theta * (1.0 - theta))) + wrong - leak) / 2.0;
        }
        // A located bit is not charged. If it was clean, the phase errors crowd among the others.
        let refund = self
            .clean_share
            .filter(|_| method.reconciler == Reconciler::Cascade)
            .map(|clean| p + clean * ((1.0 - p) * (1.0 - h(p / (1.0 - p).max(p))) - (1.0 - h(p))));
        1.0 - (1.0 + efficiency) * h(p) + refund.filter(|_| p < 0.5).unwrap_or(0.0)
    }

    fn line_seconds(self) -> f64 {
        let bytes = if self.has_events { BYTES_A_DETECTION } else { BYTES_A_BIT };
        bytes * self.bits as f64 / self.line.bytes_a_second
    }

    fn forecast(self, method: Method) -> Forecast {
        let p = self.error_rate;
        let mut bits = self.bits;
        let mut rate = p;
        if self.b_step {
            let agreeing = 1.0 - 2.0 * p * (1.0 - p);
            bits = (bits as f64 * agreeing / 2.0) as usize;
            rate = p * p / agreeing;
        }
        method.reconciler.forecast(bits, rate, method.latency_level)
    }

    fn seconds(self, forecast: Forecast) -> Seconds {
        let trips = forecast.round_trips + ROUND_TRIPS_BESIDE;
        let working =
            forecast.cpu_seconds + trips * SECONDS_A_ROUND_TRIP + self.bits as f64 * SECONDS_A_BIT;
        let alone = working + trips * (self.round_trip_seconds + WAIT_A_ROUND_TRIP);
        let busy = working + trips * (BUSY_STRETCH * self.round_trip_seconds + BUSY_WAIT);
        Seconds { working, alone, busy }
    }
}

impl From<Reconciler> for Method {
    /// A reconciler that the operator has named leaks the least that it can.
    fn from(reconciler: Reconciler) -> Self {
        Self { reconciler, latency_level: LatencyLevel::LeastLeak }
    }
}
